"""The continued fractions of Lanczos recurrences, which give ψ(z) = (z − A)⁻¹v_0 at all points z. Not collective."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Reals
from hpc_hops.kernels.library import native
from hpc_hops.solvers.lanczos.recurrence import Lanczos

ROUNDING_SHARE = 0.02  # Rounding may take this share of the error before the slower formula for v_0ᵀψ is used.


@dataclass(frozen=True, eq=False)
class Resolvent:
    """What is known of ψ for each recurrence. The arrays are overwritten by the next evaluation.

    `values` (recurrences × lines × points) has v_0ᵀψ on its first line, and the projection on each reader after it.
    `sums` (3 × recurrences) are over the points, weighted with their gains: of the rounding error of v_0ᵀψ, of the
    response |Im v_0ᵀψ|, and of that response times the squared residual. Where v_0ᵀψ `is_slow`, it converges only as
    the residual does, and not as its square.
    """

    values: Complexes
    squared_residuals: Reals
    sums: Reals
    is_slow: Flags


class ContinuedFractions:
    """Follows the recurrences of `lanczos` at the `points`, which are counted from the origin of A.

    v_0ᵀψ is the fraction itself, which converges as the square of the residual but rests on v_0ᵀv_j = 0. If a near
    breakdown may have spoilt that for the relative error that is `wanted`, the recorded v_0ᵀv_j are used instead.
    """

    def __init__(self, lanczos: Lanczos, points: Complexes, gains: Reals, wanted: float) -> None:
        self._lanczos = lanczos
        self._points = points
        self._gains = gains
        self._wanted = wanted
        self._fast = self._begin([native.UNIT_READINGS, *lanczos.readers])
        self._slow: tuple[native.Fractions, Resolvent] | None = None

    def evaluate(self, which: Flags | None = None) -> Resolvent:
        """Take in the steps since the last call. Recurrences that are not among `which` keep the values they had."""
        lanczos = self._lanczos
        kernel, fast = self._fast
        kernel.extend(lanczos.record, np.ones(lanczos.count, bool) if which is None else which)
        if not lanczos.layout.records_start:
            return fast
        rounding, response, _ = fast.sums
        is_slow = ~(rounding <= ROUNDING_SHARE * self._wanted * response)
        if not is_slow.any():
            return fast
        kernel, slow = self._slow = self._slow or self._begin([0])
        kernel.extend(lanczos.record, is_slow)
        values = fast.values.copy()
        values[is_slow, 0] = slow.values[is_slow, 0]
        return Resolvent(values, fast.squared_residuals, np.where(is_slow, slow.sums, fast.sums), is_slow)

    def _begin(self, readers: list[int]) -> tuple[native.Fractions, Resolvent]:
        count, points = self._lanczos.count, len(self._points)
        values = np.zeros((count, len(readers), points), complex)
        squared_residuals, sums = np.zeros((count, points)), np.zeros((3, count))
        numbers = np.array(readers, np.int64)
        kernel = native.Fractions(numbers, self._points, self._gains, values, squared_residuals, sums)
        return kernel, Resolvent(values, squared_residuals, sums, np.zeros(count, bool))
