"""A range of frequencies, as a caller gives it."""

from __future__ import annotations

import math

from hpc_hops.errors import InputError
from hpc_hops.wording import shown


def checked_range(ends: tuple[float, float] | None) -> tuple[float, float]:
    """Return the lower and the upper end, which may be given in either order. None stands for the whole axis."""
    if ends is None:
        return -math.inf, math.inf
    try:
        low, high = sorted(float(end) for end in ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"range: {shown(ends)} is not a range. Give two different, finite numbers.")
    return low, high
