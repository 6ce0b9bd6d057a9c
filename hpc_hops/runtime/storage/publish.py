"""The only way in which the program gives a file its name, or removes one. Nothing here is collective.

A file is written under a temporary name and then renamed, so it appears whole or not at all. A `Policy` says which
existing file it may replace. Any other is kept under a spare name, or else the new file is refused.

Several processes may write to one name, and a cluster's file system may have neither locks nor hard links. So they
exclude each other by renaming alone. A writer first renames its finished file to a *claim*, and renames every other
claim on that name back. Only then does it examine the existing file, and move its claim into place. If a second
writer has come in between, the claim is gone, the move fails, and the first writer starts again. So no writer acts on
outdated knowledge, and one that is suspended or killed holds up no other.
"""

from __future__ import annotations

import filecmp
import hashlib
import itertools
import os
import random
import stat
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from hpc_hops.caller import warn_about_file
from hpc_hops.errors import InputError
from hpc_hops.runtime.storage.filesystem import PathLike, check_writable, discard, flush, temporary_name, write_failure

FIRST_BACKOFF_SECONDS = 0.005  # A writer that loses its claim waits up to this long, and twice as long each next time.
LONGEST_BACKOFF_SECONDS = 20.0  # This leaves even a slow file system the time to finish another writer's turn.
RECEIPT_ATTRIBUTE = "user.hpc_hops.receipt"
RECEIPT_FOLDER = ".hpc-hops"


@dataclass(frozen=True)
class Policy:
    """What becomes of a file that is in the way.

    It is replaced if it is empty, equal to the new file, or `is_replaceable`. Otherwise it is renamed, with a warning,
    to the first free `spare_name(path, number)` for the numbers 1, 2, ... If there is no `spare_name`, it stays and
    the new file is refused. In both messages, the `objection` follows the file's name.
    """

    is_replaceable: Callable[[Path], bool]
    objection: str
    spare_name: Callable[[Path, int], str] | None = None


NEW_FILE = Policy(lambda _path: False, "exists, and is never replaced. Remove it, or choose another name.")


@contextmanager
def writing(path: PathLike, policy: Policy) -> Iterator[Path]:
    """Yield a temporary name to write to, and publish that file as `path` if the block succeeds."""
    temporary = temporary_name(path)
    try:
        yield temporary
        publish(temporary, path, policy)
    except OSError as error:
        raise write_failure(path, error) from None
    finally:
        discard(temporary)


@contextmanager
def writing_derived(path: PathLike, inputs: Iterable[PathLike] = (), option: str = "-o") -> Iterator[Path]:
    """Like `writing`, for a table, picture or script. It replaces only an unchanged file that this program wrote.

    A CSV file has no room for a mark that every reader would ignore. So each file gets a receipt, the checksum of its
    name and contents, as an extended attribute. Many clusters' file systems have no attributes, and there the receipt
    is the name of an empty file in a hidden folder. A file without its receipt is the user's, and is refused with an
    InputError, as are the `inputs`.
    """
    check_writable(path, inputs)
    target = Path(os.path.realpath(path))
    receipts = target.parent / RECEIPT_FOLDER
    old_receipts = set()

    def receipt_of(file: Path) -> str:
        with open(file, "rb") as stream:
            return hashlib.file_digest(stream, lambda: hashlib.sha256(os.fsencode(target.name) + b"\0")).hexdigest()

    def has_receipt(old: Path) -> bool:
        try:
            receipt = receipt_of(old)
            old_receipts.add(receipt)
            return os.path.exists(receipts / receipt) or os.getxattr(old, RECEIPT_ATTRIBUTE) == receipt.encode()
        except (OSError, AttributeError):  # Python has extended attributes only on Linux.
            return False

    objection = (
        "would be overwritten, but it was not written by hpc-hops or has been changed since. "
        f"Move it away, or choose another name with {option}."
    )
    with writing(path, Policy(has_receipt, objection)) as temporary:
        yield temporary
        new_receipt = receipt_of(temporary)
        try:
            os.setxattr(temporary, RECEIPT_ATTRIBUTE, new_receipt.encode())
        except (OSError, AttributeError):
            with suppress(OSError):  # The folder of receipts may belong to another user.
                receipts.mkdir(exist_ok=True)
                (receipts / new_receipt).touch()
    for receipt in old_receipts - {new_receipt}:
        discard(receipts / receipt)


def publish(temporary: Path, path: PathLike, policy: Policy) -> None:
    """Rename a finished file to `path`, after its contents have reached the disk. A link at `path` is followed."""
    target = Path(os.path.realpath(path))
    suffix = f".{hashlib.sha256(os.fsencode(target.name.casefold())).hexdigest()[:16]}.claim"
    claim = temporary.with_name(temporary.name + suffix)
    flush(temporary)
    backoff = FIRST_BACKOFF_SECONDS
    while True:
        os.rename(temporary, claim)
        try:
            for name in os.listdir(target.parent):
                if name.endswith(suffix) and name != claim.name:
                    with suppress(FileNotFoundError):
                        os.rename(target.parent / name, target.parent / name.removesuffix(suffix))
            _make_way(claim, path, target, policy)
            os.replace(claim, target)
            return
        except FileNotFoundError:  # Another writer has come in between.
            time.sleep(random.SystemRandom().uniform(0, backoff))  # Seeded generators would wait equally long.
            backoff = min(2 * backoff, LONGEST_BACKOFF_SECONDS)
        finally:
            with suppress(OSError):
                os.rename(claim, temporary)


def _make_way(claim: Path, path: PathLike, target: Path, policy: Policy) -> None:
    """Apply the policy to the file at `target`, if there is one. The new file inherits its permissions."""
    try:
        old = target.stat()
    except FileNotFoundError:
        return
    with suppress(OSError):
        os.chmod(claim, stat.S_IMODE(old.st_mode))
    if stat.S_ISREG(old.st_mode) and (old.st_size == 0 or policy.is_replaceable(target) or _is_copy(claim, target)):
        return
    claim.stat()  # This fails if the claim is gone, in which case another writer is moving the file that was examined.
    if policy.spare_name is None:
        raise InputError(f"{path} {policy.objection}")
    if spare := set_aside(path, policy):
        warn_about_file(f"{path} {policy.objection} is kept as {spare}.")


def _is_copy(new: Path, old: Path) -> bool:
    return os.access(old, os.R_OK) and filecmp.cmp(new, old, shallow=False)


def set_aside(path: PathLike, policy: Policy) -> Path | None:
    """Rename the file at `path` to a spare name, and return that. Return None if there is no such file."""
    assert policy.spare_name is not None
    target = Path(os.path.realpath(path))
    folder = target.parent if os.path.islink(path) else Path(path).parent
    for number in itertools.count(1):
        spare = folder / policy.spare_name(target, number)
        with suppress(FileExistsError):
            spare.touch(exist_ok=False)  # Only one process can succeed in this.
            break
    try:
        os.replace(target, spare)
    except OSError as error:
        discard(spare)
        if isinstance(error, FileNotFoundError):
            return None
        raise
    return spare


def withdraw(path: PathLike, policy: Policy) -> None:
    """Remove the file if the policy would replace it."""
    with suppress(OSError):
        if os.path.isfile(path) and policy.is_replaceable(Path(path)) and (spare := set_aside(path, policy)):
            # It is examined again, because another process may have replaced it just before it was renamed.
            if policy.is_replaceable(spare):
                discard(spare)
            else:
                warn_about_file(f"{path} {policy.objection} is kept as {spare}.")
