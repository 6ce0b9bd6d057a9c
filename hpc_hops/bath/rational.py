"""The route `fit = "spectral-density"`: J as a sum of odd rational functions, and Padé's coth.

Drude and Brownian parts are rational already. Any other J is fitted, after Ritschel and Eisfeld (JCP 141, 094101), by

    J(ω) ≈ ω^n Π_i 1/(ω² + a_i²) · Σ_j c_j / |ω² + w_j²|²,

where n is the largest odd number, up to 5, that does not exceed the power of J at small ω, and i runs to (n − 1)/2.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.bath.densities import Density
from hpc_hops.bath.exact import exact_exponents, undamped
from hpc_hops.bath.exponents import NONE, Exponents, joined
from hpc_hops.bath.families import Family
from hpc_hops.bath.misfit import Misfit
from hpc_hops.bath.pade import Rational, pade_exponents, rational_terms

MOST_PADE_TERMS = 48
MOST_PEAKS = 32


def pade_fits(
    family: Family, misfit: Misfit, temperature: float, terms: int | None, share: float
) -> Iterator[Exponents]:
    """Ever better fits. With `terms` given, each has exactly that many Padé terms."""
    known = [term for density in family.densities for term in rational_terms(density) or []]
    sharp = joined(undamped(mode, temperature) for mode in family.modes if not mode.damping)
    spread = min(0.02, math.sqrt(share) / 10)

    def expanded(rational: Sequence[Rational], count: int) -> Exponents:
        if not rational:
            return sharp
        if temperature and terms is not None:
            return joined([sharp, pade_exponents(rational, temperature, count, spread)])
        # N terms hold up to about N²T. Where that is too little, as at T = 0, a warmer bath is the better fit.
        warmer = misfit.reach / (count + 1) ** 2 * 2.0 ** np.arange(-6, 2)
        choices = [*warmer[warmer > 2 * temperature], *([temperature] if temperature else [])]
        return min((joined([sharp, pade_exponents(rational, t, count, spread)]) for t in choices), key=misfit.size)

    counts = range(MOST_PADE_TERMS + 1) if terms is None else [terms]
    if all(rational_terms(density) is not None for density in family.densities):
        last = math.inf
        for count in counts if known else [0]:
            fit = expanded(known, count)
            if misfit.size(fit) < 0.85 * last or count == counts[-1]:
                last = misfit.size(fit)
                yield fit
        return
    yield NONE
