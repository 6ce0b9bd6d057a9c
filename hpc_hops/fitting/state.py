"""How far a fit has come, and the session that stops and resumes it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.driver.session import Session
from hpc_hops.errors import Stopped
from hpc_hops.fitting.setup import Setup
from hpc_hops.runtime.progress import Progress
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.runtime.stop import Interrupted, Watch, stop_is_requested

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.driver.output import Place
    from hpc_hops.solvers.interface import Task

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
        for name in (name for name in vars(self) if f"fit/{name}" in saved):  # Older checkpoints lack some.
            value = saved.read(f"fit/{name}")
            setattr(self, name, value if value.ndim else int(value))
        while f"{(start := f'fit/minimum{len(self.minima)}')}/x" in saved:
            self.minima.append(Minimum(*(saved.read(f"{start}/{item.name}") for item in fields(Minimum))))


class FitSession(Session):
    """Its checkpoint holds the `state` alone, and a model that was being converged is begun again on resuming.

    So in its first moments it stops only once it has `gained` something, by which a small fit gets on under any limit.
    The models work in silence, and `voice` tells of the fit.
    """

    def __init__(
        self,
        setup: Setup,
        world: MPI.Intracomm,
        place: Place | None,
        max_seconds: float | None,
        *limits: Any,
        verbose: bool | None,
    ) -> None:
        super().__init__(setup.job, world, place, max_seconds, *limits)
        self._max_seconds, self._has_gained = math.inf if max_seconds is None else max_seconds, False
        self.setup, self.voice = setup, Progress(world, verbose)
        self.state = State(np.zeros((0, len(setup.space.start))))
        self._stack.callback(self.voice.close)

    def begin(self, resume: bool) -> None:
        super().begin(resume)
        if self.saved is not None:
            self.state.restore(self.saved)
            self._stop_reading()

    def gained(self) -> None:
        """Say that the state has moved on, and stop here if that is due. Collective."""
        self._worked = self._has_gained = True
        self._look(self.state.save)

    def must_stop(self) -> bool:
        """Whether this rank has a reason to break off what it does. Not collective."""
        return self._is_impatient() and (stop_is_requested() or self.clock.elapsed >= self._max_seconds)

    def pause(self) -> None:
        self._look(self.state.save)

    def drive(self, task: Task, label: str) -> None:
        share = 0.0
        while share < 1:
            self._look(self.state.save)
            share = self._advance(task) or 0.0
            self.voice.update(label, share)

    def watch(self, label: str) -> Watch:
        watch = super().watch(label)
        return replace(watch, is_due=lambda seconds: (self._worked or self._is_impatient()) and watch.is_due(seconds))

    def _advance(self, task: Task) -> float | None:
        """Unlike a run, a fit gives up its first step too: a model that is half converged cannot be kept anyway."""
        with suppress(Interrupted), self.clock.interruptible(True):
            return task.advance(self._slice)
        return None

    def _is_impatient(self) -> bool:
        return self.checkpoint is not None and self.elapsed > PATIENCE_SECONDS

    def _look(self, state: Callable[[], Arrays]) -> None:
        self._worked = self._worked or self.world.bcast(self._is_impatient())
        try:
            super()._look(state)
        except Stopped as stop:
            if self._has_gained:
                raise
            raise Stopped(f"{stop} Allow it more time, since this run has not completed a step of the fit.") from None

    def _save(self, task: Arrays) -> None:
        kept, self._kept = self._kept, []
        try:
            super()._save(task)
        finally:
            self._kept = kept

    @property
    def _fingerprint(self) -> str:
        return self.setup.fingerprint()
