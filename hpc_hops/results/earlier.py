"""A new result never destroys what another job has left under its name. Nothing here is collective."""

from __future__ import annotations

import itertools
import os
import shutil
from pathlib import Path

from hpc_hops.errors import HopsError
from hpc_hops.job.document import fingerprint
from hpc_hops.job.load import assembled
from hpc_hops.job.section import Origin
from hpc_hops.model.job import Job
from hpc_hops.results.atomic import PathLike, replacing, write_failure
from hpc_hops.results.contents import Contents
from hpc_hops.results.layout import open_result
from hpc_hops.results.stored_job import read_job

MARK = ".earlier-"


def holds_result_of(path: PathLike, job: Job) -> bool:
    """Whatever cannot be read does not."""
    try:
        with open_result(path) as file:
            return fingerprint(assembled(read_job(file), Origin(os.fspath(path), Path()))[0]) == fingerprint(job)
    except HopsError:
        return False


def keep_earlier(path: PathLike, new: Contents, ending: str = "") -> Path | None:
    """Give the file at `path` a second name, NAME.earlier-1.h5, unless the `new` result has all that it has.

    The mark goes before the suffix, or before a longer `ending`.
    """
    target = Path(os.path.realpath(path))
    if not (target.is_file() and target.stat().st_size) or _is_outdone(target, new):
        return None
    ending = ending if ending and target.name.endswith(ending) else target.suffix
    folder = target.parent if os.path.islink(path) else Path(path).parent
    names = (folder / f"{target.name.removesuffix(ending)}{MARK}{number}{ending}" for number in itertools.count(1))
    aside = next(itertools.filterfalse(os.path.lexists, names))
    try:
        os.link(target, aside)
    except FileExistsError:  # Another run has just taken that name.
        return keep_earlier(path, new, ending)
    except OSError:  # Not every file system has links.
        try:
            with replacing(aside) as temporary:
                shutil.copy2(target, temporary)
        except OSError as error:
            raise write_failure(aside, error) from None
    return aside


def said(path: PathLike, aside: Path) -> str:
    return f"{path} held another result, which is kept as {aside}."


def _is_outdone(path: Path, new: Contents) -> bool:
    if not holds_result_of(path, new.job):
        return False
    with open_result(path) as file:
        worse = new.status == "not converged" and file.attrs.get("status") != new.status
        return not (worse or "derivatives" in file or ("fit" in file and new.fit is None))
