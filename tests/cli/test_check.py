from __future__ import annotations

import math
from pathlib import Path

import pytest

from hpc_hops.cli.main import main

JOBS = Path(__file__).parents[2] / "jobs"
FMO = str(JOBS / "fmo.toml")


def test_the_job_is_printed_as_understood(capsys):
    mode = "bath.brownian={frequency=180, huang_rhys=0.05, damping=10, sites=[1, 2, 3, 7]}"
    assert main(["check", FMO, "--set", mode, "--no-sizes"]) == 0
    printed = capsys.readouterr()
    for words in ("7 sites", "T = 77 K", "brownian on sites 1-3, 7: reorganization = 9,", "901 points", "-87.7"):
        assert words in printed.out
    assert printed.err == ""


def test_a_fixed_hierarchy_is_counted(capsys):
    assert main(["check", FMO, "--set", "hierarchy.depth=3", "--set", "bath.pade_terms=1"]) == 0
    assert f"{7 * math.comb(14 + 3, 3):,} rows" in capsys.readouterr().out


def test_long_lists_are_cut_short_unless_all_is_asked_for(capsys):
    for extra, shown in (([], False), (["--all"], True)):
        assert main(["check", str(JOBS / "cluster.toml"), "--no-sizes", *extra]) == 0
        assert ("\n   240 " in capsys.readouterr().out) == shown


def test_warnings_go_to_standard_error(capsys):
    assert main(["check", FMO, "--no-sizes", "--set", "spectrum.range=[700, 900]"]) == 0
    assert capsys.readouterr().err.startswith("warning: the frequencies 700 to 900")


@pytest.mark.parametrize(("setting", "message"), [("bath.temprature=4", "bath.temperature?"), ("bath=", "delta peaks")])
def test_bad_input_is_one_line_and_exit_2(capsys, setting, message):
    assert main(["check", FMO, "--set", setting]) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("\n") == 1 and message in printed.err


def test_bad_input_ends_three_ranks_with_one_message(cli, tmp_path):
    done = cli("run", FMO, "-o", str(tmp_path / "result.h5"), "--set", "aggregate.dipoles=absent.dat", ranks=3)
    assert done.returncode == 2 and done.stderr.count("there is no such file") == 1 and "Traceback" not in done.stderr


def test_what_was_read_is_shown_with_what_was_passed_over(saved, capsys):
    saved("Fitted in spring\nsite,E (eV),source\na,1.85,fit\nb,1.9,fit\nc,1.875,guess\n", "e.csv")
    saved("3 0 0.25\n0 3 0\n0.5 0 3\n", "mu.txt")
    tables = '[aggregate]\nenergies = "e.csv"\ncouplings = 0\ndipoles = "mu.txt"\n[spectrum]\nlorentzian_fwhm = 50\n'
    assert main(["check", str(saved(tables, "job.toml")), "--no-sizes"]) == 0
    printed = capsys.readouterr().out
    assert "e.csv, lines 3-5" in printed and "3 numbers in eV; first 1.85; last 1.875" in printed
    assert "passed over line 1, 'Fitted in spring'" in printed and "3 ('source')" in printed
    assert "3 × 3 numbers in debye; first 3, 0, 0.25; last 0.5, 0, 3" in printed
