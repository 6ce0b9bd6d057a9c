"""Whether a fit has found its spectra at all. A descent also ends where the model has no band near the measured one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from hpc_hops.arrays import TINY, Flags, Reals
from hpc_hops.fitting.data import Observed
from hpc_hops.fitting.noise import CHANCE, point_variances
from hpc_hops.fitting.residuals import misses
from hpc_hops.fitting.setup import Setup

# Of a spectrum's variance about its mean, without the noise. A fit that leaves more has not found the spectrum.
# Rough models of real spectra leave up to about a tenth, and a fit that lacks one of two like bands leaves half.
UNEXPLAINED = 1 / 3


def not_found(setup: Setup, curves: Sequence[Reals], is_noise: Flags) -> dict[int, str]:
    """The reason for each spectrum that the `curves` have not found, by its number.

    A spectrum that is all noise has nothing to be found. That is a failure only if no other has been found either.
    """
    lost, silent = [], []
    for number, (data, curve) in enumerate(zip(setup.data, curves, strict=True)):
        left, flat = misses(data, curve), data.flattened(data.values)
        total, noise = float(np.sum((flat - flat.mean()) ** 2)), float(point_variances(left).sum())
        if left @ left - noise > UNEXPLAINED * (total - noise) and not is_noise[number]:
            lost.append(number)
        elif len(left) * (total - left @ left) < chdtri(1, CHANCE) * (left @ left):
            silent.append(number)
    lost += silent * (len(lost) + len(silent) == len(curves))
    return {number: _reason(setup, setup.data[number], curves[number]) for number in lost}


def _reason(setup: Setup, data: Observed, curve: Reals) -> str:
    measured, computed = data.flattened(data.values), data.flattened(curve)
    likeness = measured @ computed / (np.linalg.norm(measured) * np.linalg.norm(computed) + TINY)
    start = f"The fit has not found the spectrum of {data.source}"
    if likeness < 0 and 1 - likeness**2 < UNEXPLAINED:
        return f"{start}, which looks like the model's upside down. Check the sign of the {data.signal}, or reverse it."
    if likeness > 0 and 1 - likeness**2 < UNEXPLAINED and data.given.scale:
        return f"{start}, which has the model's shape but not its size. Correct its `scale`, or leave that out."
    unit = setup.job.units.energy
    peak, own = (data.frequencies[np.abs(each * data.deviations).argmax()] for each in (measured, curve))
    edge = ", the end of the data" * bool(own in data.frequencies[[0, -1]])
    search = "leave out fit.starts = 0" if setup.fit.starts == 0 else "raise fit.starts"
    return (
        f"{start}: the model's band lies elsewhere, or has another shape. The data are strongest at {peak:.6g} {unit}, "
        f"and the model at {own:.6g}{edge}. Start nearer, {search}, or let more of the model vary. If the data have "
        "bands or a background that the model lacks, give them a `range` or a `baseline`."
    )
