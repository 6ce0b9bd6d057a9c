"""`hpc-hops scan`, and what `export` and `submit` make of one."""

import csv
import os
import shlex
import signal
import time
from dataclasses import replace

import numpy as np
import oracles
import processes
import pytest
from made_fits import DIMER_JOB, GRID, dimer
from slurm_jobs import ENSEMBLE

import hpc_hops
from hpc_hops.cli.main import main
from hpc_hops.io.results.contents import ScanPoint


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "dimer.toml").write_text(DIMER_JOB)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        headings, *rows = csv.reader(file)
    return dict(zip(headings, np.array([[float(cell or "nan") for cell in row] for row in rows]).T, strict=True))


def test_three_ranks_scan_and_the_results_make_one_table_and_one_picture(cli, folder):
    done = cli("scan", "dimer.toml", "couplings.1.2", "-1e2", "20", "-5", "100", ranks=3, cwd=folder)
    assert done.returncode == 0 and done.stdout.count(": converged, error below") == 4, done.stderr
    files = sorted(path.name for path in folder.glob("*.h5"))
    assert files == [f"dimer-couplings.1.2-{value}.h5" for value in ("-1e2", "-5", "100", "20")]
    assert main(["export", *files, "--signals", "absorption"]) == main(["plot", *files]) == 0
    (axis, frequencies), *columns = table("dimer-couplings.1.2.csv").items()
    assert axis == "frequency (cm-1)" and frequencies == pytest.approx(GRID)
    for (heading, values), value in zip(columns, ("-1e2", "-5", "20", "100"), strict=True):
        assert heading.endswith(f" at couplings.1.2 = {value} cm-1")
        assert oracles.error(values, dimer([12050, 12100], coupling=float(value))["absorption"]) < 1e-6
    assert (folder / "dimer-couplings.1.2.png").exists()


def test_another_scan_under_the_same_name_keeps_the_first_as_a_family(folder, capsys):
    words = ["scan", "dimer.toml", "site_energies.1", "-o", "a.h5"]
    assert main([*words[:3], "12000", "12100", *words[3:]]) == 0
    assert main([*words[:3], "12200", *words[3:]]) == main(["export", "a-12000.h5", "a-12200.h5"]) == 0
    assert "warning" not in capsys.readouterr().err
    with pytest.warns(RuntimeWarning, match=r"kept as a\.earlier-1-12000\.h5"):
        assert main([*words[:3], "12000", *words[3:], "--set", "couplings.1.2=0"]) == 0
    assert main(["export", "a-12000.h5", "a-12100.h5"]) == 0
    assert "differ in more than site_energies.1" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="differ in more than"):
        hpc_hops.plot(["a-12000.h5", "a-12100.h5"])


def test_the_file_need_not_have_the_key_and_any_value_gets_a_plain_name(folder):
    (folder / "bare.toml").write_text(DIMER_JOB.replace("lorentzian_fwhm", "# lorentzian_fwhm"))
    assert main(["scan", "bare.toml", "spectrum.lorentzian_fwhm", "80", "-o", "a.h5"]) == 0
    assert main(["scan", "dimer.toml", "aggregate.dipoles.2", "[0, 1, 0]", "[0, 0, -1]", "-o", "b.h5"]) == 0
    assert main(["scan", "dimer.toml", "solver.petsc_options", "-a ../x", "-a ..;x", "-o", "c.h5"]) == 0
    assert {path.stem for path in folder.glob("*.h5")} == {"a-80", "b-0_1_0", "b-0_0_-1", "c-1", "c-2"}


def test_a_requeued_scan_skips_what_is_done_and_starts_afresh_on_a_damaged_checkpoint(folder, monkeypatch, capsys):
    words = ["scan", "dimer.toml", "couplings.1.2", "-o", "a.h5", "--", "10"]
    assert main(words) == 0
    (folder / "a-20.h5.checkpoint").write_text("cut off")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert main([*words, "20"]) == 0
    log = capsys.readouterr().out
    assert "found a-10.h5" in log and "starts afresh" in log and "wrote a-20.h5" in log


@pytest.mark.parametrize(("words", "said"), [(["-o", "dimer.toml"], "is no folder"), (["--groups", "0"], "from 1 up")])
def test_a_bad_option_is_refused(folder, capsys, words, said):
    assert main(["scan", "dimer.toml", "couplings.1.2", "10", *words]) == 2
    assert said in capsys.readouterr().err and os.listdir(folder) == ["dimer.toml"]


def test_a_value_that_is_not_converged_is_named_with_its_reason(cli, folder):
    done = cli("scan", "-q", "dimer.toml", "spectrum.lorentzian_fwhm", "90", "0.5", "-o", "a.h5", ranks=2, cwd=folder)
    assert (done.returncode, done.stdout) == (3, "")
    assert done.stderr.count("not converged. spectrum.lorentzian_fwhm = 0.5 cm-1: ") == 1
    assert main(["export", "a-90.h5", "a-0.5.h5"]) == 0
    assert [heading.endswith("(not converged)") for heading in table("a.csv")] == [False, True, True, False, False]


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_ends_the_whole_scan_with_a_checkpoint(folder, number):
    (folder / "job.toml").write_text(ENSEMBLE + "samples = 10_000_000\n")
    words = [
        "-m",
        "hpc_hops",
        "scan",
        "job.toml",
        "disorder.seed",
        "1",
        "2",
        "3",
        "-o",
        "a.h5",
        "--checkpoint-seconds=0.1",
    ]
    with processes.started(1, words, cwd=folder) as process:
        while not (folder / "a-1.h5.checkpoint").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 75 and f"{number.name} arrived, with 0 of 3 values done" in errors
    assert [path.name for path in folder.glob("a-*")] == ["a-1.h5.checkpoint"]


def test_results_with_other_axes_and_odd_names_make_a_table_without_a_formula(folder):
    short, long = (hpc_hops.run(hpc_hops.load_job("dimer.toml", [f"spectrum.points={n}"])) for n in (41, 61))
    odd = '=1+1,=2;=3\t"é\n=4'
    pair = [replace(short, scan=ScanPoint("k", odd)), replace(long, scan=ScanPoint("k", "@x"))]
    hpc_hops.export(pair, "a.csv", signals=["absorption"])
    columns = table("a.csv")
    assert [heading.split()[0] for heading in columns] == ["frequency", "absorption"] * 2
    assert not set("".join(columns)) & set(",;\t\n")
    assert [int(np.isfinite(values).sum()) for values in columns.values()] == [41, 41, 61, 61]
    for options in ({"output": "a.toml"}, {"fitted": True}):
        with pytest.raises(hpc_hops.InputError, match="takes one result"):
            hpc_hops.export(pair, **options)


def test_submit_writes_a_scan_whose_values_stay_text(folder, capsys):
    values = ["-a $(touch x)", "-b 'y'"]
    assert main(["submit", "dimer.toml", "-o", "new", "--dry-run", "--scan", "solver.petsc_options", *values]) == 0
    words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    name = str(folder / "new" / "dimer-petsc_options.h5")
    expected = ["-o", name, "--", str(folder / "dimer.toml"), "solver.petsc_options", *values]
    assert words[words.index("scan") + 1 :] == expected
    assert main(["submit", "dimer.toml", "--dry-run", "--scan", "couplings.1.3", "5"]) == 2
    assert main(["submit", "dimer.toml", "--dry-run", "--scan", "couplings.1.2"]) == 2
    assert os.listdir(folder) == ["dimer.toml"]
