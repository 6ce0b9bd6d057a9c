import re

import h5py
import pytest


def verdicts(text):
    return {part: verdict for verdict, part in re.findall(r"^(ok|warning|fault) +(\S+)", text, re.MULTILINE)}


@pytest.mark.parametrize("ranks", [1, 3])
def test_this_installation_is_sound_and_the_folder_is_left_clean(cli, tmp_path, ranks):
    done = cli("doctor", ranks=ranks, cwd=tmp_path, env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    found = verdicts(done.stdout)
    assert done.returncode == 0, done.stdout + done.stderr
    assert {found[part] for part in ("kernels", "MPI", "PETSc", "threads")} == {"ok"}
    assert found["h5py"] == ("ok" if h5py.get_config().mpi else "warning")
    assert found.get("mpiexec") == ("ok" if ranks == 1 else None)
    assert done.stdout.count(f"ranks: {ranks},") == 1
    assert list(tmp_path.iterdir()) == []


def test_an_mpiexec_whose_processes_are_all_rank_0_is_found_out(cli, tmp_path):
    launcher = tmp_path / "mpiexec"
    launcher.write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    launcher.chmod(0o755)
    done = cli("doctor", cwd=tmp_path, env={"MPIEXEC": str(launcher)})
    assert verdicts(done.stdout)["mpiexec"] == "warning"
    assert "belongs to another MPI" in " ".join(done.stdout.split())


def test_running_under_such_a_launcher_is_a_fault(cli, tmp_path):
    done = cli("doctor", cwd=tmp_path, env={"PMI_SIZE": "2"})
    assert (done.returncode, verdicts(done.stdout)["MPI"]) == (1, "fault")


@pytest.mark.parametrize(("name", "code", "verdict"), [("charset_normalizer", 1, "fault"), ("tomli_w", 0, "warning")])
def test_a_missing_library_is_a_fault_only_if_every_job_needs_it(cli, tmp_path, name, code, verdict):
    (tmp_path / f"{name}.py").write_text(f"raise ImportError('no {name}')\n")
    done = cli("doctor", cwd=tmp_path)
    assert (done.returncode, verdicts(done.stdout)["libraries"]) == (code, verdict)
    assert name in done.stdout


def test_a_slepc4py_of_another_series_is_named(cli, tmp_path):
    (tmp_path / "slepc4py.py").write_text("__version__ = '3.7.0'\n")  # The working folder comes first on the path.
    done = cli("doctor", cwd=tmp_path)
    assert (done.returncode, verdicts(done.stdout)["SLEPc"]) == (0, "warning")
    assert "slepc4py 3.7.0 does not match" in done.stdout
