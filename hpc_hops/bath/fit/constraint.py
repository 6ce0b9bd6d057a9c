"""The constraint that a fit of exponents can be given. This base class imposes only that no exponent grows."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.fit.misfit import Misfit, misfit_of
from hpc_hops.bath.surrogate.spectra import Surrogate
from hpc_hops.model.exponents import Exponents

FASTEST = 10.0  # A rate beyond so many times the reach acts as a constant, and only makes the hierarchy stiff.
FINER_DECAY = 0.3  # A small Re w moves in steps of this share of the resolution, since widths need finer ones.


class Constraint:
    """Says which terms of α(t) the search may vary, within which bounds, and which other terms follow from them.

    The load of a fit starts from `base_load`, and counts the growth that a truncated hierarchy may show with
    `growth_weight`. bath/fit/search.py explains both.
    """

    base_load: ClassVar[float] = 0.0
    growth_weight: ClassVar[float] = 1.0
    allows_pade: ClassVar[bool] = True  # Whether the exponents of Padé's expansion obey it.

    def misfit(self, surrogate: Surrogate, index: int, share: float) -> Misfit:
        """Build the least-squares model of a family, whose columns include the terms that follow."""
        return misfit_of(surrogate, index, share)

    def independent(self, exponents: Exponents) -> Exponents:
        """Return the terms from which all these exponents follow."""
        return exponents

    def completed(self, terms: Exponents) -> Exponents:
        """Return the independent `terms` together with those that follow from them."""
        return terms

    def completed_like(self, terms: Exponents, before: Exponents, temperature: float) -> Exponents:
        """Complete `terms`, which have moved from `independent(before)`, to as many exponents in the same order."""
        return terms

    def multiplicities(self, rates: Complexes) -> Reals:
        """Return the number of exponents that an independent term with each of these rates stands for."""
        return np.ones(len(rates))

    def seeds(self, rates: Complexes, misfit: Misfit) -> Complexes:
        """Return the rates from which a new term may start, given some that cover the whole half plane."""
        return rates

    def directions(self, rates: Complexes, resolution: float) -> Complexes:
        """Return two large steps for each rate, along the edges of the allowed region: a faster decay, and a shift."""
        return np.array([rates.real + FINER_DECAY * resolution, 1j * (rates.real + resolution)])

    def clipped(self, rates: Complexes, before: Complexes, misfit: Misfit) -> Complexes:
        """Return the nearest allowed rates to these, which have moved from `before`."""
        fastest = FASTEST * misfit.reach
        # On so few numbers, `clip` takes several times as long.
        decay = np.minimum(np.maximum(rates.real, 0), fastest)
        return decay + 1j * np.minimum(np.maximum(rates.imag, -fastest), fastest)


UNCONSTRAINED = Constraint()
