"""Tables, pictures and scripts: files that replace only what this program wrote, and that no one has changed since.

A CSV file has no room for a mark that every reader would pass over. So each file gets a receipt, the checksum of its
name and its contents, as an extended attribute. Many file systems of clusters have none, and there the receipt is the
name of an empty file in the hidden folder `.hpc-hops`. Without its receipt a file counts as the user's. Nothing here
is collective.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from hpc_hops.runtime.storage.atomic import PathLike, check_writable, discard
from hpc_hops.runtime.storage.publish import Policy, writing

ATTRIBUTE, FOLDER = "user.hpc_hops.receipt", ".hpc-hops"
UNSUPPORTED = (OSError, AttributeError)  # Python has extended attributes only on Linux.
OBJECTION = (
    "would be overwritten, but it was not written by hpc-hops or has been changed since. "
    "Move it away, or choose another name with {option}."
)


@contextlib.contextmanager
def writing_derived(path: PathLike, inputs: Iterable[PathLike] = (), option: str = "-o") -> Iterator[Path]:
    """Give a temporary name to write to. Raises InputError if `path` is one of the `inputs`, or is the user's."""
    check_writable(path, inputs)
    target, outdated = Path(os.path.realpath(path)), set()
    receipts = target.parent / FOLDER

    def has_receipt(old: Path) -> bool:
        with contextlib.suppress(*UNSUPPORTED):
            outdated.add(receipt := _receipt(old, target.name))
            return os.path.exists(receipts / receipt) or os.getxattr(old, ATTRIBUTE) == receipt.encode()
        return False

    with writing(path, Policy(has_receipt, OBJECTION.format(option=option))) as temporary:
        yield temporary
        new = _receipt(temporary, target.name)
        try:
            os.setxattr(temporary, ATTRIBUTE, new.encode())
        except UNSUPPORTED:
            with contextlib.suppress(OSError):  # The folder may belong to another user.
                receipts.mkdir(exist_ok=True)
                (receipts / new).touch()
    for receipt in outdated - {new}:
        discard(receipts / receipt)


def _receipt(path: Path, name: str) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, lambda: hashlib.sha256(os.fsencode(name) + b"\0")).hexdigest()
