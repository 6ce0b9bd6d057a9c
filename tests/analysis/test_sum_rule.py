"""The account of the absorption's area, on Lorentzian lines whose integrals are arctangents."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_results import lorentzians

from hpc_hops import make_job
from hpc_hops.analysis.sum_rule import absorption_rule, interval_areas, sum_rule_fault
from hpc_hops.model.exponents import NONE

GRID = np.linspace(14000, 16000, 201)


def area_fault(job, exponents, response):
    return sum_rule_fault(job, response, absorption_rule(job, exponents))


def lines_at(energies, fwhms, frequencies=GRID):
    """Uncoupled sites with equal dipoles. The job knows only the least of the widths."""
    job = make_job(
        aggregate={"hamiltonian": np.diag(energies), "dipoles": [[0, 0, 3]] * len(energies)},
        spectrum={"frequencies": frequencies, "lorentzian_fwhm": min(fwhms)},
    )
    response = sum(lorentzians(frequencies, [energy], [9], fwhm) for energy, fwhm in zip(energies, fwhms, strict=True))
    return job, [NONE] * len(energies), response


def share_inside(energies, fwhms):
    ends = np.arctan(2 * (GRID[[0, -1], None] - energies) / fwhms)
    return np.mean(ends[1] - ends[0]) / np.pi


@settings(max_examples=60)
@given(st.floats(14300, 15700), st.floats(-5, 2), st.floats(14300, 15700), st.floats(60, 300))
def test_a_line_between_the_points_is_found_however_narrow(place, decades, other, broad):
    energies, fwhms = np.array([place, other]), np.array([10**decades, broad])
    shown, inside = interval_areas(GRID, lines_at(energies, fwhms)[2] / (18 * np.pi), 1e-3)
    assert inside.sum() == pytest.approx(share_inside(energies, fwhms), abs=0.01 * max(shown.sum(), 1))


@settings(max_examples=60)
@given(st.lists(st.tuples(st.floats(13000, 17000), st.floats(20, 600)), min_size=1, max_size=6))
def test_lines_of_two_steps_or_more_always_pass_in_or_out_of_the_range(lines):
    energies, fwhms = np.array(lines).T
    assert area_fault(*lines_at(energies, np.full(len(fwhms), fwhms[0]))) is None


@pytest.mark.parametrize("place", [15005, 15000, 15001.3], ids=["between points", "on a point", "near a point"])
def test_a_narrow_line_is_a_fault_that_names_its_place_and_the_remedy(place):
    fault = area_fault(*lines_at([place, 14600], [0.4, 150]))
    assert "too narrow for the step of 10" in fault and "spectrum.points" in fault
    assert float(fault.split("near ")[1].split()[0]) == pytest.approx(place, abs=5.01)


def test_a_line_too_high_and_one_too_low_do_not_make_up_for_each_other():
    job, exponents, response = lines_at([14500, 15505], [5.6, 5.6])
    assert np.sum(response.real) * 10 / (18 * np.pi) == pytest.approx(1, abs=0.07)
    assert "too narrow" in area_fault(job, exponents, response)


@pytest.mark.parametrize(("factor", "words"), [(0.6, "can lie outside"), (1.2, "too much")])
def test_a_smooth_spectrum_of_the_wrong_size_is_a_fault(factor, words):
    job, exponents, response = lines_at([14950, 15050], [25, 25])
    assert area_fault(job, exponents, response) is None
    assert words in area_fault(job, exponents, factor * response)


def test_frequencies_may_come_in_any_order_and_in_several_ranges():
    frequencies = np.random.default_rng(1).permutation(np.concatenate([GRID[:60], GRID[140:], GRID[:5]]))
    assert area_fault(*lines_at([14300, 15000, 15700], [40, 40, 40], frequencies)) is None
    assert "too narrow" in area_fault(*lines_at([14300, 15000, 15705], [40, 40, 1], frequencies))
