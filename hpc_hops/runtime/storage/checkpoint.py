"""The checkpoint file: named arrays, written by any number of ranks and read back by any other.

The dataset `manifest` is JSON: the job's fingerprint, the name of the run, and the shape, type and checksum of each
array. Its own SHA-256 is an attribute. The arrays are the datasets `arrays/0`, `arrays/1`, ... in its order.
"""

from __future__ import annotations

import contextlib
import glob
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.runtime.collective import failing_together
from hpc_hops.runtime.storage.container import BLOCK_BYTES, DAMAGE, blocks, open_container, reserve, write_container
from hpc_hops.runtime.storage.filesystem import PathLike
from hpc_hops.runtime.storage.publish import Policy
from hpc_hops.runtime.task import Arrays, Slab

if TYPE_CHECKING:
    import h5py
    from mpi4py import MPI

CHECKPOINT_VERSION = 2  # io/checkpoint_upgrade.py reads the earlier formats.
SUPERSEDED = ".superseded"  # It replaces the suffix ".checkpoint" and is no longer, so the name stays within its limit.
CHECKSUM_BLOCK_BYTES = 2**18  # The checksum passes over a block several times, so that block should stay in the cache.
MODULUS = 2**64
REMEDY = "It was left in place. Delete it to start afresh, or choose another output."


class _Part(NamedTuple):
    """The range of the first axis that one rank holds of an array, and the whole array's shape and type."""

    start: int
    stop: int
    shape: tuple[int, ...]
    dtype: str


def write_checkpoint(path: PathLike, fingerprint: str, arrays: Arrays, comm: MPI.Intracomm, run: str = "") -> None:
    """Save `arrays` atomically. Collective. Where several ranks hold the same entries, one of them writes.

    `run` names the run that writes it. The name of a resumed run begins with that of the run which it continues.
    """
    slabs, own_parts = {}, {}
    for name, array in arrays.items():
        if isinstance(array, Slab):
            slab, shape = array, (int(array.total), *array.values.shape[1:])
        else:
            values = np.atleast_1d(array)
            slab, shape = Slab(values, 0, len(values)), np.shape(array)
        slabs[name] = slab
        own_parts[name] = _Part(int(slab.start), int(slab.start) + len(slab.values), shape, slab.values.dtype.str)
    all_parts = comm.allgather(own_parts)
    entries, to_write = [], {}
    for index, name in enumerate(sorted(set().union(*all_parts))):
        parts = {rank: of_rank[name] for rank, of_rank in enumerate(all_parts) if name in of_rank}
        shape, dtype, firsts = _choose_writers(name, parts)
        entries.append({"name": name, "shape": shape, "dtype": dtype})
        if comm.rank in firsts:
            slab, first = slabs[name], firsts[comm.rank]
            to_write[f"arrays/{index}"] = Slab(slab.values[first - slab.start :], first, slab.total)
    sums = comm.allgather({dataset: checksum(slab) for dataset, slab in to_write.items()})

    def lay_out(file: h5py.File) -> None:
        group = file.create_group("arrays")
        for index, entry in enumerate(entries):
            entry["checksum"] = sum(part.get(f"arrays/{index}", 0) for part in sums) % MODULUS
            reserve(group, str(index), _stored_shape(entry), entry["dtype"])
        manifest = json.dumps({"fingerprint": fingerprint, "run": run, "arrays": entries}).encode()
        file["manifest"] = np.frombuffer(manifest, np.uint8)
        file.attrs["manifest_sha256"] = np.frombuffer(hashlib.sha256(manifest).digest(), np.uint8)

    seal = {"checkpoint_version": CHECKPOINT_VERSION}
    write_container(path, lay_out, to_write, seal, comm, policy_of(fingerprint, run))


@contextlib.contextmanager
def open_checkpoint(
    path: PathLike, fingerprint: str, comm: MPI.Intracomm, copy: PathLike | None = None
) -> Iterator[Checkpoint]:
    """Check every byte of the arrays, each rank its share, and give access to them. Collective on entry only.

    A rank may read a `copy` in place of the file.
    """
    with contextlib.ExitStack() as stack:
        with failing_together(comm):
            try:
                file = stack.enter_context(open_container(copy or path, "checkpoint", REMEDY))
                saved = Checkpoint(file, path, fingerprint)
                own_sums = [saved.partial_checksum(name, comm.rank, comm.size) for name in saved.entries]
            except InputError as error:  # Users know the checkpoint by its own name, and not by that of a copy.
                raise InputError(str(error).replace(str(copy or path), str(path))) from None
            except DAMAGE:
                raise InputError(f"{path} is not a checkpoint, or is damaged. {REMEDY}") from None
        all_sums = comm.allgather(own_sums)
        for index, (name, entry) in enumerate(saved.entries.items()):
            if sum(sums[index] for sums in all_sums) % MODULUS != entry["checksum"]:
                raise InputError(f"{path} is damaged: the checksum of {name!r} is wrong. {REMEDY}")
        yield saved


def policy_of(fingerprint: str, run: str, inherited: bool = True) -> Policy:
    """Return the policy of a run: it replaces its own checkpoints, and those that it has `inherited` by resuming.

    Any other may hold days of work, even for the same job, and is kept as RESULT.h5.superseded.
    """

    def is_own(path: Path) -> bool:
        try:
            with open_container(path, "checkpoint", REMEDY) as file:
                writer = Checkpoint(file, path, fingerprint).run
        except (InputError, *DAMAGE):
            return False
        return run.startswith(writer) if inherited else run == writer

    def spare_name(path: Path, number: int) -> str:
        return f"{path.stem}{SUPERSEDED}-{number}" if number > 1 else path.stem + SUPERSEDED

    return Policy(is_own, "was not resumed, and", spare_name)


def superseded(path: Path) -> list[Path]:
    """Return the checkpoints that have been set aside from this place."""
    target = path.resolve()
    return list(target.parent.glob(glob.escape(target.stem + SUPERSEDED) + "*"))


def checksum(slab: Slab) -> int:
    """Return Σ_i mix(word_i, i) mod 2⁶⁴ over the slab's words, with i counted through the whole array.

    A sum can be split between ranks in any way. `mix` is like SplitMix64 and one-to-one, so a changed word shows.
    """
    total = 0
    for start, block in blocks(slab, CHECKSUM_BLOCK_BYTES):
        words = np.ascontiguousarray(block).reshape(-1).view(f"<u{min(block.itemsize, 8)}")
        first = start * (words.size // len(block)) + 1
        mixed = np.arange(first, first + words.size, dtype=np.uint64)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= words
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed ^= mixed >> np.uint64(31)
            mixed *= np.uint64(factor)
        total += int(mixed.sum())
    return total % MODULUS


def _choose_writers(name: str, parts: dict[int, _Part]) -> tuple[tuple[int, ...], str, dict[int, int]]:
    """Return an array's shape and type, and the first index that each writing rank is to write."""
    holders = {rank: part for rank, part in parts.items() if part.stop > part.start}
    forms = {(part.shape, part.dtype) for part in holders.values() or [next(iter(parts.values()))]}
    if len(forms) > 1:
        raise ValueError(f"the ranks disagree on the shape or type of {name!r}: {sorted(forms)}")
    shape, dtype = forms.pop()
    covered, firsts = 0, {}
    for rank, part in sorted(holders.items(), key=lambda item: item[1].start):
        if part.start <= covered < part.stop:
            firsts[rank], covered = covered, part.stop
    if covered != (shape or (1,))[0]:
        raise ValueError(f"the slabs of {name!r} reach index {covered} without a gap, but its shape is {shape}")
    return shape, dtype, firsts


def _stored_shape(entry: dict[str, Any]) -> tuple[int, ...]:
    return tuple(entry["shape"]) or (1,)


class Checkpoint:
    """An open checkpoint, which was written by the `run` of this name."""

    def __init__(self, file: h5py.File, path: PathLike, fingerprint: str) -> None:
        self.version = version = int(file.attrs["checkpoint_version"])
        if version > CHECKPOINT_VERSION:
            raise InputError(
                f"{path} is a checkpoint of format {version}, and this hpc-hops reads up to {CHECKPOINT_VERSION}. "
                "Resume with the version that wrote it, or delete it to start afresh."
            )
        text = file["manifest"][()].tobytes()
        if hashlib.sha256(text).digest() != file.attrs["manifest_sha256"].tobytes():
            raise InputError(f"{path} is damaged: the checksum of its list of contents is wrong. {REMEDY}")
        manifest = json.loads(text)
        if manifest["fingerprint"] != fingerprint:
            raise InputError(f"{path} is the checkpoint of another job. {REMEDY}")
        self.run: str = manifest.get("run", hashlib.sha256(text).hexdigest())
        self.entries = {entry["name"]: entry for entry in manifest["arrays"]}
        self.datasets = {name: file[f"arrays/{index}"] for index, name in enumerate(self.entries)}
        for name, entry in self.entries.items():
            if (self.datasets[name].shape, self.datasets[name].dtype) != (_stored_shape(entry), entry["dtype"]):
                raise InputError(f"{path} is damaged: {name!r} has the wrong shape or type. {REMEDY}")

    def __contains__(self, name: str) -> bool:
        return name in self.entries

    def length(self, name: str) -> int:
        return _stored_shape(self.entries[name])[0]

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> np.ndarray:
        entry = self.entries[name]
        rows = range(self.length(name))[start:stop]
        shape = (len(rows), *entry["shape"][1:])
        if 0 in shape:
            return np.empty(shape, entry["dtype"])
        values: np.ndarray = self.datasets[name][rows.start : rows.stop]
        return values if entry["shape"] else values.reshape(())

    def partial_checksum(self, name: str, rank: int, ranks: int) -> int:
        """Return the checksum of one rank's share of an array, which is read in blocks of a bounded size."""
        total = self.length(name)
        first, last = total * rank // ranks, total * (rank + 1) // ranks
        step = max(1, BLOCK_BYTES // 8 * total // max(1, self.datasets[name].nbytes))
        return sum(
            checksum(Slab(np.atleast_1d(self.read(name, start, min(start + step, last))), start, total))
            for start in range(first, last, step)
        )
