"""The state of a growing hierarchy, and its form in a checkpoint."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_hops.driver.estimate import FEWEST_LEVELS, Level, Trial, compared
from hpc_hops.driver.session import Session
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.ownership import row_ranges
from hpc_hops.hierarchy.rows import Rows, rows_from_counts
from hpc_hops.model.job import Hierarchy
from hpc_hops.runtime.slab import Arrays, Saved, Slab
from hpc_hops.solvers.interface import Control, Response

ENDINGS = ("", "met", "memory", "levels", "sampling", "window", "indices")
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
    tolerance. `stages` has the levels on which an error estimate may still rest, by their numbers. Sampling may
    use any level, so it keeps all. A checkpoint has them if sampling or the sites' shares need them. Those `waiting`
    come from another selection, and are solved before any new row is chosen.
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
    steps: float = math.inf  # Of the last level's sweep, unless that stalled.
    vectors: int = 0  # The most that a level had to cool.
    control: Control | None = None  # From the last level that cooled them all.

    def add(self, level: Level) -> None:
        """Record the solution on the rows in hand."""
        self.stages[len(self.levels)] = Stage(self.rows, self.rule, level.rows)
        self.levels.append(level)
        oldest = self._evidence()[0] if level.trial is None else 0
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
    levels, rule = selection.levels, selection.rule
    figures = [(level.rows, level.nonzeros, level.seconds, level.missing, level.blocked) for level in levels]
    state = [selection.threshold, ENDINGS.index(selection.ending), rule.depth or 0, rule.max_energy or 0]
    arrays = save_rows(session, "rows", selection.rows) | {
        "levels/state": np.array(state, float),
        "levels/figures": np.array(figures, float).reshape(-1, 5),
        "levels/values": np.array([level.values for level in levels], complex),
        "levels/fresh_pilots": np.ones(1),
    }
    for number, level in enumerate(levels):
        if level.edges is not None:
            arrays[f"level{number}/edges"] = level.edges
        if level.equilibrium is not None:
            arrays[f"level{number}/equilibrium"] = np.append(level.equilibrium, [level.gap, level.foremost])
        if level.trial is not None:
            arrays |= {f"level{number}/trial": level.trial.signals, f"level{number}/cost": np.array([level.trial.cost])}
        if number in selection.stages and (level.trial is not None or session.job.spectrum.by_site):
            arrays |= save_rows(session, f"level{number}", selection.stages[number].rows)
    return arrays


def restore_selection(session: Session, saved: Saved) -> Selection:
    settings = session.job.hierarchy
    threshold, ending, depth, energy = saved.read("levels/state").tolist()
    rule = replace(settings, max_energy=energy) if energy else replace(settings, depth=int(depth))
    selection = Selection(restore_rows(session, "rows", saved), rule, [], threshold, ENDINGS[int(ending)])
    for number, (f, values) in enumerate(zip(saved.read("levels/figures"), saved.read("levels/values"), strict=True)):
        name, trial = f"level{number}", None
        if f"{name}/trial" in saved:
            trial = Trial(saved.read(f"{name}/trial"), float(saved.read(f"{name}/cost")[0]))
        if f"{name}/keys" in saved:
            selection.stages[number] = Stage(restore_rows(session, name, saved), rule, int(f[0]))
        edges = saved.read(f"{name}/edges") if f"{name}/edges" in saved else None
        level = Level(int(f[0]), int(f[1]), f[2], f[3], f[4], values, edges, trial)
        if f"{name}/equilibrium" in saved:
            state = saved.read(f"{name}/equilibrium")
            level = replace(level, equilibrium=state[:-2], gap=float(state[-2]), foremost=float(state[-1]))
        selection.levels.append(level)
    return selection


def save_rows(session: Session, name: str, rows: Rows) -> dict[str, np.ndarray | Slab]:
    states, sites = (row_ranges(session.world, count) for count in (len(rows.keys), len(rows)))
    first, rank = int(states[session.world.rank]), session.world.rank
    return {
        f"{name}/keys": Slab(rows.keys, first, int(states[-1])),
        f"{name}/ends": Slab(rows.offsets[1:] + sites[rank], first, int(states[-1])),
        f"{name}/sites": Slab(rows.sites, int(sites[rank]), int(sites[-1])),
    }


def restore_rows(session: Session, name: str, saved: Saved) -> Rows:
    world = session.world
    first, stop = (saved.length(f"{name}/keys") * rank // world.size for rank in (world.rank, world.rank + 1))
    before = saved.read(f"{name}/ends", first - 1, first) if first else [0]
    ends = np.concatenate([before, saved.read(f"{name}/ends", first, stop)])
    sites = saved.read(f"{name}/sites", int(ends[0]), int(ends[-1]))
    return rows_from_counts(saved.read(f"{name}/keys", first, stop), np.diff(ends), sites)
