import numpy as np
import pytest
from mpi4py import MPI
from small_models import labels, on_each_site, random_model

from hpc_hops.hierarchy import ownership
from hpc_hops.hierarchy.basis import SiteBasis
from hpc_hops.hierarchy.matrix import count_hops
from hpc_hops.hierarchy.model import make_model
from hpc_hops.hierarchy.outer_rows import BINS, SolutionWeights
from hpc_hops.hierarchy.selection import _runs_away
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Hierarchy

pytestmark = pytest.mark.ranks


def local_model(*arguments):
    hamiltonian, exponents, _ = random_model(*arguments)
    return make_model(hamiltonian, on_each_site(exponents))


def grown(comm, model, settings, threshold, room, depth=2):
    """The rows after one growth from a full depth whose rows have equal weights, and the outer scores before it."""
    basis = SiteBasis(model, settings)
    rows = basis.rows_by_rule(comm, Hierarchy("depth", depth=depth))
    values = np.full((len(rows), BINS), 0.01, np.float32)
    weights = SolutionWeights(values, np.linspace(-50, 50, BINS), np.full(BINS, 3.0), 0.0)
    mask = basis.matrix(comm, rows).mask
    return basis.grown(comm, rows, mask, weights, threshold, room), basis.outer_scores(comm, rows, mask, weights, 0.0)


def test_growth_is_ordered_free_of_repeats_and_the_same_on_one_rank(comm):
    model = local_model(3)
    rows, outer_scores = grown(comm, model, Hierarchy(), 1e-4, 10**6)
    found = labels(comm, rows, 5)
    assert found == sorted(set(found), key=lambda label: ([-quanta for quanta in label[0]], label[1]))
    assert found == labels(MPI.COMM_SELF, grown(MPI.COMM_SELF, model, Hierarchy(), 1e-4, 10**6)[0], 5)
    assert outer_scores.counts.sum() == 15 * 5  # Each state of depth 2 has a cut link in each mode.
    assert max(sum(k) for k, _ in found) > 3


@pytest.mark.parametrize(
    ("counts", "ends"),
    [([1] * 300, False), ([20, 3, 4, 9, 30], False), ([900, 1500, 2600], False), ([9000, 400, 60, 52, 56, 68], True)],
    ids=["one slow mode", "a few rows", "a set that is far too small", "a chain of guesses"],
)
def test_only_generations_that_swell_after_dying_out_end_a_growth(counts, ends):
    assert not any(_runs_away(counts[:count]) for count in range(1, len(counts)))
    assert _runs_away(counts) == ends


def test_growth_stops_exactly_at_the_room_and_is_spread_evenly(comm):
    model = local_model(4)
    rows = SiteBasis(model, Hierarchy()).balanced(comm, grown(comm, model, Hierarchy(), 1e-20, 2000)[0])
    assert comm.allreduce(len(rows)) == 3 * 21 + 2000
    loads = comm.allgather(int(count_hops(model, rows).sum() + 12 * len(rows)))
    assert max(loads) < 1.02 * np.mean(loads)


def test_growth_keeps_to_the_limits_and_reports_what_they_forbid(comm):
    model = local_model(5, (3, 2, 2))
    limited = Hierarchy(max_particles=1, max_modes=2, max_quanta=3)
    rows, outer_scores = grown(comm, model, limited, 1e-30, 10**6, depth=1)
    found = np.array([k for k, _ in labels(comm, rows, 7)])
    assert len(found) == 3 * (1 + 7 * 3 + (3 + 1 + 1) * 9)
    assert found.max() == 3
    assert outer_scores.blocked > 0


def test_one_growth_adds_many_quanta_to_a_slow_mode(comm):
    model = make_model(np.zeros((1, 1)), on_each_site([Exponents(np.array([1e5]), np.array([5.0]))]))
    assert comm.allreduce(len(grown(comm, model, Hierarchy(), 1e-3, 10**6)[0])) > 40


def test_a_growth_that_would_crowd_one_rank_is_shared_out_and_finds_the_same_rows(comm, monkeypatch):
    """The first mode is slow and strong, so nearly all new rows have its quanta and sort before the old ones."""
    monkeypatch.setattr(ownership, "FEW", 0)
    baths = [
        Exponents(np.array([1e5, 300, 200]), np.array([5.0, 30, 40])),
        Exponents(np.full(2, 90.0), np.full(2, 50.0)),
    ]
    model = make_model(30 * (1 - np.eye(2)), on_each_site(baths))
    rows = grown(comm, model, Hierarchy(), 1e-7, 8000, depth=4)[0]
    counts = comm.allgather(len(rows))
    assert sum(counts) > 5000 and max(counts) < 1.35 * np.mean(counts)
    alone = grown(MPI.COMM_SELF, model, Hierarchy(), 1e-7, 8000, depth=4)[0]
    assert labels(comm, rows, 5) == labels(MPI.COMM_SELF, alone, 5)
