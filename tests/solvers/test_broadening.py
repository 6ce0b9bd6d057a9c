import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfc, wofz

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


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.floats(0.01, 1.0),
    st.sampled_from([0.0, 3.0]),
    st.sampled_from([0.0, 0.5, 6.0]),
    st.lists(st.floats(-300, 300), max_size=10),
    st.sampled_from([1e-3, 1e-7]),
)
def test_a_window_multiplies_the_correlation_by_its_flat_top(length, damping, width, more, share):
    offsets, sigma = np.array([*more, 0.0, 1.3, -7.0]) / length, width / length
    spectrum = Spectrum(12000 + offsets, lorentzian_fwhm=2 * damping, gaussian_fwhm=sigma * 2.3548200450309493)
    rule = sampling(spectrum, share, length)
    values = 1j / (rule.points - 12000)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    times, weights = length * (np.arange(1, 40, 2)[:, None] + nodes).ravel() / 20, np.tile(weights, 20) / 20
    waves = np.exp(np.outer(1j * offsets - damping, times) - (sigma * times) ** 2 / 2) * weights * length
    whole, earlier, earliest = (waves @ erfc(6 * (times / length - edge)) / 2 for edge in (1, 0.85, 0.7))
    missed, size = np.abs(rule.apply(values) - whole).sum(), np.abs(whole).sum()
    assert missed <= rule.error(values).sum() + 1e-11 * size
    assert missed <= 0.1 * share * size
    assert np.abs(rule.edges(values) - [whole - earlier, earlier - earliest]).sum() <= max(0.1 * share, 1e-6) * size
