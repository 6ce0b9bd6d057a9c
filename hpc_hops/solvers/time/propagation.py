"""One start vector, carried through time by PETSc's TS."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_hops.arrays import Complexes
from hpc_hops.errors import HopsError
from hpc_hops.solvers.petsc import reason_name
from hpc_hops.solvers.sources import Sources
from hpc_hops.solvers.symmetric import SymmetricView
from hpc_hops.solvers.time.stepping import Integrator

# The columns of a track: the time, Σhᵖ over the steps so far, the bound that ‖ψ‖ puts on |c/c(0)|, and then c(t).
TIME, DRIFT, ENVELOPE, VALUES = range(4)
BEYOND = 4  # A track goes on for so many samples beyond the time asked for, so that interpolation is never one-sided.
FEWEST_SAMPLES = 12  # With fewer samples, c(t) cannot be interpolated anywhere.
FADED = 1e-40  # A state this small is taken as zero, before its square underflows.


class Propagation:
    """ψ(t) for one start vector, and its `track`, which is a table with a line for each sample of c(t).

    With `doubling`, c(t + t′) = ψ(t)ᵀψ(t′) gives two samples for each step and reaches twice as far; it needs probes
    that are multiples of the start vector. Steps are as long as `accuracy`, the error of one step relative to ‖ψ‖,
    allows. Collective on the group.
    """

    def __init__(
        self, view: SymmetricView, sources: Sources, index: int, doubling: bool, power: int, step: float
    ) -> None:
        self.view = view
        self.doubling = doubling
        self.power = power
        start, probes = sources.starts[index], sources.probes[:, index]
        length = sources.lengths(start)
        self._probes = sources.local(probes) * length
        self._rows = sources.rows
        at_first = sources.products(probes, start)
        unit = sources.embed(start / length)
        self._factors = at_first * length**2 / sources.products(start, start)
        self.integrator = Integrator(view.operator.mat, step, view.scale)
        self.integrator.state.array[:] = view.native(unit)
        self.track: list[Any] = [[0.0, 0.0, 1.0, *at_first]]
        self._previous = unit if doubling else np.empty(0)
        self._time = self._drift = 0.0
        self._norm = 1.0

    def resume(self, state: Complexes, track: Complexes, step: float) -> None:
        """Go on from these local rows of ψ, which belong to the last sample of `track`."""
        self.track = list(track)
        self._time, self._drift = track[-1, [TIME, DRIFT]].real / (2 if self.doubling else 1)
        self._norm = self.view.norm(self.view.balanced(state))
        if self.doubling:
            self._previous[:] = self.view.balanced(state)
        self.integrator.state.array[:] = state
        self.integrator.ts.setTime(self._time)
        self.integrator.ts.setTimeStep(step)

    def reached(self) -> float:
        """The time up to which c(t) can be interpolated."""
        return float(self.track[-BEYOND][TIME].real) if len(self.track) >= FEWEST_SAMPLES else 0.0

    def advance(self, horizon: float, accuracy: float | None, late: Callable[[], bool]) -> bool:
        """Step until `horizon` is reached or any rank is `late`, and say whether it was late."""
        while self.reached() < horizon:
            if self._norm < FADED:
                self._fade(horizon)
                break
            if accuracy is not None:
                self.integrator.set_accuracy(accuracy, self._norm)
            if self._step(late):
                return True
        return False

    def destroy(self) -> None:
        self.integrator.destroy()

    def _fade(self, horizon: float) -> None:
        """Fill the track with zeros, in steps that lengthen as slowly as real ones may."""
        while self.reached() < horizon:
            time, drift, envelope = self.track[-1][:VALUES]
            step = 1.1 * (time - self.track[-2][TIME])
            self.track.append([time + step, drift, envelope / 2, *np.zeros_like(self._factors)])

    def _step(self, late: Callable[[], bool]) -> bool:
        ts, view = self.integrator.ts, self.view
        ts.step()
        time, reason = ts.getTime(), ts.getConvergedReason()
        state = view.balanced(self.integrator.state.array_r)
        if self.doubling:
            products = [state @ self._previous, state @ state]
            self._previous[:] = state
        else:
            products = list(self._probes @ state[self._rows])
        is_late, square, *products = view.total([late(), np.vdot(state, state), *products])
        if reason < 0 or not time > self._time or not square.real < 1e200:
            symptom = reason_name(PETSc.TS.ConvergedReason, reason) if reason < 0 else "the state overflowed"
            raise HopsError(
                f"the time stepping diverged after {ts.getStepNumber()} steps ({symptom}). Remove any PETSc options "
                '(solver.petsc_options, PETSC_OPTIONS), enlarge the hierarchy, or try solver.method = "sweep"'
            )
        ts.monitor(ts.getStepNumber(), time)
        norm = math.sqrt(square.real)
        drift = self._drift + (time - self._time) ** self.power
        if self.doubling:
            self.track.append([time + self._time, drift + self._drift, norm * self._norm, *products[0] * self._factors])
            self.track.append([2 * time, 2 * drift, norm**2, *products[1] * self._factors])
        else:
            self.track.append([time, drift, norm, *products])
        self._time, self._drift, self._norm = time, drift, norm
        return bool(is_late)
