"""When disorder as an exponent is given up for sampling."""

import numpy as np
import pytest

import hpc_hops
from hpc_hops.driver.plan import fit_job, make_plan
from hpc_hops.driver.route import sampling_is_faster
from hpc_hops.hierarchy.build import fixed_rows
from hpc_hops.model.job import Hierarchy
from hpc_hops.model.readout import readout_of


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
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": 12000 * np.eye(7) - 100 * (1 - np.eye(7)), "dipoles": [[0, 0, 1]] * 7},
        disorder={"site_fwhm": 200},
        spectrum={"range": [11000, 12500], "points": 51, "lorentzian_fwhm": 20, "tolerance": tolerance},
    )
    plan = make_plan(job, readout_of(job), fit_job(job))
    rows = fixed_rows(comm, plan.model, Hierarchy("depth", depth=depth))
    assert [sampling_is_faster(comm, plan, rows, excess) for excess in (2, 10, 50)] == expected


def test_an_exponent_that_the_next_level_would_give_up_is_given_up_now(comm):
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": 12000 * np.eye(7) - 100 * (1 - np.eye(7)), "dipoles": [[0, 0, 1]] * 7},
        disorder={"site_fwhm": 200},
        spectrum={"range": [11000, 12500], "points": 51, "lorentzian_fwhm": 20, "tolerance": 4e-4},
    )
    plan = make_plan(job, readout_of(job), fit_job(job))
    rows, more = (fixed_rows(comm, plan.model, Hierarchy("depth", depth=depth)) for depth in (11, 15))
    assert [sampling_is_faster(comm, plan, rows, excess) for excess in (50, 500)] == [False, True]
    assert len(more) < 6 * len(rows) and sampling_is_faster(comm, plan, more, 50)
