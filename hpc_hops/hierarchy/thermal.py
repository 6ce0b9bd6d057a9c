"""What the propagation in imaginary time needs beside the matrix, from the excitons of the bare H. It needs no MPI.

In equilibrium, an excitation on site n is there again after the imaginary time u with the *return probability*
K_n(u) = g_n(u) g_n(β − u) / g_n(β), where g_n(u) = ⟨n|exp(−uH)|n⟩. To second order, a quantum of the exponent (p, w)
then lowers the energy by p ∫₀^β (1 − u/β) exp(iwu) K_n(u) du. That is the closure of a cut link in imaginary time.

By detailed balance, each exponent with Im w > 0 has a *partner* with the rate conj(w), as bath/balance.py explains.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.bath.balance import inverse_of, mean_decay, partner_suppression
from hpc_hops.hierarchy.model import HierarchyModel
from hpc_hops.model.couplings import with_shifts

PANEL_RATIO = 1.3  # Each panel of the quadrature in u is so many times as long as the one before.
FIRST_PANEL = 0.03  # The first panel ends at this share of the fastest time of the model.
MOST_DRESSING = 2.0  # Second order says nothing about a stronger dressing of two sites by their baths.
DEGENERATE = 1e-10  # Energies that differ by less than this share of the model's scale differ only by rounding.
LONGEST_MEMORY = 30.0  # Excitons closer than 1/duration over this form a band, whose rows have much the same error.
ENDLESS = 1e3  # In the integrals, a β of so many times the duration stands for T = 0.


@dataclass(frozen=True, eq=False)
class ThermalModel:
    """The thermal state of a model as far as second order knows it.

    Attributes:
        dressed: H − origin − λ as the model was made, with its couplings narrowed by the baths in equilibrium.
        current: The same for the present H, which differs in a prepared model whose parameters have been changed.
        duration: β, or at T = 0 the time that the spectrum resolves.
        closures: The closure for each ladder term. They are zero in a truncation that is not closed.
        escapes: The rate at which the excitation leaves each site, 1/∫K_n du over half the duration.
        sampled: Whether the state is one of many in an average over disorder.
        level_temperature: If the baths are taken at T = 0, the temperature at which the lowest levels are populated.
    """

    temperature: float
    model: HierarchyModel
    dressed: Reals
    current: Reals
    reorganizations: Reals
    duration: float
    closures: Complexes
    escapes: Reals
    sampled: bool
    level_temperature: float = 0.0

    def excitons(self, shifts: Reals, current: bool = False) -> tuple[Reals, Reals]:
        """Return the levels and states of the `dressed` H, or the `current` one, in a sample with these shifts."""
        hamiltonian = self.current if current else self.dressed
        if shifts.any() or not np.allclose(hamiltonian, self.dressed, rtol=0, atol=DEGENERATE * self.model.scale):
            return np.linalg.eigh(with_shifts(hamiltonian, shifts, self.model.pairs))
        return self._unshifted

    @cached_property
    def _unshifted(self) -> tuple[Reals, Reals]:
        return np.linalg.eigh(self.dressed)

    @cached_property
    def memory(self) -> float:
        """The time for which an error in a row's energy acts. At T = 0 it mixes the lowest excitons, over their gap."""
        if self.temperature or self.sampled:
            return self.duration
        gaps = self._unshifted[0] - self._unshifted[0][0]
        gap = gaps[gaps > DEGENERATE * self.model.scale].min(initial=math.inf) + self.level_temperature
        return float(np.clip(1 / gap, self.duration, LONGEST_MEMORY * self.duration))

    @cached_property
    def exciton_range(self) -> float:
        """About the highest energy that the excitation can have without any quanta."""
        above_lowest = self.dressed - np.diag(self.dressed).min() * np.eye(len(self.dressed))
        return float(np.abs(above_lowest).sum(axis=1).max() + np.abs(self.reorganizations).max() + 1 / self.duration)


def make_thermal_model(
    model: HierarchyModel,
    hamiltonian: Reals,
    reorganizations: Reals,
    temperature: float,
    width: float,
    typical_shifts: Reals,
    closed: bool,
) -> ThermalModel:
    """`width` is that of the broadenings and the disorder. K is averaged over the samples in `typical_shifts`."""
    relaxed = model.couplings + np.diag(model.energies - reorganizations)
    current = hamiltonian - np.diag(model.origin + reorganizations)
    slowest = np.abs(model.rates).min(initial=model.scale)
    duration = 1 / (temperature or width + slowest)
    beta = min(inverse_of(temperature), ENDLESS * duration)

    # The panels cover u up to β/2. K is symmetric about β/2, so they serve the far half as well.
    first = min(FIRST_PANEL / max(np.abs(model.rates).max(initial=0), model.scale), beta / 8)
    half = np.append(0.0, np.geomspace(first, beta / 2, math.ceil(math.log(beta / first, PANEL_RATIO))))
    middles, widths = (half[1:] + half[:-1]) / 2, np.diff(half)
    samples = (with_shifts(relaxed, shifts, model.pairs) for shifts in typical_shifts)
    returns = _return_probabilities(samples, middles, beta)
    escapes = 1 / np.maximum(returns @ np.diff(np.minimum(half, duration / 2)), first)

    # `near` and `far` are ∫ exp(iwu) du over each panel and its mirror image. A partner is largest at u = β, so its
    # integrals are taken from that end.
    w, is_partner = model.rates, model.rates.imag < 0
    rates = np.where(is_partner, -1j * w, 1j * w)
    at_beta = np.exp(1j * w.real * beta + partner_suppression(-w.imag, temperature))
    peaks = np.where(is_partner, at_beta, 1) * model.prefactors
    panels = widths * mean_decay(-np.outer(rates, widths))
    near, far = np.exp(np.outer(rates, half[:-1])) * panels, np.exp(np.outer(rates, beta - half[1:])) * panels
    shares = np.where(is_partner[:, None], middles / beta, 1 - middles / beta)
    terms, integrals = model.ladder_terms, peaks[:, None] * (near * shares + far * (1 - shares))
    closures = -(terms.weights**2) * np.einsum("ru,ru->r", integrals[terms.modes], returns[terms.ends])

    # The first moments in u give the Franck-Condon factors that narrow the couplings.
    moments = peaks[:, None] * (near + far) * middles * (1 - middles / beta)
    dressing = _dressing(model, np.einsum("ru,ru->r", moments[terms.modes], returns[terms.sites]).real)
    narrowing = np.exp(-dressing.clip(0, MOST_DRESSING) / 2 * (1 - np.eye(model.sites)))
    return ThermalModel(
        temperature=temperature,
        model=model,
        dressed=relaxed * narrowing,
        current=current * narrowing,
        reorganizations=reorganizations,
        duration=duration,
        closures=closures if closed else np.zeros_like(closures),
        escapes=escapes,
        sampled=bool(typical_shifts.any()),
    )


def _dressing(model: HierarchyModel, moments: Reals) -> Reals:
    """Return Σ_j (L_nn − L_mm)² m_j for each two sites, where `moments` has the m_j of each ladder term."""
    terms = model.ladder_terms
    diagonal = terms.sites == terms.ends
    own = np.bincount(terms.sites, moments * terms.weights**2 * diagonal, model.sites)
    dressing = np.add.outer(own, own)
    shared = diagonal & (np.bincount(terms.modes, diagonal, len(model.rates))[terms.modes] > 1)
    if shared.any():
        modes, columns = np.unique(terms.modes[shared], return_inverse=True)
        roots = np.zeros((model.sites, len(modes)), complex)
        roots[terms.sites[shared], columns] = (terms.weights * np.sqrt(moments + 0j))[shared]
        dressing -= 2 * (roots @ roots.T).real
    return np.asarray(dressing, float)


def _return_probabilities(hamiltonians: Iterable[Reals], times: Reals, beta: float) -> Reals:
    """Return K_n(u) averaged over these samples, as sites × times."""
    returned: Reals = np.zeros(())
    populations: Reals = np.zeros(())
    for hamiltonian in hamiltonians:
        levels, states = np.linalg.eigh(hamiltonian)
        gaps = levels - levels[0]
        early, late, whole = (states**2 @ np.exp(-np.outer(gaps, u)) for u in (times, beta - times, [beta]))
        returned = returned + early * late / whole.sum()
        populations = populations + whole / whole.sum()
    return np.minimum((returned + TINY) / (populations + TINY), 1.0)
