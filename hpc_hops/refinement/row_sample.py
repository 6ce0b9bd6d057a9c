"""The δ of a step that is likely to be the last, without a second pass over its Lanczos recurrence.

δ is a sum over very many states, so a sample of them gives it well. Their entries of every Lanczos vector are kept
during the solve. If the step then turns out not to be the last, all rows are weighed as usual.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import GOLDEN
from hpc_hops.hierarchy.basis import Basis
from hpc_hops.hierarchy.operator import Operator
from hpc_hops.hierarchy.outer_rows import SolutionWeights
from hpc_hops.hierarchy.rows import rows_from_counts
from hpc_hops.hierarchy.selection import OuterScores
from hpc_hops.solvers.interface import Response

FEWEST_STATES = 1000  # From a sample of so many states, δ is known to about a tenth.
MARGIN = 1.1  # The sample's δ is multiplied by this, to allow for that scatter.
LEAST_STRIDE = 8  # A sample of more than one state in so many saves no time.
MOST_STRIDE = 64  # A sample of less than one state in so many may miss those that matter most.
VECTORS_PER_STRIDE = 25  # So many whole vectors in single precision take no more memory than a second pass would.
MORE_PRODUCTS = 1.6  # The solve may take so many times the products of the step before.

Criterion = Callable[[Response, OuterScores], bool]


class RowSample:
    """About every `stride`-th state of this rank. Its local `rows` are to be kept for up to so many `steps`.

    Once its weights have shown the step to be converged, it has the `accepted` frontier.
    """

    def __init__(self, basis: Basis, operator: Operator, stride: int, floor: float, is_converged: Criterion) -> None:
        self._basis, self._operator, self._stride = basis, operator, stride
        self._floor, self._is_converged = floor, is_converged
        members = operator.members
        numbers = (operator.comm.exscan(len(members.keys)) or 0) + np.arange(len(members.keys))
        chosen, counts = (numbers * GOLDEN % 1) * stride < 1, np.diff(members.offsets)
        self.rows = np.flatnonzero(np.repeat(chosen, counts))
        self.steps = stride * VECTORS_PER_STRIDE
        self._members = rows_from_counts(members.keys[chosen], counts[chosen], members.sites[self.rows])
        self.accepted: OuterScores | None = None

    def suffices(self, response: Response, weights: SolutionWeights) -> bool:
        """Say whether these weights of the sampled rows show the step to be the last. Collective."""
        comm, mask = self._operator.comm, self._operator.mask[self.rows]
        outer_scores = self._basis.outer_scores(comm, self._members, mask, weights, self._floor, self._stride)
        outer_scores = replace(outer_scores, missing=MARGIN * outer_scores.missing)
        if comm.bcast(self._is_converged(response, outer_scores)):
            self.accepted = outer_scores
        return self.accepted is not None


def row_sample_of(
    basis: Basis, operator: Operator, last_products: float, floor: float, is_converged: Criterion
) -> RowSample | None:
    """Return None if the hierarchy is too small for a sample, or its solve too long. Collective."""
    states = operator.comm.allreduce(len(operator.members.keys))
    stride = max(MORE_PRODUCTS * last_products / VECTORS_PER_STRIDE, LEAST_STRIDE)
    if stride > min(states / FEWEST_STATES, MOST_STRIDE):
        return None
    return RowSample(basis, operator, math.ceil(stride), floor, is_converged)
