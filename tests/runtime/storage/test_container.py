"""Writing on three ranks of their own, where h5py is serial or the disk takes no more."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from made_results import chiral_dimer, full_result

from hpc_hops import load_result

# Debian's h5py chooses its build by the launcher's variables, so removing them gives the real serial one.
SCRIPT = """
import os, resource, sys
from mpi4py import MPI
if sys.argv[1] == "serial":
    for name in ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"):
        os.environ.pop(name, None)
import h5py, numpy as np
from made_results import full_result
from hpc_hops import HopsError
from hpc_hops.runtime.storage.checkpoint import open_checkpoint, write_checkpoint
from hpc_hops.runtime.task import Slab
from hpc_hops.io.results.write import write_result

comm, result = MPI.COMM_WORLD, full_result()
arrays = {"v": Slab(np.arange(10**5) + 10**5 * comm.rank, 10**5 * comm.rank, 10**5 * comm.size)}
write_result("new.h5", result, comm)
write_checkpoint("new.checkpoint", "job", arrays, comm)
with open_checkpoint("new.checkpoint", "job", comm) as saved:
    assert (saved.read("v") == np.arange(10**5 * comm.size)).all()
messages = []
for limit in (20_000, 500):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    for write, what in ((write_result, (result,)), (write_checkpoint, ("job", arrays))):
        try:
            write("old.h5", *what, comm)
        except HopsError as error:
            messages.append(str(error))
messages = comm.reduce(messages)
if comm.rank == 0:
    print(h5py.get_config().mpi, *messages, sep="\\n")
"""


def contents(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, node: found.update({name: (dict(node.attrs), hasattr(node, "shape") and node[()])})
        )
        return found | {key: value for key, value in file.attrs.items() if not key.startswith("version_")}


@pytest.mark.parametrize(("build", "ranks"), [("parallel", 3), ("serial", 3), ("serial", 1)])
def test_the_same_file_from_any_build_and_one_error_on_all_ranks_from_a_full_disk(mpirun, tmp_path, build, ranks):
    full_result().save(tmp_path / "alone.h5")
    chiral_dimer().save(tmp_path / "old.h5")
    search = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])])
    done = mpirun(ranks, ["-B", "-c", SCRIPT, build], cwd=tmp_path, env={"PYTHONPATH": search})
    assert done.returncode == 0, done.stderr
    parallel, *messages = done.stdout.splitlines()
    np.testing.assert_equal(contents(tmp_path / "new.h5"), contents(tmp_path / "alone.h5"))
    assert done.stderr.count("h5py has no MPI support") == 2 * (parallel == "False" and ranks > 1)  # For each call.
    assert "Traceback" not in done.stderr
    assert len(messages) == 4 * ranks
    assert all(message.startswith("old.h5 cannot be written") and "Free some space" in message for message in messages)
    assert load_result(tmp_path / "old.h5").status == "fixed"
    assert sorted(os.listdir(tmp_path)) == ["alone.h5", "new.checkpoint", "new.h5", "old.h5"]
    if build == "serial" and parallel == "True":
        pytest.skip("this h5py has no serial build beside it")
