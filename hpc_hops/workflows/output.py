"""The place of a run's result: tried before the work, and replaced by another if it fails after. Collective."""

from __future__ import annotations

import itertools
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.errors import HopsError, InputError
from hpc_hops.io.results.earlier import check_result_path
from hpc_hops.io.results.write import write_result
from hpc_hops.model.job import Job
from hpc_hops.runtime.checkpoints import CheckpointPlace
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.groups import nodes_of
from hpc_hops.runtime.slab import Slab
from hpc_hops.runtime.storage.container import reserve, write_container
from hpc_hops.runtime.storage.copies import unshared_nodes
from hpc_hops.runtime.storage.filesystem import PathLike, discard, temporary_name
from hpc_hops.runtime.storage.publish import NEW_FILE

if TYPE_CHECKING:
    import h5py
    from mpi4py import MPI

    from hpc_hops.result import Result

CHECKPOINT, RESCUED = ".checkpoint", ".rescued"
STRUCTURE_BYTES = 2**15  # Of a result file, beside its arrays.


def checked_output(
    output: PathLike | None, job: Job, world: MPI.Intracomm, inputs: Sequence[PathLike] = ()
) -> tuple[CheckpointPlace | None, tuple[str, ...]]:
    """Return where the checkpoint of an output goes, and any warnings about that place.

    An output is refused if it cannot be written, or if it is a file of the job or one of the further `inputs`.
    """
    if output is None:
        return None, ()
    checkpoint = Path(os.fspath(output) + CHECKPOINT)
    on_root(world, partial(check_result_path, output, job, inputs, _least_bytes(job)))
    on_root(world, partial(check_result_path, checkpoint, job, inputs))
    first, *others = nodes_of(world)
    if not others:
        return CheckpointPlace(checkpoint), ()
    _rehearse(output, world)
    if not (apart := unshared_nodes(checkpoint, world)):
        return CheckpointPlace(checkpoint), ()
    note = (
        f"{output} is on a disk of {first} that {len(apart)} of the {1 + len(others)} nodes do not see. The result "
        "stays there, and a checkpoint can be resumed only with a node that has it. Use a folder that all nodes share."
    )
    return CheckpointPlace(checkpoint, tuple(apart)), (note,)


def write_or_rescue(output: PathLike, result: Result, world: MPI.Intracomm, ending: str = "") -> None:
    """If the result cannot be put in its place, the run fails, but rank 0 keeps the work wherever it can.

    Another job's result in that place is kept, with a mark before the `ending` of its name.
    """
    try:
        write_result(output, result, world, ending)
    except HopsError as error:
        if (rescue := on_root(world, partial(_rescue, output, result, world.size > 1))) is None:
            raise
        raise HopsError(f"{error} Rank 0 alone wrote the whole result to {rescue}, and read it back.") from None


def _least_bytes(job: Job) -> int:
    sites, spectrum = job.aggregate.sites, job.spectrum
    lines = 2 + len(spectrum.signals) * (1 + sites * spectrum.by_site)
    return STRUCTURE_BYTES + 8 * (lines * len(spectrum.frequencies) + sites**2)


def _rehearse(output: PathLike, world: MPI.Intracomm) -> None:
    """Between nodes, much can go wrong with MPI-IO that nothing but a trial shows. Some of it aborts the run."""

    def lay_out(file: h5py.File) -> None:
        reserve(file, "ranks", (world.size,), np.int64)

    trial = on_root(world, partial(temporary_name, output))
    slabs = {"ranks": Slab(np.array([world.rank + 1]), world.rank, world.size)}
    try:
        write_container(trial, lay_out, slabs, {}, world, NEW_FILE)
    except HopsError as error:
        raise InputError(str(error).replace(str(trial), os.fspath(output))) from None
    if world.rank == 0:
        discard(trial)


def _rescue(output: PathLike, result: Result, beside: bool) -> str | None:
    for path in _refuges(Path(output), beside):
        try:
            write_result(path, result)
        except HopsError:
            continue
        return f"{path}" if path.parent == Path(output).parent else f"{path} on {os.uname().nodename}"
    return None


def _refuges(output: Path, beside: bool) -> Iterator[Path]:
    """No file there is replaced. A node's temporary folder comes last, since it may be emptied after the job."""
    folders = [output.parent] * beside
    for find in (os.getcwd, Path.home, tempfile.gettempdir):
        with suppress(OSError, RuntimeError):
            if (folder := Path(find())).resolve() != output.parent.resolve():
                folders.append(folder)
    for folder in dict.fromkeys(folders):
        names = (folder / f"{output.name}{RESCUED}{number or ''}" for number in range(1000))
        yield from itertools.islice(itertools.filterfalse(os.path.lexists, names), 1)
