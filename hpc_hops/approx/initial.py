"""The state from which an optical transition starts, as far as an approximate theory needs to know it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import SMALL, Complexes, Reals

DEGENERATE = 1e-9  # Levels that are closer than this share of the band's width differ only by rounding.


class InitialState:
    """The electronic ground state with the bath in equilibrium, from which absorption starts.

    An observable that starts elsewhere overrides these methods.
    """

    def lineshape(self, shape: Complexes, reorganization: Reals | float, times: Reals) -> Complexes:
        """Return the line-shape function of the transition, given the g(t) and λ of the bath."""
        return shape

    def stokes_shift(self, reorganization: float) -> float:
        """Return how far the centre of a band lies below its vertical energy."""
        return 0.0

    def weights(self, energies: Reals) -> Reals:
        """Return the weight of each exciton's line, given their relaxed energies along the last axis."""
        return np.ones(energies.shape)

    def log_weight_changes(self, weights: Reals, energy_changes: Reals) -> Reals | float:
        """Return the first-order change of ln(weights) for these changes of the relaxed energies."""
        return 0.0

    def largest_shift(self, gaps: Reals, reorganization: float) -> Reals | float:
        """Return the largest shift by an exciton at each of these `gaps` that the `weights` can bear."""
        return math.inf

    def equilibrium(self, strengths: Reals, states: Reals, weights: Reals) -> Reals:
        """Return a row of numbers about the state of each sample. The ground state has none.

        `strengths` and `weights` are those of the lines (samples × excitons); `states` is samples × sites × excitons.
        """
        return np.zeros((len(strengths), 0))


GROUND_STATE = InitialState()


@dataclass(frozen=True)
class ThermalState(InitialState):
    """The relaxed excited state, from which emission starts. Its levels are populated at this `temperature`."""

    temperature: float

    def lineshape(self, shape: Complexes, reorganization: Reals | float, times: Reals) -> Complexes:
        """Emission mirrors absorption about ε − λ, since g(t − iβ) − g(−iβ) = conj g(t) − 2iλt."""
        return np.asarray(shape.conj() - 2j * np.multiply.outer(reorganization, times))

    def stokes_shift(self, reorganization: float) -> float:
        return 2 * reorganization

    def weights(self, energies: Reals) -> Reals:
        return boltzmann(energies, self.temperature)

    def log_weight_changes(self, weights: Reals, energy_changes: Reals) -> Reals | float:
        if not self.temperature:
            return 0.0
        return np.asarray(np.sum(energy_changes * weights, axis=-1, keepdims=True) - energy_changes) / self.temperature

    def largest_shift(self, gaps: Reals, reorganization: float) -> Reals | float:
        """A larger one, as from a sharp mode in resonance with the gap, could make an upper exciton the lowest."""
        return np.asarray(np.abs(gaps) / 2 + 2 * abs(reorganization))

    def equilibrium(self, strengths: Reals, states: Reals, weights: Reals) -> Reals:
        """The row holds the emitting dipole strength, and then the population of each site."""
        return np.column_stack([strengths.sum(axis=1), np.einsum("bnk,bk->bn", states**2, weights)])


def boltzmann(energies: Reals, temperature: float) -> Reals:
    """Return Boltzmann's weights along the last axis. At T = 0, degenerate lowest levels share equally."""
    above = energies - energies.min(axis=-1, keepdims=True)
    weights = np.exp(-above / np.maximum(temperature, DEGENERATE * above.max(axis=-1, keepdims=True) + SMALL))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
