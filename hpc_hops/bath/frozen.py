"""Let a bath's slow exponents carry the static disorder too, where a window cannot tell the two apart.

That spares each site the ladder of the exponent p = σ², w = 0, and the many rows that have quanta on both.

If the bath is correlated and the disorder is not, or the reverse, the two have different channels. The exponents that
carry both are then split into what fits α and the rest, which fits σ². bath/coupled.py makes one mode of each rate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.bath.families import Family
from hpc_hops.bath.misfit import misfit_of
from hpc_hops.bath.polish import polish
from hpc_hops.bath.proxy import Proxy
from hpc_hops.model.exponents import Exponents, joined

ALIKE = 1e-6  # Sites whose σ² over their bath's strength agree to this share can have one fit.
THRIFT = 0.2  # As in the bolder search of bath/fit.py: an exponent less is worth a heavier load.
# The split stays near that in which the slowest exponent has all of σ², or the two sides would be large and cancel.
RIDGE = 3e-3
MOST_SLOW = 5.0  # Over the window's length. With no rate below this, nothing in the bath looks frozen.


def frozen(variance: float) -> Exponents:
    """α(t) = σ²: what a Gaussian shift of this variance is to the spectrum."""
    return Exponents(np.array([variance + 0j]), np.zeros(1, complex))


def carrying(proxy: Proxy, fits: Sequence[Exponents], share: float) -> list[Exponents] | None:
    """For each family a fit of α + σ² that is no longer than its fit of α. None if not every family can have one."""
    carriers = []
    for index, (family, fit) in enumerate(zip(proxy.families, fits, strict=True)):
        ratios = _ratios(proxy, family)
        if family.operators is not None and not ratios.any():
            carriers.append(fit)
            continue
        if np.ptp(ratios) > ALIKE * ratios.max() or not np.any(np.abs(fit.rates) * proxy.window < MOST_SLOW):
            return None
        misfit = misfit_of(proxy, index, share)
        depth = misfit.depth + family.factors.max() * ratios[0] / misfit.resolution**2 / 2
        both = replace(misfit, target=misfit.target + misfit.rows(frozen(ratios[0])), depth=depth, thrift=THRIFT)
        carriers.append(joined([polish(both, fit.rates, misfit.size(fit)).exponents]))
    return carriers or None


def shared_out(proxy: Proxy, carriers: Sequence[Exponents], share: float) -> tuple[list[Exponents], Exponents | None]:
    """The carriers as the proxy judges them: fits of α alone, and a drift if the disorder has other channels."""
    families, variances = proxy.families, proxy.channels.variances
    if not _is_crossed(proxy):
        strongest = (family.channels[family.scales.argmax()] for family in families)
        return [joined([each, frozen(-variances[at])]) for each, at in zip(carriers, strongest, strict=True)], None
    (p, w), misfit = (carriers[0].prefactors, carriers[0].rates), misfit_of(proxy, 0, share)
    columns, ratio = misfit.columns(w)[0], _ratios(proxy, families[0])[0]
    plain = p - ratio * (np.arange(len(p)) == 0)
    matrix = np.vstack([columns, RIDGE * np.diag(np.linalg.norm(columns, axis=0))])
    own = plain + np.linalg.lstsq(matrix, np.append(misfit.target - columns @ plain, 0 * p), rcond=None)[0]
    return [Exponents(own, w)], joined([Exponents((p - own) / ratio, w), frozen(-1.0)])


def _ratios(proxy: Proxy, family: Family) -> Reals:
    """The variance that it is to carry, over its strength, wherever it acts."""
    channels = proxy.channels
    if _is_crossed(proxy):
        return channels.at_sites(channels.site_variances)[family.sites] / family.factors
    return channels.variances[family.channels] / family.scales


def _is_crossed(proxy: Proxy) -> bool:
    """Whether one family alone acts on all sites, and their disorder through another channel."""
    if len(proxy.families) != 1 or proxy.channels.crossing is None:
        return False
    (family,) = proxy.families
    return len(family.sites) == proxy.channels.sites and (family.operators is None or family.operators.is_diagonal)
