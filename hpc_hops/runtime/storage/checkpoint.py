"""The checkpoint file: named arrays, written by any number of ranks and read back by any other.

The dataset `manifest` is JSON: the job's fingerprint, the name of the run, and the shape, type and checksum of each
array. Its own SHA-256 is an attribute.
The arrays are the datasets `arrays/0`, `arrays/1`, ... in the manifest's order.
"""

from __future__ import annotations

import contextlib
import glob
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.runtime.slab import Arrays, Slab
from hpc_hops.runtime.storage.container import BLOCK_BYTES, DAMAGE, blocks, open_container, reserve, write_container
from hpc_hops.runtime.storage.filesystem import PathLike
from hpc_hops.runtime.storage.publish import Policy

if TYPE_CHECKING:
    import h5py
    from mpi4py import MPI

CHECKPOINT_VERSION = 2  # io/checkpoint_upgrade.py reads the earlier formats.
SUPERSEDED = ".superseded"  # It takes the place of a checkpoint's suffix, and is no longer.
CACHE_BYTES = 1 << 18
MODULUS = 1 << 64
REMEDY = "It was left in place. Delete it to start afresh, or choose another output."

# What one rank holds of an array: the whole shape, the type, and its range of the first axis.
Claim = tuple[tuple[int, ...], str, int, int]


def write_checkpoint(path: PathLike, fingerprint: str, arrays: Arrays, comm: MPI.Intracomm, run: str = "") -> None:
    """Save `arrays` atomically. Collective. Where several ranks hold the same entries, one of them writes.

    `run` names the run that writes it. The name of a resumed run begins with that of the run which it continues.
    """
    slabs, claims = {}, {}
    for name, array in arrays.items():
        values = np.asarray(array.values if isinstance(array, Slab) else array)
        if isinstance(array, Slab):
            slabs[name], shape = Slab(values, int(array.start), int(array.total)), (int(array.total), *values.shape[1:])
        else:
            slabs[name], shape = Slab(np.atleast_1d(values), 0, len(np.atleast_1d(values))), values.shape
        claims[name] = (shape, values.dtype.str, slabs[name].start, slabs[name].start + len(slabs[name].values))
    everyone = comm.allgather(claims)
    entries, mine = [], {}
    for index, name in enumerate(sorted(set().union(*everyone))):
        shape, dtype, firsts = _share_out(
            name, {rank: held[name] for rank, held in enumerate(everyone) if name in held}
        )
        entries.append({"name": name, "shape": shape, "dtype": dtype})
        if comm.rank in firsts:
            slab, first = slabs[name], firsts[comm.rank]
            mine[f"arrays/{index}"] = Slab(slab.values[first - slab.start :], first, slab.total)
    sums = comm.allgather({dataset: checksum(slab) for dataset, slab in mine.items()})

    def lay_out(file: h5py.File) -> None:
        group = file.create_group("arrays")
        for index, entry in enumerate(entries):
            entry["checksum"] = sum(part.get(f"arrays/{index}", 0) for part in sums) % MODULUS
            reserve(group, str(index), _stored_shape(entry), entry["dtype"])
        manifest = json.dumps({"fingerprint": fingerprint, "run": run, "arrays": entries}).encode()
        file["manifest"] = np.frombuffer(manifest, np.uint8)
        file.attrs["manifest_sha256"] = np.frombuffer(hashlib.sha256(manifest).digest(), np.uint8)

    seal = {"checkpoint_version": CHECKPOINT_VERSION}
    write_container(path, lay_out, mine, seal, comm, policy_of(fingerprint, run))


@contextlib.contextmanager
def open_checkpoint(
    path: PathLike, fingerprint: str, comm: MPI.Intracomm, copy: PathLike | None = None
) -> Iterator[Checkpoint]:
    """Check every byte of the arrays, each rank its share, and give access to them. Collective on entry only.

    A rank may read a `copy` in place of the file.
    """
    with contextlib.ExitStack() as stack:
        outcome: InputError | list[int]
        try:
            file = stack.enter_context(open_container(copy or path, "checkpoint", REMEDY))
            saved = Checkpoint(file, path, fingerprint)
            outcome = [saved.partial_checksum(name, comm.rank, comm.size) for name in saved.entries]
        except InputError as error:
            outcome = InputError(str(error).replace(str(copy), str(path))) if copy else error
        except DAMAGE:
            outcome = InputError(f"{path} is not a checkpoint, or is damaged. {REMEDY}")
        outcomes = comm.allgather(outcome)
        for other in outcomes:
            if isinstance(other, InputError):
                raise other
        for index, (name, entry) in enumerate(saved.entries.items()):
            if sum(sums[index] for sums in outcomes) % MODULUS != entry["checksum"]:
                raise InputError(f"{path} is damaged: the checksum of {name!r} is wrong. {REMEDY}")
        yield saved


def policy_of(fingerprint: str, run: str, inherited: bool = True) -> Policy:
    """A run replaces its own checkpoints, and those that it has `inherited` by resuming.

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
        return path.stem + SUPERSEDED + f"-{number}" * (number > 1)

    return Policy(is_own, "was not resumed, and", spare_name)


def superseded(path: Path) -> list[Path]:
    """The checkpoints that have been set aside from this place."""
    target = path.resolve()
    return list(target.parent.glob(glob.escape(target.stem + SUPERSEDED) + "*"))


def checksum(slab: Slab) -> int:
    """Σ_i mix(word_i, i) mod 2⁶⁴ over the slab's words, with i counted through the whole array.

    A sum can be split between ranks in any way. `mix` is one-to-one in the word, so one changed word always shows.
    """
    total = 0
    for start, block in blocks(slab, CACHE_BYTES):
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


def _share_out(name: str, claims: dict[int, Claim]) -> tuple[tuple[int, ...], str, dict[int, int]]:
    """The array's shape and type, and for each rank that writes, the first index that it writes."""
    holders = {rank: claim for rank, claim in claims.items() if claim[3] > claim[2]}
    forms = {claim[:2] for claim in holders.values()} or {next(iter(claims.values()))[:2]}
    if len(forms) > 1:
        raise ValueError(f"the ranks disagree on the shape or type of {name!r}: {sorted(forms)}")
    shape, dtype = forms.pop()
    if np.dtype(dtype).kind not in "biufc":
        raise TypeError(f"{name!r} has the type {dtype}; a checkpoint holds only numbers")
    covered, firsts = 0, {}
    for rank, (_, _, start, stop) in sorted(holders.items(), key=lambda item: item[1][2]):
        if 0 <= start <= covered < stop:
            firsts[rank], covered = covered, stop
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
        total = self.length(name)
        first, last = total * rank // ranks, total * (rank + 1) // ranks
        step = max(1, BLOCK_BYTES // 8 * total // max(1, self.datasets[name].nbytes))
        return sum(
            checksum(Slab(np.atleast_1d(self.read(name, start, min(start + step, last))), start, total))
            for start in range(first, last, step)
        )
