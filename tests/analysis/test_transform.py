"""New spectra from a stored c(t), against closed forms and a dense diagonalisation."""

import dataclasses

import numpy as np
import pytest
from made_results import AGGREGATE, chiral_dimer, error, excitons, result_of, vibronic_dimer
from scipy.special import voigt_profile

from hpc_hops import InputError, load_result, make_job, transform

METHODS = ["fourier", "harmonic", "compressive"]


@pytest.mark.parametrize("method", METHODS)
def test_another_window_and_grid(method, tmp_path):
    result = chiral_dimer(t_max=700, dt=2)
    grid = np.random.default_rng(0).uniform(11000, 13000, 200)
    transform(result, method=method, frequencies=grid, lorentzian_fwhm=20, gaussian_fwhm=90).save(tmp_path / "new.h5")
    new = load_result(tmp_path / "new.h5")
    energies, weights = excitons(result.job)
    exact = np.pi * weights @ voigt_profile(grid - energies[:, None], 90 / np.sqrt(8 * np.log(2)), 10)
    for values, expected in zip(new.signals.values(), exact, strict=True):
        assert error(values, expected) < 1e-5
    np.testing.assert_array_equal(new.frequency, grid)
    assert (new.status, new.error_estimates, new.job.spectrum.gaussian_fwhm) == ("fixed", {}, 90)


def test_a_quarter_of_the_time_that_fourier_needs_is_enough():
    job, energies, weights = vibronic_dimer()
    result = result_of(job, energies, weights, t_max=1500, dt=0.5)
    times = np.arange(1500, 0, -50)
    enough = [error(transform(result, t_max=t).absorption, result.absorption) <= 1e-3 for t in times[:8]]
    assert enough[0]
    too_short = times[enough.index(False)]
    for method in ("harmonic", "compressive"):
        new = transform(result, method=method, t_max=too_short / 4)
        assert error(new.absorption, result.absorption) < 1e-3
        assert error(new.dispersion, result.dispersion) < 1e-3


def test_damped_lines_are_continued_with_no_window():
    bath = {"temperature": 77, "drude": [{"reorganization": 30, "cutoff": 100}]}
    job = make_job(aggregate=AGGREGATE, bath=bath, spectrum={"range": [11500, 12800], "points": 651})
    result = result_of(job, [11900 - 5j, 11960 - 20j, 12400 - 300j], [1 + 0.2j, 0.5 - 0.2j, 1.0], t_max=150)
    assert error(transform(result, method="harmonic").absorption, result.absorption) < 1e-6
    assert transform(result).status == "not converged"


@pytest.mark.parametrize("t_max", [100, 400, 900, 1400, 2500])
def test_the_error_of_a_record_that_ends_early_is_reported(t_max):
    result = chiral_dimer(t_max=t_max, dt=2)
    new = transform(result)
    for name, exact in result.signals.items():
        true = error(new.signals[name], exact)
        assert true / 3 < new.error_parts[name]["transform"] < 10 * true
    assert (new.status == "not converged") == (t_max < 2500) == bool(new.warnings) == bool(new.error_estimates)


def test_a_step_too_coarse_for_the_quadrature_is_reported():
    result = chiral_dimer(t_max=3000, dt=60, spectrum={"range": [11900, 12400]})
    new = transform(result)
    assert error(new.absorption, result.absorption) > 1e-3
    assert new.status == "not converged"


def test_frequencies_beyond_nyquist_are_refused():
    result = chiral_dimer(t_max=1000, dt=10)
    limit = 1 / (2 * 10e-15 * 2.99792458e10)
    transform(result, frequencies=[12150 - 0.999 * limit, 12150 + 0.999 * limit])
    for side in (-1, 1):
        with pytest.raises(InputError, match=r"aliased.*solver\.dt below 9\.99"):
            transform(result, frequencies=[12150, 12150 + side * 1.001 * limit])


def test_only_the_error_of_the_first_transform_is_mended():
    def status(**parts):
        result = chiral_dimer(t_max=100, status="not converged", error_estimates={"absorption": sum(parts.values())})
        return transform(dataclasses.replace(result, error_parts={"absorption": parts}), method="harmonic").status

    assert status(transform=0.3, hierarchy=1e-4) == "fixed"
    assert status(transform=0.3, hierarchy=1e-2) == "not converged"
    assert status(transform=1e-5, hierarchy=1e-4) == "not converged"
    assert status() == "not converged"


@pytest.mark.parametrize("method", METHODS)
def test_a_growing_c_of_t_is_never_a_good_result_whatever_window_hides_it(method):
    result = result_of(chiral_dimer().job, [12000 + 10j], np.ones((3, 1)), t_max=200, warnings=("unstable",))
    new = transform(result, method=method, gaussian_fwhm=1000)
    assert new.status == "not converged"
    assert new.warnings[-1].endswith("unstable")


def test_a_narrower_window_than_was_converged_gives_a_warning():
    result = chiral_dimer(t_max=100, status="converged")
    assert "wider window" in transform(result, method="harmonic", lorentzian_fwhm=5).warnings[0]
    assert not transform(result, method="harmonic", lorentzian_fwhm=80).warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lorentzian_fwhm": -1}, "lorentzian_fwhm"),
        ({"frequencies": [np.nan]}, "frequencies"),
        ({"method": "fft"}, "fourier, harmonic or compressive"),
        ({"method": "harmonic", "lorentzian_fwhm": 0}, "no width"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        transform(chiral_dimer(t_max=100), **options)


def test_the_shares_of_the_sites_do_not_outlive_their_grid():
    result = chiral_dimer(t_max=100)
    result = dataclasses.replace(result, sites={"absorption": np.outer([0.25, 0.75], result.absorption)})
    new = transform(result, method="harmonic", frequencies=result.frequency[::2])
    assert not new.sites and "sites/absorption" in new.warnings[0]
