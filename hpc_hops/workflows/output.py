"""Where results go. The place is tested before the work, and another is found if it fails afterwards."""

from __future__ import annotations

import itertools
import os
import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.errors import HopsError, InputError
from hpc_hops.io.job.entries import split_path
from hpc_hops.io.job.scan import Scan
from hpc_hops.io.job.schema import TABLES
from hpc_hops.io.results.earlier import check_result_path
from hpc_hops.io.results.write import write_result
from hpc_hops.model.job import Job
from hpc_hops.runtime.checkpointer import CheckpointPlace
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.groups import nodes_of
from hpc_hops.runtime.storage.container import reserve, write_container
from hpc_hops.runtime.storage.copies import unshared_nodes
from hpc_hops.runtime.storage.filesystem import PathLike, discard, temporary_name, write_failure
from hpc_hops.runtime.storage.publish import NEW_FILE
from hpc_hops.runtime.task import Slab

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.result import Result

STRUCTURE_BYTES = 2**15  # A result file takes at least this much beside its arrays.
LABEL_LENGTH = 40  # A scan's key or value is cut to this many letters in a file name, to keep within its limit.


def checked_output(
    output: PathLike | None, job: Job, world: MPI.Intracomm, inputs: Sequence[PathLike] = ()
) -> tuple[CheckpointPlace | None, tuple[str, ...]]:
    """Return where the checkpoint of an output goes, and any warnings about that place. Collective.

    An output is refused if it cannot be written, or if it is a file of the job or one of the further `inputs`.
    """
    if output is None:
        return None, ()
    checkpoint = Path(os.fspath(output) + ".checkpoint")
    on_root(world, partial(check_result_path, output, job, inputs, _least_bytes(job)))
    on_root(world, partial(check_result_path, checkpoint, job, inputs))
    first_node, *others = nodes_of(world)
    if not others:
        return CheckpointPlace(checkpoint), ()
    _write_trial_file(output, world)
    unshared = unshared_nodes(checkpoint, world)
    if not unshared:
        return CheckpointPlace(checkpoint), ()
    note = (
        f"{output} is on a disk of {first_node} that {len(unshared)} of the {1 + len(others)} nodes do not see. The "
        "result stays there, and a checkpoint can be resumed only with a node that has it. Use a folder that all nodes "
        "share."
    )
    return CheckpointPlace(checkpoint, tuple(unshared)), (note,)


def _least_bytes(job: Job) -> int:
    sites, spectrum = job.aggregate.sites, job.spectrum
    curves = 2 + len(spectrum.signals) * (1 + sites if spectrum.by_site else 1)
    return STRUCTURE_BYTES + 8 * (curves * len(spectrum.frequencies) + sites**2)


def _write_trial_file(output: PathLike, world: MPI.Intracomm) -> None:
    """Write a small file on all ranks. Between nodes, MPI-IO has faults that show in no other way."""
    trial = on_root(world, partial(temporary_name, output))
    slabs = {"ranks": Slab(np.array([world.rank + 1]), world.rank, world.size)}
    try:
        write_container(trial, lambda file: reserve(file, "ranks", (world.size,), np.int64), slabs, {}, world, NEW_FILE)
    except HopsError as error:
        raise InputError(str(error).replace(str(trial), os.fspath(output))) from None
    if world.rank == 0:
        discard(trial)


def write_or_rescue(output: PathLike, result: Result, world: MPI.Intracomm, ending: str = "") -> None:
    """Write a result. If that fails, rank 0 saves it wherever it can before the error is raised. Collective.

    Another job's result in that place is renamed, with a mark before the `ending` of its name.
    """
    try:
        write_result(output, result, world, ending)
    except HopsError as error:
        rescue = on_root(world, partial(_rescue, Path(output), result, world.size > 1))
        if rescue is None:
            raise
        raise HopsError(f"{error} Rank 0 alone wrote the whole result to {rescue}, and read it back.") from None


def _rescue(output: Path, result: Result, was_parallel: bool) -> str | None:
    """Write the result under an unused name in the first folder that takes it, and say where."""
    folders = [output.parent] if was_parallel else []  # The fault may have been that of MPI-IO, and not of the folder.
    for find in (os.getcwd, Path.home, tempfile.gettempdir):  # The last of these may be emptied after the job.
        with suppress(OSError, RuntimeError):
            folder = Path(find())
            if folder.resolve() != output.parent.resolve():
                folders.append(folder)
    for folder in folders:
        names = (folder / f"{output.name}.rescued{number or ''}" for number in itertools.count())
        path = next(name for name in names if not os.path.lexists(name))
        with suppress(HopsError):
            write_result(path, result)
            return str(path) if folder == output.parent else f"{path} on {os.uname().nodename}"
    return None


def scan_name(series: Scan, output: PathLike) -> Path:
    """Return the NAME.h5 after which a scan's results are named. In a folder, NAME is the job's name with the key."""
    output = Path(output)
    if output.suffix.lower() in (".h5", ".hdf5") and not output.is_dir():
        return output
    names, indices = split_path(series.key)
    if len(names) > 1 and names[0] in TABLES:
        names = names[1:]
    key = ".".join([*names, *map(str, indices)])
    return output / f"{Path(series.base.source).stem}-{_label(key)}.h5"


def checked_scan_paths(series: Scan, output: PathLike) -> list[Path]:
    """Return NAME-VALUE.h5 for each value, if they can be written. An `output` that names a folder is made."""
    name = scan_name(series, output)
    if name != Path(output):
        try:
            name.parent.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            raise InputError(f"{output} is no folder. Give a folder, or a name that ends in .h5.") from None
        except OSError as error:
            raise InputError(str(write_failure(output, error))) from None
    labels = [_label(text) for text in series.texts]
    # The values are numbered instead if their labels would not differ on a file system that ignores letter case.
    if not all(labels) or len({label.lower() for label in labels}) < len(labels):
        digits = len(str(len(labels)))
        labels = [f"{number:0{digits}}" for number in range(1, len(labels) + 1)]
    paths = [name.with_stem(f"{name.stem}-{label}") for label in labels]
    for path in paths:
        check_result_path(path, series.base)
    return paths


def _label(text: str) -> str:
    """Return the text without the characters that have a meaning to a shell or a file system."""
    return re.sub(r"[^A-Za-z0-9_.+-]+", "_", text).strip("_")[:LABEL_LENGTH]
