"""Arrays as programs display them and scripts define them."""

import numpy as np
import pytest

from hpc_hops import InputError, make_job
from hpc_hops.io.tables.reader import read_table

MATRIX = [[15100, -45, 8], [-45, 15250, 60], [8, 60, 14900]]
DISPLAY = """>> H

H =

   1.0e+04 *

    1.5100   -0.0045    0.0008
   -0.0045    1.5250    0.0060
    0.0008    0.0060    1.4900

>>
"""
WRAPPED = """H =
   1.0e+04 *
  Columns 1 through 2
    1.5100   -0.0045
   -0.0045    1.5250
    0.0008    0.0060
  Column 3
    0.0008
    0.0060
    1.4900
"""


def job_of(hamiltonian, **aggregate):
    given = {"hamiltonian": hamiltonian, "dipoles": 3 * np.eye(3), **aggregate}
    return make_job(aggregate=given, spectrum={"lorentzian_fwhm": 50})


@pytest.mark.parametrize("text", [DISPLAY, WRAPPED], ids=["plain", "wrapped"])
def test_matlabs_display_keeps_its_factor_and_warns_of_its_digits(saved, text):
    job = job_of(saved(text))
    assert job.aggregate.hamiltonian == pytest.approx(np.array(MATRIX))
    (warning,) = job.warnings
    assert "factor 10000" in warning and "few digits, none below 1." in warning


@pytest.mark.parametrize(
    "text",
    [
        "% a trimer\nH = [15100 -45 8; -45 15250 60; 8 60 14900];\n",
        "clear all\nH = [15100, -45, ...\n 8\n -45 15250 60 % the red one\n 8 60 14900];\n",
        "H = 1e3 * [15.1 -0.045 0.008; -0.045 15.25 0.06; 0.008 0.06 14.9]';\n",
        "{{15100., -45., 8.}, {-45., 1.525*^4, 60.},\n {8., 60., 14900.}}",
        "(* trimer *)\nh = {{15100, -45, 8}, {-45, 15250, 60}, {8, 60, 14900.`}};\n",
        "import numpy as np\nH = np.array([[15100, -45, 8],\n  [-45, 15250, 60],\n  [8, 60, 14900]])\n",
    ],
)
def test_a_script_that_defines_one_array(saved, text):
    job = job_of(saved(text))
    assert job.aggregate.hamiltonian == pytest.approx(np.array(MATRIX)) and not job.warnings


def test_of_several_arrays_one_is_chosen_by_name(saved):
    path = saved("H = [1 2; 2 1];\nmu = [1 0 0; 0 1 0];\n")
    assert read_table(path, dataset="mu").values.tolist() == [[1, 0, 0], [0, 1, 0]]
    with pytest.raises(InputError, match="dataset"):
        read_table(path)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("H = [1 2; 2 1];\nH(1,1) = 5;\n", "a script is not run"),
        ("H = [1 2; 2 1] + 15000*eye(2);\n", "changes the array"),
        (WRAPPED.replace("Column 3", "Column 4"), "columns from 3"),
        (DISPLAY + DISPLAY.replace("H", "G"), "stands among the numbers"),
        ("H = [1,,2; 2,1,0];\n", "line 1, column 2"),
        ("H = [1 2; 2 1] / 0;\n", "factor is zero"),
        ("H = [1, 2, [3, 4]]\n", "no matrix"),
        ("H = [1 J; J 1];\n", "line 1, column 2: 'J'"),
        ("{{1, 2}, {2, 1", "never closed"),
        (WRAPPED.rpartition("    1.49")[0], "line 7: expected 3 full rows"),
    ],
)
def test_what_would_have_to_be_computed_or_guessed_is_refused(saved, text, words):
    with pytest.raises(InputError, match=words):
        read_table(saved(text))


def test_xyz_files_and_their_frames(saved):
    frames = [f"3\nstep {n} of 2 at 300 K\nMg 0 0 {n}.5\nMg 9.5 0 0\nMg 0 11 0\n" for n in (1, 2)]
    job = job_of(MATRIX, positions=saved(frames[0], "centres.xyz"))
    assert job.aggregate.positions.tolist() == [[0, 0, 1.5], [9.5, 0, 0], [0, 11, 0]]
    assert read_table(saved("".join(frames), "two.xyz"), frame=2).values[0, 2] == 2.5
    with pytest.raises(InputError, match="2 frames"):
        read_table(saved("".join(frames), "two.xyz"))
    with pytest.raises(InputError, match="count"):
        read_table(saved(frames[0].rpartition("Mg")[0], "short.xyz"))
