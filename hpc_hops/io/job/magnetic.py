"""The magnetic dipoles of a job, brought to Bohr magnetons about each site's own centre."""

from __future__ import annotations

import re
from unicodedata import normalize

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.by_residue import Sites
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import Source, source_of
from hpc_hops.model.job import Aggregate
from hpc_hops.model.units import DEBYES, MAGNETON, ROTATIONAL_STRENGTH, Units, unit_name
from hpc_hops.wording import shown

# Programs differ by a factor of 2 in what they call the atomic unit, so no unit but the Bohr magneton is converted.
OTHER_UNITS = re.compile(
    r"atomic[ _-]?units?|(?<![a-z])(a\.? ?u|si|cgs|e[sm]u|erg|j ?/ ?t|j ?t\W*1|a[ ·*]?m\W?2)(?![a-z])|ħ|hbar"
    r"|nuclear magneton|(μ|mu)_?N\b|\b2 ?(μ|mu)_?B|(^\W*|magnetic[^,;]*\b)(in )?(debye|hartree)",
    re.IGNORECASE,
)
OTHER_ORIGIN = re.compile(
    r"origin(?!al)|gauge|cent(re|er)[ -]of[ -](mass|charge|nuclear)|common (point|cent)|(global|lab\w*) (frame|coord)"
    r"|\(0, ?0, ?0\)|\b(about|around|relative to|with respect to)\b(?!.*\b(each|own|its|their|sites?)\b)",
    re.IGNORECASE,
)
# Moments that shrink to this share when the orbital term is taken off must have held that term.
SHRUNK = 1 / 3


def read_magnetic_dipoles(section: Section, aggregate: Aggregate, named: Sites, units: Units) -> Reals | None:
    origin = section.get("magnetic_origin")
    if "magnetic_dipoles" not in section:
        return None
    if units.natural:
        problem = 'are in Bohr magnetons, which have no size beside units.energy = "natural". Use a real unit.'
        raise section.error(problem, "magnetic_dipoles")
    source = source_of(section, "magnetic_dipoles")
    _require_magnetons(source)
    moments = named.vectors(source, aggregate.sites, units, "magnetism")
    if origin is None:
        _require_own_centres(source, moments, aggregate, units)
    if origin in (None, "site"):
        return moments
    if aggregate.positions is None:
        raise section.error("needs the centre of each site. Give aggregate.positions.", "magnetic_origin")
    if section.get("energies_are") == "zero-phonon":
        problem = "needs the vertical energies at which the moments were computed. Give those, without `energies_are`."
        raise section.error(problem, "magnetic_origin")
    return moments - orbital_moments(aggregate, aggregate.positions - origin, units)


def orbital_moments(aggregate: Aggregate, arms: Reals, units: Units) -> Reals:
    """π ν̃_n r_n × μ_n in Bohr magnetons: what each site's dipole adds to its moment about a point r_n away."""
    size = 2 * units.rotational_strength / (ROTATIONAL_STRENGTH * DEBYES[units.dipole])
    return np.asarray(size * np.diag(aggregate.hamiltonian)[:, None] * np.cross(arms, aggregate.dipoles))


def _said(source: Source, words: re.Pattern[str]) -> str:
    """Such words of the file, with the heading, title or comment in which they stand. Empty if it has none."""
    table = source.table
    texts = (" ".join(normalize("NFKC", text).split()) for text in (*table.labels, table.corner, *table.captions))
    found = next(filter(None, map(words.search, texts)), None)
    return f"{shown(found[0])} in {shown(found.string)}" if found else ""


def _require_magnetons(source: Source) -> None:
    options = source.options
    remedy = (
        f"Say how many Bohr magnetons it is with `factor`, as in {source.example('factor = 2')} for atomic units of "
        "ħe/m_e, or factor = 1 for those of ħe/2m_e. Programs differ in that."
    )
    if "unit" in options:
        if not unit_name(options.get("unit"), [MAGNETON]):
            raise options.error(f"is {shown(options.get('unit'))}, which is not converted. Remove it. {remedy}", "unit")
    elif said := _said(source, OTHER_UNITS):
        if "factor" not in options:
            raise InputError(f"{source.table.source}: {said} is a unit other than the Bohr magneton. {remedy}")
        options.values["unit"] = MAGNETON  # The factor converts the file's unit.


def _require_own_centres(source: Source, moments: Reals, aggregate: Aggregate, units: Units) -> None:
    """Numbers in the job itself are not judged, since a result file stores them so."""
    said = _said(source, OTHER_ORIGIN)
    cause = said and f"{said} speaks of the point about which the moments are taken"
    if not cause and "file" in source.options and aggregate.positions is not None:
        own = moments - orbital_moments(aggregate, aggregate.positions, units)
        if np.linalg.norm(own) < SHRUNK * np.linalg.norm(moments):
            cause = "the moments are mostly r × μ, as if they were taken about the origin of the coordinates"
    if cause:
        raise InputError(
            f"{source.table.source}: {cause}. In [aggregate], name that point, as in magnetic_origin = [0, 0, 0], or "
            'set magnetic_origin = "site" if each is about its own site\'s centre.'
        )
