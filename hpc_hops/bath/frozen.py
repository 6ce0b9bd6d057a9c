"""Let a bath's slow exponents carry the static disorder too, where a window cannot tell the two apart.

That spares each site the ladder of the exponent p = σ², w = 0, and the many rows that have quanta on both.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_hops.bath.exponents import Exponents, joined
from hpc_hops.bath.misfit import misfit_of
from hpc_hops.bath.polish import polish
from hpc_hops.bath.proxy import Proxy
from hpc_hops.model.arrays import Reals

ALIKE = 1e-9  # Sites whose σ² over their bath's strength agree to this share can have one fit.
THRIFT = 0.2  # As in the bolder search of bath/fit.py: an exponent less is worth a heavier load.
MOST_SLOW = 5.0  # Over the window's length. With no rate below this, nothing in the bath looks frozen.


def frozen(variance: float) -> Exponents:
    """α(t) = σ²: what a Gaussian shift of this variance is to the spectrum."""
    return Exponents(np.array([variance + 0j]), np.zeros(1, complex))


def carrying(proxy: Proxy, fits: Sequence[Exponents], variances: Reals, share: float) -> list[Exponents] | None:
    """For each family a fit of α + σ² that is no longer than its fit of α. None if not every family can have one."""
    carriers = []
    for index, (family, fit) in enumerate(zip(proxy.families, fits, strict=True)):
        ratios = variances[family.sites] / family.factors
        if np.ptp(ratios) > ALIKE * ratios.max() or not np.any(np.abs(fit.rates) * proxy.window < MOST_SLOW):
            return None
        misfit = misfit_of(proxy, index, share)
        depth = misfit.depth + ratios[0] / misfit.resolution**2 / 2
        both = replace(misfit, target=misfit.target + misfit.rows(frozen(ratios[0])), depth=depth, thrift=THRIFT)
        carriers.append(joined([polish(both, fit.rates, misfit.size(fit)).exponents]))
    return carriers or None


def without_disorder(proxy: Proxy, carriers: Sequence[Exponents], variances: Reals) -> list[Exponents]:
    """The carriers as fits of α alone, as the proxy judges them."""
    strongest = (family.sites[family.factors.argmax()] for family in proxy.families)
    return [joined([each, frozen(-variances[site])]) for each, site in zip(carriers, strongest, strict=True)]
