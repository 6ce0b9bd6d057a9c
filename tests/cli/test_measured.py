"""`plot` and `compare` read measured files as a job would, and say what they took."""

import json

import numpy as np
import pytest
from made_results import chiral_dimer, emitting_dimer

from hpc_hops import compare, plot
from hpc_hops.cli.main import main

RESULT = chiral_dimer()
NM, ABSORBANCE = 1e7 / RESULT.frequency, RESULT.absorption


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
    assert main(["compare", result, path, "--json", *options.split()]) == 0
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
    found = compare(RESULT, path)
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
    assert compare(RESULT, path).error < 1e-9
    assert len(plot(RESULT, data=path).axes[0].lines) == 2


def test_a_quantity_of_emission_leaves_the_absorbance_beside_it_alone(saved):
    path = saved(emitter_table("nm,Abs,Emission", EMITTER.absorption, PER_NM))
    for signal in ("absorption", "fluorescence"):
        assert compare(EMITTER, path, signal=signal, scale=True, data_quantity="counts-per-nm").error < 1e-9


def test_an_ellipticity_and_an_absorbance_give_g_abs(saved):
    mdeg = 32982 * 2e-8 * np.pi * EMITTER.frequency * EMITTER.cd
    found = compare(EMITTER, saved(emitter_table("nm,CD [mdeg],Abs", mdeg, EMITTER.absorption)), signal="g_abs")
    assert found.error < 1e-4 and found.points == np.sum(EMITTER.absorption > 0.02 * EMITTER.absorption.max())


def test_a_heading_of_emission_serves_as_an_absorption_with_a_warning(saved):
    found = compare(RESULT, saved("nm,Fluorescence\n" + table("{},{}")))
    assert found.error < 1e-9 and "headed as fluorescence" in found.warnings[0]
