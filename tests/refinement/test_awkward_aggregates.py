"""The quick part of benchmarks/campaign.py: no converged number may be further off than it claims."""

import numpy as np
import oracles
import pytest
import random_aggregates
from awkward_aggregates import DRAWS, judged, numbers_of, with_reference
from hypothesis import given, settings, target
from hypothesis import strategies as st
from mpi4py import MPI

import hpc_hops


def outcome_of(kind, numbers):
    return judged(*with_reference(kind, numbers), MPI.COMM_SELF)


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [("vibronic", range(30)), ("uncoupled", range(12)), ("sampled excitons", range(12))],
)
def test_seeded_models_converge_within_their_claims(kind, seeds):
    outcomes = {seed: outcome_of(kind, numbers_of(kind, seed)) for seed in seeds}
    known = {seed: each for seed, each in outcomes.items() if each.status != "no reference"}
    assert len(known) > 0.8 * len(seeds)
    assert {seed: each.status for seed, each in known.items() if each.status != "converged"} == {}
    assert {seed: each.ratios for seed, each in known.items() if each.worst > 1} == {}
    assert np.median([each.worst_as_claimed for each in known.values()]) > 0.03


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(112, id="light that is borrowed over two weak couplings"),
        pytest.param(139, id="a dark site just below a bright one"),
        pytest.param(181, id="an upper level that is nearly empty and gives much of the light"),
        pytest.param(343, id="two close levels beside one that collapses"),
        pytest.param(381, id="a red tail that a close level lends"),
        pytest.param(612, id="a dark, degenerate level"),
        pytest.param(5027, id="a degenerate level that emits beside the lowest"),
        pytest.param(9210, id="a far sideband that decays slowly in imaginary time"),
        pytest.param(9344, id="a weak CPL on which Lanczos stands still"),
        pytest.param(9730, id="a wholly dark trap far below the other sites"),
    ],
)
def test_the_hardest_models_that_are_known_hold_at_every_tolerance(seed):
    tables, exact, doubt = with_reference("vibronic", numbers_of("vibronic", seed))
    for tolerance in (0.1, 0.03, 0.01, 0.001, 0.0002):
        tables["spectrum"]["tolerance"] = tolerance
        outcome = judged(tables, exact, doubt, MPI.COMM_SELF)
        assert outcome.status == "converged" and outcome.worst <= 1, outcome.ratios


def test_lanczos_is_not_believed_while_it_stands_still_beside_three_close_lines():
    rng = np.random.default_rng([8183, 28])
    numbers = numbers_of("vibronic", 8183) + 0.1 * rng.normal(size=DRAWS) * (rng.random(DRAWS) < 0.3)
    tables, exact, doubt = with_reference("vibronic", 1 - np.abs(1 - np.abs(numbers)))
    tables["spectrum"]["tolerance"] = 0.005
    outcome = judged(tables, exact, doubt, MPI.COMM_SELF)
    assert outcome.status == "converged" and outcome.worst <= 1, outcome.ratios


@pytest.mark.parametrize("disorder", [{}, {"disorder": {"site_fwhm": 1e-3}}], ids=["alone", "in batches"])
@pytest.mark.parametrize("tolerance", np.geomspace(1e-4, 4e-4, 5))
def test_lanczos_is_not_believed_while_it_stands_still_under_a_window(tolerance, disorder):
    """The CPL changes by 9e-6 from 12 to 18 steps, and is then still off by 4e-5."""
    tables, exact, doubt = with_reference("vibronic", numbers_of("vibronic", 9344))
    tables["spectrum"] |= {"tolerance": tolerance, "by_site": False}
    outcome = judged(tables | disorder, {"cpl": exact["cpl"]}, doubt, MPI.COMM_SELF)
    assert outcome.status == "converged" and outcome.worst <= 1, outcome.ratios


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.dictionaries(st.integers(0, DRAWS - 1), st.floats(0, 1), max_size=12))
def test_a_search_finds_no_model_beyond_its_claim(seed, changes):
    numbers = numbers_of("vibronic", seed)
    numbers[list(changes)] = list(changes.values())
    outcome = outcome_of("vibronic", numbers)
    target(outcome.worst)
    assert outcome.worst <= 1, outcome.ratios


@pytest.mark.parametrize("centre", [12070, 12085, 12126])
def test_a_fit_of_the_bath_for_a_narrow_range_is_within_its_claim(centre):
    """Such a fit can be right in the second order and wrong in the fourth. The truth has a long series of Padé's."""
    tables = random_aggregates.random_tables("cluster", 3003)
    spectrum = tables["spectrum"] | {"range": [centre - 16, centre + 16], "points": 41, "signals": ["absorption"]}

    def run(bath, tolerance):
        job = hpc_hops.make_job(**tables | {"bath": bath, "spectrum": spectrum | {"tolerance": tolerance}})
        return hpc_hops.run(job, MPI.COMM_SELF)

    rough = run(tables["bath"], 0.01)
    fit = rough.exponents[0]
    fitted = run({"exponentials": {"prefactors": fit.prefactors, "frequencies": 1j * fit.rates}}, 5e-5)
    exact = run(tables["bath"] | {"pade_terms": 10}, 5e-5)
    assert oracles.error(fitted.absorption, exact.absorption) <= rough.error_parts["absorption"]["bath"]
