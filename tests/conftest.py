"""Fixtures for tests on real MPI ranks.

There are two ways to get ranks. `mpirun` and `cli` start new processes, for tests of exit codes, signals and files.
A test marked `ranks` takes `comm`, and is repeated with one pytest process on each of 2 and 3 ranks.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

from hpc_hops.runtime.launcher import launch
from hpc_hops.runtime.start import limit_threads, start

limit_threads()

import processes  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

if TYPE_CHECKING:
    from mpi4py import MPI

# Every rank must draw the same examples, and a busy machine must not fail a test.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

Run = Callable[..., subprocess.CompletedProcess[str]]


def pytest_sessionstart() -> None:
    """Test modules may import PETSc and h5py at their top, so both are prepared before the collection."""
    start()


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    """A rank whose test has failed is out of step with the others, which would wait for it until the time-out."""
    world = start()
    if report.failed and world.size > 1:
        message = f"\nFAILED on rank {world.rank} of {world.size}: {report.nodeid}\n{report.longreprtext}\n"
        os.write(2, message.encode())
        world.Abort(1)


@pytest.hookimpl(trylast=True)
def pytest_configure(config: pytest.Config) -> None:
    """Rank 0 reports for all."""
    launched = launch()
    if launched and launched.rank > 0:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = sink = open(os.devnull, "w")  # noqa: SIM115
        config.add_cleanup(sink.close)


@pytest.fixture
def saved(tmp_path: Path) -> Callable[..., Path]:
    """saved(content, name): a file with this text (as UTF-8) or these bytes."""

    def save(content: str | bytes, name: str = "data.txt") -> Path:
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def comm() -> MPI.Intracomm:
    """All the ranks on which pytest runs."""
    return start()


@pytest.fixture
def shared_tmp_path(comm: MPI.Intracomm) -> Iterator[Path]:
    """An empty folder, the same on all ranks."""
    folder = Path(comm.bcast(tempfile.mkdtemp(prefix="hpc-hops-test-") if comm.rank == 0 else None))
    yield folder
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


@pytest.fixture(scope="session")
def mpirun() -> Run:
    """mpirun(ranks, args, timeout=60, cwd=None, env=None): Python with these arguments; `env` adds variables."""
    return processes.run


@pytest.fixture(scope="session")
def cli() -> Run:
    """cli(*words, ranks=1, timeout=60, cwd=None, env=None): the `hpc-hops` command in new processes."""
    return lambda *words, ranks=1, **options: processes.run(ranks, ["-m", "hpc_hops", *words], **options)
