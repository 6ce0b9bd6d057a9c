"""The rows on which a spectrum is computed: fixed by the job, or found by refinement."""

from __future__ import annotations

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from mpi4py import MPI

from hpc_hops.hierarchy.basis import Basis
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.ownership import restore_rows, save_rows
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.hierarchy.rules import Size
from hpc_hops.model.job import Hierarchy
from hpc_hops.planning.memory import typical_size
from hpc_hops.refinement.estimate import FEWEST_STEPS, Step, Trial, comparable_steps
from hpc_hops.runtime.groups import Groups, split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.task import Arrays, Saved
from hpc_hops.solvers.interface import Hints, Response

FIRST_THRESHOLD = 1e-4  # Before any growth, this score only says which hops are too weak to be listed one by one.


class Ending(enum.IntEnum):
    """Why a refinement has ended. Checkpoints store the numbers."""

    NOT_YET = 0
    CONVERGED = 1
    OUT_OF_MEMORY = 2
    TOO_MANY_STEPS = 3
    SAMPLING_IS_FASTER = 4
    WINDOW_TOO_SHORT = 5
    OUT_OF_INDICES = 6


@dataclass(frozen=True, eq=False)
class RowSet:
    """This rank's share of the `rows` of one step, and the depth or energy `rule` that gave them, if one did."""

    rows: Rows
    rule: Hierarchy


@dataclass(frozen=True, eq=False, kw_only=True)
class Truncation(ABC):
    """A set of rows, with the `steps` that have led to it. A fixed truncation has none, and so no error estimate.

    `kept` has the rows of some steps, by their numbers. `hints` are what the solvers have learnt on the way.
    If the solution of the last step can serve as the final one, it is the `response`, perhaps with its `last_matrix`.
    """

    steps: tuple[Step, ...] = ()
    kept: Mapping[int, RowSet] = field(default_factory=dict)
    ending: Ending = Ending.NOT_YET
    hints: Hints = field(default_factory=Hints)
    response: Response | None = None
    last_matrix: Matrix | None = None

    @property
    @abstractmethod
    def size(self) -> Size: ...

    @property
    def last_step(self) -> int:
        """The number of the last step. A fixed truncation counts as step 0."""
        return max(len(self.steps) - 1, 0)

    @property
    def has_checked_window(self) -> bool:
        """Whether the refinement has seen the edges of the window, and found them small enough."""
        return bool(self.steps) and self.steps[-1].edges is not None

    @abstractmethod
    def matrix(self, basis: Basis, groups: Groups) -> Matrix:
        """Assemble a copy of A for each group. Collective."""

    def matrix_on_all(self, basis: Basis, comm: MPI.Intracomm) -> Matrix:
        """Return a single copy of A on all ranks. Collective."""
        if self.last_matrix is not None:
            return self.last_matrix
        with destroying(split(comm, 1)) as groups:
            return self.matrix(basis, groups)

    def save(self, comm: MPI.Intracomm) -> Arrays:
        return {}

    def head_start(self) -> Refinement | None:
        """Return a start for the refinement of a like problem with the same exponents."""
        return None

    def counts(self) -> dict[str, float]:
        """Return what a result's counts say of the truncation."""
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedTruncation(Truncation):
    """All rows that the job's depth or energy rule allows."""

    counted: Size

    @property
    def size(self) -> Size:
        return self.counted

    def matrix(self, basis: Basis, groups: Groups) -> Matrix:
        return basis.matrix(groups.comm, basis.rows_by_rule(groups.comm, basis.settings))


@dataclass(frozen=True, eq=False, kw_only=True)
class Refinement(Truncation):
    """A refinement after some steps. The `current` rows are those to solve next, or at the end those of the last step.

    The `waiting` rows come from the refinement of a like problem. They are solved before any new row is chosen.
    `threshold` is the score down to which rows were last added, and `products` is the work of the last solve.
    """

    current: RowSet
    waiting: tuple[RowSet, ...] = ()
    has_head_start: bool = False
    threshold: float = FIRST_THRESHOLD
    products: float = math.inf

    @property
    def size(self) -> Size:
        return typical_size(self.steps[-1].rows, self.steps[-1].nonzeros)

    def matrix(self, basis: Basis, groups: Groups) -> Matrix:
        return basis.matrix_for_group(groups, self.current.rows)

    def with_step(self, step: Step) -> Refinement:
        """Add the solution on the current rows. Only rows on which an error estimate may still rest are kept, unless
        the step has a trial: multilevel Monte Carlo may use any step."""
        longer = replace(self, steps=(*self.steps, step))
        oldest = longer._evidence()[0] if step.trial is None else 0
        kept = {number: rows for number, rows in self.kept.items() if number >= oldest}
        return replace(longer, kept=kept | {len(self.steps): self.current})

    def with_rows(self, changed: Callable[[Rows], Rows]) -> Refinement:
        """Apply a function to every set of rows, as to move them between ranks."""

        def apply(each: RowSet) -> RowSet:
            return replace(each, rows=changed(each.rows))

        kept = {number: apply(each) for number, each in self.kept.items()}
        waiting = tuple(map(apply, self.waiting))
        return replace(self, current=apply(self.current), kept=kept, waiting=waiting, last_matrix=None)

    def head_start(self) -> Refinement | None:
        """It begins with the steps on which this one's error estimate rests."""
        sets = [self.kept[number] for number in self._evidence() if number in self.kept]
        if not sets:
            return None
        return Refinement(current=sets[0], waiting=tuple(sets[1:]), has_head_start=True, threshold=self.threshold)

    def counts(self) -> dict[str, float]:
        rule = self.current.rule
        if rule.truncation == "adaptive":
            return {}
        return {"max_energy": rule.max_energy} if rule.max_energy is not None else {"depth": rule.depth or 0}

    def save(self, comm: MPI.Intracomm) -> Arrays:
        rule = self.current.rule
        figures = [(step.rows, step.nonzeros, step.seconds, step.missing, step.blocked) for step in self.steps]
        arrays = {
            **save_rows(comm, "rows", self.current.rows),
            "steps/state": np.array([self.threshold, self.ending, rule.depth or 0, rule.max_energy or 0], float),
            "steps/figures": np.array(figures, float).reshape(-1, 5),
            "steps/values": np.array([step.values for step in self.steps], complex),
        }
        for number, step in enumerate(self.steps):
            name = f"step{number}"
            arrays[f"{name}/expectations"] = step.expectations
            arrays[f"{name}/gap_and_top_score"] = np.array([step.gap, step.top_score])
            if step.edges is not None:
                arrays[f"{name}/edges"] = step.edges
            if step.trial is not None:
                arrays |= {f"{name}/trial": step.trial.signals, f"{name}/cost": np.array([step.trial.cost])}
            if number in self.kept:
                arrays |= save_rows(comm, name, self.kept[number].rows)
        return arrays

    @classmethod
    def restored(cls, comm: MPI.Intracomm, settings: Hierarchy, saved: Saved) -> Refinement:
        threshold, ending, depth, energy = saved.read("steps/state").tolist()
        rule = replace(settings, max_energy=energy) if energy else replace(settings, depth=int(depth))
        numbers = range(saved.length("steps/figures"))
        return cls(
            current=RowSet(restore_rows(comm, "rows", saved), rule),
            steps=tuple(_restored_step(saved, number) for number in numbers),
            kept={n: RowSet(restore_rows(comm, f"step{n}", saved), rule) for n in numbers if f"step{n}/keys" in saved},
            threshold=threshold,
            ending=Ending(int(ending)),
        )

    def _evidence(self) -> list[int]:
        """Return the numbers of the steps on which the error estimate rests."""
        numbers = [*(number for number, _ in comparable_steps(self.steps)), len(self.steps) - 1]
        return numbers if len(numbers) == FEWEST_STEPS else list(range(len(self.steps)))[-FEWEST_STEPS:]


def _restored_step(saved: Saved, number: int) -> Step:
    name = f"step{number}"
    rows, nonzeros, seconds, missing, blocked = saved.read("steps/figures")[number].tolist()
    gap, top_score = saved.read(f"{name}/gap_and_top_score").tolist()
    trial = None
    if f"{name}/trial" in saved:
        trial = Trial(saved.read(f"{name}/trial"), float(saved.read(f"{name}/cost")[0]))
    return Step(
        rows=int(rows),
        nonzeros=int(nonzeros),
        seconds=seconds,
        missing=missing,
        blocked=blocked,
        values=saved.read("steps/values")[number],
        edges=saved.read(f"{name}/edges") if f"{name}/edges" in saved else None,
        trial=trial,
        expectations=saved.read(f"{name}/expectations"),
        gap=gap,
        top_score=top_score,
    )
