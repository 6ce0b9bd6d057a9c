"""How many rows are added from one level to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hpc_hops.hierarchy.rules import Size
from hpc_hops.hierarchy.selection import Frontier

FINITE = 1e30  # Stands for an excess that is not yet known.


@dataclass(frozen=True)
class Growth:
    """The rows grow in equal steps that should end just inside the tolerance. Steps are factors on their number."""

    least: float = 1.8  # Below this, two levels are too alike to give an error estimate.
    most: float = 6.0  # Above this, the old weights no longer predict which rows matter.
    by_rule: float = 1.5  # A depth or energy rule moves in jumps, which mostly overshoot this.
    worthwhile: float = 1.2  # If the memory has no room for this step, the growth ends.
    slope: float = 1.2  # The error is expected to fall as rows^−slope.
    margin: float = 1.2  # The aim is this far inside the tolerance, since a near miss costs a whole level.
    fewest_rows: int = 30  # Added at least, so that a monomer's ladder is not climbed rung by rung.
    # A step should be worth the fixed cost of a level, which in a large aggregate is that of the dense k = 0 block.
    entries_per_row: int = 60
    # The threshold is set for this many rows, and the cap for this many, as shares of those wanted: new rows bring
    # others with them, in numbers that cannot be foreseen.
    first_generation: float = 0.8
    all_generations: float = 1.2
    # The rows admitted need hold no more than all but 1/(reserve × excess) of what is missing, and never more than all
    # but 1/most_reduction: the scores of the rest are too uncertain to spend rows on.
    reserve: float = 8.0
    most_reduction: float = 100.0

    def step(self, frontier: Frontier, size: Size, excess: float, room: int) -> tuple[float, int]:
        """The threshold, and the most rows to add to a set whose error is `excess` times too large."""
        excess, rows = max(excess, 1.0), size.rows
        needed = (self.margin * min(excess, FINITE)) ** (1 / self.slope)
        factor = max(needed ** (1 / math.ceil(math.log(needed) / math.log(self.most))), self.least)
        added = min(max((factor - 1) * rows + self.fewest_rows, size.nonzeros / self.entries_per_row), room - rows)
        threshold = frontier.threshold(min(self.reserve * excess, self.most_reduction), self.first_generation * added)
        return threshold, int(min(self.all_generations * added, room - rows))


GROWTH = Growth()
EMITTING_GROWTH = Growth(slope=1.5)  # The floor under the estimate of a small set fades quickly.
SAMPLED_GROWTH = Growth(slope=1.7)  # With no ladder of the disorder, and under a window, the error falls faster.
FLOORED_GROWTH = Growth(slope=0.8)  # An estimate that is at its floor falls only as δ does.
