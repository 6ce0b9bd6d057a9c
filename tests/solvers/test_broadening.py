import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import wofz

from hpc_hops.model.job import Spectrum
from hpc_hops.solvers.broadening import sampling


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.floats(-2, 3),
    st.sampled_from([0.0, 0.5, 40.0]),
    st.lists(st.floats(11000, 13000), max_size=30),
    st.sampled_from([1e-2, 1e-5]),
)
def test_a_delta_peak_becomes_a_voigt_line(decades: float, lorentzian: float, more: list[float], share: float) -> None:
    sigma = 10.0**decades
    frequencies = np.array([*more, 12000.0, 12000 + 0.7 * sigma, 12000.0])
    rule = sampling(Spectrum(frequencies, lorentzian_fwhm=lorentzian, gaussian_fwhm=sigma * 2.3548200450309493), share)
    values = 1j / (rule.points - 12000)
    exact = np.sqrt(np.pi / 2) / sigma * wofz((frequencies - 12000 + 0.5j * lorentzian) / (np.sqrt(2) * sigma))
    missed = np.abs(rule.apply(values) - exact).sum()
    assert missed <= rule.error(values).sum() + 1e-9 * np.abs(exact).sum()
    assert missed <= 1e-3 * share * np.abs(exact).sum()
    assert np.all(np.diff(rule.points.real) > 0)


def test_a_lorentzian_alone_needs_each_frequency_once() -> None:
    rule = sampling(Spectrum(np.array([3.0, 1.0, 3.0]), lorentzian_fwhm=4.0), 1e-3)
    assert rule.points.tolist() == [1 + 2j, 3 + 2j]
    assert rule.apply(np.array([[10.0, 30.0]])).tolist() == [[30, 10, 30]]


def test_a_wide_gaussian_needs_fewer_points_than_the_grid_has() -> None:
    assert len(sampling(Spectrum(np.linspace(0, 2000, 1001), gaussian_fwhm=100.0), 1e-3).points) < 120
