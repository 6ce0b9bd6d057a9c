"""One start vector, carried through time by PETSc's TS."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpc_hops.errors import HopsError
from hpc_hops.solvers.options import PREFIX
from hpc_hops.solvers.shifted import reason_name
from hpc_hops.solvers.symmetric import SymmetricView

# Steps may grow only slowly, because c(t) is interpolated between them.
DEFAULTS = {"ts_type": "rk", "ts_rk_type": "5dp", "ts_adapt_clip": "0.1,1.3", "ts_max_reject": 50}
EXPLICIT = ("rk", "euler", "ssp")
HIGHEST_POWER = 6
# The columns of a track. DRIFT is Σ hᵖ over the steps so far, ENVELOPE a bound on |c|/|c(0)| from the norm of the state.
TIME, DRIFT, ENVELOPE, VALUES = 0, 1, 2, 3
# A track goes on for this many samples beyond the time asked for, so that interpolation never has to look one way.
BEYOND = 4
FEWEST_SAMPLES = 12


@dataclass(frozen=True)
class Scheme:
    """One step h of the method multiplies a mode exp(λt) by 1 + `constant` (λh)^`power` too much, in modulus."""

    power: int
    constant: float


class Integrator:
    """A TS for i ∂t ψ = A ψ that works on `state`. Must be made and used while the solver's options are applied."""

    def __init__(self, mat: PETSc.Mat, step: float) -> None:
        self.state = mat.createVecRight()
        self.products = 0
        self.ts = PETSc.TS().create(mat.getComm())
        self._mat = mat
        self._jacobian = PETSc.Mat()
        try:
            self._configure(step)
        except PETSc.Error:
            self.destroy()
            raise

    def destroy(self) -> None:
        for thing in (self.ts, self.state, self._jacobian):
            thing.destroy()

    def _configure(self, step: float) -> None:
        ts = self.ts
        ts.setOptionsPrefix(PREFIX)
        ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
        ts.setRHSFunction(self._derivative)
        if PETSc.Options(PREFIX).getString("ts_type") not in EXPLICIT:
            self._jacobian = self._mat.copy()
            ts.setRHSJacobian(self._fill_jacobian, self._jacobian)
        ts.setTimeStep(step)
        ts.setMaxTime(1e300)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        ts.setSolution(self.state)
        ts.setFromOptions()

    def _derivative(self, ts: PETSc.TS, time: float, state: PETSc.Vec, derivative: PETSc.Vec) -> None:
        self._mat.mult(state, derivative)
        derivative.scale(-1j)
        self.products += 1

    def _fill_jacobian(self, ts: PETSc.TS, time: float, state: PETSc.Vec, jacobian: PETSc.Mat, _: PETSc.Mat) -> None:
        self._mat.copy(jacobian, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        jacobian.scale(-1j)


def measure_scheme() -> Scheme:
    """The leading error of whatever method the options select, from single steps on the equation i ∂t ψ = ψ."""
    mat = PETSc.Mat().createAIJ((1, 1), csr=([0, 1], [0], [1.0]), comm=MPI.COMM_SELF)
    errors, steps = [], []
    try:
        for step in (0.4, 0.2):
            integrator = Integrator(mat, step)
            try:
                integrator.state.set(1)
                integrator.ts.setTimeStep(step)
                integrator.ts.setTolerances(1.0, 1.0)
                integrator.ts.step()
                steps.append(integrator.ts.getTime() or step)
                errors.append(max(abs(integrator.state.array_r[0] - np.exp(-1j * steps[-1])), 1e-16))
            finally:
                integrator.destroy()
    finally:
        mat.destroy()
    power = min(max(round(math.log2(errors[0] / errors[1])), 2), HIGHEST_POWER)
    return Scheme(power, errors[0] / steps[0] ** power)


class Propagation:
    """ψ(t) for one start vector, and its track: a row of TIME, DRIFT, ENVELOPE and VALUES for each sample of c(t).

    With `doubling`, c(t + t′) = ψ(t)ᵀψ(t′) gives two samples for each step and reaches twice as far; it needs probes that
    are multiples of the start vector. Steps are as long as `accuracy`, the error of one step relative to ‖ψ‖, allows.
    Collective on the group.
    """

    def __init__(
        self, view: SymmetricView, start: np.ndarray, probes: np.ndarray, doubling: bool, power: int, step: float
    ) -> None:
        self.view, self.doubling, self.power = view, doubling, power
        length = np.linalg.norm(start)
        self._probes = probes * length
        self._factors = probes @ start
        self.integrator = Integrator(view.operator.mat, step)
        self.integrator.state.array[:] = view.embed(start / length)
        self.track: list[Any] = [[0.0, 0.0, 1.0, *self._factors]]
        self._previous = view.embed(start / length) if doubling else np.empty(0)
        self._time, self._drift, self._norm = 0.0, 0.0, 1.0
        self._tolerances = PETSc.Vec() if view.scale is None else view.operator.mat.createVecRight()

    def resume(self, state: np.ndarray, track: np.ndarray, step: float) -> None:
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
            if accuracy is not None:
                self._set_tolerance(accuracy)
            if self._step(late):
                return True
        return False

    def destroy(self) -> None:
        self.integrator.destroy()
        self._tolerances.destroy()

    def _set_tolerance(self, accuracy: float) -> None:
        # TS takes the root mean square over the rows.
        tolerance = accuracy * max(self._norm, 1e-30) / math.sqrt(self.view.operator.rows)
        if self.view.scale is None:
            self.integrator.ts.setTolerances(rtol=0.0, atol=tolerance)
        else:
            self._tolerances.array[:] = tolerance * np.abs(self.view.scale)
            self.integrator.ts.setTolerances(rtol=0.0, atol=self._tolerances)

    def _step(self, late: Callable[[], bool]) -> bool:
        ts, view = self.integrator.ts, self.view
        ts.step()
        time, reason = ts.getTime(), ts.getConvergedReason()
        state = view.balanced(self.integrator.state.array_r)
        if self.doubling:
            products = [state @ self._previous, state @ state]
            self._previous[:] = state
        else:
            ground = state[view.operator.ground]
            products = list(self._probes[:, : len(ground)] @ ground)
        is_late, square, *products = view.total([late(), np.vdot(state, state), *products])
        if reason < 0 or not time > self._time or not square.real < 1e200:
            symptom = reason_name(PETSc.TS.ConvergedReason, reason) if reason < 0 else "the state overflowed"
            raise HopsError(
                f"the time stepping diverged after {ts.getStepNumber()} steps ({symptom}). Remove any PETSc options "
                '(solver.petsc_options, PETSC_OPTIONS), enlarge the hierarchy, or try solver.method = "sweep"'
            )
        ts.monitor(ts.getStepNumber(), time)
        norm, drift = math.sqrt(square.real), self._drift + (time - self._time) ** self.power
        if self.doubling:
            self.track.append([time + self._time, drift + self._drift, norm * self._norm, *products[0] * self._factors])
            self.track.append([2 * time, 2 * drift, norm**2, *products[1] * self._factors])
        else:
            self.track.append([time, drift, norm, *products])
        self._time, self._drift, self._norm = time, drift, norm
        return bool(is_late)
