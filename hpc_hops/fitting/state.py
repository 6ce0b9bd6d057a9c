"""How far a fit has come, and the session that stops and resumes it."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import Stopped
from hpc_hops.fitting.setup import Setup
from hpc_hops.runtime.checkpoints import FileCheckpointer
from hpc_hops.runtime.checkpoints import State as SavedState
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.runtime.stop import Interrupted, stop_is_requested
from hpc_hops.runtime.task import Task

if TYPE_CHECKING:
    from mpi4py import MPI

PATIENCE_SECONDS = 2.0  # For so long after its start, a fit that has gained nothing yet does not stop.


@dataclass(frozen=True, eq=False)
class Minimum:
    """Of the exact theory, at `x`. The `curves` of all spectra stand in a row, and so do their `slopes`.

    `errors` are those claimed for the curves, from so many `rows`. `flaws` is the text of any reasons why it is not
    converged.
    """

    x: Reals
    curves: Reals
    slopes: Reals
    errors: Reals
    rows: np.ndarray
    flaws: np.ndarray

    def parts(self, setup: Setup) -> tuple[list[Reals], list[Reals]]:
        """The curves and the slopes of each spectrum."""
        cuts = np.cumsum([len(data.values) for data in setup.data])[:-1]
        return np.split(self.curves, cuts), np.split(self.slopes, cuts, axis=1)


@dataclass(eq=False)
class State:
    """The search has `found` these minima, best first, with these `costs`, from so many `starts`. Its last `calm`
    rounds have found no better one. The exact theory has yet to look at those `waiting`, and has come so many `rounds`
    down from the first. The last `failures` have led nowhere, and so many were left `unexamined`.
    `stage` counts the steps of `fitting/run.py`. The descents on the cheap theory that are under way have come to the
    points `reached`, and have their χ² among the `ends` once they are over, and NaN before.
    """

    found: Reals
    costs: Reals = field(default_factory=lambda: np.zeros(0))
    waiting: Reals = field(default_factory=lambda: np.zeros(0))
    minima: list[Minimum] = field(default_factory=list)
    stage: int = 0
    starts: int = 0
    calm: int = 0
    rounds: int = 0
    failures: int = 0
    unexamined: int = 0
    reached: Reals = field(default_factory=lambda: np.zeros(0))
    ends: Reals = field(default_factory=lambda: np.zeros(0))

    def save(self) -> Arrays:
        arrays = {name: np.asarray(value) for name, value in vars(self).items() if name != "minima"}
        for number, minimum in enumerate(self.minima):
            arrays |= {f"minimum{number}/{name}": value for name, value in vars(minimum).items()}
        return {f"fit/{name}": value for name, value in arrays.items()}

    def restore(self, saved: Saved) -> None:
        for name in vars(self).keys() - {"minima"}:
            value = saved.read(f"fit/{name}")
            setattr(self, name, value if value.ndim else int(value))
        while f"{(start := f'fit/minimum{len(self.minima)}')}/x" in saved:
            self.minima.append(Minimum(*(saved.read(f"{start}/{item.name}") for item in fields(Minimum))))


class FitCheckpointer(FileCheckpointer):
    """Its checkpoint holds the fit's `state` alone, and a model that was being converged is begun again on resuming.

    So in its first moments it stops only once the fit has gained something. A small fit then gets on under any limit.
    """

    def __init__(self, state: State, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._state, self.has_gained = state, False

    def advance(self, task: Task) -> float | None:
        """Unlike a run, a fit gives up its first step too: a model that is half converged cannot be kept anyway."""
        with suppress(Interrupted), self.clock.interruptible(True):
            return task.advance(self._slice_seconds)
        return None

    def pause(self, comm: MPI.Intracomm, state: SavedState) -> None:
        self.has_worked = self.has_worked or comm.bcast(self.is_impatient())
        try:
            super().pause(comm, self._state.save)
        except Stopped as stop:
            if self.has_gained:
                raise
            raise Stopped(f"{stop} Allow it more time, since this run has not completed a step of the fit.") from None

    def is_due(self, seconds: float) -> bool:
        return (self.has_worked or self.is_impatient()) and super().is_due(seconds)

    def is_impatient(self) -> bool:
        return self.clock.elapsed > PATIENCE_SECONDS


@dataclass(frozen=True, eq=False)
class FitSession:
    """A fit on its way. `max_seconds` is its limit."""

    setup: Setup
    state: State
    runtime: Runtime
    max_seconds: float = math.inf

    @property
    def world(self) -> MPI.Intracomm:
        return self.runtime.comm

    @property
    def models(self) -> Runtime:
        """The runtime of the many models that a fit converges, whose steps are not logged."""
        return replace(self.runtime, shows_steps=False)

    def gained(self) -> None:
        """Say that the state has moved on, and stop here if that is due. Collective."""
        checkpointer = self.runtime.checkpointer
        checkpointer.has_worked = True
        if isinstance(checkpointer, FitCheckpointer):
            checkpointer.has_gained = True
        self.runtime.pause()

    def must_stop(self) -> bool:
        """Say whether this rank has a reason to break off what it does. Not collective."""
        checkpointer = self.runtime.checkpointer
        if not isinstance(checkpointer, FitCheckpointer) or not checkpointer.is_impatient():
            return False
        return stop_is_requested() or checkpointer.clock.elapsed >= self.max_seconds
