"""A spectrum whose points cannot account for its area is never called converged."""

import numpy as np
import pytest

import hpc_hops

# The line of this bath is 2πλT/γ · 2/π ≈ 4 cm⁻¹ wide, and lies near 14,999 cm⁻¹.
NARROW = {"temperature": 300, "exponentials": {"prefactors": [[1000, -500]], "frequencies": [[0, 500]]}}


def monomer(spectrum, **tables):
    aggregate = {"hamiltonian": [[15000]], "dipoles": [[0, 2, 0]]}
    return hpc_hops.make_job(aggregate=aggregate, bath=NARROW, spectrum={"tolerance": 1e-2, **spectrum}, **tables)


@pytest.mark.ranks
@pytest.mark.parametrize("method", ["sweep", "frequency", "time"])
@pytest.mark.parametrize("hierarchy", [{}, {"depth": 3}], ids=["adaptive", "fixed"])
def test_a_line_narrower_than_the_step(comm, method, hierarchy):
    job = monomer({"range": [14610, 15410], "points": 41}, solver={"method": method}, hierarchy=hierarchy)
    result = hpc_hops.run(job, comm)
    shown = np.sum(result.absorption) * 20 / (4 * np.pi)
    assert shown < 0.5 and result.status == "not converged"
    assert f"show {100 * shown:.1f}%" in result.warnings[-1] and "spectrum.points" in result.warnings[-1]


@pytest.mark.parametrize(
    "spectrum",
    [
        {"range": [14610, 15410], "points": 801},
        {"range": [14610, 15410], "points": 41, "gaussian_fwhm": 40},
        {"range": [15100, 15410], "points": 41},
        {"range": [14997, 15001], "points": 41},
        {"frequencies": [14990, 15020]},
    ],
    ids=["more points", "the broadening advised", "only a wing", "only the top", "spot values"],
)
def test_points_that_draw_what_they_cover_are_converged(comm, spectrum):
    result = hpc_hops.run(monomer(spectrum), comm)
    assert result.status == "converged" and not any("area" in warning for warning in result.warnings)


def test_a_few_points_across_the_line_get_a_warning(comm):
    result = hpc_hops.run(monomer({"range": [14810, 15210], "points": 11}), comm)
    assert result.status == "converged" and "area" in result.warnings[-1]


def test_a_transform_to_a_coarse_grid_is_judged_too(comm):
    timed = hpc_hops.run(monomer({"range": [14610, 15410], "points": 801}, solver={"method": "time"}), comm)
    coarse = hpc_hops.transform(timed, frequencies=np.linspace(14610, 15410, 41))
    assert (timed.status, coarse.status) == ("converged", "not converged") and "area" in coarse.warnings[-1]
