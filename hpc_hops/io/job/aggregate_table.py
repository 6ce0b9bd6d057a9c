"""The [aggregate] table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.built import Piece, build_pieces, sites_of
from hpc_hops.io.job.by_residue import Sites
from hpc_hops.io.job.layouts import as_matrix, as_vectors, check_sites, holds_frames, in_order
from hpc_hops.io.job.magnetic import read_magnetic_dipoles
from hpc_hops.io.job.schema import BUILDERS, COUPLING_RULES
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import Source, source_of
from hpc_hops.io.job.values import Unexpected
from hpc_hops.io.tables.table import counts_up
from hpc_hops.model.couplings import coupling_constant, point_dipole
from hpc_hops.model.job import Aggregate, PointDipoles
from hpc_hops.model.limits import LEAST_DIPOLE
from hpc_hops.model.units import Units
from hpc_hops.wording import nearest


def read_aggregate(section: Section, units: Units) -> tuple[Aggregate, Sites]:
    """The aggregate with its energies as given, whether vertical or zero-phonon, and the residues of its sites."""
    section.exclude("hamiltonian", "energies", "couplings", "dielectric")
    for kind in BUILDERS:
        section.exclude(kind, "dipoles", "positions")
    pieces = build_pieces(section, units)
    if not pieces:
        section.need("dipoles", "one transition dipole [x, y, z] for each site")
    vectors = None if pieces else source_of(section, "dipoles")
    built = sum(len(piece.dipoles) for piece in pieces)
    named = sites_of(pieces)

    def fits(sites: int) -> bool:
        return sites == built if vectors is None else _has_vectors(vectors, sites)

    if "hamiltonian" in section:
        _refuse_own(pieces, ("energy", "coupling"), "aggregate.hamiltonian")
        source = source_of(section, "hamiltonian")
        given = in_order(source, source.converted(as_matrix(source, fits), units, "energy"), named.order)
    else:
        given = _energies(section, pieces, named, vectors, units, fits)
    sites = len(given)
    positions: Reals | None
    if vectors is None:
        if sites != built:
            raise section.error(f"builds {built} sites but has energies for {sites}. Make the two agree.")
        dipoles = np.concatenate([piece.dipoles for piece in pieces])
        positions = np.concatenate([piece.positions for piece in pieces])
    else:
        dipoles = named.vectors(vectors, sites, units, "dipole")
        positions = None
        if "positions" in section:
            positions = named.vectors(source_of(section, "positions"), sites, units, "length")
    if np.abs(dipoles).max() < LEAST_DIPOLE:
        raise section.error("are all zero, so nothing absorbs. Give at least one site a dipole.", "dipoles")
    if given.ndim == 1:
        energies, given = given, _couplings(section, pieces, named, dipoles, positions, units)
        given += 0.0  # Turns −0 into 0.
        np.fill_diagonal(given, energies)
    labels = tuple(label for piece in pieces for label in piece.labels)
    named = named if pieces else Sites([None] * sites, labels=named.labels)
    aggregate = Aggregate(given, dipoles, positions, labels, point_dipoles=_point_dipoles(section, pieces, units))
    magnetic = read_magnetic_dipoles(section, aggregate, named, units)
    if magnetic is not None and positions is None and sites == 1:  # The CD of one molecule is the same anywhere.
        positions = np.zeros((1, 3))
    return replace(aggregate, positions=positions, magnetic_dipoles=magnetic), named


def _has_vectors(source: Source, sites: int) -> bool:
    if min(source.table.values.shape) == 1:
        return source.table.values.size // 3 == sites
    if holds_frames(source.table, sites):
        return True
    try:
        as_vectors(source, sites)
    except InputError:
        return False
    return True


def _refuse_own(pieces: list[Piece], keys: tuple[str, ...], rival: str) -> None:
    for piece in pieces:
        for key in piece.section.only(*keys):
            raise piece.section.error(f"cannot be combined with {rival}. Remove one of them.", key)


def _energies(
    section: Section,
    pieces: list[Piece],
    named: Sites,
    vectors: Source | None,
    units: Units,
    fits: Callable[[int], bool],
) -> Reals:
    if pieces and "energies" not in section:
        return np.concatenate([piece.energies(units) for piece in pieces])
    if "energies" not in section:
        raise section.error("is missing. Give it, or `energies` with `couplings`.", "hamiltonian")
    _refuse_own(pieces, ("energy",), "aggregate.energies")
    energies = named.values(section, "energies", units, "energy", wavelengths=True, fits=fits)
    given = section.get("energies")
    sites = len(energies)
    # Only a bare number stands for all sites: a list or a file of one entry may have been cut off.
    given = given.get("values") if isinstance(given, Mapping) else given
    if isinstance(given, int | float | np.number) or getattr(given, "shape", None) == ():
        sites = sum(len(piece.dipoles) for piece in pieces) if vectors is None else _count_vectors(vectors)
    check_sites(sites, section.place("energies"))
    return np.resize(energies, sites)


def _count_vectors(source: Source) -> int:
    rows, columns = source.table.values.shape
    if holds_frames(source.table, columns // 3) and columns % 3 and counts_up(source.table.values[:, 0]):
        return int(columns // 3)  # Three frames would otherwise pass for the x, y and z of many sites.
    counts = (rows, columns, rows - 1, columns - 1, rows * columns // 3)
    return next((count for count in counts if count and _has_vectors(source, count)), rows)


def _rule(section: Section) -> str | None:
    """The named rule for the couplings, or None if they are a matrix."""
    given = section.get("couplings")
    if not isinstance(given, str):
        return None
    try:
        return str(COUPLING_RULES(given))
    except Unexpected as problem:
        if "." not in given and "/" not in given and nearest(given, ("point-dipole", "nearest-neighbour"), 0.5):
            raise section.error(str(problem), "couplings") from None
    return None


def _couplings(
    section: Section, pieces: list[Piece], named: Sites, dipoles: Reals, positions: Reals | None, units: Units
) -> Reals:
    sites = len(dipoles)
    if sites == 1 and "couplings" not in section:
        return np.zeros((1, 1))
    section.need("couplings", 'a matrix, "point-dipole", "nearest-neighbour" (with a builder), or 0 for none')
    rule = _rule(section)
    if rule != "point-dipole" and "dielectric" in section:
        raise section.error('screens only couplings = "point-dipole". Remove it.', "dielectric")
    if rule is None:
        _refuse_own(pieces, ("coupling",), "a matrix of couplings")
        return _coupling_matrix(section, named, sites, units)
    if rule == "point-dipole":
        couplings = _from_geometry(section, dipoles, positions, units)
    elif not pieces or any("file" in piece.section for piece in pieces):
        problem = '= "nearest-neighbour" needs sites from a chain, a ring or a helix. Otherwise give a matrix.'
        raise section.error(problem, "couplings")
    else:
        couplings = np.zeros((sites, sites))
    start = 0
    for piece in pieces:
        if len(piece.bonds) and (rule == "nearest-neighbour" or "coupling" in piece.section):
            first, second = start + piece.bonds.T
            values = piece.repeated("coupling", len(first), "the coupling between neighbours")
            couplings[first, second] = couplings[second, first] = values
        start += len(piece.dipoles)
    return couplings


def _point_dipoles(section: Section, pieces: list[Piece], units: Units) -> PointDipoles | None:
    """A builder's own `coupling` takes the place of the computed one between its neighbours."""
    if _rule(section) != "point-dipole":
        return None
    starts = np.cumsum([0, *(len(piece.dipoles) for piece in pieces)])
    bonds = (start + each.bonds for start, each in zip(starts, pieces, strict=False) if "coupling" in each.section)
    given = tuple(tuple(pair) for each in bonds for pair in each.tolist())
    return PointDipoles(coupling_constant(units) / section.get("dielectric", 1.0), given)


def _from_geometry(section: Section, dipoles: Reals, positions: Reals | None, units: Units) -> Reals:
    if positions is None:
        raise section.error("is missing. Point-dipole couplings need the centre of each site.", "positions")
    with np.errstate(all="ignore"):
        couplings = point_dipole(dipoles, positions)
        couplings *= coupling_constant(units) / section.get("dielectric", 1.0)
    if not np.isfinite(couplings).all():
        first, second = np.argwhere(~np.isfinite(couplings))[0] + 1
        problem = f"has sites {first} and {second} at the same place, where a point-dipole coupling is infinite"
        raise section.error(f"{problem}. Move one, or give the couplings as a matrix.")
    return couplings


def _coupling_matrix(section: Section, named: Sites, sites: int, units: Units) -> Reals:
    source = source_of(section, "couplings")
    if "values" in source.options and source.table.values.shape == (1, 1) and not source.table.values.any():
        return np.zeros((sites, sites))
    couplings = as_matrix(source, lambda count: count == sites, diagonal=False)
    if len(couplings) != sites:
        raise section.error(f"is {len(couplings)} × {len(couplings)}, but there are {sites} sites.", "couplings")
    if np.diag(couplings).any():
        site = int(np.flatnonzero(np.diag(couplings))[0])
        raise section.error(
            f"has {couplings[site, site]:g} on its diagonal, at site {site + 1}. Set the diagonal to zero, or give the "
            "matrix as `hamiltonian`.",
            "couplings",
        )
    return np.array(in_order(source, source.converted(couplings, units, "energy"), named.order))
