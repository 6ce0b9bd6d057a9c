"""`plot` and `compare` read measured files as a job would, and say what they took."""

import json

import numpy as np
import pytest
from made_results import chiral_dimer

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
