"""From a job to the one whose emission is computed."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hpc_hops.bath.balance import balanced, halves_of
from hpc_hops.bath.emitter import EmissionProxy
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.families import families_of
from hpc_hops.bath.proxy import HORIZON, Proxy
from hpc_hops.bath.transform import decay
from hpc_hops.model.densities import Exponentials
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Bath, Emitting, Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.units import FWHM_PER_SIGMA

# Of the tolerance. Baths whose thermal motion changes the emission by less are taken at T = 0, since the work of
# imaginary-time propagation grows as 1/T. The estimate of that change knows only independent sites.
NEGLIGIBLE = 0.3
# A level that lies so many times kT up is empty, even beside a lowest one that is a billion times darker.
EMPTY = 30.0
NARROWEST_GAP = 0.02  # The least share of a gap that the baths are taken to leave.
# Relaxation to the lowest level takes some tens of the slowest quantum's periods, and damps what lies higher. Where
# that quantum is so many times kT, all the levels that are not empty outlast it.
OUTLASTING = 300.0
MOST_LEVELS = 7  # That the relaxation can tell apart.


def emitting(job: Job) -> Emitting:
    """The form of the hierarchy changes no spectrum, and the paper's could not hold a cold bath's partners."""
    hierarchy, temperature = replace(job.hierarchy, form="number-state"), job.bath.temperature
    side = replace(Emitting(**vars(job)), bath=_balanced(job.bath), hierarchy=hierarchy)
    given = any(isinstance(part.density, Exponentials) for part in job.bath.parts)
    if given or job.is_general or not temperature or job.solver.method == EXCITONS:
        return side
    cold = replace(side, bath=replace(side.bath, temperature=0.0), level_temperature=temperature)
    neglected = _thermal_effect(cold, allowed := NEGLIGIBLE * job.spectrum.tolerance)
    return replace(cold, neglected=neglected) if neglected <= allowed else side


def like_side(side: Job, job: Job) -> Job:
    """The side of a job that was prepared, with the model of another. Baths that were taken at T = 0 stay there."""
    bath = job.bath
    if isinstance(side, Emitting):
        side = replace(side, level_temperature=0.0 if side.bath.temperature else bath.temperature)
        bath = replace(_balanced(bath), temperature=bath.temperature if side.bath.temperature else 0.0)
    shared = ("aggregate", "disorder", "spectrum", "warnings", "recipe")
    return replace(side, bath=bath, **{name: getattr(job, name) for name in shared})


def _thermal_effect(cold: Emitting, allowed: float) -> float:
    """An estimate from above of the relative error that baths at T = 0 leave in the signals, at the job's frequencies.

    It is infinite as soon as it is plain that it is more than `allowed`, or that a level which emits may be missed.
    """
    families, temperature, sites = families_of(cold), cold.level_temperature, cold.aggregate.sites
    slowest = min((part.scales[0] for family in families for part in family.densities), default=math.inf)
    # Under disorder, so often do two excitons come within kT of each other.
    spread = math.inf if cold.disorder is None or sites == 1 else np.sort(cold.disorder.site_fwhm)[1] / FWHM_PER_SIGMA
    if temperature > slowest / math.log(1 / allowed) or 2 * temperature > allowed * spread:
        return math.inf
    proxy = EmissionProxy(cold, families)
    signal = decay(proxy.excitons.phases.real).max(axis=0)
    dressing = max((float(np.max(shape.real * signal)) for shape in proxy.shapes), default=0.0)
    levels = np.linalg.eigvalsh(cold.aggregate.hamiltonian - np.diag(cold.bath.reorganizations(sites)))
    narrowing = min(max(math.exp(-2 * dressing), NARROWEST_GAP), 0.5)
    populated = int(np.sum((levels - levels[0]) * narrowing < EMPTY * temperature))
    if cold.disorder is None and populated > (MOST_LEVELS if slowest > OUTLASTING * temperature else 1):
        return math.inf
    warm = [exact_exponents(each.densities, temperature, HORIZON * proxy.times[-1], proxy.reach) for each in families]
    # The rows off the real axis of time are left out, since they need exponents that have no partners.
    return float(Proxy.errors(proxy, warm).max() + 2 * temperature / spread)


def _balanced(bath: Bath) -> Bath:
    """Given exponentials are in balance only to their digits, and may lack partners too faint to show in real time."""
    parts = []
    for part in bath.parts:
        if not isinstance(part.density, Exponentials):
            parts.append(part)
        elif len(terms := balanced(halves_of(Exponents(*part.density.terms())), bath.temperature)):
            parts.append(replace(part, density=terms.as_density()))
    return replace(bath, parts=tuple(parts))
