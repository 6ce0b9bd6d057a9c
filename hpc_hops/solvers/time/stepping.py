"""PETSc's TS set up for i ∂t ψ = A ψ, and the Runge-Kutta method that it uses by default."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpc_hops.arrays import Complexes
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.options import PREFIX, SolverOptions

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
    """A TS that works on `state`. Must be made and used while the solver's options are applied.

    Errors are measured after dividing each local row by its `scale`, if there is one.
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
