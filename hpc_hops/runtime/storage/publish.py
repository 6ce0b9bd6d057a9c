"""The only way in which the program gives a file its name, or takes it away. Nothing here is collective.

A `Policy` says which file may be replaced. Any other one is kept under a spare name, or the new file is refused.

Several processes may aim at one name, and a cluster's file system may have neither locks nor hard links. So the
decision rests on renaming alone. A writer first renames its finished file to a *claim*, and renames every other claim
on that name back. Only then does it look at the file that is there, and move its claim into the place. If a second
writer has come in between, the claim is gone, that move fails, and the first writer looks again. So no one acts on an
outdated look, and a writer that is suspended or killed holds up no other.
"""

from __future__ import annotations

import contextlib
import filecmp
import hashlib
import itertools
import os
import random
import stat
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from hpc_hops.caller import warn_about_file
from hpc_hops.errors import InputError
from hpc_hops.runtime.storage.atomic import PathLike, discard, flush, temporary_name, write_failure

RETRY_SECONDS = 0.005  # A writer that has lost its claim waits up to this long, and twice as long each further time.
MOST_DOUBLINGS = 12


@dataclass(frozen=True)
class Policy:
    """What becomes of a file that is in the way.

    It is replaced if it is empty or `is_replaceable`. Otherwise it gets the first free one of the names that
    `spare_name` makes from its own and 1, 2, ..., with a warning. Without spare names it stays, and the new file is
    refused. `objection` says why, after the file's name.
    """

    is_replaceable: Callable[[Path], bool]
    objection: str
    spare_name: Callable[[Path, int], str] | None = None


NEW_FILE = Policy(lambda _path: False, "exists, and is never replaced. Remove it, or choose another name.")


@contextlib.contextmanager
def writing(path: PathLike, policy: Policy) -> Iterator[Path]:
    """Give a temporary name to write to, which is published as `path` if the block succeeds."""
    temporary = temporary_name(path)
    try:
        yield temporary
        publish(temporary, path, policy)
    except OSError as error:
        raise write_failure(path, error) from None
    finally:
        discard(temporary)


def publish(temporary: Path, path: PathLike, policy: Policy) -> None:
    """Put the finished file in its place, after its contents have reached the disk. A link at `path` is followed."""
    target = Path(os.path.realpath(path))
    ending = f".{hashlib.sha256(os.fsencode(target.name.casefold())).hexdigest()[:16]}.claim"
    claim = temporary.with_name(temporary.name + ending)
    flush(temporary)
    for attempt in itertools.count():
        os.rename(temporary, claim)
        try:
            for name in os.listdir(target.parent):
                if name.endswith(ending) and name != claim.name:
                    with contextlib.suppress(FileNotFoundError):
                        os.rename(target.parent / name, target.parent / name.removesuffix(ending))
            _make_way(claim, path, target, policy)
            os.replace(claim, target)
            return
        except FileNotFoundError:  # Another writer has come in between.
            time.sleep(random.SystemRandom().uniform(0, RETRY_SECONDS * 2 ** min(attempt, MOST_DOUBLINGS)))
        finally:
            with contextlib.suppress(OSError):
                os.rename(claim, temporary)


def set_aside(path: PathLike, policy: Policy) -> Path | None:
    """Give the file at `path` a spare name, and return that. None if there is no such file."""
    assert policy.spare_name is not None
    target = Path(os.path.realpath(path))
    folder = target.parent if os.path.islink(path) else Path(path).parent
    for number in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (spare := folder / policy.spare_name(target, number)).touch(exist_ok=False)  # Only one process can.
            break
    try:
        os.replace(target, spare)
    except OSError as error:
        discard(spare)
        if not isinstance(error, FileNotFoundError):
            raise
        return None
    return spare


def withdraw(path: PathLike, policy: Policy) -> None:
    """Remove the file if the policy would replace it.

    It is judged once more under a spare name, since another process may have replaced it after the first look.
    """
    with contextlib.suppress(OSError):
        if os.path.isfile(path) and policy.is_replaceable(Path(path)) and (spare := set_aside(path, policy)):
            if policy.is_replaceable(spare):
                discard(spare)
            else:
                warn_about_file(f"{path} {policy.objection} is kept as {spare}.")


def _make_way(claim: Path, path: PathLike, target: Path, policy: Policy) -> None:
    try:
        old = target.stat()
    except FileNotFoundError:
        return
    with contextlib.suppress(OSError):
        os.chmod(claim, stat.S_IMODE(old.st_mode))
    if stat.S_ISREG(old.st_mode) and (not old.st_size or policy.is_replaceable(target) or _is_copy(claim, target)):
        return
    claim.stat()  # If the claim is gone, the look was at a file that another writer is moving.
    if policy.spare_name is None:
        raise InputError(f"{path} {policy.objection}")
    if spare := set_aside(path, policy):
        warn_about_file(f"{path} {policy.objection} is kept as {spare}.")


def _is_copy(new: Path, old: Path) -> bool:
    return os.access(old, os.R_OK) and filecmp.cmp(new, old, shallow=False)
