"""The tables [spectrum], [hierarchy] and [solver]."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.io.job.layouts import list_cells
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import source_of
from hpc_hops.io.job.values import Unexpected, number, several, unit
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.bath import Bath
from hpc_hops.model.disorder import Disorder
from hpc_hops.model.formula import Formula, InvalidValue
from hpc_hops.model.job import Hierarchy, Solver, Spectrum
from hpc_hops.model.limits import MAX_FREQUENCIES, require_dense
from hpc_hops.model.methods import EXCITONS, METHODS
from hpc_hops.model.signals import SIGNALS
from hpc_hops.model.units import NANOMETRES, WAVENUMBERS
from hpc_hops.wording import listed, shown

DEFAULT_POINTS = 1001
SMALLEST_TOLERANCE = 1e-12  # Rounding leaves more than this in any spectrum.
RANGE_KEYS = {"values": several(number(), 2), "unit": unit(*WAVENUMBERS, *NANOMETRES)}
NUMBER = r"(-?[0-9]{1,20}(?:\.[0-9]{1,20})?)"
RANGE_IN_WORDS = re.compile(rf"\s*{NUMBER}\s*(?:-|–|to)\s*{NUMBER}\s*([^\W\d].*|1/cm)")


def read_spectrum(section: Section, aggregate: Aggregate, bath: Bath, disorder: Disorder | None) -> Formula[Spectrum]:
    signals = read_signals(section, aggregate)
    if not SMALLEST_TOLERANCE <= section.get("tolerance", Spectrum.tolerance) < 1:
        problem = f"is a relative error and must lie between {SMALLEST_TOLERANCE:g} and 1. For 1 % write 0.01."
        raise section.error(problem, "tolerance")
    axis = Formula(_direction, section.given("ld_axis", Spectrum.ld_axis))
    lorentzian = section.given("lorentzian_fwhm", 0.0, "non-negative")
    gaussian = section.given("gaussian_fwhm", 0.0, "non-negative")
    has_range = "range" in section or "frequencies" in section
    if has_range:
        grid = read_frequencies(section)
    else:
        from hpc_hops.bath.grid import covering_grid

        require_dense(aggregate.sites, section.origin.source)
        disorder_fwhm = float(disorder.effective_fwhm.max()) if disorder else 0.0
        emits = any(SIGNALS[name].emits for name in signals)
        grid = covering_grid(aggregate, bath, lorentzian.value, gaussian.value, disorder_fwhm, emits)
        if "points" in section:
            grid = np.linspace(grid[0], grid[-1], section.get("points"))
    grid.flags.writeable = False  # The formula and the spectrum then share it.
    others = section.only("tolerance", "by_site")
    return Formula(Spectrum, grid, signals, axis, lorentzian, gaussian, has_range=has_range, **others)


def _direction(axis: Reals) -> tuple[float, ...]:
    length = math.hypot(*axis)
    if not length:
        raise InvalidValue("spectrum.ld_axis has no direction. Give a vector that is not zero.")
    # An axis that was normalised before keeps its last bit, so that a stored job is the same job.
    return tuple((axis if abs(length - 1) < 1e-15 else axis / length).tolist())


def read_signals(section: Section, aggregate: Aggregate) -> tuple[str, ...]:
    signals = tuple(name for name in SIGNALS if name in section.get("signals", Spectrum.signals))
    for name in signals:
        if SIGNALS[name].needs_positions and aggregate.positions is None:
            problem = f'has "{name}", which needs the centre of each site. Give aggregate.positions.'
            raise section.error(problem, "signals")
    return signals


def read_frequencies(section: Section) -> Reals:
    """Return the frequencies that [spectrum] lists, or gives by a range."""
    section.exclude("frequencies", "range", "points")
    if "frequencies" in section:
        source = source_of(section, "frequencies")
        cells = list_cells(source)
        if len(cells) > MAX_FREQUENCIES:
            raise section.error(f"has {len(cells):,} entries, over the limit of {MAX_FREQUENCIES:,}.", "frequencies")
        return source.array(cells, "energy", wavelengths=True).value
    first, last = read_range(section)
    points = section.get("points", DEFAULT_POINTS if first != last else 1)
    if first == last and points > 1:
        raise section.error(f"is empty, with both ends at {first:g}. Widen it, or set points = 1.", "range")
    return np.linspace(first, last, points)


def read_range(section: Section) -> tuple[float, float]:
    """Return the ends of a `range` in the job's energy unit. It may have a unit of its own, also one of wavelengths."""
    given, units = section.get("range"), section.units
    if isinstance(given, str) and (found := RANGE_IN_WORDS.fullmatch(given)):
        given = {"values": [float(found[1]), float(found[2])], "unit": found[3]}
    elif not isinstance(given, Mapping):
        try:
            given = {"values": RANGE_KEYS["values"](given)}
        except Unexpected as problem:
            if isinstance(given, str) or (isinstance(given, list) and any(isinstance(end, str) for end in given)):
                advice = 'Write two numbers in the energy unit, [11700, 13500], or with their own: "740-850 nm".'
                raise section.error(f"cannot be {shown(given)}. {advice}", "range") from None
            raise section.error(str(problem), "range") from None
    table = Section(section.origin, section.path("range"), given, RANGE_KEYS)
    first, last = table.need("values", "its two ends")
    name = table.get("unit", units.energy)
    if name == units.energy:
        return first, last
    if units.natural:
        raise table.error(f'is in {name}, which cannot be converted to units.energy = "natural". Remove that unit.')
    if name in WAVENUMBERS:
        factor = WAVENUMBERS[name] / WAVENUMBERS[units.energy]
        return first * factor, last * factor
    if min(first, last) <= 0:
        raise table.error(f"has the wavelength {min(first, last):g} {name}. Wavelengths must be positive.")
    product = 1e7 / NANOMETRES[name] / WAVENUMBERS[units.energy]
    return product / max(first, last), product / min(first, last)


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


def read_solver(section: Section, hierarchy: Hierarchy) -> Solver:
    times = {key: value * section.units.femtosecond for key, value in section.only("t_max", "dt").items()}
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
