"""The place of a result in a scan."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hpc_hops.wording import printable


@dataclass(frozen=True)
class ScanPoint:
    """The value that a scan gave to the job of one result.

    Attributes:
        key: The key of the job that was scanned, such as "bath.temperature".
        value: Its value, as `--set` spells it.
        unit: The unit of the value. It is empty if none is known.
        rest: A hash of the job's other keys, which is the same for all results of one scan.
    """

    key: str
    value: str
    unit: str = ""
    rest: str = ""

    @property
    def number(self) -> float | None:
        """The value as a number, or None if it is not one finite number."""
        try:
            number = float(self.value)
        except ValueError:
            return None
        return number if math.isfinite(number) else None

    def __str__(self) -> str:
        return printable(f"{self.key} = {self.value} {self.unit}".strip())
