"""What the cooling needs to know beside the matrix, from the excitons of the bare H. Needs no MPI.

In equilibrium, an excitation on site n is there again after the imaginary time u with the chance
K_n(u) = g_n(u) g_n(β − u) / g_n(β), where g_n(u) = ⟨n|exp(−uH)|n⟩. To second order, a quantum of the exponent (p, w)
then lowers the energy by p ∫₀^β (1 − u/β) exp(iwu) K_n(u) du. That is the *closure* of a cut link in the cooling.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.bath.balance import faintness, inverse_of, mean_decay
from hpc_hops.hierarchy.model import Model
from hpc_hops.model.couplings import with_shifts

PANEL_RATIO, FIRST_PANEL = 1.3, 0.03  # Of the quadrature. The first ends at this share of the fastest time.
MOST_DRESSING = 2.0  # Of a pair of sites. Second order says nothing beyond it.
ROUNDING = 1e-12  # Of the scale of A. Two Hamiltonians that differ by less are the same.
DEGENERATE = 1e-10  # Of the same. Excitons that lie closer together differ only by rounding.
LONGEST_MEMORY = 30.0  # Times the length. Closer excitons lie in a band, whose rows all have much the same error.
ENDLESS = 1e3  # Times the length: the β that stands for T = 0 in these integrals.


@dataclass(frozen=True, eq=False)
class Thermal:
    """`guide` is H − origin − λ as the `model` was made for it, and `bare` the same as it is now. Their couplings are
    narrowed as the baths narrow them in equilibrium.

    `length` is β, or at T = 0 the time that the spectrum resolves. `closures` has one for each rung; they are zero
    in a truncation that is not closed. `escapes` is 1/∫K_n du over half the length. A `sampled` state is one of many.
    Where the baths are taken at T = 0, the lowest levels are populated at the `level_temperature`.
    """

    temperature: float
    model: Model
    guide: Reals
    bare: Reals
    reorganizations: Reals
    length: float
    closures: Complexes
    escapes: Reals
    sampled: bool
    level_temperature: float = 0.0

    def excitons(self, shifts: Reals, now: bool = False) -> tuple[Reals, Reals]:
        """The levels and states of `guide`, or of `bare` as it is `now`, with these shifts."""
        hamiltonian = self.bare if now else self.guide
        if shifts.any() or not np.allclose(hamiltonian, self.guide, rtol=0, atol=ROUNDING * self.model.scale):
            return _diagonalised(with_shifts(hamiltonian, shifts, self.model.pairs))
        return self._unshifted

    @cached_property
    def _unshifted(self) -> tuple[Reals, Reals]:
        return _diagonalised(self.guide)

    @cached_property
    def memory(self) -> float:
        """The time for which an error in a row's energy acts. At T = 0 it also mixes the lowest two excitons, by its
        ratio to their gap."""
        if self.temperature or self.sampled:
            return self.length
        gaps = self._unshifted[0] - self._unshifted[0][0]
        gap = gaps[gaps > DEGENERATE * self.model.scale].min(initial=math.inf) + self.level_temperature
        return float(np.clip(1 / gap, self.length, LONGEST_MEMORY * self.length))

    @property
    def strengths(self) -> Reals:
        """|p| of each mode, with a partner's as large as the cooling makes it."""
        return np.asarray(np.abs(self.model.prefactors) * np.exp(faintness(-self.model.rates.imag, self.temperature)))


def _diagonalised(hamiltonian: Reals) -> tuple[Reals, Reals]:
    levels, states = np.linalg.eigh(hamiltonian)
    return levels, states


def make_thermal(
    model: Model,
    hamiltonian: Reals,
    reorganizations: Reals,
    temperature: float,
    width: float,
    pilots: Reals,
    closed: bool,
) -> Thermal:
    """`width` is that of the broadenings and the disorder. K is averaged over the lines of shifts in `pilots`."""
    guide = model.couplings + np.diag(model.energies - reorganizations)
    bare = hamiltonian - np.diag(model.origin + reorganizations)
    slowest = np.abs(model.rates).min(initial=model.scale)
    length = 1 / (temperature or width + slowest)
    beta = min(inverse_of(temperature), ENDLESS * length)
    first = min(FIRST_PANEL / max(np.abs(model.rates).max(initial=0), model.scale), beta / 8)
    half = np.append(0.0, np.geomspace(first, beta / 2, math.ceil(math.log(beta / first, PANEL_RATIO))))
    middles, widths = (half[1:] + half[:-1]) / 2, np.diff(half)
    returns = _returns((with_shifts(guide, shifts, model.pairs) for shifts in pilots), middles, beta)
    escapes = 1 / np.maximum(returns @ np.diff(np.minimum(half, length / 2)), first)
    # A partner is largest at u = β, so its integral is taken from that end.
    w, partners = model.rates, model.rates.imag < 0
    turns = np.where(partners, -1j * w, 1j * w)
    ends = np.where(partners, np.exp(1j * w.real * beta + faintness(-w.imag, temperature)), 1) * model.prefactors
    panels = widths * mean_decay(-np.outer(turns, widths))
    near, far = np.exp(np.outer(turns, half[:-1])) * panels, np.exp(np.outer(turns, beta - half[1:])) * panels
    shares = np.where(partners[:, None], middles / beta, 1 - middles / beta)
    integrals = ends[:, None] * (near * shares + far * (1 - shares))
    rungs = model.rungs
    closures = -(rungs.weights**2) * np.einsum("ru,ru->r", integrals[rungs.modes], returns[rungs.partners])
    moments = ends[:, None] * (near + far) * middles * (1 - middles / beta)
    each = np.einsum("ru,ru->r", moments[rungs.modes], returns[rungs.sites]).real
    narrowing = np.exp(-_dressing(model, each).clip(0, MOST_DRESSING) / 2 * (1 - np.eye(model.sites)))
    guide, bare = guide * narrowing, bare * narrowing
    return Thermal(
        temperature, model, guide, bare, reorganizations, length, closures * closed, escapes, bool(pilots.any())
    )


def _dressing(model: Model, each: Reals) -> Reals:
    """For each two sites, Σ_j (L_nn − L_mm)² times what `each` rung of mode j would give with a weight of 1."""
    rungs = model.rungs
    diagonal = rungs.sites == rungs.partners
    own = np.bincount(rungs.sites, each * rungs.weights**2 * diagonal, model.sites)
    dressing = np.add.outer(own, own)
    several = diagonal & (np.bincount(rungs.modes, diagonal, len(model.rates))[rungs.modes] > 1)
    if several.any():
        modes, columns = np.unique(rungs.modes[several], return_inverse=True)
        roots = np.zeros((model.sites, len(modes)), complex)
        roots[rungs.sites[several], columns] = (rungs.weights * np.sqrt(each + 0j))[several]
        dressing -= 2 * (roots @ roots.T).real
    return np.asarray(dressing, float)


def _returns(hamiltonians: Iterable[Reals], times: Reals, beta: float) -> Reals:
    """K_n(u) over these samples, as sites × times."""
    both: Reals = np.zeros(())
    there: Reals = np.zeros(())
    for hamiltonian in hamiltonians:
        levels, states = np.linalg.eigh(hamiltonian)
        early, late, whole = (
            states**2 @ np.exp(-np.outer(levels - levels[0], u)) for u in (times, beta - times, [beta])
        )
        both, there = both + early * late / whole.sum(), there + whole / whole.sum()
    return np.minimum((both + TINY) / (there + TINY), 1.0)
