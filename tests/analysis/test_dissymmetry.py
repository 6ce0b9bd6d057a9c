"""g_abs and g_lum, against g = 4R/D of two coupled oscillators."""

import dataclasses

import numpy as np
import pytest
from made_results import chiral_dimer, emitting_dimer

from hpc_hops import InputError, compare, export, plot

RESULT = emitting_dimer()
WAVENUMBER = RESULT.frequency


@pytest.mark.parametrize("seed", range(8))
def test_each_exciton_of_a_twisted_pair_has_four_r_over_d(seed):
    """Equal dipoles, `apart` along z and twisted about it: D± = μ²(1 ± cos θ) and R± = ∓(πν̃/2) R₁₂·μ₁×μ₂."""
    rng = np.random.default_rng(seed)
    angle, apart, length = rng.choice([-1, 1]) * rng.uniform(1, 2), rng.uniform(4, 20), rng.uniform(1, 8)
    aggregate = {
        "hamiltonian": [[12000.0, 200.0], [200.0, 12000.0]],
        "dipoles": length * np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]]),
        "positions": [[0, 0, 0], [0, 0, apart]],
    }
    result = emitting_dimer(aggregate=aggregate, spectrum={"lorentzian_fwhm": 0.1})
    _, *factors = export(result, signals=["g_abs", "g_lum"], unit="nm").values()
    for values, stokes in zip(factors, (0, 120), strict=True):
        for sign in (1, -1):
            place = 12000 + 200 * sign - stokes
            rotation = -sign * np.pi * place / 2 * 1e-8 * apart * np.sin(angle)
            expected = 4 * rotation / (1 + sign * np.cos(angle))
            assert values[np.abs(WAVENUMBER - place).argmin()] == pytest.approx(expected, rel=1e-5)


def test_a_factor_is_the_ratio_of_the_molar_columns_where_the_error_allows():
    signals = ["absorption", "cd", "g_abs", "fluorescence", "cpl", "g_lum"]
    _, *columns = export(RESULT, molar=True, unit="nm", signals=signals).values()
    for below, above, factor, shape in ((*columns[:3], RESULT.absorption), (*columns[3:], RESULT.fluorescence)):
        np.testing.assert_allclose(factor, np.where(shape > 0.01 * shape.max(), above / below, np.nan))
    rough = dataclasses.replace(RESULT, error_estimates={"absorption": np.inf})
    undefined = np.isnan(export(rough, signals="g_abs")["g_abs"])
    np.testing.assert_array_equal(undefined, RESULT.absorption <= 0.1 * RESULT.absorption.max())
    assert np.isfinite(export(emitting_dimer(spectrum={"tolerance": 1e-6}), signals="g_lum")["g_lum"]).all()


@pytest.mark.parametrize("signals", [["g_lum"], ["g_abs", "g_lum", "fluorescence"]])
def test_an_export_with_gaps_reads_back(tmp_path, signals):
    values = export(RESULT, tmp_path / "a.csv", signals=signals, unit="nm")["g_lum"]
    found = compare(RESULT, tmp_path / "a.csv", signal="g_lum")
    assert found.error < 1e-9 and found.points == np.isfinite(values).sum() < len(values)
    assert not found.peaks and "below 1 % of its maximum" in found.warnings[0]


def test_compare_interpolates_between_gaps_and_takes_the_shift_from_the_bands():
    assert compare(emitting_dimer(spectrum={"points": 1234}), RESULT, signal="g_abs").error < 1e-5
    found = compare(RESULT, emitting_dimer(stokes=90), signal="g_lum", shift=True)
    assert found.shift == pytest.approx(30, abs=0.01) and found.error < 1e-5


def test_both_share_a_panel_with_gaps_and_measured_factors_are_not_scaled():
    figure = plot(RESULT, signals=["g_lum", "g_abs"], data=([11800, 11810], [0.5, 0.25]))
    (panel,) = figure.axes
    for line, name in zip(panel.lines, ("g_abs", "g_lum"), strict=False):
        np.testing.assert_array_equal(line.get_ydata(), export(RESULT, signals=name)[name])
    assert panel.lines[2].get_ydata().tolist() == [0.5, 0.25]
    assert "data" in [text.get_text() for text in panel.get_legend().get_texts()]
    assert np.nanmax(np.abs(plot(RESULT, signals="g_abs", normalize=True).axes[0].lines[0].get_ydata())) == 1
    assert "undefined" in plot(RESULT, signals="g_lum", range=(12700, 12800)).axes[0].texts[0].get_text()


DARK = dataclasses.replace(RESULT, signals={name: 0 * values for name, values in RESULT.signals.items()})


def test_a_result_that_is_dark_has_no_factor_and_can_be_drawn():
    assert np.isnan(export(DARK, signals="g_lum")["g_lum"]).all()
    assert plot(DARK, signals=["g_abs", "fluorescence", "absorption"], molar=True).axes[0].texts


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: export(chiral_dimer(), signals=["g_lum"]), '"cpl" in spectrum.signals'),
        (lambda: plot(chiral_dimer(), signals=["g_lum"]), '"cpl" in spectrum.signals'),
        (lambda: plot(chiral_dimer(spectrum={"range": [-1, 13000]}), signals=["g_abs"]), "positive frequencies"),
        (lambda: compare(RESULT, RESULT, signal="g_lum", range=(12700, 12800)), "nowhere defined"),
        (lambda: compare(DARK, RESULT, signal="g_abs"), "nowhere defined"),
        (lambda: compare(RESULT, (WAVENUMBER, WAVENUMBER), signal="g_abs", shift=True), "leave out shift"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
