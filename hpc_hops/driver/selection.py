"""The state of a growing hierarchy, and its form in a checkpoint."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from hpc_hops.driver.estimate import FEWEST_LEVELS, Level, compared
from hpc_hops.driver.session import Session
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.ownership import row_ranges
from hpc_hops.hierarchy.rows import Rows, rows_from_counts
from hpc_hops.model.job import Hierarchy
from hpc_hops.parallel.slab import Arrays, Saved, Slab
from hpc_hops.solvers.interface import Response

ENDINGS = ("", "met", "memory", "levels", "sampling")
FIRST_THRESHOLD = 1e-4  # Of the scores. Before any growth it only says which hops are too weak to be listed.


@dataclass(frozen=True, eq=False)
class Stage:
    """This rank's `rows` of a level that had `total` of them, and the rule that gave them."""

    rows: Rows
    rule: Hierarchy
    total: int


@dataclass(eq=False)
class Selection:
    """The hierarchy in hand, spread over all ranks, and the levels solved so far.

    `rule` is the depth or energy rule that gives the rows, if any does. `ending` says why the growth has ended.
    `response` and `matrix` are those of the last level, if this process has solved it to the solver's share of the
    tolerance. `stages` has the levels on which an error estimate may still rest, by their numbers. Those `waiting`
    come from another selection, and are solved before any new row is chosen. A checkpoint has none of these.
    """

    rows: Rows
    rule: Hierarchy
    levels: list[Level] = field(default_factory=list)
    threshold: float = FIRST_THRESHOLD
    ending: str = ""
    response: Response | None = None
    matrix: Matrix | None = None
    stages: dict[int, Stage] = field(default_factory=dict)
    waiting: list[Stage] = field(default_factory=list)
    is_replay: bool = False

    def add(self, level: Level) -> None:
        """Record the solution on the rows in hand."""
        self.stages[len(self.levels)] = Stage(self.rows, self.rule, level.rows)
        self.levels.append(level)
        oldest = self._evidence()[0]
        self.stages = {number: stage for number, stage in self.stages.items() if number >= oldest}

    def replayed(self) -> Selection:
        """A selection that begins with the levels on which this one's error estimate rests."""
        first, *later = (self.stages[number] for number in self._evidence() if number in self.stages)
        return Selection(first.rows, first.rule, threshold=self.threshold, waiting=later, is_replay=True)

    def _evidence(self) -> list[int]:
        numbers = [*(number for number, _ in compared(self.levels)), len(self.levels) - 1]
        return numbers if len(numbers) == FEWEST_LEVELS else list(range(len(self.levels)))[-FEWEST_LEVELS:]


def save_selection(session: Session, selection: Selection) -> Arrays:
    """Collective."""
    rows, levels, rule = selection.rows, selection.levels, selection.rule
    states, sites = (row_ranges(session.world, count) for count in (len(rows.keys), len(rows)))
    first, rank = int(states[session.world.rank]), session.world.rank
    figures = [(level.rows, level.nonzeros, level.seconds, level.missing, level.blocked) for level in levels]
    state = [selection.threshold, ENDINGS.index(selection.ending), rule.depth or 0, rule.max_energy or 0]
    return {
        "rows/keys": Slab(rows.keys, first, int(states[-1])),
        "rows/ends": Slab(rows.offsets[1:] + sites[rank], first, int(states[-1])),
        "rows/sites": Slab(rows.sites, int(sites[rank]), int(sites[-1])),
        "levels/state": np.array(state, float),
        "levels/figures": np.array(figures, float).reshape(-1, 5),
        "levels/values": np.array([level.values for level in levels], complex),
    }


def restore_selection(session: Session, saved: Saved) -> Selection:
    world, settings = session.world, session.job.hierarchy
    first, stop = (saved.length("rows/keys") * rank // world.size for rank in (world.rank, world.rank + 1))
    ends = np.concatenate(
        [saved.read("rows/ends", first - 1, first) if first else [0], saved.read("rows/ends", first, stop)]
    )
    sites = saved.read("rows/sites", int(ends[0]), int(ends[-1]))
    rows = rows_from_counts(saved.read("rows/keys", first, stop), np.diff(ends), sites)
    threshold, ending, depth, energy = saved.read("levels/state").tolist()
    columns = zip(saved.read("levels/figures"), saved.read("levels/values"), strict=True)
    levels = [Level(int(f[0]), int(f[1]), f[2], f[3], f[4], values) for f, values in columns]
    rule = replace(settings, max_energy=energy) if energy else replace(settings, depth=int(depth))
    return Selection(rows, rule, levels, threshold, ENDINGS[int(ending)])
