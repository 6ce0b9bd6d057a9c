"""One rank's writes fail after rank 0 has laid the file out. The kernel refuses them, and MPI-IO may not say so."""

import os

import numpy as np
import pytest
from made_results import chiral_dimer

import hpc_hops
from hpc_hops.io.results.write import write_result
from hpc_hops.runtime.storage import container

JOB = """
[aggregate]
hamiltonian = [[15000, 70], [70, 15100]]
dipoles = [[1, 0, 0], [0, 1, 0]]
[spectrum]
range = [14500, 15600]
points = 3000
lorentzian_fwhm = 40
"""
SCRIPT = """
import resource, sys
from mpi4py import MPI
from hpc_hops.cli.main import main
if MPI.COMM_WORLD.rank == int(sys.argv[1]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]), resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
sys.exit(main(["run", "job.toml", "-o", "result.h5"]))
"""


@pytest.mark.parametrize(("ranks", "failing", "size"), [(2, 1, 4096), (3, 1, 40_000), (3, 2, 60_000)])
def test_no_result_is_left_with_holes_and_the_work_is_kept(mpirun, saved, tmp_path, ranks, failing, size):
    whole = hpc_hops.run(hpc_hops.load_job(saved(JOB, "job.toml")))
    saved("an earlier result", "result.h5")
    done = mpirun(ranks, ["-B", "-c", SCRIPT, failing, size], cwd=tmp_path)
    assert done.returncode == 1 and "Traceback" not in done.stderr and "converged" not in done.stdout
    assert done.stderr.count("result.h5 cannot be written") == 1 and "result.h5.rescued" in done.stderr
    assert (tmp_path / "result.h5").read_text() == "an earlier result"
    assert sorted(os.listdir(tmp_path)) == ["job.toml", "result.h5", "result.h5.rescued"]
    np.testing.assert_allclose(hpc_hops.load_result(tmp_path / "result.h5.rescued").absorption, whole.absorption)


@pytest.mark.ranks
def test_a_write_that_is_lost_without_any_error_is_found_by_reading_back(comm, shared_tmp_path, monkeypatch):
    fill = container._fill
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(container, "_fill", lambda file, slabs: fill(file, dict(list(slabs.items())[:1])))
    with pytest.raises(hpc_hops.HopsError, match=f"what rank {comm.size - 1} wrote to 'absorption' did not arrive"):
        write_result(shared_tmp_path / "result.h5", chiral_dimer(), comm)
    comm.Barrier()
    assert not list(shared_tmp_path.iterdir())
