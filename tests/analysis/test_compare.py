"""Measures of difference, against bands whose differences are known in closed form."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_results import AGGREGATE, chiral_dimer, excitons, result_of

from hpc_hops import InputError, compare, export, make_job

GRID = np.linspace(10000, 16000, 3001)


def bands(centres, heights, sigma=50.0, grid=GRID):
    return grid, np.array(heights) @ np.exp(-(((grid - np.array(centres)[:, None]) / sigma) ** 2) / 2)


def test_the_error_is_that_of_the_tolerance():
    result = chiral_dimer()
    other = dataclasses.replace(result, signals={name: 1.25 * values for name, values in result.signals.items()})
    for signal in result.signals:
        found = compare(result, other, signal=signal)
        assert (found.error, found.max_error, found.intensity_error) == pytest.approx((0.2, 0.2, 0.2))
        assert (found.position_error, found.zero_phonon_line.shape_error) == pytest.approx((0, 0), abs=1e-8)
        assert found.points == 651


def test_a_moved_band():
    found = compare(bands([12013.3], [1.0]), bands([12000.0], [1.0]))
    assert found.error == pytest.approx(2 * math.erf(13.3 / 2 / 50 / math.sqrt(2)), rel=1e-3)
    assert found.position_error == pytest.approx(13.3, abs=1e-2)
    assert found.intensity_error < 1e-5
    assert found.zero_phonon_line.shape_error < 1e-4


def test_the_shape_of_the_zero_phonon_line():
    lopsided = np.exp(-(((GRID - 12000) / np.where(GRID < 12000, 100, 300)) ** 2) / 2) + bands([14500], [3.0])[1]
    line = compare((GRID, lopsided), bands([12000, 14500], [1.0, 3.0], sigma=100)).zero_phonon_line
    half = math.sqrt(2 * math.log(2))
    assert (line.fwhm, line.reference_fwhm) == pytest.approx((400 * half, 200 * half), rel=1e-3)
    assert (line.asymmetry, line.reference_asymmetry) == pytest.approx((0.5, 0), abs=5e-3)
    inner, outer = (width * math.erf(300 * half / width / math.sqrt(2)) for width in (100, 300))
    assert line.shape_error == pytest.approx((outer - inner) / (2 * inner), rel=2e-2)


def test_peaks_pair_only_with_their_own_sign_and_a_missing_one_counts():
    found = compare(bands([12010, 13030], [1.0, -0.4]), bands([12000, 13000, 14000], [1.0, -0.5, 0.5]), signal="cd")
    table = [dataclasses.astuple(pair) for pair in found.peaks]
    np.testing.assert_allclose(table, [(12010, 12000, 1, 1), (13030, 13000, -0.4, -0.5), (np.nan, 14000, np.nan, 0.5)])
    assert found.intensity_error == pytest.approx(0.3)
    assert found.position_error == pytest.approx((10 + 0.5 * 30) / 1.5)


@settings(max_examples=20)
@given(st.floats(-1500, 1500), st.floats(-6, 6), st.floats(15, 150))
def test_shift_and_scale_are_found_in_a_progression(shift, decades, sigma):
    centres, heights = 12000 + 500 * np.arange(4), np.array([0.9, 1.0, 0.8, 0.3])
    reference = bands(centres + shift, heights * 10**decades, sigma, np.linspace(9500, 16000, 1234))
    found = compare(bands(centres, heights, sigma), reference, shift=True, scale=True)
    assert found.shift == pytest.approx(shift, abs=0.01)
    assert found.scale == pytest.approx(10**decades, rel=1e-3)
    assert found.error < 1e-3


def test_scaling_does_not_turn_cd_into_its_mirror_image():
    found = compare(bands([12000, 12500], [1, -1]), bands([12000, 12500], [-3, 3]), signal="cd", scale=True)
    assert (found.scale, found.error) == pytest.approx((3, 2))


def test_noise_makes_no_peaks():
    grid, values = bands([12000, 13000], [1.0, 0.6], sigma=150)
    found = compare((grid, values), (grid, values + 0.02 * np.random.default_rng(0).normal(size=len(grid))))
    assert [pair.reference_position for pair in found.peaks] == pytest.approx([12000, 13000], abs=8)
    assert found.intensity_error < 0.02


def test_results_in_other_units_and_on_other_grids_agree():
    per_ev = 8065.543937
    job = make_job(
        units={"energy": "eV", "length": "nm"},
        aggregate=AGGREGATE
        | {
            "hamiltonian": np.array(AGGREGATE["hamiltonian"]) / per_ev,
            "positions": np.array(AGGREGATE["positions"]) / 10,
        },
        spectrum={
            "signals": ["absorption", "cd", "ld"],
            "range": [1.45, 1.6],
            "points": 97,
            "lorentzian_fwhm": 40 / per_ev,
        },
    )
    coarse = result_of(job, *excitons(job))
    for signal in ("absorption", "cd", "dispersion"):
        assert compare(chiral_dimer(), coarse, signal=signal).error < 1e-5
        assert compare(coarse, chiral_dimer(), signal=signal).error < 1e-5


@pytest.mark.parametrize(
    ("heading", "unit"),
    [("Wavelength (nm);Abs\n", None), ("lambda/nm;OD\n", None), ("wavelength_nm;y\n", None), ("", "nm")],
)
def test_a_measured_absorbance_in_nm_with_decimal_commas(tmp_path, heading, unit):
    result = chiral_dimer()
    wavelengths = np.arange(860.0, 785.0, -0.25)
    energies, weights = excitons(result.job)
    absorbance = 1e-4 / wavelengths * (weights[0] @ (20 / ((1e7 / wavelengths - energies[:, None]) ** 2 + 400)))
    rows = "".join(f"{x:.2f};{y:.8e}\n" for x, y in zip(wavelengths, absorbance, strict=True))
    (tmp_path / "measured.csv").write_text(heading + rows.replace(".", ","))
    found = compare(result, tmp_path / "measured.csv", scale=True, molar=True, data_unit=unit)
    assert found.error < 1e-5
    assert found.unit == "cm-1"
    assert compare(result, tmp_path / "measured.csv", scale=True, data_unit=unit).error < 1e-5
    options = {"scale": True, "data_unit": unit, "data_quantity": "lineshape"}
    assert compare(result, tmp_path / "measured.csv", **options).error > 1e-3


@pytest.mark.parametrize("molar", [False, True])
@pytest.mark.parametrize("unit", ["cm-1", "eV", "nm", "hartree"])
def test_exported_files_are_read_by_their_headings(tmp_path, unit, molar):
    export(chiral_dimer(), tmp_path / "a.csv", unit=unit, molar=molar)
    for signal in ("absorption", "cd", "ld", "dispersion"):
        found = compare(chiral_dimer(), tmp_path / "a.csv", signal=signal, molar=molar, range=(11799, 12401))
        assert found.error < 1e-9
        assert found.points == 301


def test_signals_that_vanish():
    nothing = (GRID, 0 * GRID)
    found = compare(nothing, nothing, shift=True, scale=True)
    assert (found.error, found.shift, found.scale, found.peaks, found.zero_phonon_line) == (0, 0, 1, (), None)
    assert compare(bands([12000], [1.0]), nothing).error == math.inf


def test_a_single_frequency():
    assert compare(([12000], [3.0]), ([12000], [2.0])).error == 0.5


def test_unclear_data_is_refused(tmp_path):
    result = chiral_dimer()
    np.savetxt(tmp_path / "wide.dat", np.column_stack([result.frequency, result.cd, result.absorption]))
    (tmp_path / "nm.csv").write_text("wavelength (nm),absorbance\n800,0.1\n810,0.2\n820,0.1\n")
    assert compare(result, tmp_path / "wide.dat", data_columns=(1, 3)).error < 1e-12
    for reference, options, message in [
        (tmp_path / "wide.dat", {}, "--data-columns"),
        (tmp_path / "nm.csv", {"data_unit": "eV"}, "labelled"),
        (tmp_path / "nm.csv", {"signal": "cd"}, "no cd"),
        (([800, 810], [1, 2]), {}, "--data-unit nm"),
        (([1, 2], [np.nan, np.nan]), {}, "no point has both"),
        (([1, 2], [1]), {}, "one length"),
        (result, {"signal": "emission"}, "signal"),
        (result, {"range": (1, 2)}, "share no point"),
        (result, {"range": np.array([1.0, 2.0])}, "share no point in the range"),
        (result, {"shift": 30.0}, "True or False"),
    ]:
        with pytest.raises(InputError, match=message):
            compare(result, reference, **options)
