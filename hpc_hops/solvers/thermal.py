"""The solvers of a response that starts from the excited state in thermal equilibrium.

The package imaginary_time says how that state is found.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Complexes
from hpc_hops.bath.balance import partner_suppression
from hpc_hops.hierarchy.outer_rows import SolutionWeights
from hpc_hops.hierarchy.thermal import ThermalModel
from hpc_hops.kernels.library import native
from hpc_hops.model.budget import PARTITION
from hpc_hops.model.forms import Forms
from hpc_hops.model.job import Spectrum
from hpc_hops.model.readout import Readout, share_in_range
from hpc_hops.solvers.adjoint import Adjoint
from hpc_hops.solvers.broadening import Sampling
from hpc_hops.solvers.imaginary_time.solver import MOST_GAIN, EmissionSolver, ThermalBatch, ThermalSolveAndWeigh
from hpc_hops.solvers.imaginary_time.state import ThermalProblem
from hpc_hops.solvers.interface import Problem, Response, Solver
from hpc_hops.solvers.lanczos.task import Guide, Shortcut
from hpc_hops.solvers.methods import BatchSolver, Solvers, WeighingTask
from hpc_hops.solvers.thermal_adjoint import thermal_adjoint

CLOSURE_ERROR = 0.3  # The closure of a cut link may miss this share of its energy in the thermal state.


class ThermalSolvers(Solvers):
    """Each finds the thermal state in imaginary time, and goes on from there as for absorption."""

    def __init__(self, thermal: ThermalModel, readout: Readout, spectrum: Spectrum) -> None:
        super().__init__(thermal.model.scale)
        self._thermal, self._readout, self._spectrum = thermal, readout, spectrum

    def spectrum(self, problem: Problem) -> Solver:
        return EmissionSolver(self._in_equilibrium(problem), super().spectrum)

    def weighing(
        self, problem: Problem, guide: Guide | None, expected: Complexes | None, shortcut: Shortcut | None
    ) -> WeighingTask:
        """The shortcut is of no use, since the thermal state needs the weights of all rows."""
        return ThermalSolveAndWeigh(self._in_equilibrium(problem), guide, expected)

    def relative_weights(self, weights: SolutionWeights, response: Response) -> SolutionWeights:
        """A row's part in the light becomes a share of the weakest signal, at the job's frequencies."""
        thermal, readout, frequencies = self._thermal, self._readout, self._spectrum.frequencies
        model, sizes = thermal.model, readout.sizes(response.values)
        strength = max(float(response.expectations[0]), np.sum(readout.starts**2) / MOST_GAIN)
        # The terms of a weak CPL cancel, and those that are left out need not.
        terms = np.linalg.norm(readout.probes, axis=(1, 2)) * sizes[0] / sizes
        gains = np.minimum(weights.site_gains * terms.max() / terms[0] / strength, MOST_GAIN)
        # Sidebands lie to the red of the lowest level, so they add nothing to a range that is all to its blue.
        lowest = model.origin + thermal.excitons(np.zeros(model.sites))[0][0]
        share = share_in_range(self._spectrum, sizes[0], strength) if frequencies.min() < lowest else 1.0
        # A partner's |p| is taken as large as it becomes in imaginary time.
        strengths = np.abs(model.prefactors) * np.exp(partner_suppression(-model.rates.imag, thermal.temperature))
        start = native.ThermalStart(
            strengths=strengths / model.scale**2,
            escapes=thermal.escapes / model.scale,
            gains=gains,
            closure_error=CLOSURE_ERROR if thermal.closures.any() else 1.0,
            memory_rate=2 / thermal.memory / model.scale,
            # If the range holds only a red tail, a row gains as its red shift nears the distance to that range.
            log_tail_gain=-math.log(max(share, 1 / MOST_GAIN)),
            tail_distance=max(lowest - frequencies.max(), 1 / thermal.duration) / model.scale,
            is_ground_state=not thermal.temperature,
        )
        return replace(weights, start=start)

    def batch(self, problem: Problem, rule: Sampling) -> BatchSolver:
        return ThermalBatch(self._in_equilibrium(problem), rule)

    def adjoint(self, problem: Problem, forms: Forms, wanted: Collection[str], memory: float) -> Adjoint:
        return thermal_adjoint(self._in_equilibrium(problem), forms, wanted, memory)

    def _in_equilibrium(self, problem: Problem) -> ThermalProblem:
        trace_error = max(PARTITION.share * problem.spectrum.tolerance, problem.harmless_error)
        return ThermalProblem(**vars(problem), thermal=self._thermal, trace_error=trace_error)
