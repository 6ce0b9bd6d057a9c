"""The tables [spectrum], [hierarchy], [solver] and [disorder]."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.io.job.by_residue import Sites
from hpc_hops.io.job.coupling_keys import read_correlation, read_coupling_widths
from hpc_hops.io.job.layouts import as_list
from hpc_hops.io.job.schema import CORRELATION
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import source_of
from hpc_hops.io.job.spans import read_range
from hpc_hops.model.job import Aggregate, Bath, Disorder, Hierarchy, Solver, Spectrum
from hpc_hops.model.limits import MAX_FREQUENCIES
from hpc_hops.model.methods import EXCITONS, METHODS
from hpc_hops.model.signals import SIGNALS
from hpc_hops.model.units import Units
from hpc_hops.runtime.memory import require_dense
from hpc_hops.wording import listed

DEFAULT_POINTS = 1001
SMALLEST_TOLERANCE = 1e-12  # Rounding leaves more than this in any spectrum.


def read_spectrum(
    section: Section, units: Units, aggregate: Aggregate, bath: Bath, disorder: Disorder | None
) -> Spectrum:
    signals = tuple(name for name in SIGNALS if name in section.get("signals", Spectrum.signals))
    for name in signals:
        if SIGNALS[name].needs_positions and aggregate.positions is None:
            problem = f'has "{name}", which needs the centre of each site. Give aggregate.positions.'
            raise section.error(problem, "signals")
    if not SMALLEST_TOLERANCE <= section.get("tolerance", Spectrum.tolerance) < 1:
        problem = f"is a relative error and must lie between {SMALLEST_TOLERANCE:g} and 1. For 1 % write 0.01."
        raise section.error(problem, "tolerance")
    x, y, z = section.get("ld_axis", Spectrum.ld_axis)
    length = math.hypot(x, y, z)
    if not length:
        raise section.error("has no direction. Give a vector that is not zero.", "ld_axis")
    # An axis that was normalised before stays as it is, to the last bit, so that a stored job is the same job.
    length = 1.0 if abs(length - 1) < 1e-15 else length

    def covering() -> Reals:
        from hpc_hops.bath.grid import covering_grid

        require_dense(aggregate.sites, section.origin.source)
        widths = section.get("lorentzian_fwhm", 0.0), section.get("gaussian_fwhm", 0.0)
        spread, emits = (
            float(disorder.felt_fwhm.max()) if disorder else 0.0,
            any(SIGNALS[name].emits for name in signals),
        )
        return covering_grid(aggregate, bath, *widths, spread, emits)

    given = section.only("lorentzian_fwhm", "gaussian_fwhm", "tolerance", "by_site")
    return Spectrum(_frequencies(section, units, covering), signals, (x / length, y / length, z / length), **given)


def _frequencies(section: Section, units: Units, covering: Callable[[], Reals]) -> Reals:
    section.exclude("frequencies", "range", "points")
    if "frequencies" in section:
        source = source_of(section, "frequencies")
        frequencies = as_list(source)
        if len(frequencies) > MAX_FREQUENCIES:
            raise section.error(
                f"has {len(frequencies):,} entries, over the limit of {MAX_FREQUENCIES:,}.", "frequencies"
            )
        return source.converted(frequencies, units, "energy", wavelengths=True)
    if "range" not in section:
        grid = covering()
        return np.linspace(grid[0], grid[-1], section.get("points")) if "points" in section else grid
    first, last = read_range(section, units)
    points = section.get("points", DEFAULT_POINTS if first != last else 1)
    if first == last and points > 1:
        raise section.error(f"is empty, with both ends at {first:g}. Widen it, or set points = 1.", "range")
    return np.linspace(first, last, points)


def read_hierarchy(section: Section) -> Hierarchy:
    section.exclude("depth", "max_energy")
    size, implied = ("depth", "depth") if "depth" in section else ("max_energy", "energy")
    truncation = section.get("truncation", implied if size in section else "adaptive")
    if size in section and truncation != implied:
        raise section.error(f'belongs to truncation = "{implied}", not "{truncation}". Change one of them.', size)
    hierarchy = Hierarchy(**{**section.values, "truncation": truncation})
    if truncation == "adaptive" and (hierarchy.terminator or hierarchy.form == "paper"):
        key, value = ("terminator", "true") if hierarchy.terminator else ("form", '"paper"')
        raise section.error(f'= {value} needs hierarchy.truncation = "depth" or "energy". Set one, or remove it.', key)
    return hierarchy


def read_solver(section: Section, units: Units, hierarchy: Hierarchy) -> Solver:
    times = {key: value * units.femtosecond for key, value in section.only("t_max", "dt").items()}
    solver = Solver(**{**section.values, **times})
    if solver.method == EXCITONS and hierarchy != Hierarchy():
        section.warn(f'[hierarchy] has no part in solver.method = "{EXCITONS}".')
    elif hierarchy.form == "paper" and METHODS[solver.method].needs_symmetry:
        others = listed(f'"{name}"' for name, method in METHODS.items() if not method.needs_symmetry)
        problem = f'is "{solver.method}", which needs a symmetric matrix. With hierarchy.form = "paper" set {others}.'
        raise section.error(problem, "method")
    if len(times) == 2 and times["dt"] > times["t_max"]:
        raise section.error("is longer than solver.t_max. Shorten it.", "dt")
    if times and solver.method != "time":
        section.warn(f'{section.path(next(iter(times)))} acts only with solver.method = "time".')
    return solver


def read_disorder(section: Section, units: Units, aggregate: Aggregate, named: Sites) -> Disorder | None:
    """None if the table is empty or all widths are zero."""
    if not section.values:
        return None
    if "coupling_fwhm" not in section or section.only(*CORRELATION):
        section.need("site_fwhm", "one width, or one for each site")
    sites = aggregate.sites
    widths = named.values(section, "site_fwhm", units, "energy") if "site_fwhm" in section else np.zeros(1)
    if len(widths) not in (1, sites):
        raise section.error(f"has {len(widths)} widths for {sites} sites. Give one, or one for each.", "site_fwhm")
    if (widths < 0).any():
        raise section.error(f"must be non-negative, not {widths.min():g}.", "site_fwhm")
    if "samples" in section and section.get("method") == "exponent":
        raise section.error('has no part in method = "exponent". Remove one of them.', "samples")
    correlation = read_correlation(section, units, aggregate, named, range(sites))
    couplings = read_coupling_widths(section, units, aggregate, named)
    if not widths.any() and couplings is None:
        return None
    keys = section.only("samples", "seed", "method")
    return Disorder(
        np.resize(widths, sites), **keys, correlation=correlation if widths.any() else None, coupling_fwhm=couplings
    )
