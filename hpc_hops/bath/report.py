"""A job's baths and their fits as text: for reading, and as tables of a job file."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.bath.channels import Channels, channels_of
from hpc_hops.bath.fit.baths import FittedBaths
from hpc_hops.model.bath import BathPart
from hpc_hops.model.densities import KINDS, Density, Exponentials, Table
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Job
from hpc_hops.model.readout import Readout
from hpc_hops.wording import name_sites

HEADER = "# Exponents written by hpc-hops bath."
ROUTES = {
    "correlation": "α(t) fitted directly",
    "spectral-density": "rational J and Padé's coth",
    "given": "nothing to fit",
}
STEP = 0.05  # The trapezoid rule in ln ω gives S to all printed digits with this step.
FEWEST_STEPS = 8  # It takes at least so many steps across a narrow J.
BEYOND = 1e9  # It runs by this factor past the scales of J.


def shared_exponents(job: Job, baths: FittedBaths) -> list[tuple[Exponents, list[int]]]:
    """List each distinct bath that has exponents, with its sites or with its one general channel."""
    sites: dict[Exponents, list[int]] = {}
    for site, exponents in enumerate(baths.exponents[: job.aggregate.sites]):
        sites.setdefault(exponents, []).append(site)
    general = [(own, [channel]) for channel, own in enumerate(baths.exponents) if channel >= job.aggregate.sites]
    return [pair for pair in (*sites.items(), *general) if len(pair[0])]


def name_of(channels: Channels, members: list[int]) -> str:
    """Name the sites or the channel of one of the `shared_exponents`."""
    return name_sites(members) if members[0] < channels.sites else channels.name(members[0])


def huang_rhys(density: Density) -> float:
    """Return S = ∫ J/ω² dω, which is infinite for an Ohmic J.

    For modes it is Σ λ/ω₀, and a table counts from its first point.
    """
    if not density.reorganization:
        return 0.0
    if density.oscillators():
        return sum(mode.reorganization / mode.frequency for mode in density.oscillators())
    if isinstance(density, Table):
        omega, values = (points[1:] for points in density.points())
        slopes = np.diff(values) / np.diff(omega)
        return float(slopes @ np.diff(np.log(omega)) - (values[:-1] - slopes * omega[:-1]) @ np.diff(1 / omega))
    if density.low_power <= 1:
        return math.inf
    low, high = density.scales
    step = min(STEP, math.log(high / low) / FEWEST_STEPS) or STEP
    omega = np.exp(np.arange(math.log(low / BEYOND), math.log(BEYOND * high), step))
    terms = step * density.J(omega) / omega
    ratio = math.exp(-(density.low_power - 1) * step)  # Below the first node, the terms form a geometric series.
    return float(terms.sum() + terms[0] * ratio / (1 - ratio))


def describe_baths(
    job: Job, baths: FittedBaths, share: float, most: int | None = None, *, readout: Readout
) -> Iterator[str]:
    """Yield lines with λ, S and the exponents of the first `most` distinct baths, and their error in each signal."""
    distinct, channels = shared_exponents(job, baths), channels_of(job)
    energy = "" if job.units.natural else f" {job.units.energy}"
    yield f"temperature {job.bath.temperature / job.units.kelvin:g}{'' if job.units.natural else ' K'}"
    yield f"route       {ROUTES[baths.route]}"
    if math.isfinite(baths.window):
        yield f"window      {job.units.duration(baths.window)}, as far as the spectrum needs α(t)"
    if channels.common:
        yield from ("", "common to all sites, and exact with no exponents", *_parts(channels.common, energy))
    for exponents, members in distinct[:most]:
        yield ""
        lacks_common = channels.common and _is_correlated(channels, members[0])
        yield name_of(channels, members) + (", less what is common" if lacks_common else "")
        yield from _parts(channels.densities[members[0]], energy)
        unit = f"; Ω and γ in{energy}, p in its square" if energy else ""
        yield f"  {len(exponents)} {'exponents' if len(exponents) > 1 else 'exponent'}, α(t) = Σ p exp(iΩt − γt){unit}"
        yield "  " + "".join(f"{title:>15}" for title in ("Re p", "Im p", "Ω", "γ"))
        for row in np.hstack(_pairs(exponents)):
            yield "  " + "".join(f"{value:15.7g}" for value in row)
    if most is not None and len(distinct) > most:
        yield f"\n... and {len(distinct) - most} more baths; --all lists them"
    counts = channels.at_sites(np.array([len(own) for own in baths.exponents], float))
    bare = np.flatnonzero(counts == 0).tolist()
    if bare and not channels.common:
        yield f"\n{name_sites(bare)}: no exponents"
    yield f"\nestimated error from the fit ({share:.2g} allowed)"
    for name, error in zip(readout.shown, readout.completed_errors(baths.errors), strict=True):
        yield f"  {name:<14}{error:.1e}"


def _is_correlated(channels: Channels, channel: int) -> bool:
    part = channels.parts[channel - channels.sites] if channel >= channels.sites else None
    return part is not None and part.correlation is not None and len(part.sites) == channels.sites


def exponentials_tables(job: Job, baths: FittedBaths, keys_of: Callable[[BathPart], list[str]]) -> str:
    """Return TOML that can take the place of all the job's bath parts. Every digit is kept.

    A general job must be `unreduced`. `keys_of` gives the lines that say how a general part acts.
    """
    lines = [HEADER, f"# They take the place of all [[bath.*]] parts. Their energy unit is {job.units.energy}."]
    lines.append("# They hold for this job's temperature, aggregate, frequencies, broadening and tolerance.")
    channels = channels_of(job)
    for exponents, members in shared_exponents(job, baths):
        lines += ["", "[[bath.exponentials]]"]
        if members[0] >= channels.sites and (part := channels.parts[members[0] - channels.sites]):
            lines += keys_of(part)
        elif len(members) < channels.sites:
            lines.append(f"sites = {[site + 1 for site in members]}")
        for name, pairs in zip(("prefactors", "frequencies"), _pairs(exponents), strict=True):
            lines += [f"{name} = [", *(f"    {pair.tolist()}," for pair in pairs), "]"]
    return "\n".join(lines) + "\n"


def _pairs(exponents: Exponents) -> tuple[Reals, Reals]:
    part = exponents.as_density()
    return part.prefactors, part.frequencies


def _parts(densities: Sequence[Density], energy: str) -> Iterator[str]:
    names = {kind: name for name, kind in KINDS.items()}
    for density in densities:
        text = f"  {names[type(density)]:<14}λ = {density.reorganization:.6g}{energy}"
        if not isinstance(density, Exponentials):
            factor = huang_rhys(density)
            text = f"{text:<40}Huang-Rhys factor " + (f"{factor:.4g}" if factor < math.inf else "infinite")
        yield text
    if len(densities) > 1:
        yield f"  {'in all':<14}λ = {sum(density.reorganization for density in densities):.6g}{energy}"
