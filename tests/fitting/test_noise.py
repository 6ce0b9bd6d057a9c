"""The errors of a fit hold whether or not its noise is the same at all points."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_fits import GRID, TRUTH, dimer, dimer_tables, spectrum
from scipy.optimize import curve_fit

import hpc_hops
from hpc_hops.fitting.noise import excess_of, is_uneven, shot_noise
from hpc_hops.fitting.setup import setup_of
from hpc_hops.fitting.state import Minimum
from hpc_hops.fitting.statistics import statistics_of

BAND, WIDTH = np.exp(-(((GRID - 12100) / 110) ** 2) / 2), 110
SLOPE = BAND * (GRID - 12100) / WIDTH**2
DRAWS = {
    "even": lambda rng: BAND + rng.normal(0, 0.01, 121),
    "counts": lambda rng: rng.poisson(3000 * BAND) / 3000,
    "counts less a dark background": lambda rng: (rng.poisson(3000 * BAND + 600) - 600) / 3000,
    "absorbance": lambda rng: -np.log10(10 ** (-1.4 * BAND) + rng.normal(0, 1e-3, 121)) / 1.4,
    "a fading lamp": lambda rng: BAND + rng.normal(0, 0.01 * np.exp((GRID - 12100) / 200)),
}


@pytest.mark.parametrize("kind", DRAWS)
def test_two_errors_cover_the_true_place_of_a_band(kind):
    """The band is linear in so small a shift, which gives the least-squares value in closed form."""
    setup, rng = setup_of(hpc_hops.make_job(**dimer_tables([spectrum(BAND)], ["shift"]))), np.random.default_rng(4)
    deviations, alarms = [], 0
    for _ in range(300):
        values = DRAWS[kind](rng)
        height, product = np.linalg.lstsq(np.column_stack([BAND, SLOPE]), values, rcond=None)[0]
        shift = product / height
        minimum = Minimum(np.array([shift]), [BAND + shift * SLOPE], [SLOPE[None]], np.zeros(1))
        statistics = statistics_of(replace(setup, data=(replace(setup.data[0], values=values),)), minimum)
        deviations.append(abs(shift) / np.sqrt(statistics.covariance.item()))
        alarms += not statistics.is_noise[0]
    assert 0.93 <= np.mean(np.less(deviations, 2)) <= 0.99 and 0.62 < np.mean(np.less(deviations, 1)) < 0.8
    assert alarms <= 1


def test_a_fit_to_counts_has_the_error_that_poissons_law_gives(tmp_path):
    def counts(shift):
        return 5e5 * dimer(TRUTH + shift)["absorption"]

    jacobian = np.column_stack([(counts(0.01) - counts(-0.01)) / 0.02, counts(0)])
    influence = np.linalg.pinv(jacobian)[0]
    values = np.random.default_rng(1).poisson(counts(0))
    job = hpc_hops.make_job(**dimer_tables([spectrum(values / values.max())], ["shift"], TRUTH + 5, starts=0))
    result = hpc_hops.fit(job, output=tmp_path / "fit.h5")
    assert result.fit.errors["shift"] == pytest.approx(np.sqrt(influence**2 @ counts(0)), rel=0.25)
    assert not result.warnings
    band = hpc_hops.load_result(tmp_path / "fit.h5").fit.spectra[0].deviations * values.max()
    drawn = np.mean((values - counts(0)) ** 2 / counts(0))
    assert np.mean(band**2 / counts(0)) == pytest.approx(drawn, rel=0.25)


@given(st.integers(0, 10**6), st.floats(1e-30, 1e30))
def test_the_noise_of_counts_is_found_in_any_unit_and_passes_for_noise(seed, unit):
    residuals = unit * (np.random.default_rng(seed).poisson(3000 * BAND) - 3000 * BAND)
    scatter = np.sqrt(np.mean(residuals**2))
    assert is_uneven(residuals, BAND / unit) and excess_of(residuals, scatter, scatter, True) == 1
    if law := shot_noise(residuals**2, BAND / unit):
        assert 0.3 < law[0].max() / (3000 * unit**2) < 3
    misfit = residuals + unit * 400 * BAND * np.sin(GRID / 60)
    assert excess_of(misfit, *[np.sqrt(np.mean(misfit**2))] * 2, True) > 2


def observed(data):
    return setup_of(hpc_hops.make_job(**dimer_tables([data]))).data[0]


def test_standard_deviations_weigh_the_points_as_in_a_fit_to_the_closed_form():
    def model(_, shift, scale, offset):
        return scale * dimer(TRUTH + shift)["absorption"] + offset

    sigma = 0.002 + 0.05 * np.random.default_rng(0).random(121) ** 3
    values = np.random.default_rng(1).normal(model(None, 0, 30, 0.2), sigma)
    best, covariance = curve_fit(model, None, values, [0, 30, 0], sigma, True)
    tables = dimer_tables([spectrum(values, noise=sigma, baseline=True)], ["shift"], starts=2, energies=TRUTH)
    tables["spectrum"]["tolerance"] = 1e-5
    result = hpc_hops.fit(hpc_hops.make_job(**tables))
    fit, error = result.fit, np.sqrt(covariance[0, 0])
    assert not result.warnings and fit.values.item() == pytest.approx(best[0], abs=0.1 * error)
    assert fit.errors["shift"] == pytest.approx(error, rel=0.02)
    assert fit.chi_squared == pytest.approx(np.sum(((model(None, *best) - values) / sigma) ** 2), abs=0.1)
    (own,) = fit.spectra
    assert np.allclose([own.measured, own.deviations], [values, sigma])
    assert np.allclose(own.baseline, best[2], atol=1e-3)


@pytest.mark.parametrize(
    ("headings", "signal", "raw", "values", "slope"),
    [
        ("Abs,SD", "absorption", BAND, BAND, 1),
        ("Abs (mOD),SD (mOD)", "absorption", 1e3 * BAND, BAND, 1e-3),
        ("%T,sigma", "absorption", 100 * 10**-BAND, BAND, 10**BAND / 100 / np.log(10)),
        ("log epsilon,error", "absorption", 3 + BAND, 10 ** (3 + BAND), 10 ** (3 + BAND) * np.log(10)),
        ("CD (mdeg),SD", "cd", 20 * BAND, 20 * BAND, 1),
    ],
)
def test_a_column_of_standard_deviations_is_converted_with_the_values(saved, headings, signal, raw, values, slope):
    """The rows run against the frequency, and one lacks its value and another its standard deviation."""
    sigma, kept = np.linspace(0.01, 0.03, 121), ~np.isin(np.arange(121), [5, 9])
    table = np.column_stack([1e7 / GRID, raw, sigma])
    table[5, 1] = table[9, 2] = np.nan
    rows = (",".join(f"{cell:.14g}".replace("nan", "") for cell in row) for row in table[::-1])
    path, names = saved("\n".join([f"Wavelength (nm),{headings}", *rows]), "data.csv"), headings.split(",")
    arrays = {"axis": table[:, 0], "unit": "nm", "values": pd.Series(table[:, 1], name=names[0]), "noise": table[:, 2]}
    for keys in ({"file": path, "columns": [1, 2, names[1]]}, arrays):
        data = observed({"signal": signal, **keys})
        assert np.allclose(data.frequencies, GRID[kept]) and np.allclose(data.values * data.deviations, values[kept])
        assert np.allclose(data.noise * data.deviations, (sigma * slope)[kept], rtol=1e-5, atol=0)
        assert len(data.warnings) == 2 and "with standard deviations" in data.reading[0]


@pytest.mark.parametrize(
    ("heading", "sigma", "keys", "words"),
    [
        ("SD", 0, {}, "not positive, at 11500"),
        ("SD", -1, {}, "not positive"),
        ("SD", 1, {"noise": 1}, "has `noise` and a column"),
        ("SD", 1, {"noise": "SD"}, "third of `columns`"),
        ("SD", 1, {"noise": [1] * 121}, "third of `columns`"),
        ("SD (%)", 1, {}, "in the unit of 'Abs'"),
        ("SD (mOD)", 1, {}, "in the unit of 'Abs'"),
        ("Variance", 1, {}, "must have standard deviations"),
    ],
)
def test_what_cannot_be_standard_deviations_is_refused(saved, heading, sigma, keys, words):
    rows = (f"{x},{y},{sigma}" for x, y in zip(GRID, BAND, strict=True))
    path = saved("\n".join([f"Wavenumber (cm-1),Abs,{heading}", *rows]), "data.csv")
    with pytest.raises(hpc_hops.InputError, match=words):
        observed({"file": path, "columns": [1, 2, 3], **keys})


def test_a_background_that_the_model_lacks_shows_under_the_noise_of_counts():
    rates = 3e5 * dimer(width=30)["absorption"]
    tables = dimer_tables([spectrum(np.random.default_rng(0).poisson(rates + 25))], ["shift"], TRUTH, starts=0)
    tables["spectrum"] |= {"lorentzian_fwhm": 30, "points": 481}
    assert "more than noise" in hpc_hops.fit(hpc_hops.make_job(**tables)).warnings[0]
    tables["fit"]["data"][0]["baseline"] = True
    assert not hpc_hops.fit(hpc_hops.make_job(**tables)).warnings
