"""Fluorescence and CPL in every function of the analysis, against Einstein's A and lines in closed form."""

import dataclasses

import numpy as np
import pytest
from made_results import AGGREGATE, chiral_dimer, converged_emission, emitting_dimer, error, excitons
from scipy import constants
from scipy.integrate import trapezoid

from hpc_hops import InputError, compare, export, lines, load_result, make_job, plot, transform

RESULT = emitting_dimer()
WAVENUMBER, SHAPE = RESULT.frequency, RESULT.fluorescence
PER_EV = constants.e / (100 * constants.h * constants.c)
POWERS = {"lineshape": 0, "counts-per-energy": 3, "counts-per-nm": 5}


def assert_proportional(values, expected):
    np.testing.assert_allclose(values / np.abs(values).max(), expected / np.abs(expected).max(), atol=1e-9)


def legend_of(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@pytest.mark.parametrize("unit", ["cm-1", "nm"])
def test_the_area_of_the_counts_is_einsteins_a(unit):
    band = 4.0 * np.sqrt(np.pi / 2) / 5 * np.exp(-(((WAVENUMBER - 12000) / 5) ** 2) / 2)  # A line of 4 D².
    result = dataclasses.replace(RESULT, signals=RESULT.signals | {"fluorescence": band})
    places, counts = export(result, signals=["fluorescence"], unit=unit, molar=True).values()
    omega, dipole = 2 * np.pi * constants.c * 12000e2, 2e-21 / constants.c
    rate = omega**3 * dipole**2 / (3 * np.pi * constants.epsilon_0 * constants.hbar * constants.c**3)
    assert abs(trapezoid(counts, places)) == pytest.approx(rate, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "heading", "powers"),
    [
        ({"unit": "nm"}, "fluorescence (debye^2 / cm-1)", (0, 0)),
        ({"molar": True, "unit": "eV"}, "counts_per_energy (s-1 / cm-1)", (3, 4)),
        ({"molar": True, "unit": "nm"}, "counts_per_nm (s-1 / nm)", (5, 6)),
        ({"quantity": "counts-per-nm"}, "counts_per_nm (s-1 / nm)", (5, 6)),
        ({"molar": True, "quantity": "lineshape"}, "fluorescence (debye^2 / cm-1)", (0, 0)),
    ],
)
def test_the_factor_follows_the_options_and_an_export_reads_back(tmp_path, options, heading, powers):
    columns = export(RESULT, tmp_path / "a.csv", **options)
    assert list(columns)[3] == heading
    for name, values, power in zip(("fluorescence", "cpl"), list(columns.values())[3:], powers, strict=False):
        assert_proportional(values, WAVENUMBER**power * RESULT.signals[name])
        found = compare(RESULT, tmp_path / "a.csv", signal=name)
        assert found.error < 1e-9 and not found.warnings
    assert compare(RESULT, tmp_path / "a.csv", molar="molar" in options).error < 1e-9


def test_counts_and_factors_do_not_depend_on_the_units_of_the_job():
    job = make_job(
        units={"energy": "eV", "length": "nm"},
        aggregate=AGGREGATE,
        spectrum={"signals": list(RESULT.signals), "frequencies": WAVENUMBER / PER_EV, "lorentzian_fwhm": 0.01},
    )
    signals = {name: values * PER_EV / (10 if name[0] == "c" else 1) for name, values in RESULT.signals.items()}
    other = dataclasses.replace(RESULT, job=job, signals=signals)
    for name in ("fluorescence", "cpl", "g_abs", "g_lum"):
        assert compare(other, RESULT, signal=name, molar=True).error < 1e-6
        assert compare(RESULT, other, signal=name).error < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_a_measurement_gives_back_its_shift_in_any_quantity(seed):
    rng = np.random.default_rng(seed)
    shift, size, quantity = rng.uniform(-200, 200), 10 ** rng.uniform(-3, 6), list(POWERS)[seed % 3]
    counts = (WAVENUMBER / 12000) ** POWERS[quantity] * emitting_dimer(stokes=120 - shift).fluorescence
    inner = slice(110, -110)
    data = (1e7 / WAVENUMBER[inner], size * counts[inner])
    options = {"data_unit": "nm", "data_quantity": quantity, "quantity": [None, "counts-per-energy"][seed // 3]}
    found = compare(RESULT, data, signal="fluorescence", shift=True, scale=True, **options)
    assert found.shift == pytest.approx(shift, abs=1e-3) and found.error < 1e-5


@pytest.mark.parametrize(("unit", "quantity"), [("nm", "counts-per-nm"), ("cm-1", "counts-per-energy")])
def test_what_was_measured_follows_the_axis_and_is_told(unit, quantity):
    data = (1e7 / WAVENUMBER if unit == "nm" else WAVENUMBER, WAVENUMBER ** POWERS[quantity] * SHAPE)
    found = compare(RESULT, data, signal="fluorescence", scale=True, data_unit=unit)
    assert found.error < 1e-9 and not found.warnings
    assert f"taken as {quantity}" in found.reading[0] and f"compared as {quantity}" in found.reading[1]
    assert "--scale" in compare(RESULT, data, signal="fluorescence", data_unit=unit).warnings[0]


def test_emission_is_dashed_in_the_panel_of_its_absorption():
    figure = plot(RESULT)
    assert legend_of(figure) == ["absorption", "emission"]
    for panel, names in zip(figure.axes, (("absorption", "fluorescence"), ("cd", "cpl")), strict=True):
        for line, name, dashes in zip(panel.lines, names, ("-", "--"), strict=False):
            np.testing.assert_array_equal(line.get_ydata(), RESULT.signals[name])
            assert line.get_linestyle() == dashes


def test_counts_of_several_temperatures_share_one_scale_and_keep_their_colours():
    cold = emitting_dimer(77)
    upper, lower = plot([RESULT, cold, chiral_dimer()], molar=True, unit="nm", signals=list(RESULT.signals)).axes
    colours = [line.get_color() for line in upper.lines]
    assert colours[:2] == colours[3:] and len(set(colours)) == 3
    epsilon, _, _, warm_counts, cold_counts = (line.get_ydata()[::-1] for line in upper.lines)
    assert warm_counts.max() == pytest.approx(epsilon.max())
    assert_proportional(warm_counts, WAVENUMBER**5 * SHAPE)
    np.testing.assert_allclose(cold_counts / warm_counts, cold.fluorescence / SHAPE)
    ratio = lower.lines[3].get_ydata()[::-1] / warm_counts
    np.testing.assert_allclose(ratio, 2e-8 * np.pi * WAVENUMBER * RESULT.cpl / SHAPE)
    assert "I per nm (scaled)" in upper.get_ylabel()


@pytest.mark.parametrize("options", [{}, {"unit": "nm"}, {"molar": True}, {"quantity": "lineshape"}])
def test_measured_counts_fall_on_the_fluorescence(options):
    data = (1e7 / WAVENUMBER, WAVENUMBER**5 * SHAPE)
    figure = plot(RESULT, data=data, data_unit="nm", data_quantity="counts-per-nm", **options)
    _, computed, measured = figure.axes[0].lines
    np.testing.assert_allclose(measured.get_data(), computed.get_data())
    assert "data (scaled)" in legend_of(figure)


def test_convergence_shows_the_emission_on_its_own_rows():
    history, parts = plot(converged_emission(), convergence=True).axes[2:]
    np.testing.assert_array_equal(history.lines[4].get_data(), ([30, 2500], [9e-2, 4e-4]))
    assert {"imaginary\ntime", "partition"} < {label.get_text() for label in parts.get_yticklabels()}
    assert len(parts.containers) == 4
    fixed = dataclasses.replace(RESULT, rows=12, emission=dataclasses.replace(RESULT.emission, rows=34))
    assert "34 rows for emission" in plot(fixed, convergence=True).axes[2].texts[0].get_text()


@pytest.mark.parametrize("method", ["harmonic", "compressive"])
def test_lines_of_emission_have_boltzmann_weights(method):
    result = emitting_dimer(t_max=100)
    energies, weights = excitons(result.job)
    shares = np.exp(-energies * 100 * constants.h * constants.c / (constants.k * 300))
    found = lines(result, method=method, emission=True)
    np.testing.assert_allclose(found.position, energies - 120, atol=0.01)
    assert list(found.strengths) == ["fluorescence", "cpl"]
    np.testing.assert_allclose(list(found.strengths.values()), weights[:2] * shares / shares.sum(), rtol=1e-4)
    assert list(lines(result, method=method).strengths) == ["absorption", "cd"]


@pytest.mark.parametrize(("method", "t_max"), [("harmonic", 120), ("fourier", None)])
def test_transform_takes_both_records(tmp_path, method, t_max):
    exact = emitting_dimer(spectrum={"points": 301, "lorentzian_fwhm": 90})
    old = emitting_dimer(t_max=100 if t_max else 1500)
    transform(old, method=method, t_max=t_max, frequencies=exact.frequency, lorentzian_fwhm=90).save(tmp_path / "a.h5")
    new = load_result(tmp_path / "a.h5")
    assert new.status == "fixed" and list(new.signals) == list(new.error_parts) == list(exact.signals)
    assert all(error(new.signals[name], values) < 1e-4 for name, values in exact.signals.items())
    assert (len(new.time), len(new.emission.time)) == ((101, 81) if t_max else (1501, 1501))


def test_transform_notices_an_emission_that_is_cut_short_or_falls_between_the_points():
    result = emitting_dimer(t_max=3000)
    short = dataclasses.replace(result, emission=emitting_dimer(t_max=100).emission)
    new = transform(short)
    assert new.status == "not converged" and new.error_estimates["absorption"] < 1e-3
    assert new.error_estimates["fluorescence"] > error(new.fluorescence, SHAPE) / 2
    coarse = transform(short, method="harmonic", t_max=100, frequencies=WAVENUMBER[::10], lorentzian_fwhm=2)
    assert any("fluorescence's area" in text and "too narrow" in text for text in coarse.warnings)


RELATIVE = emitting_dimer(spectrum={"range": [-100, 12800]})
PAIR = (WAVENUMBER, SHAPE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: export(RESULT, quantity="watts"), "counts-per-nm"),
        (lambda: export(chiral_dimer(), quantity="counts-per-nm"), "Leave it out"),
        (lambda: export(RELATIVE, quantity="counts-per-nm"), "positive frequencies.*lineshape"),
        (lambda: plot(chiral_dimer(), signals="fluorescence"), "spectrum.signals"),
        (lambda: plot(chiral_dimer(), data=PAIR, data_quantity="counts-per-nm"), "emission and not absorption"),
        (lambda: compare(RESULT, PAIR, signal="cpl", data_quantity="absorbance"), "no measure of cpl"),
        (lambda: compare(RESULT, ([0, 12000], [1, 2]), signal="cpl", quantity="lineshape"), "positive axis"),
        (lambda: lines(chiral_dimer(t_max=50), emission=True), "no emission"),
        (lambda: lines(RESULT, emission=True), "solver.method=time"),
        (lambda: transform(emitting_dimer(t_max=100), t_max=200), "at most the 150 fs"),
        (lambda: transform(emitting_dimer(t_max=100), frequencies=[25000]), "of the emission.*aliased"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
