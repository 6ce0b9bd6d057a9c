"""What the writer and the reader of a result file agree on: its version, and the names of its datasets."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.model.job import Job
from hpc_hops.model.signals import SIGNALS, with_magnetic_part
from hpc_hops.runtime.storage.container import DAMAGE, open_container
from hpc_hops.runtime.storage.filesystem import PathLike

if TYPE_CHECKING:
    import h5py

FORMAT_VERSION = 1
REMEDY = "Give a file that `hpc-hops run` wrote."


@contextlib.contextmanager
def open_result(path: PathLike) -> Iterator[h5py.File]:
    """Open a result file of a known version. Anything that the block finds missing or damaged raises InputError."""
    with open_container(path, "result file", REMEDY) as file:
        try:
            if "checkpoint_version" in file.attrs:
                raise InputError(f"{path} is a checkpoint, not a result. Finish the run with `hpc-hops run --resume`.")
            if "format_version" not in file.attrs:
                raise InputError(f"{path} is not a result file: it has no format_version. {REMEDY}")
            version = int(file.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format_version {version}, and this hpc-hops reads up to {FORMAT_VERSION}. "
                    "Upgrade hpc-hops."
                )
            yield file
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(f"{path} is incomplete or damaged ({error}). Copy it again, or rerun its job.") from None


def put(group: h5py.Group, name: str, values: object, unit: str) -> h5py.Dataset:
    """Write a whole dataset with its unit, which is "1" for a pure number."""
    dataset = group.create_dataset(name, data=values if isinstance(values, str) else np.asarray(values))
    dataset.attrs["unit"] = unit
    return dataset


def put_text(group: h5py.Group, name: str, lines: Iterable[str]) -> None:
    import h5py

    texts = [line.encode(errors="replace").replace(b"\0", b"?") for line in lines]
    put(group, name, np.array(texts, h5py.string_dtype()), "text")


def correlation_name(signal: str) -> str:
    return "correlation" if signal == "absorption" else f"correlation_{signal}"


def correlation_rows(signals: Iterable[str], observable: str, job: Job) -> tuple[str, ...]:
    """The names of the rows of the stored c(t) of "absorption" or of "emission". No other observable stores one."""
    own = [name for name in signals if SIGNALS[name].observable == observable]
    return with_magnetic_part(own, job.aggregate)
