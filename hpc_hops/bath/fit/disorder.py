"""Let the slow exponents of a bath stand for the static disorder too, where a window cannot tell the two apart.

That spares each site the exponent p = σ², w = 0, and the many rows that have quanta on both.

If the bath is correlated and the disorder is not, or the reverse, the two have different channels. The exponents that
stand for both are then split into what fits α, and the rest, which fits σ². Each rate still makes one mode.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.bath.families import Family
from hpc_hops.bath.fit.routes import BOLD_LOAD_WEIGHT, Fitter
from hpc_hops.bath.fit.search import Search
from hpc_hops.bath.surrogate.basis import ExcitonBasis
from hpc_hops.model.exponents import Exponents, joined, static_exponent
from hpc_hops.numerics.least_squares import LinearProblem

ALIKE = 1e-6  # Sites whose σ² over their bath's strength agree to this share can have one fit.
SLOW = 5.0  # Unless some rate is below this over the window's length, nothing in the bath looks static.
# The split stays near that in which the slowest exponent has all of σ², or the two parts would be large and cancel.
RIDGE = 3e-3


def fits_with_disorder(fitter: Fitter, fits: Sequence[Exponents]) -> tuple[Exponents, ...]:
    """Return for each family a fit of α + σ² that is no longer than its fit of α, or none unless all can have one."""
    surrogate, carriers = fitter.surrogate, []
    for family, misfit, fit in zip(fitter.families, fitter.misfits, fits, strict=True):
        variances = _relative_variances(surrogate.basis, family)
        if family.operators is not None and not variances.any():
            carriers.append(fit)
            continue
        if np.ptp(variances) > ALIKE * variances.max() or not np.any(np.abs(fit.rates) * surrogate.window < SLOW):
            return ()
        depth = misfit.depth + family.factors.max() * variances[0] / misfit.resolution**2 / 2
        both = replace(misfit.without(static_exponent(-variances[0])), depth=depth)
        search = Search(both, fitter.constraint, load_weight=BOLD_LOAD_WEIGHT)  # One exponent less is worth some load.
        carriers.append(joined([search.optimized(fit.rates, misfit.size(fit)).terms]))
    return tuple(carriers)


def as_bath_fits(fitter: Fitter, carriers: Sequence[Exponents]) -> tuple[list[Exponents], Exponents | None]:
    """Turn fits of α + σ² into fits of α alone. If the disorder has other channels, also return its drift.

    The drift is what the α(t) of the disorder then has beyond its σ², for each unit of that.
    """
    basis = fitter.surrogate.basis
    if not _has_separate_channels(basis):
        variances = [basis.channels.variances[family.channels[family.scales.argmax()]] for family in basis.families]
        return [joined([fit, static_exponent(-each)]) for fit, each in zip(carriers, variances, strict=True)], None
    (both,), (misfit,) = carriers, fitter.misfits
    variance, columns = _relative_variances(basis, basis.families[0])[0], misfit.columns(both.rates)
    prefactors = both.prefactors.astype(complex)
    prefactors[0] -= variance
    rest = LinearProblem(columns, misfit.without(Exponents(prefactors, both.rates)).target)
    real, imaginary = rest.solve(RIDGE * np.linalg.norm(columns, axis=0)).coefficients.reshape(2, -1)
    prefactors += real + 1j * imaginary
    of_disorder = Exponents((both.prefactors - prefactors) / variance, both.rates)
    return [Exponents(prefactors, both.rates)], joined([of_disorder, static_exponent(-1.0)])


def _relative_variances(basis: ExcitonBasis, family: Family) -> Reals:
    """Return the variance that a family is to take in, over its own strength, wherever it acts."""
    channels = basis.channels
    if _has_separate_channels(basis):
        return channels.at_sites(channels.site_variances)[family.sites] / family.factors
    return channels.variances[family.channels] / family.scales


def _has_separate_channels(basis: ExcitonBasis) -> bool:
    """Tell whether one family alone acts on all sites, and their disorder acts through another channel."""
    if len(basis.families) != 1 or basis.channels.crossing is None:
        return False
    (family,) = basis.families
    return len(family.sites) == basis.sites and (family.operators is None or family.operators.is_diagonal)
