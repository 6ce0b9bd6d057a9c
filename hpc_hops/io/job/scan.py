"""The jobs of a scan: one key, and a value for each.

Any key can be scanned, and each value gives the very job that --set gives, with its own frequencies and warnings. So
each is read from the user's tables.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_hops.arrays import as_numpy
from hpc_hops.errors import InputError
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.io.job.document import digest_of, fingerprint
from hpc_hops.io.job.entries import split_path
from hpc_hops.io.job.load import overridden, tables_of
from hpc_hops.io.job.overrides import apply_overrides, parsed
from hpc_hops.io.job.values import as_python
from hpc_hops.model.job import Job
from hpc_hops.model.units import Units
from hpc_hops.wording import shown

ENERGIES = re.compile(
    r"(site_)?energ(y|ies)|hamiltonian|couplings?|reorganization|cutoff|frequency|damping|width|.*_fwhm|max_energy"
)
LISTS = ("sites", "residues", "chains", "columns")
WITH_COMMAS = re.compile(r"[-+\d.]+(,[-+\d.]*)+")  # Only the LISTS take such a value. Elsewhere it is a mistake.
LENGTHS = ("spacing", "radius", "rise", "correlation_length", "origin", "positions")
ANGLES = ("twist", "phase")


@dataclass(frozen=True, eq=False)
class Scan:
    """The job `base` with each of the `values` at `key`. `texts` spell those as --set does."""

    base: Job
    key: str
    values: tuple[object, ...]
    texts: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.values)

    def job(self, index: int) -> Job:
        """Return the job with the value of this index. One that has no spectrum is refused."""
        try:
            job = overridden(self.base, {self.key: self.values[index]}, self.base.source)
            require_broadening(job)
        except InputError as error:
            raise InputError(f"with the value {shown(self.texts[index])}: {error}") from None
        return job

    @cached_property
    def rest(self) -> str:
        """A hash of the job's other keys, which is the same for all scans of that job over this key."""

        def as_json(value: object) -> object:
            return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)

        document = tables_of(self.base)
        apply_overrides(document, {self.key: 0})
        return digest_of(json.dumps(document, sort_keys=True, default=as_json))

    def unit(self, units: Units) -> str:
        """Return the unit of the values, or "" if the key does not tell it."""
        name = split_path(self.key)[0][-1]
        known = dict.fromkeys(LENGTHS, units.length) | {"temperature": "K", "t_max": "fs", "dt": "fs"}
        known |= dict.fromkeys(("dipole", "dipoles", "dipole_length"), units.dipole)
        unit = units.energy if ENERGIES.fullmatch(name) else known.get(name, "")
        return "degrees" if name in ANGLES else "" if units.natural else unit


def scan_of(job: Job, key: str, values: Iterable[object]) -> Scan:
    """Return the scan of a job over these values. A value that is text is read as --set reads it."""
    given = checked_values(key, values)
    plain = tuple(parsed(f"key={value}")[1] if isinstance(value, str) else value for value in given)
    if job.tables is not None and fingerprint(overridden(job, {}, job.source)) != fingerprint(job):
        job = replace(job, tables=None)  # The job no longer is what its tables say.
    return Scan(job, key.strip(), plain, tuple(map(_spelt, given)))


def checked_values(key: str, values: Iterable[object]) -> list[object]:
    if not isinstance(key, str) or not key.strip() or "=" in key:
        raise InputError(f"scan: {shown(key)} is no key. Give it alone, and then its values: bath.temperature 77 300.")
    if isinstance(values, str) or not isinstance(values, Iterable) or not (given := list(as_numpy(values))):
        raise InputError(f"scan: give a list of values for {shown(key)}, not {shown(values)}.")
    for value in given:
        if split_path(key)[0][-1] not in LISTS and WITH_COMMAS.fullmatch(str(value)):
            problem = "is no one value. Part the values by spaces, and write a decimal point."
            raise InputError(f"scan: {shown(value)} {problem}")
    return [as_python(value) for value in given]


def require_distinct(scan: Scan, jobs: Iterable[Job]) -> None:
    """Refuse a scan in which two values give the same job."""
    seen: dict[tuple[str, int | None], int] = {}
    for index, job in enumerate(jobs):
        first = seen.setdefault((fingerprint(job), job.solver.groups), index)
        if first != index:
            values = " and ".join(shown(scan.texts[each]) for each in (first, index))
            raise InputError(
                f"{job.source}: {scan.key} gives the same job with the values {values}. Leave one out, or scan a "
                "key that this job uses."
            )


def _spelt(value: object) -> str:
    """Spell a value as --set does. A float loses the last digits, which in a range are only rounding."""
    if isinstance(value, bool):
        return str(value).lower()
    text = f"{value:.12g}" if isinstance(value, float) else "" if value is None else str(value).strip()
    return text or "none"
