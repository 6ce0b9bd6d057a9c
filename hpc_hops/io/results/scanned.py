"""The place of a result in a scan, and its part of the file."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from hpc_hops.wording import printable

if TYPE_CHECKING:
    import h5py


@dataclass(frozen=True)
class Scanned:
    """The job had this `value`, as --set spells it, at this `key`. `unit` is empty if none is known.

    `rest` is a hash of the job's other keys.
    """

    key: str
    value: str
    unit: str = ""
    rest: str = ""

    @property
    def number(self) -> float | None:
        """The value, if it is one finite number."""
        try:
            number = float(self.value)
        except ValueError:
            return None
        return number if math.isfinite(number) else None

    def __str__(self) -> str:
        return printable(f"{self.key} = {self.value} {self.unit}".strip())


def write_scanned(group: h5py.Group, scanned: Scanned) -> None:
    group.attrs.update({name: printable(text) for name, text in vars(scanned).items()})


def read_scanned(group: h5py.Group) -> Scanned:
    return Scanned(**{field.name: str(group.attrs[field.name]) for field in fields(Scanned)})
