import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import wofz

from hpc_hops.numerics.fourier import half_fourier


@pytest.mark.parametrize("step", [0.01, 0.1, 0.25])
def test_an_exponential_has_no_floor_far_from_its_line(step: float) -> None:
    time = np.arange(0, 40, step)
    frequencies = np.linspace(-100, 100, 2501)
    values = half_fourier(time, np.exp(-time), frequencies)
    np.testing.assert_allclose(values.real, 1 / (1 + frequencies**2), rtol=2e-5)
    np.testing.assert_allclose(values.imag, frequencies / (1 + frequencies**2), rtol=2e-5, atol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.floats(-4, 4), st.sampled_from([0.0, 0.3, 900.0]), st.floats(-0.5, 3))
def test_the_windows_give_a_voigt_line_however_steep(line: float, lorentzian: float, decades: float) -> None:
    sigma = 10.0**decades
    time = 0.05 * np.arange(500)
    frequencies = line + (sigma + lorentzian) * np.linspace(-6, 6, 41)
    values = half_fourier(time, np.exp(-1j * line * time), frequencies, lorentzian, sigma * 2.3548200450309493)
    exact = np.sqrt(np.pi / 2) / sigma * wofz((frequencies - line + 0.5j * lorentzian) / (np.sqrt(2) * sigma))
    assert np.abs(values - exact).max() < 1e-6 * np.abs(exact).max()


@pytest.mark.parametrize("count", [2, 3, 5, 8, 9])
def test_a_straight_line_is_exact_from_any_number_of_samples(count: int) -> None:
    time = np.linspace(0, 1, count)
    values = half_fourier(time, np.array([time, 2 * time]), np.array([0.0, 2 * np.pi]))
    np.testing.assert_allclose(values, np.outer([1, 2], [0.5, -0.5j / np.pi]), atol=1e-10)


@pytest.mark.parametrize("time", [[0.0, 1.0], [0.0, 1.0, 3.0], [1.0, 2.0, 3.0]])
def test_an_axis_that_does_not_fit_is_refused(time: list[float]) -> None:
    with pytest.raises(ValueError, match=r"c\(t\)"):
        half_fourier(np.array(time), np.ones(3), np.zeros(1))
