import math
from dataclasses import replace

import numpy as np
import oracles
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from small_models import labels, on_each_site, random_model

from hpc_hops.hierarchy.model import make_model
from hpc_hops.hierarchy.rules import count, enlarged, list_rows, smallest
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Hierarchy

LIMIT = st.none() | st.integers(0, 3)


def equal_sites(sites, rates):
    return make_model(np.eye(sites), on_each_site([Exponents(np.ones(len(rates)), np.array(rates))] * sites))


@settings(max_examples=60)
@given(st.integers(0, 99), st.booleans(), LIMIT, LIMIT, LIMIT, st.floats(0, 1))
def test_every_rule_lists_what_a_filter_of_all_states_keeps(seed, by_energy, particles, modes, quanta, cut):
    hamiltonian, exponents, listed = random_model(seed, (2, 0, 1, 2))
    size = {"max_energy": 4.5 * min(abs(w) for _, _, w in listed)} if by_energy else {"depth": seed % 5}
    truncation = "energy" if by_energy else "depth"
    rule = Hierarchy(truncation, **size, max_particles=particles, max_modes=modes, max_quanta=quanta)

    def allowed(k):
        occupied = [site for count, (site, _, _) in zip(k, listed, strict=True) if count]
        used = (len(set(occupied)), particles), (len(occupied), modes), (max(k), quanta)
        energy = sum(count * abs(w) for count, (_, _, w) in zip(k, listed, strict=True))
        small = energy < rule.max_energy if by_energy else sum(k) <= rule.depth
        return small and all(limit is None or amount <= limit for amount, limit in used)

    expected = sorted(filter(allowed, oracles.states(5, 4)), reverse=True)
    model, middle = make_model(hamiltonian, on_each_site(exponents)), int(cut * len(expected))
    parts = [list_rows(model, rule, *bounds) for bounds in ((0, middle), (middle, len(expected)))]
    found = [label for part in parts for label in labels(MPI.COMM_SELF, part, 5)]
    assert found == [(k, site) for k in expected for site in range(4)]
    assert count(model, rule).rows == 4 * len(expected)
    assert count(model, rule).links == 2 * np.count_nonzero(expected)


def test_the_energy_rule_is_strict_where_a_sum_equals_it():
    assert count(equal_sites(1, [100.0]), Hierarchy("energy", max_energy=300.0)).states == 3


def test_a_huge_hierarchy_is_counted_without_being_listed():
    size = count(equal_sites(27, [1, 2, 3, 4]), Hierarchy("depth", depth=6), ceiling=1e6)
    assert (size.rows, size.exact) == (27 * math.comb(114, 6), True)


def test_counting_gives_up_with_a_true_lower_bound_where_no_two_sums_agree():
    rates = np.random.default_rng(1).uniform(1, 1.3, 100)
    size = count(equal_sites(1, rates), Hierarchy("energy", max_energy=8.0), ceiling=1e6)
    assert not size.exact
    assert 1e6 < size.states <= math.comb(107, 7)


def test_a_rule_is_enlarged_by_a_factor_as_far_as_there_is_room():
    model = equal_sites(1, [1.0, 2.5])
    rule = replace(smallest(model, Hierarchy("depth")), depth=10)
    assert enlarged(model, rule, 1.5, 1e9).depth == 13  # 66, 78, 91 and 105 rows
    assert enlarged(model, rule, 1.5, 80).depth == 11
    assert enlarged(model, rule, 1.5, 70) is None
    assert count(model, smallest(model, Hierarchy("energy"))).rows == 1
