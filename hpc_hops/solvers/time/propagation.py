"""One start vector, carried through time by PETSc's TS, and the Runge-Kutta method that it uses by default."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpc_hops.arrays import Complexes
from hpc_hops.errors import HopsError
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.options import PREFIX, SolverOptions
from hpc_hops.solvers.petsc import reason_name
from hpc_hops.solvers.sources import Sources
from hpc_hops.solvers.symmetric import SymmetricView

# The columns of a track: the time, Σhᵖ over the steps so far, the bound that ‖ψ‖ puts on |c/c(0)|, and then c(t).
TIME, DRIFT, ENVELOPE, VALUES = range(4)
BEYOND = 4  # A track goes on for so many samples beyond the time asked for, so that interpolation is never one-sided.
FEWEST_SAMPLES = 12  # With fewer samples, c(t) cannot be interpolated anywhere.
FADED = 1e-40  # A state this small is taken as zero, before its square underflows.

STAGES = 8  # This is also the order. A higher one gains little where the steps are limited by stability.
GROWTH = 1.3  # Steps may grow only this slowly, because c(t) is interpolated between them.
SAFETY = 0.9  # Steps are this much shorter than allowed, since a rejected one costs more than one that is too short.
MOST_SHRINKING = 0.1  # A rejected step shrinks by no more than this, since a large error says little about the next.
MOST_REJECTIONS = 50  # After so many, a step is too short to be added to the time.
# Interpolation through six samples misses by 0.005 (Ωh)⁶. These errors do not add up, so they may be 10 times larger.
INTERPOLATION = 0.005 / 10
HIGHEST_POWER = 6  # Higher derivatives of c(t) cannot be had from its samples.
TRIAL_STEP = 0.5  # In this step and in half of it, a method's leading error rules and is still above the rounding.
PETSC_DEFAULTS = {"ts_type": "rk", "ts_rk_type": "5dp", "ts_adapt_clip": f"{MOST_SHRINKING},{GROWTH}"}
EXPLICIT = ("rk", "euler", "ssp")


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


def stepping_defaults(options: SolverOptions) -> dict[str, object]:
    """Any option that steers TS, rather than watches it, selects PETSc's own methods."""
    steering = any(name.startswith("ts_") and not name.startswith(("ts_monitor", "ts_view")) for name in options.given)
    return dict(PETSC_DEFAULTS) if steering else {}


@dataclass(frozen=True)
class Scheme:
    """One step h of the method misses the factor exp(λh) of a mode by `constant` |λh|^`power`."""

    power: int
    constant: float


class LinearRungeKutta:
    """The adaptive explicit Runge-Kutta pair of orders 8 and 7, as a method of TS.

    For a linear equation every such method is the Taylor polynomial of exp(−iAh), so a stage is one product and one
    axpy. A general tableau spends more time on combining its stages than on the products. `accuracy` is the error
    allowed in a step, relative to the state's present `size` in this `norm`.
    """

    def __init__(self, mat: PETSc.Mat, norm: Callable[[PETSc.Vec], float]) -> None:
        self.mat = mat
        self.norm = norm
        self.accuracy = math.inf
        self.size = 1.0
        self.products = 0
        self.vectors = [mat.createVecRight() for _ in range(3)]

    def step(self, ts: PETSc.TS) -> None:
        state, total, step = ts.getSolution(), self.vectors[2], ts.getTimeStep()
        for _ in range(MOST_REJECTIONS):
            state.copy(total)
            # `power` is A^stage ψ, and `factor` is its coefficient in the Taylor polynomial.
            power, factor = state, 1.0 + 0j
            for stage in range(1, STAGES + 1):
                self.mat.mult(power, self.vectors[stage % 2])
                power = self.vectors[stage % 2]
                factor = factor * -1j * step / stage
                total.axpy(factor, power)
                if stage == 3:
                    third = step**3 * self.norm(power) / self.size
            self.products += STAGES
            # The step is limited by the last term, and by the interpolation of c(t), for which |c⁽⁶⁾| ≤ ‖A³ψ‖².
            excess = max(
                (abs(factor) * self.norm(power) / self.size / self.accuracy) ** (1 / STAGES),
                (INTERPOLATION * third**2 / self.accuracy) ** (1 / 6),
            )
            if excess <= 1:
                total.copy(state)
                ts.setTime(ts.getTime() + step)
                ts.setTimeStep(step / max(excess / SAFETY, 1 / GROWTH))
                return
            step *= max(MOST_SHRINKING, SAFETY / excess)
        ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED)


class Integrator:
    """A TS for i ∂t ψ = A ψ that works on `state`.

    It must be made and used while the solver's options are applied. Errors are measured after dividing each local row
    by its `scale`, if there is one.
    """

    def __init__(self, mat: PETSc.Mat, step: float, scale: Complexes | None = None) -> None:
        self.state = mat.createVecRight()
        self.ts = PETSc.TS().create(mat.getComm())
        self._mat = mat
        self._scale = scale
        self._products = 0
        self._scratch = PETSc.Vec() if scale is None else mat.createVecRight()
        self._jacobian = PETSc.Mat()
        self._taylor = None if PETSc.Options(PREFIX).hasName("ts_type") else LinearRungeKutta(mat, self._norm)
        try:
            self._configure(step)
        except PETSc.Error:
            self.destroy()
            raise

    @property
    def products(self) -> int:
        return self._taylor.products if self._taylor else self._products

    def set_accuracy(self, accuracy: float, norm: float) -> None:
        """Set the error allowed in one step, relative to the present `norm` of the state."""
        # PETSc's methods take the root mean square over the rows.
        tolerance = accuracy * norm / math.sqrt(self.state.getSize())
        if self._taylor:
            self._taylor.accuracy = accuracy
            self._taylor.size = norm
        elif self._scale is None:
            self.ts.setTolerances(rtol=0.0, atol=tolerance)
        else:
            self._scratch.array[:] = tolerance * np.abs(self._scale)
            self.ts.setTolerances(rtol=0.0, atol=self._scratch)

    def destroy(self) -> None:
        work_vectors = self._taylor.vectors if self._taylor else []
        for thing in (self.ts, self.state, self._jacobian, self._scratch, *work_vectors):
            thing.destroy()
        self._taylor = None

    def _configure(self, step: float) -> None:
        ts = self.ts
        ts.setOptionsPrefix(PREFIX)
        ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
        ts.setRHSFunction(self._derivative)
        if self._taylor:
            ts.setType(PETSc.TS.Type.PYTHON)
            ts.setPythonContext(self._taylor)
        elif PETSc.Options(PREFIX).getString("ts_type") not in EXPLICIT:
            self._jacobian = self._mat.copy()
            ts.setRHSJacobian(self._fill_jacobian, self._jacobian)
        ts.setTimeStep(step)
        ts.setMaxTime(1e300)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        ts.setMaxStepRejections(MOST_REJECTIONS)
        ts.setSolution(self.state)
        ts.setFromOptions()

    def _norm(self, vector: PETSc.Vec) -> float:
        if self._scale is not None:
            np.divide(vector.array_r, self._scale, out=self._scratch.array)
            vector = self._scratch
        return math.sqrt(vector.dot(vector).real)

    def _derivative(self, ts: PETSc.TS, time: float, state: PETSc.Vec, derivative: PETSc.Vec) -> None:
        self._mat.mult(state, derivative)
        derivative.scale(-1j)
        self._products += 1

    def _fill_jacobian(self, ts: PETSc.TS, time: float, state: PETSc.Vec, jacobian: PETSc.Mat, _: PETSc.Mat) -> None:
        self._mat.copy(jacobian, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        jacobian.scale(-1j)


def measure_scheme() -> Scheme:
    """The leading error of whatever method the options select, from single steps on the equation i ∂t ψ = ψ."""
    errors, steps = [], []
    with destroying(PETSc.Mat().createAIJ((1, 1), csr=([0, 1], [0], [1.0]), comm=MPI.COMM_SELF)) as mat:
        for step in (TRIAL_STEP, TRIAL_STEP / 2):
            with destroying(Integrator(mat, step)) as integrator:
                integrator.state.set(1)
                integrator.ts.setTimeStep(step)
                integrator.set_accuracy(1.0, 1.0)
                integrator.ts.step()
                steps.append(integrator.ts.getTime() or step)
                errors.append(max(abs(integrator.state.array_r[0] - np.exp(-1j * steps[-1])), 1e-16))
    power = min(max(round(math.log2(errors[0] / errors[1])), 2), HIGHEST_POWER)
    return Scheme(power, errors[0] / steps[0] ** power)
