"""How much the light of the lowest levels depends on each row, by first-order perturbation theory.

A row counts with its amplitude in the state times its amplitude in the adjoint solution. In a bright state the two are
alike. They are not where the light is borrowed from a level nearby, or where a weak row emits beside a strong one.
"""

from __future__ import annotations

import itertools

import numpy as np

from hpc_hops.arrays import SMALL, TINY, Complexes, Reals
from hpc_hops.hierarchy.rows import total_rates
from hpc_hops.hierarchy.thermal import Thermal
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.solvers.batch import BATCH_SIZE
from hpc_hops.solvers.imaginary_time.problem import ThermalProblem
from hpc_hops.solvers.imaginary_time.state import RowWeights, populations_from
from hpc_hops.solvers.imaginary_time.stepper import Stepper
from hpc_hops.solvers.imaginary_time.trace import DOUBT

JACOBI_STEPS = 5  # Each reaches rows with one quantum more.
FAINTEST = 1e-8  # Of the light. A range that holds less is taken to hold this much.
EMPTIEST = 1e-11  # A smaller population is rounding.


def occupations(energies: Reals, temperature: float) -> Reals:
    """Boltzmann's weights. At T = 0, only levels of the very same energy share."""
    weights = np.exp(-(energies - energies.min()) / temperature) if temperature else 1.0 * (energies == energies.min())
    return np.asarray(weights / weights.sum())


def weigh_rows(
    problem: ThermalProblem,
    stepper: Stepper,
    shifts: Reals,
    vectors: Complexes,
    levels: Reals,
    equilibrium: Reals,
    quantum: float,
) -> RowWeights:
    """For these `levels`, with their local `vectors`. `quantum` is the energy of the slowest mode. Collective."""
    thermal, members, starts = problem.thermal, problem.operator.members, problem.readout.starts
    weights, squares = occupations(levels, thermal.level_temperature), np.abs(vectors) ** 2
    gains, dipoles = _gains(thermal, starts, shifts, equilibrium, quantum), starts[:, members.sites]
    # Each level's transition dipoles to each vibrational state.
    moments = dipoles * vectors[:, None]
    moments = np.add.reduceat(moments, members.offsets[:-1], axis=-1) if len(members) else moments
    counts = np.diff(members.offsets)
    fields = np.sum(np.repeat(moments, counts, axis=-1) * dipoles, axis=1)
    light = np.maximum(weights @ squares, 2 * weights @ np.abs(vectors * fields) / (gains[members.sites] + TINY))

    strengths = problem.operator.comm.allreduce(np.einsum("lxk,mxk->lm", moments, moments))
    relative = strengths / (abs(equilibrium[0]) + TINY) - np.eye(len(levels))
    differences = _divided_differences(levels, weights, thermal)
    slopes = np.abs(np.sum(vectors * (relative * differences @ vectors), axis=0))
    if not thermal.sampled:  # In an average, the populations of the few complexes with close levels count for little.
        moving = np.abs(differences) * _moved_populations(problem, vectors, equilibrium[1:])
        slopes = np.maximum(slopes, np.sum(np.abs(vectors) * (moving @ np.abs(vectors)), axis=0))
    fields *= np.repeat(prominence(problem, levels.min(), np.einsum("l,lxk->k", weights, np.abs(moments) ** 2)), counts)
    along = problem.operator.comm.allreduce(np.sum(vectors * fields, axis=1))
    adjoints = _adjoints(stepper, shifts, levels, fields - along[:, None] * vectors)
    slopes += 2 * weights @ np.abs(vectors * adjoints) / (abs(equilibrium[0]) + TINY)
    # A level that is still in doubt may turn out to be the lowest.
    residual_floor = occupations(levels, DOUBT * np.abs(thermal.reorganizations).max() + 1 / thermal.length)
    return RowWeights(np.maximum(thermal.memory * (weights + residual_floor) / 2 @ squares, slopes), light, gains)


def _moved_populations(problem: ThermalProblem, vectors: Complexes, populations: Reals) -> Reals:
    """Σ_n |δP_n| for a unit change of each entry of the density matrix between the levels."""
    moved = np.zeros((len(vectors), len(vectors)))
    for first, second in itertools.combinations_with_replacement(range(len(vectors)), 2):
        change = populations_from(vectors[first] * vectors[second], problem) - populations * (first == second)
        moved[first, second] = moved[second, first] = np.abs(change).sum()
    return moved


def prominence(problem: ThermalProblem, level: float, strengths: Reals) -> Reals:
    """By what factor the line of each local state counts more at the job's frequencies than in the whole band."""
    model, spectrum = problem.thermal.model, problem.spectrum
    rates = total_rates(problem.operator.members.keys, model.rates)
    places, frequencies = problem.operator.origin + level - rates.imag, spectrum.frequencies
    distances = places - places.clip(frequencies.min(), frequencies.max())
    damping, deviation = spectrum.lorentzian_fwhm / 2 + np.abs(rates.real), spectrum.gaussian_fwhm / FWHM_PER_SIGMA
    lorentzian = ((damping + SMALL) / np.hypot(damping + SMALL, distances)) ** 2
    shown = np.maximum(lorentzian, np.exp(-((distances / (deviation + SMALL)) ** 2) / 2))
    whole, in_range = problem.operator.comm.allreduce(np.array([strengths.sum(), strengths @ shown]))
    return np.asarray(np.maximum(shown * whole / (in_range + FAINTEST * whole + TINY), 1.0))


def _adjoints(stepper: Stepper, shifts: Reals, levels: Reals, sources: Complexes) -> Complexes:
    """(A − E)⁻¹ times each level's source, by a few of Jacobi's steps. Those reach the rows with quanta, and leave out
    the levels nearby."""
    state, lanes = stepper.state.copy(), np.arange(BATCH_SIZE) % len(levels)
    stepper.shift_sites(np.tile(shifts, (BATCH_SIZE, 1)), levels[lanes])
    solved, sources = np.zeros((sources.shape[1], BATCH_SIZE), complex), sources[lanes].T
    for _ in range(JACOBI_STEPS):
        solved += (sources - stepper.times(solved)) * stepper.paces[:, None] / stepper.pace
    stepper.state[:] = state
    return solved.T[: len(levels)]


def _divided_differences(levels: Reals, weights: Reals, thermal: Thermal) -> Reals:
    """Of the weights by the energies: a small δH changes the density matrix by these times δH, entry by entry."""
    gaps, temperature = np.subtract.outer(levels, levels), thermal.level_temperature
    limits = -weights / temperature if temperature else 0 * weights
    return np.asarray(np.where(gaps == 0, limits, np.subtract.outer(weights, weights) / np.where(gaps == 0, 1, gaps)))


def _gains(thermal: Thermal, starts: Reals, shifts: Reals, equilibrium: Reals, quantum: float) -> Reals:
    """A site's own μ², with what it borrows from other sites while it carries a quantum. Where the light is mostly
    that of another site, the two amplitudes interfere, and the gain is their geometric mean."""
    levels, states = thermal.excitons(shifts)
    green = states / (levels - levels[0] + quantum) @ states.T
    own = (green / np.diag(green)[:, None]) ** 2 @ np.sum(starts**2, axis=0)
    strength, populations = abs(equilibrium[0]), np.abs(equilibrium[1:]) + EMPTIEST
    return np.asarray(np.maximum(own, np.sqrt(own * strength * populations.max() / populations)))
