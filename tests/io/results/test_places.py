"""Paths and disks that would lose a result."""

import os
import subprocess
import sys

import numpy as np
import processes
import pytest

import hpc_hops
from hpc_hops.runtime.storage.filesystem import allocate, check_writable, name_for_mpi, temporary_name

JOB = """
[aggregate]
hamiltonian = [[15000]]
dipoles = [[1, 0, 0]]
[spectrum]
range = [14500, 15500]
points = 101
lorentzian_fwhm = 100
"""
LINE = 50 / (np.linspace(-500, 500, 101) ** 2 + 50**2)


@pytest.mark.parametrize("io", ["ompio", "^ompio"], ids=["as it comes", "ROMIO"])
def test_all_ranks_write_to_a_long_path_with_colons(mpirun, saved, tmp_path, io):
    (deep := tmp_path / ("run 12:30 " + "d" * 200) / ("e" * 200)).mkdir(parents=True)
    output = deep / ("nfs:" + "f" * 230 + ".h5")
    program = """
import sys, hpc_hops.runtime.storage.container as container
from hpc_hops.cli.main import main
del container._fill_through_root
sys.exit(main(sys.argv[1:]))
"""
    done = mpirun(3, ["-c", program, "run", saved(JOB, "job.toml"), "-o", output], env={"OMPI_MCA_io": io})
    assert done.returncode == 0, done.stderr
    assert np.allclose(hpc_hops.load_result(output).absorption, LINE) and os.listdir(deep) == [output.name]


@pytest.mark.parametrize("length", range(90, 250, 15))
def test_the_name_for_mpi_is_short_plain_and_the_same_file(tmp_path, length):
    (folder := tmp_path / ("d" * length)).mkdir()
    (temporary := temporary_name(folder / ("a:" * 120))).touch()
    with name_for_mpi(temporary) as name:
        assert len(name) <= 180 and ":" not in name and os.path.samefile(name, temporary)


def test_a_name_that_leaves_no_room_for_the_checkpoints_is_refused_before_the_work(saved, tmp_path):
    with pytest.raises(hpc_hops.InputError, match=r"checkpoint cannot be written.*shorter name"):
        hpc_hops.run(hpc_hops.load_job(saved(JOB, "job.toml")), output=tmp_path / ("a" * 250 + ".h5"))


def test_a_disk_with_too_little_room_is_refused(tmp_path):
    with pytest.raises(hpc_hops.InputError, match=r"No space left.*Free some space"):
        check_writable(tmp_path / "result.h5", size=2**62)


def test_a_result_whose_folder_has_vanished_is_kept_elsewhere(mpirun, saved, tmp_path):
    (tmp_path / "scratch").mkdir()
    saved("an earlier rescue", "result.h5.rescued")
    program = """
import os, sys, hpc_hops.workflows.run as run
from hpc_hops.cli.main import main
run.new_warnings = lambda *_: os.rmdir("scratch") or []
sys.exit(main(["run", "job.toml", "-o", "scratch/result.h5"]))
"""
    done = mpirun(1, ["-c", program], cwd=saved(JOB, "job.toml").parent)
    assert done.returncode == 1 and f"wrote the whole result to {tmp_path}/result.h5.rescued1" in done.stderr
    assert np.allclose(hpc_hops.load_result(tmp_path / "result.h5.rescued1").absorption, LINE)


def test_room_is_not_taken_block_by_block_where_the_file_system_cannot_allocate(tmp_path):
    """ramfs has no `fallocate`."""
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t ramfs none "$0" && "$@"', tmp_path]
    if subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("a file system cannot be mounted here")
    program = """
import os, sys
from pathlib import Path
from hpc_hops.runtime.storage.filesystem import allocate
def writes():
    return int(Path("/proc/self/io").read_text().split("syscw:")[1].split()[0])
for take in (allocate, lambda path: os.posix_fallocate(os.open(path, os.O_RDWR), 0, 2**24)):
    (path := Path(sys.argv[1], "file")).write_bytes(b"")
    os.truncate(path, 2**24)
    before = writes()
    take(path)
    print(writes() - before)
"""
    output = subprocess.check_output([*mounted, sys.executable, "-c", program, tmp_path], env=processes.environment())
    ours, glibcs = map(int, output.split())
    assert ours == 0 and glibcs > 1000


def test_room_is_taken_where_it_can_be(tmp_path):
    (path := tmp_path / "file").write_bytes(b"start")
    os.truncate(path, 2**22)
    allocate(path)
    assert 512 * path.stat().st_blocks >= 2**22 and path.read_bytes() == b"start".ljust(2**22, b"\0")
