"""How many rows are added from one refinement step to the next.

The number of rows grows by equal factors, which are aimed to end just inside the tolerance.
"""

from __future__ import annotations

import math

from hpc_hops.hierarchy.selection import OuterScores

LEAST_GROWTH = 1.8  # Below this factor, two steps are too alike to give an error estimate.
MOST_GROWTH = 6.0  # Above this factor, the old weights no longer predict which rows matter.
MARGIN = 1.2  # The aim lies so far inside the tolerance, since a near miss costs a whole step.
FEWEST_NEW_ROWS = 30  # So many are always added, or a monomer would gain its quanta one at a time.
# New rows bring others with them, in numbers that cannot be foreseen. So the threshold is set for this share of the
# rows that are wanted.
FIRST_GENERATION = 0.8
ALL_GENERATIONS = 1.2  # With those that they bring, the new rows may be so many times as many as are wanted.
# The new rows need to lower δ only by this many times the factor by which the error is too large.
REDUCTION_RESERVE = 8.0
MOST_REDUCTION = 100.0  # The scores that would lower δ further are too uncertain to spend rows on.
LARGEST_EXCESS = 1e30  # This stands for an error that is not known yet.


def next_growth(
    outer_scores: OuterScores, rows: float, excess: float, order: float, most_rows: int
) -> tuple[float, int]:
    """Return the threshold of the scores, and the most rows to add to a set whose error is `excess` times too large.

    The error is expected to fall as the number of rows to the power of minus `order`.
    """
    excess, room = min(max(excess, 1.0), LARGEST_EXCESS), most_rows - rows
    needed = (MARGIN * excess) ** (1 / order)
    steps = math.ceil(math.log(needed) / math.log(MOST_GROWTH))
    factor = max(needed ** (1 / steps), LEAST_GROWTH)
    added = min((factor - 1) * rows + FEWEST_NEW_ROWS, room)
    threshold = outer_scores.threshold(min(REDUCTION_RESERVE * excess, MOST_REDUCTION), FIRST_GENERATION * added)
    return threshold, int(min(ALL_GENERATIONS * added, room))
