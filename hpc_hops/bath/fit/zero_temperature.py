"""The error of computing a cold emission with the baths at T = 0, while the levels keep their thermal populations.

That is worth doing, since the work of imaginary-time propagation grows as 1/T.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hpc_hops.approx.initial import ThermalState
from hpc_hops.approx.lines import decay
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.families import families_of
from hpc_hops.bath.surrogate.emission import EmissionSurrogate
from hpc_hops.bath.surrogate.spectra import HORIZON
from hpc_hops.model.densities import Exponentials
from hpc_hops.model.job import Job
from hpc_hops.model.readout import Readout
from hpc_hops.model.units import FWHM_PER_SIGMA

EMPTY = 30.0  # A level that lies so many times kT up is empty, even beside a lowest one that is a billion times darker.
NARROWEST_GAP = 0.02  # The baths are taken to leave at least this share of a gap between two levels.
# Relaxation to the lowest level takes some tens of the slowest quantum's periods, and damps what lies higher. Where
# that quantum is so many times kT, all the levels that are not empty outlast it.
OUTLASTING = 300.0
MOST_LEVELS = 7  # The relaxation can tell so many levels apart.


def zero_temperature_error(job: Job, readout: Readout, allowed: float) -> float:
    """Estimate from above the relative error that baths at T = 0 would leave in the job's emission.

    The result is infinite as soon as it is plainly more than `allowed`, or if a level that emits might be missed. It is
    also infinite for general couplings and given exponentials, which the estimate does not know, and at T = 0 itself.
    """
    temperature, sites = job.bath.temperature, job.aggregate.sites
    if not temperature or job.is_general or any(isinstance(part.density, Exponentials) for part in job.bath.parts):
        return math.inf
    slowest = min((part.scales[0] for family in families_of(job) for part in family.densities), default=math.inf)
    # Disorder brings two excitons within kT of each other with about this probability.
    close = 0.0
    if job.disorder is not None and sites > 1:
        spread = float(np.sort(job.disorder.site_fwhm)[1]) / FWHM_PER_SIGMA
        close = 2 * temperature / spread if spread else math.inf
    if temperature > slowest / math.log(1 / allowed) or close > allowed:
        return math.inf
    cold = replace(job, bath=replace(job.bath, temperature=0.0))
    surrogate = EmissionSurrogate.until_decayed(cold, readout, ThermalState(temperature))
    envelope = decay(surrogate.excitons.cumulants.real).max(axis=0)
    dressing = max((float(np.max(shape.real * envelope)) for shape in surrogate.shapes), default=0.0)
    narrowing = min(max(math.exp(-2 * dressing), NARROWEST_GAP), 0.5)
    levels = np.linalg.eigvalsh(job.aggregate.hamiltonian - np.diag(job.bath.reorganizations(sites)))
    populated = int(np.sum((levels - levels[0]) * narrowing < EMPTY * temperature))
    if job.disorder is None and populated > (MOST_LEVELS if slowest > OUTLASTING * temperature else 1):
        return math.inf
    horizon = HORIZON * surrogate.times[-1]
    warm = [exact_exponents(family.densities, temperature, horizon, surrogate.reach) for family in surrogate.families]
    return float(surrogate.errors(warm).max()) + close
