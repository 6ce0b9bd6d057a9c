"""`plot` and `compare` read measured files as a job would, and say what they took."""

import json

import numpy as np
import pytest
from made_results import chiral_dimer, emitting_dimer

from hpc_hops import InputError, compare, plot
from hpc_hops.cli.main import main

RESULT = chiral_dimer()
NM, ABSORBANCE = 1e7 / RESULT.frequency, RESULT.frequency / 12000 * RESULT.absorption


def table(form, values=ABSORBANCE):
    return "".join(form.format(*row) + "\n" for row in zip(NM, values, strict=True))


@pytest.fixture
def result(tmp_path):
    RESULT.save(tmp_path / "dimer.h5")
    return str(tmp_path / "dimer.h5")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1 2 3\n4 5 6\n" + table("{} {}"), "--data-skip-rows 2 --data-unit nm"),
        (
            "nm;signal\n" + table("{};{}", 100 * 10**-ABSORBANCE).replace(".", ","),
            "--data-decimal , --data-quantity %T",
        ),
        ("nm,Abs\n" + table("{},{}", 0 * NM) + "\nsecond scan\nnm,Abs\n" + table("{},{}"), "--data-block 2"),
        ("n|nm|A\n" + table("7|{}|{}", ABSORBANCE / 50), "--data-delimiter bar --data-columns nm 3 --data-factor 50"),
    ],
    ids=["skip_rows", "decimal and quantity", "block", "delimiter, columns and factor"],
)
def test_both_take_the_options_of_a_job(result, saved, capsys, text, options):
    path = str(saved(text))
    assert main(["compare", result, path, "--scale", "--json", *options.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["error"] < 1e-9 and not found["warnings"]
    assert main(["plot", result, "--data", path, *options.split()]) == 0
    assert f"651 points from {NM[0]:.8g} to {NM[-1]:.8g} nm" in capsys.readouterr().out


def test_advice_names_an_option_that_the_command_has(result, saved, capsys):
    path = saved("nm,Abs\n" + table("{},{}") + "\nsecond scan\nnm,Abs\n" + table("{},{}"))
    assert main(["compare", result, str(path)]) == 2
    assert "--data-block" in capsys.readouterr().err


def test_a_bare_axis_is_in_nm_only_if_nothing_else_fits_and_that_is_said(saved):
    path = saved(table("{} {}"))
    found = compare(RESULT, path, scale=True)
    assert found.error < 1e-9 and "taken to be in nm" in found.warnings[0]
    with pytest.warns(UserWarning, match="taken to be in nm"):
        plot(RESULT, data=path)
    np.savetxt(path, np.column_stack([RESULT.frequency, ABSORBANCE]))
    assert not compare(RESULT, path).warnings


EMITTER = emitting_dimer()
PER_NM = (EMITTER.frequency / 12000) ** 5 * EMITTER.fluorescence


def emitter_table(heading, *columns):
    rows = np.column_stack([1e7 / EMITTER.frequency, *columns]).tolist()
    return "".join(f"{line}\n" for line in (heading, *(",".join(map(repr, row)) for row in rows)))


@pytest.mark.parametrize(
    ("heading", "options", "quantity"),
    [
        ("Wavelength (nm),Intensity (a.u.)", "", "counts-per-nm"),
        ("Emission wavelength (nm),Counts", "", "counts-per-nm"),
        ("Emission (nm),PL (cps)", "--data-columns 1 2", "counts-per-nm"),
        ("nm,counts/nm", "", "counts-per-nm"),
        ("nm,Fluorescence (photons per eV)", "", "counts-per-energy"),
        ("nm,S1", "--data-quantity counts-per-energy", "counts-per-energy"),
        ("nm,Fluorescence", "--data-quantity lineshape", "lineshape"),
    ],
)
def test_both_say_what_they_take_an_emission_to_be(tmp_path, saved, capsys, heading, options, quantity):
    EMITTER.save(result := str(tmp_path / "e.h5"))
    fewer = {"counts-per-nm": 0, "counts-per-energy": 2, "lineshape": 5}[quantity]
    path = str(saved(emitter_table(heading, PER_NM * (12000 / EMITTER.frequency) ** fewer)))
    assert main(["compare", result, path, "--signal", "fluorescence", "--scale", "--json", *options.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["error"] < 1e-9 and not found["warnings"]
    assert main(["plot", result, "--data", path, *options.split()]) == 0
    assert f"fluorescence taken as {quantity}" in capsys.readouterr().out


@pytest.mark.parametrize("heading", ["Intensity", "Counts", "Fluorescence excitation"])
def test_a_vague_heading_still_serves_as_an_absorption(saved, heading):
    path = saved(f"nm,{heading}\n" + table("{},{}"))
    assert compare(RESULT, path, scale=True).error < 1e-9
    assert len(plot(RESULT, data=path).axes[0].lines) == 2


def test_a_quantity_of_emission_leaves_the_absorbance_beside_it_alone(saved):
    path = saved(emitter_table("nm,Abs,Emission", EMITTER.frequency * EMITTER.absorption, PER_NM))
    for signal in ("absorption", "fluorescence"):
        assert compare(EMITTER, path, signal=signal, scale=True, data_quantity="counts-per-nm").error < 1e-9


def test_an_ellipticity_and_an_absorbance_give_g_abs(saved):
    mdeg = 32982 * 2e-8 * np.pi * EMITTER.frequency * EMITTER.cd
    found = compare(EMITTER, saved(emitter_table("nm,CD [mdeg],Abs", mdeg, EMITTER.absorption)), signal="g_abs")
    assert found.error < 1e-4 and found.points == np.sum(EMITTER.absorption > 0.02 * EMITTER.absorption.max())


@pytest.mark.parametrize("options", [{}, {"data_columns": [1, 2]}])
@pytest.mark.parametrize("heading", ["Fluorescence", "CD", "Δε/ε", "counts/nm"])
def test_another_signal_is_an_absorption_only_if_the_user_says_so(saved, heading, options):
    path = saved(f"nm,{heading}\n" + table("{},{}"))
    for call in (lambda: compare(RESULT, path, **options), lambda: plot(RESULT, signals="absorption", data=path)):
        with pytest.raises(InputError, match="--data-quantity"):
            call()
    assert compare(RESULT, path, scale=True, data_quantity="absorbance", **options).error < 1e-9


@pytest.mark.parametrize(("signal", "heading", "power"), [("absorption", "Abs", 1), ("cd", "CD (mdeg)", 2)])
@pytest.mark.parametrize("molar", [False, True])
def test_an_absorbance_has_its_factor_of_the_wavenumber_with_or_without_molar(saved, signal, heading, power, molar):
    wavenumber, shape = RESULT.frequency, RESULT.signals[signal]
    moved = np.column_stack([wavenumber + 40, (wavenumber + 40) ** power * shape])
    path = saved(f"cm-1,{heading}\n" + "".join(f"{x},{y}\n" for x, y in moved))
    found = compare(RESULT, path, signal=signal, shift=True, scale=True, molar=molar)
    assert found.shift == pytest.approx(40, abs=1e-4) and found.error < 1e-6
    path = saved(f"nm,{heading}\n" + table("{},{}", wavenumber**power * shape))
    computed, measured = plot(RESULT, signals=signal, data=path, molar=molar).axes[0].lines[:2]
    np.testing.assert_allclose(measured.get_ydata(), computed.get_ydata(), rtol=1e-6)


def test_a_spectrum_along_relative_frequencies_is_a_line_shape(saved):
    result = chiral_dimer(spectrum={"range": [-200, 12800]})
    rows = [f"{x},{y}\n" for x, y in zip(result.frequency, result.absorption, strict=True)]
    assert compare(result, saved("cm-1,absorption\n" + "".join(rows))).error < 1e-9
    with pytest.raises(InputError, match=r"positive frequencies.*--data-quantity"):
        compare(result, saved("cm-1,absorption\n" + "".join(rows[20:])))


def test_a_power_is_counts_times_the_energy_of_a_photon(saved):
    path = saved(emitter_table("nm,Irradiance (µW/cm²/nm)", PER_NM * EMITTER.frequency))
    for quantity in (None, "counts-per-nm", "lineshape"):
        assert compare(EMITTER, path, signal="fluorescence", scale=True, quantity=quantity).error < 1e-9
    _, computed, measured = plot(EMITTER, data=path).axes[0].lines
    np.testing.assert_allclose(measured.get_ydata(), computed.get_ydata())


def test_air_can_be_stated_for_a_file_that_does_not_say_so(result, saved, capsys):
    air = NM / 1.000275  # The refractive index near 830 nm.
    path = saved("nm,Abs\n" + "".join(f"{x},{y}\n" for x, y in zip(air, ABSORBANCE, strict=True)))
    for options, shift in (([], 2.75e-4 * 12150), (["--data-medium", "air"], 0)):
        assert main(["compare", result, str(path), "--shift", "--scale", "--json", *options]) == 0
        assert json.loads(capsys.readouterr().out)["shift"] == pytest.approx(shift, abs=0.1)


@pytest.mark.parametrize("coarser", [1, 3])
@pytest.mark.parametrize("form", ["mask", "NaN", "Series", "DataFrame", "nullable"])
def test_missing_points_of_arrays_are_left_out_and_not_interpolated(form, coarser):
    gap = np.abs(RESULT.frequency - RESULT.frequency[ABSORBANCE.argmax()]) < 30
    data = (NM, np.ma.masked_array(np.where(gap, 9, ABSORBANCE), gap))
    if form != "mask":
        data = (NM, data[1].filled(np.nan))
    if form not in ("mask", "NaN"):
        frame = pytest.importorskip("pandas").DataFrame({"nm": NM, "%T": 100 * 10 ** -data[1]})
        frame = frame.convert_dtypes() if form == "nullable" else frame
        data = frame if form == "DataFrame" else (frame["nm"], frame["%T"])
    result = chiral_dimer(spectrum={"frequencies": RESULT.frequency[::coarser], "range": None, "points": None})
    found = compare(result, data, data_unit="nm", scale=True)
    assert found.error < 1e-4 and f"{gap.sum()} points with no value" in found.warnings[0]
    with pytest.warns(UserWarning, match="no value"):
        assert len(plot(RESULT, data=data, data_unit="nm").axes[0].lines[1].get_xdata()) == np.sum(~gap)


@pytest.mark.parametrize("spike", [-9, 9, -1e3])
@pytest.mark.parametrize("row", [1, 8, 15])
def test_one_bad_point_still_gives_a_comparison(result, saved, capsys, spike, row):
    nm, values = NM[::20], (ABSORBANCE / ABSORBANCE.max())[::20].copy()
    values[row] = spike
    path = saved("nm,Abs\n" + "".join(f"{x},{y}\n" for x, y in zip(nm, values, strict=True)))
    assert main(["compare", result, str(path), "--scale"]) == 0
    assert "overall error" in capsys.readouterr().out
