"""An emission that is known outright as a sum of damped lines, as it is at T = 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Numbers
from hpc_hops.model.window import CLOSED
from hpc_hops.solvers.broadening import sampling
from hpc_hops.solvers.imaginary_time.state import ThermalProblem
from hpc_hops.solvers.interface import Response

MOST_VALUES = 2**18  # The shapes of lines are formed in blocks of so many values.
STORED_LENGTHS = 12  # The stored e(t) lasts so many times the time that the spectrum resolves.
MOST_STORED = 2**14  # It has at most so many steps.

Shape = Callable[[Complexes, Numbers], Complexes]


def lorentzian(energies: Complexes, points: Numbers) -> Complexes:
    return 1j / (points - energies + TINY * 1j)


def shape_blocks(shape: Shape, energies: Complexes, points: Numbers) -> Iterator[tuple[slice, Complexes]]:
    """Give the shapes of the lines at these energies block by block, each as lines × points."""
    each = MOST_VALUES // len(points) + 1
    for first in range(0, len(energies), each):
        yield slice(first, first + each), shape(energies[first : first + each, None], points)


@dataclass(frozen=True, eq=False)
class Poles:
    """This rank's part of e_s(t) = Σ_k strengths[s, k] exp(−i energies[k] t). The methods are collective.

    k runs over the emitting levels, and for each over the local states. `levels` has the energy of each level, and
    `amplitudes` its local rows, times the root of its population.
    """

    strengths: Complexes
    energies: Complexes
    amplitudes: Complexes
    levels: Complexes

    def resolvent(self, problem: ThermalProblem, points: Complexes) -> Complexes:
        """Return the response at these absolute energies, as S × points."""
        return self._summed(problem, lorentzian, points - problem.operator.origin)

    def response(self, problem: ThermalProblem) -> Response:
        """Return what the job's solver would. For the method "time" that includes e(t)."""
        spectrum, settings = problem.spectrum, problem.settings
        rule = sampling(spectrum, problem.tolerance, problem.window)
        at_points = self.resolvent(problem, rule.points)
        values = rule.apply(at_points)
        transform = rule.error(at_points).sum(axis=1) / problem.readout.sizes(values)
        errors = {"solver": np.zeros_like(transform), "transform": transform}
        edges = rule.edges(at_points) if rule.edge_weights else None
        response = Response(values, errors, counts={"products": 0}, edges=edges)
        if settings.method != "time":
            return response
        width, common = spectrum.lorentzian_fwhm / 2 + spectrum.gaussian_fwhm, spectrum.common
        lasting = CLOSED * problem.window if common else STORED_LENGTHS / width if width else 0.0
        end = settings.t_max or max(STORED_LENGTHS * problem.thermal.duration, lasting)
        step = settings.dt or min(1 / (np.abs(spectrum.frequencies - problem.operator.origin).max() + TINY), end / 32)
        times = step * np.arange(min(math.floor(end / step * (1 + 1e-12)), MOST_STORED) + 1)
        correlation = self._summed(problem, lambda energies, t: np.exp(-1j * energies * t), times)
        if common:
            correlation *= common.factor(step, len(times))
        return replace(response, time=times, correlation=correlation)

    def _summed(self, problem: ThermalProblem, shape: Shape, points: Numbers) -> Complexes:
        """Sites with the same bath repeat each other's poles, so those are added first."""
        energies, numbers = np.unique(self.energies, return_inverse=True)
        strengths = np.zeros((len(energies), len(self.strengths)), complex)
        np.add.at(strengths, numbers, self.strengths.T)
        total = np.zeros((len(self.strengths), len(points)), complex)
        for block, shapes in shape_blocks(shape, energies, points):
            total += strengths[block].T @ shapes
        return np.asarray(problem.operator.comm.allreduce(total))
