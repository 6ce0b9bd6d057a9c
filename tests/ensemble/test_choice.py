"""When frozen disorder is given up for sampling."""

import numpy as np
import oracles
import pytest

import hpc_hops
from hpc_hops.ensemble import single
from hpc_hops.model.job import Hierarchy
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.plan import fit_baths, make_plan


def frozen_disorder(tolerance):
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": 12000 * np.eye(7) - 100 * (1 - np.eye(7)), "dipoles": [[0, 0, 1]] * 7},
        disorder={"site_fwhm": 200},
        spectrum={"range": [11000, 12500], "points": 51, "lorentzian_fwhm": 20, "tolerance": tolerance},
    )
    observable = Absorption.of(job)
    return single.FrozenDisorder(make_plan(observable, fit_baths(observable, sampled=True)))


def rows_of(comm, ensemble, depth):
    return ensemble.plan.basis.rows_by_rule(comm, Hierarchy("depth", depth=depth))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("tolerance", "depth", "expected"),
    [
        (5e-2, 2, [False, False, False]),  # 252 rows cost nothing.
        (5e-2, 9, [False, True, True]),  # 80,080 rows cost more than a few samples.
        (3e-3, 9, [False, False, True]),  # They cost less than many samples, but six times as many would not.
        (1e-4, 9, [False, False, False]),
    ],
)
def test_it_depends_on_the_rows_on_how_far_off_they_are_and_on_the_tolerance(comm, tolerance, depth, expected):
    ensemble = frozen_disorder(tolerance)
    rows = rows_of(comm, ensemble, depth)
    assert [ensemble.sampling_is_faster(comm, rows, excess, False) for excess in (2, 10, 50)] == expected
    assert ensemble.sampling_is_faster(comm, rows, 2, True)


def test_frozen_modes_that_the_next_step_would_give_up_are_given_up_now(comm):
    ensemble = frozen_disorder(4e-4)
    rows, more = rows_of(comm, ensemble, 11), rows_of(comm, ensemble, 15)
    assert [ensemble.sampling_is_faster(comm, rows, excess, False) for excess in (50, 500)] == [False, True]
    assert len(more) < 6 * len(rows) and ensemble.sampling_is_faster(comm, more, 50, False)


@pytest.mark.ranks
@pytest.mark.parametrize("method", [None, "exponent"])
def test_a_run_that_turns_to_sampling_gives_the_exact_average(comm, monkeypatch, method):
    """Frozen modes are made to seem expensive. They are given up only if the job has left the choice open."""
    monkeypatch.setattr(single, "FROZEN_ROW_COST", 1e9)
    dipoles, frequencies = np.array([[1, 0, 0], [0.5, 1, 0]]), np.linspace(11400, 12700, 66)
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000, -90], [-90, 12100]], "dipoles": dipoles},
        disorder={"site_fwhm": 150} | ({"method": method} if method else {}),
        spectrum={"frequencies": frequencies, "lorentzian_fwhm": 80, "tolerance": 3e-3},
    )
    result = hpc_hops.run(job, comm)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    shifts = 150 / oracles.FWHM * np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    levels, states = np.linalg.eigh(job.aggregate.hamiltonian + shifts[:, None] * np.eye(2))
    strengths = np.sum((states.swapaxes(1, 2) @ dipoles) ** 2, axis=2) * np.outer(weights, weights).reshape(-1, 1)
    exact = strengths.ravel() @ (40 / (40**2 + (frequencies - levels.reshape(-1, 1)) ** 2)) / weights.sum() ** 2
    assert ("samples" in result.counts) == (method is None) and result.status == "converged"
    assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"]
