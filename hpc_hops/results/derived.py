"""Tables, pictures and scripts: files that replace only what this program wrote, and that no one has changed since.

A CSV file has no room for a mark that every reader would pass over. So the hidden folder `.hpc-hops` beside such files
has a receipt for each: an empty file that is named by the checksum of its name and its contents. Without its receipt a
file counts as the user's. Nothing here is collective.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from hpc_hops.results.atomic import PathLike, check_writable, discard
from hpc_hops.results.publish import Policy, writing

RECEIPTS = ".hpc-hops"
OBJECTION = (
    "would be overwritten, but it was not written by hpc-hops or has been changed since. "
    "Move it away, or choose another name with {option}."
)


@contextlib.contextmanager
def writing_derived(path: PathLike, inputs: Iterable[PathLike] = (), option: str = "-o") -> Iterator[Path]:
    """Give a temporary name to write to. Raises InputError if `path` is one of the `inputs`, or is the user's."""
    check_writable(path, inputs)
    target, replaced = Path(os.path.realpath(path)), []

    def has_receipt(old: Path) -> bool:
        with contextlib.suppress(OSError):
            if (receipt := _receipt(old, target)).exists():
                replaced.append(receipt)
                return True
        return False

    with writing(path, Policy(has_receipt, OBJECTION.format(option=option))) as temporary:
        yield temporary
        new = _receipt(temporary, target)
    with contextlib.suppress(OSError):  # The folder may belong to another user.
        new.parent.mkdir(exist_ok=True)
        new.touch()
    for receipt in set(replaced) - {new}:
        discard(receipt)


def _receipt(contents: Path, target: Path) -> Path:
    with open(contents, "rb") as stream:
        digest = hashlib.file_digest(stream, lambda: hashlib.sha256(os.fsencode(target.name) + b"\0"))
    return target.parent / RECEIPTS / digest.hexdigest()
