"""Line lists, against the lines that c(t) was made from."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_results import AGGREGATE, chiral_dimer, excitons, result_of, vibronic_dimer

from hpc_hops import InputError, lines, make_job

DAMPED = make_job(
    aggregate=AGGREGATE,
    bath={"temperature": 77, "drude": [{"reorganization": 30, "cutoff": 100}]},
    spectrum={"range": [11000, 13500], "points": 251, "lorentzian_fwhm": 10},
)


def noisy(result, level):
    noise = np.random.default_rng(1).normal(size=(2, *result.correlation.shape))
    return dataclasses.replace(result, correlation=result.correlation + level * (noise[0] + 1j * noise[1]))


@pytest.mark.parametrize("method", ["harmonic", "compressive"])
def test_excitons_come_out_with_their_strengths_in_every_signal(method):
    result = chiral_dimer(t_max=40)  # The Fourier resolution is 830 cm⁻¹, and the lines are 424 apart.
    energies, weights = excitons(result.job)
    found = lines(result, method=method)
    np.testing.assert_allclose(found.position, energies, atol=1e-3)
    np.testing.assert_allclose(list(found.strengths.values()), weights, rtol=1e-4)
    assert not found.fwhm.any()
    assert not found.warnings


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 8))
def test_damped_lines_with_complex_strengths(seed, count):
    random = np.random.default_rng(seed)
    positions = 11000 + np.cumsum(random.uniform(40, 300, count))
    widths = random.uniform(0, 150, count)
    weights = random.uniform(0.1, 1, count) * np.exp(0.5j * random.uniform(-1, 1, count))
    found = lines(result_of(DAMPED, positions - 0.5j * widths, weights, t_max=400, dt=2))
    np.testing.assert_allclose(found.position, positions, atol=1e-3)
    np.testing.assert_allclose(found.fwhm, widths, atol=1e-3)
    np.testing.assert_allclose(found.strengths["absorption"], weights, atol=1e-4)


@pytest.mark.parametrize("level", [1e-8, 1e-5, 1e-3])
def test_noise_adds_no_lines_even_without_a_threshold(level):
    energies = np.array([11800 - 10j, 12100 - 40j, 12600 - 5j])
    found = lines(noisy(result_of(DAMPED, energies, [1.0, 0.5, 0.1], t_max=600), level), threshold=0)
    np.testing.assert_allclose(found.position - 0.5j * found.fwhm, energies, atol=300 * level)


def test_more_lines_than_the_first_trial_rank():
    positions = np.linspace(9000, 15000, 90)
    found = lines(result_of(DAMPED, positions - 2j, np.ones(90), t_max=1800, dt=3))
    np.testing.assert_allclose(found.position, positions, atol=1e-6)


@pytest.mark.parametrize(("method", "weakest"), [("harmonic", 0.005), ("compressive", 0.02)])
def test_the_vibronic_dimer_from_a_record_too_short_for_fourier_to_part_its_lines(method, weakest):
    job, energies, weights = vibronic_dimer()
    found = lines(result_of(job, energies, weights, t_max=320, dt=0.5), method=method, threshold=weakest)
    strong = weights > weakest * weights.sum()
    assert np.diff(energies[strong]).min() < 1 / (320e-15 * 2.998e10) / 3
    np.testing.assert_allclose(found.position, energies[strong], atol=2)
    np.testing.assert_allclose(found.strengths["absorption"], weights[strong], atol=2e-3)


def test_range_threshold_and_t_max():
    result = result_of(DAMPED, [11800 - 10j, 12100 - 4j, 12600 - 5j], [1.0, 0.5, 0.01], t_max=300)
    result.correlation[:, 201:] = 0
    np.testing.assert_allclose(lines(result, t_max=200, range=(13000, 12000)).position, [12100, 12600])
    np.testing.assert_allclose(lines(result, t_max=200, threshold=0.1).position, [11800, 12100])


def test_a_growing_line_is_reported():
    found = lines(result_of(DAMPED, [11800 - 10j, 12400 + 8j], [1.0, 0.01], t_max=500))
    np.testing.assert_allclose(found.fwhm, [20, -16])
    assert "unstable" in found.warnings[0]


def test_sharp_lines_are_not_offered_as_the_answer_to_a_broad_band():
    found = lines(result_of(DAMPED, [12000 - 150j], [1.0], t_max=150, dt=2), method="compressive")
    assert found.unexplained > 0.1
    assert "harmonic" in found.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_max": 500}, "at most the 100 fs"),
        ({"t_max": float("nan")}, "t_max"),
        ({"t_max": 3}, "too few"),
        ({"method": "prony"}, "harmonic or compressive"),
        ({"threshold": -1}, "threshold"),
        ({"range": (1, 1)}, "range"),
        ({"range": (12000, 90000)}, "aliased"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        lines(chiral_dimer(t_max=100), **options)


def test_a_result_without_c_of_t_says_how_to_get_one():
    with pytest.raises(InputError, match=r"solver\.method=time"):
        lines(chiral_dimer())
