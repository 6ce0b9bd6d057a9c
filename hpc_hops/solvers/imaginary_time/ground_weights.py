"""The weights of the rows at T = 0: how much the light depends on each, by first-order perturbation theory.

A row counts with its amplitude in the state times its amplitude in the adjoint solution. In a bright state the two are
alike. They are not where the light is borrowed from a level nearby, or where a weak row emits beside a strong one.
"""

from __future__ import annotations

import itertools

import numpy as np

from hpc_hops.arrays import SMALL, TINY, Complexes, Reals
from hpc_hops.hierarchy.rows import total_rates
from hpc_hops.hierarchy.thermal import ThermalModel
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.solvers.batch import BATCH_SIZE
from hpc_hops.solvers.imaginary_time.state import RowWeights, ThermalProblem
from hpc_hops.solvers.imaginary_time.stepper import Stepper
from hpc_hops.solvers.imaginary_time.trace import ORDER_ERROR

JACOBI_STEPS = 5  # The adjoint solution takes so many steps, each of which reaches rows with one quantum more.
FAINTEST = 1e-8  # A range of frequencies is taken to hold at least this share of the light.
EMPTIEST = 1e-11  # A smaller population is rounding.


def occupations(energies: Reals, temperature: float) -> Reals:
    """Return Boltzmann's weights. At T = 0, only levels of the very same energy share."""
    weights = np.exp(-(energies - energies.min()) / temperature) if temperature else 1.0 * (energies == energies.min())
    return np.asarray(weights / weights.sum())


def weigh_rows(
    problem: ThermalProblem,
    stepper: Stepper,
    shifts: Reals,
    vectors: Complexes,
    levels: Reals,
    expectations: Reals,
    quantum: float,
) -> RowWeights:
    """Weigh them for these `levels` and their local `vectors`. `quantum` is the least energy of a mode. Collective."""
    thermal, members, comm = problem.thermal, problem.operator.members, problem.operator.comm
    weights, squares = occupations(levels, thermal.level_temperature), np.abs(vectors) ** 2
    gains = _gains(thermal, problem.readout.starts, shifts, expectations, quantum)
    dipoles, strength = problem.readout.starts[:, members.sites], abs(expectations[0]) + TINY
    # `moments` are each level's transition dipoles to each vibrational state, and `fields` what each row meets of them.
    moments = members.summed_by_state(dipoles * vectors[:, None])
    fields = np.sum(members.for_each_row(moments) * dipoles, axis=1)
    light = np.maximum(weights @ squares, 2 * weights @ np.abs(vectors * fields) / (gains[members.sites] + TINY))

    # `slopes` is the relative change by each row's energy. One part comes from the mixing of the known levels.
    relative = comm.allreduce(np.einsum("lxk,mxk->lm", moments, moments)) / strength - np.eye(len(levels))
    differences = _divided_differences(levels, weights, thermal.level_temperature)
    slopes = np.abs(np.sum(vectors * (relative * differences @ vectors), axis=0))
    if not thermal.sampled:  # In an average, the populations of the few complexes with close levels count for little.
        moving = np.abs(differences) * _moved_populations(problem, vectors, expectations[1:])
        slopes = np.maximum(slopes, np.sum(np.abs(vectors) * (moving @ np.abs(vectors)), axis=0))

    # The other part comes from all higher levels, through the adjoint solution.
    of_states = np.einsum("l,lxk->k", weights, np.abs(moments) ** 2)
    fields *= members.for_each_row(prominence(problem, levels.min(), of_states))
    along = comm.allreduce(np.sum(vectors * fields, axis=1))
    adjoints = _adjoints(thermal, stepper, shifts, levels, fields - along[:, None] * vectors)
    slopes += 2 * weights @ np.abs(vectors * adjoints) / strength

    # A level just above the lowest may yet turn out to be the lowest, so its rows count too.
    possible = occupations(levels, ORDER_ERROR * np.abs(thermal.reorganizations).max() + 1 / thermal.duration)
    return RowWeights(np.maximum(thermal.memory * (weights + possible) / 2 @ squares, slopes), light, gains)


def _moved_populations(problem: ThermalProblem, vectors: Complexes, populations: Reals) -> Reals:
    """Return Σ_n |δP_n| for a unit change of each entry of the density matrix between the levels."""
    moved = np.zeros((len(vectors), len(vectors)))
    for first, second in itertools.combinations_with_replacement(range(len(vectors)), 2):
        change = problem.summed_by_site(vectors[first] * vectors[second]) - (populations if first == second else 0)
        moved[first, second] = moved[second, first] = np.abs(change).sum()
    return moved


def prominence(problem: ThermalProblem, level: float, strengths: Reals) -> Reals:
    """Return how many times more the line of each local state counts in the job's range than in the whole band."""
    model, spectrum = problem.thermal.model, problem.spectrum
    rates = total_rates(problem.operator.members.keys, model.rates)
    places, frequencies = problem.operator.origin + level - rates.imag, spectrum.frequencies
    distances = places - places.clip(frequencies.min(), frequencies.max())
    damping, deviation = spectrum.lorentzian_fwhm / 2 + np.abs(rates.real), spectrum.gaussian_fwhm / FWHM_PER_SIGMA
    lorentzian = ((damping + SMALL) / np.hypot(damping + SMALL, distances)) ** 2
    shown = np.maximum(lorentzian, np.exp(-((distances / (deviation + SMALL)) ** 2) / 2))
    whole, in_range = problem.operator.comm.allreduce(np.array([strengths.sum(), strengths @ shown]))
    return np.asarray(np.maximum(shown * whole / (in_range + FAINTEST * whole + TINY), 1.0))


def _adjoints(thermal: ThermalModel, stepper: Stepper, shifts: Reals, levels: Reals, sources: Complexes) -> Complexes:
    """Apply (A − E)⁻¹ to each level's source by a few Jacobi steps, which leave out the levels nearby."""
    batch = np.arange(BATCH_SIZE) % len(levels)
    stepper.shift_sites(shifts, levels[batch])
    solved, sources = np.zeros((sources.shape[1], BATCH_SIZE), complex), sources[batch].T
    for _ in range(JACOBI_STEPS):
        solved += (sources - stepper.times(solved)) * stepper.preconditioner[:, None] / thermal.exciton_range
    return solved.T[: len(levels)]


def _divided_differences(levels: Reals, weights: Reals, temperature: float) -> Reals:
    """Return (P_a − P_b)/(E_a − E_b). A small δH changes the density matrix by these times δH, entry by entry."""
    gaps, limits = np.subtract.outer(levels, levels), -weights / temperature if temperature else 0.0
    return np.asarray(np.where(gaps == 0, limits, np.subtract.outer(weights, weights) / np.where(gaps == 0, 1, gaps)))


def _gains(thermal: ThermalModel, starts: Reals, shifts: Reals, expectations: Reals, quantum: float) -> Reals:
    """Return each site's own μ², with what it borrows from other sites while it carries a quantum.

    Where the light is mostly that of another site, the two amplitudes interfere, and the gain is their geometric mean.
    """
    levels, states = thermal.excitons(shifts)
    green = states / (levels - levels[0] + quantum) @ states.T
    own = (green / np.diag(green)[:, None]) ** 2 @ np.sum(starts**2, axis=0)
    strength, populations = abs(expectations[0]), np.abs(expectations[1:]) + EMPTIEST
    return np.asarray(np.maximum(own, np.sqrt(own * strength * populations.max() / populations)))
