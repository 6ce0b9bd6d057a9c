"""From a job to the one whose emission is computed."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hpc_hops.bath.balance import balanced, halves_of
from hpc_hops.bath.densities import Exponentials
from hpc_hops.bath.emitter import EmissionProxy
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.exponents import Exponents
from hpc_hops.bath.families import families_of
from hpc_hops.bath.perturbation import DEGENERATE
from hpc_hops.bath.proxy import SAFETY
from hpc_hops.bath.transform import decay
from hpc_hops.model.job import Bath, Emitting, Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.units import FWHM_PER_SIGMA

# Of the tolerance. A job whose temperature changes its emission by less is taken at T = 0, since the cooling's work
# grows as 1/T. The estimate of that change knows only independent sites.
NEGLIGIBLE = 0.3
WIDEST_GAP, NARROWEST_GAP = 0.5, 0.02  # The bounds on the share of a gap that the baths are taken to leave.
DARKEST = 1e-4  # Of the brightest exciton: the lowest is taken to emit at least this much, through its sidebands.


def emitting(job: Job) -> Emitting:
    """The form of the hierarchy changes no spectrum, and the paper's could not hold a cold bath's partners."""
    hierarchy = replace(job.hierarchy, form="number-state")
    side = replace(Emitting(**vars(job)), bath=_balanced(job.bath), hierarchy=hierarchy)
    given = any(isinstance(part.density, Exponentials) for part in job.bath.parts)
    if given or job.is_general or not job.bath.temperature or job.solver.method == EXCITONS:
        return side
    cold, allowed = replace(side, bath=replace(side.bath, temperature=0.0)), NEGLIGIBLE * job.spectrum.tolerance
    neglected = _effect_of(job.bath.temperature, cold, allowed)
    return replace(cold, neglected=neglected) if neglected <= allowed else side


def like_side(side: Job, job: Job) -> Job:
    """The side of a job that was prepared, with the model of another. Emission that was taken at T = 0 stays there."""
    bath = job.bath
    if isinstance(side, Emitting):
        bath = replace(_balanced(bath), temperature=bath.temperature if side.bath.temperature else 0.0)
    shared = ("aggregate", "disorder", "spectrum", "warnings", "recipe")
    return replace(side, bath=bath, **{name: getattr(job, name) for name in shared})


def _effect_of(temperature: float, cold: Emitting, allowed: float) -> float:
    """An estimate from above of how far this temperature moves the emission: through the baths, and by filling higher
    excitons. Infinite as soon as it is plain that it is more than `allowed`."""
    families = families_of(cold)
    spread = math.inf if cold.disorder is None else cold.disorder.site_fwhm.max() / FWHM_PER_SIGMA
    slowest = min((part.scales[0] for family in families for part in family.densities), default=math.inf)
    if temperature > slowest / math.log(1 / allowed) or 2 * temperature > allowed * spread:
        return math.inf
    proxy, dressing, effect = EmissionProxy(cold, families), 0.0, 0.0
    signal = decay(proxy.excitons.phases.real).max(axis=0)
    for family, shape in zip(families, proxy.shapes, strict=True):
        warm = exact_exponents(family.densities, temperature, proxy.times[-1], proxy.reach)
        effect += 2 * SAFETY * float(np.max(np.abs(warm.lineshape(proxy.step, proxy.count) - shape) * signal))
        dressing = max(dressing, float(np.max(shape.real * signal)))
    if cold.aggregate.sites == 1:
        return effect
    if cold.disorder is not None:  # So often do two excitons come within T of each other.
        return effect + 2 * temperature / spread
    levels, states = np.linalg.eigh(
        cold.aggregate.hamiltonian - np.diag(cold.bath.reorganizations(cold.aggregate.sites))
    )
    strengths = np.sum((states.T @ cold.aggregate.dipoles) ** 2, axis=1)
    gaps = (levels - levels[0]) * np.clip(math.exp(-2 * dressing), NARROWEST_GAP, WIDEST_GAP)
    higher = gaps > DEGENERATE * gaps[-1]
    gains = 1 + strengths[higher] / (strengths[~higher].mean() + DARKEST * strengths.max())
    return effect + float(gains @ np.exp(-gaps[higher] / temperature))


def _balanced(bath: Bath) -> Bath:
    """Given exponentials are in balance only to their digits, and may lack partners too faint to show in real time."""
    parts = []
    for part in bath.parts:
        if not isinstance(part.density, Exponentials):
            parts.append(part)
        elif len(terms := balanced(halves_of(Exponents(*part.density.terms())), bath.temperature)):
            parts.append(replace(part, density=terms.as_density()))
    return replace(bath, parts=tuple(parts))
