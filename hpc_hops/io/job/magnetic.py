"""The magnetic dipoles of a job, with the checks of their unit and of the point about which they are taken."""

from __future__ import annotations

import re
from unicodedata import normalize

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.by_residue import SiteNames
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import Source, source_of
from hpc_hops.model.formula import Formula
from hpc_hops.model.geometry import Geometry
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


def read_magnetic_dipoles(
    section: Section, names: SiteNames, geometry: Geometry, energies: Reals
) -> Formula[Reals] | None:
    """Return each site's moment about its own centre.

    It stays the same when the `geometry` or the `energies` are varied, since it was computed with these.
    """
    if "magnetic_dipoles" not in section:
        return None
    if section.units.natural:
        problem = 'are in Bohr magnetons, which have no size beside units.energy = "natural". Use a real unit.'
        raise section.error(problem, "magnetic_dipoles")
    source = source_of(section, "magnetic_dipoles")
    _require_magnetons(source)
    moments = names.vectors(source, "magnetism")
    if "magnetic_origin" not in section:
        _require_own_centres(source, moments.value, geometry, energies)
    if section.get("magnetic_origin", "site") == "site":
        return moments
    if geometry.positions is None:
        raise section.error("needs the centre of each site. Give aggregate.positions.", "magnetic_origin")
    if section.get("energies_are") == "zero-phonon":
        problem = "needs the vertical energies at which the moments were computed. Give those, without `energies_are`."
        raise section.error(problem, "magnetic_origin")
    return Formula(_about_sites, moments, section.given("magnetic_origin"), geometry, energies, section.units)


def _about_sites(moments: Reals, point: Reals, geometry: Geometry, energies: Reals, units: Units) -> Reals:
    """Take π ν̃_n r_n × μ_n off the moments about a point, which a site at r_n from that point adds to its own."""
    assert geometry.positions is not None
    size = 2 * units.rotational_strength / (ROTATIONAL_STRENGTH * DEBYES[units.dipole])
    return np.asarray(moments - size * energies[:, None] * np.cross(geometry.positions - point, geometry.dipoles))


def _said(source: Source, words: re.Pattern[str]) -> str:
    """Quote such words from the file, with the heading, title or comment in which they stand, or return ""."""
    table = source.table
    texts = (" ".join(normalize("NFKC", text).split()) for text in (*table.labels, table.corner, *table.captions))
    found = next(filter(None, map(words.search, texts)), None)
    return f"{shown(found[0])} in {shown(found.string)}" if found else ""


def _require_magnetons(source: Source) -> None:
    options = source.options
    remedy = (
        f"Say how many Bohr magnetons it is with `factor`, as in {source.example(factor=2)} for atomic units of "
        "ħe/m_e, or factor = 1 for those of ħe/2m_e. Programs differ in that."
    )
    if "unit" in options:
        if not unit_name(options.get("unit"), [MAGNETON]):
            raise options.error(f"is {shown(options.get('unit'))}, which is not converted. Remove it. {remedy}", "unit")
    elif said := _said(source, OTHER_UNITS):
        if "factor" not in options:
            raise InputError(f"{source.table.source}: {said} is a unit other than the Bohr magneton. {remedy}")
        options.values["unit"] = MAGNETON  # The factor converts the file's unit.


def _require_own_centres(source: Source, moments: Reals, geometry: Geometry, energies: Reals) -> None:
    """Refuse a file whose moments seem to be taken about a common point, such as the origin of the coordinates.

    Numbers in the job itself are accepted as they are, since that is how a result file stores them.
    """
    said = _said(source, OTHER_ORIGIN)
    cause = f"{said} speaks of the point about which the moments are taken" if said else ""
    if not cause and "file" in source.options and geometry.positions is not None:
        own = _about_sites(moments, np.zeros(3), geometry, energies, source.options.units)
        if np.linalg.norm(own) < SHRUNK * np.linalg.norm(moments):
            cause = "the moments are mostly r × μ, as if they were taken about the origin of the coordinates"
    if cause:
        raise InputError(
            f"{source.table.source}: {cause}. In [aggregate], name that point, as in magnetic_origin = [0, 0, 0], or "
            'set magnetic_origin = "site" if each is about its own site\'s centre.'
        )
