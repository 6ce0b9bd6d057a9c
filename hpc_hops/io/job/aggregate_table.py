"""The [aggregate] table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.job.builders import BuilderTable, read_builders
from hpc_hops.io.job.by_residue import SiteNames
from hpc_hops.io.job.layouts import as_matrix, check_sites, holds_frames, vector_cells
from hpc_hops.io.job.magnetic import read_magnetic_dipoles
from hpc_hops.io.job.schema import BUILDERS
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import Source, source_of
from hpc_hops.io.job.values import Unexpected, choice
from hpc_hops.io.tables.table import counts_up
from hpc_hops.model.aggregate import AggregateDescription
from hpc_hops.model.couplings import CouplingMatrix, CouplingRule, NoCouplings, PointDipoles
from hpc_hops.model.geometry import Builder, RegularBuilder, SiteList
from hpc_hops.model.given import Given
from hpc_hops.model.units import Units
from hpc_hops.wording import nearest

NEAREST_NEIGHBOUR = "nearest-neighbour"
# The rules that `couplings` can name, each with what reads its further keys from [aggregate].
COUPLING_RULES: dict[str, Callable[[Section, Units], CouplingRule]] = {
    "point-dipole": lambda section, units: PointDipoles(units, section.given("dielectric", 1.0, "positive")),
    NEAREST_NEIGHBOUR: lambda section, units: NoCouplings(),
}


def read_aggregate(section: Section, units: Units) -> tuple[AggregateDescription, SiteNames]:
    """Return the aggregate's description, and the names by which other tables can refer to its sites."""
    section.exclude("hamiltonian", "energies", "couplings", "dielectric")
    for kind in BUILDERS:
        section.exclude(kind, "dipoles", "positions")
    tables = read_builders(section, units)
    if tables:
        description, names = _from_builders(section, tables, units)
    else:
        description, names = _from_arrays(section, units)
    description = replace(description, energies_are=section.get("energies_are", "vertical"))
    return replace(description, magnetic=read_magnetic_dipoles(section, description, names, units)), names


def _from_arrays(section: Section, units: Units) -> tuple[AggregateDescription, SiteNames]:
    section.need("dipoles", "one transition dipole [x, y, z] for each site")
    vectors = source_of(section, "dipoles")
    names = SiteNames([])
    hamiltonian, energies = _read_energies(section, names, units, lambda count: _has_vectors(vectors, count))
    if energies is not None and _is_for_all_sites(energies):
        energies = energies.repeated(_count_vectors(vectors))
    if hamiltonian is not None:
        sites = len(hamiltonian.written)
    elif energies is not None:
        sites = len(energies)
        check_sites(sites, section.place("energies"))
    else:
        raise section.error("is missing. Give it, or `energies` with `couplings`.", "hamiltonian")
    dipoles = names.vectors(vectors, sites, units, "dipole")
    positions = None
    if "positions" in section:
        positions = names.vectors(source_of(section, "positions"), sites, units, "length")
    builders = (SiteList(sites=sites, dipoles=dipoles, positions=positions),)
    couplings = _read_couplings(section, [], names, sites, units)
    description = AggregateDescription(builders, hamiltonian, energies, couplings)
    return description, SiteNames([None] * sites, labels=names.labels)


def _from_builders(
    section: Section, tables: list[BuilderTable], units: Units
) -> tuple[AggregateDescription, SiteNames]:
    names = SiteNames.joined([table.names for table in tables])
    sites = len(names.residues)
    if "hamiltonian" in section:
        _refuse_in_builders(tables, ("energy", "coupling"), "aggregate.hamiltonian")
    if "energies" in section:
        _refuse_in_builders(tables, ("energy",), "aggregate.energies")
    hamiltonian, energies = _read_energies(section, names, units, lambda count: count == sites)
    if energies is not None and _is_for_all_sites(energies):
        energies = energies.repeated(sites)
    count = len(hamiltonian.written) if hamiltonian is not None else sites if energies is None else len(energies)
    if count != sites:
        raise section.error(f"builds {sites} sites but has energies for {count}. Make the two agree.")
    builders: list[Builder] = [table.builder for table in tables]
    if hamiltonian is None and energies is None:
        builders = [replace(table.builder, energy=table.energies(units)) for table in tables]
    couplings = _read_couplings(section, tables, names, sites, units)
    for number, table in enumerate(tables):
        wanted = "coupling" in table.section or _rule_name(section) == NEAREST_NEIGHBOUR
        if wanted and len(table.builder.neighbours()):
            builders[number] = replace(builders[number], coupling=table.couplings())
    return AggregateDescription(tuple(builders), hamiltonian, energies, couplings), names


def _read_energies(
    section: Section, names: SiteNames, units: Units, fits: Callable[[int], bool]
) -> tuple[Given | None, Given | None]:
    """Return the `hamiltonian` and the `energies`, of which one at most is given.

    `fits` says whether the dipoles agree with a number of sites, which tells how an ambiguous file is laid out.
    """
    if "hamiltonian" in section:
        source = source_of(section, "hamiltonian")
        return names.matrix(source, as_matrix(source, fits), units, "energy"), None
    if "energies" in section:
        return None, names.values(section, "energies", units, "energy", wavelengths=True, fits=fits)
    return None, None


def _is_for_all_sites(energies: Given) -> bool:
    """Only a bare number stands for all sites, since a list or a file with one entry may have been cut off."""
    return energies.written.ndim == 0


def _has_vectors(source: Source, sites: int) -> bool:
    if min(source.table.values.shape) == 1:
        return source.table.values.size // 3 == sites
    if holds_frames(source.table, sites):
        return True
    try:
        vector_cells(source, sites)
    except InputError:
        return False
    return True


def _count_vectors(source: Source) -> int:
    rows, columns = source.table.values.shape
    if holds_frames(source.table, columns // 3) and columns % 3 and counts_up(source.table.values[:, 0]):
        return int(columns // 3)  # Three frames would otherwise pass for the x, y and z of many sites.
    counts = (rows, columns, rows - 1, columns - 1, rows * columns // 3)
    return next((count for count in counts if count and _has_vectors(source, count)), rows)


def _refuse_in_builders(tables: list[BuilderTable], keys: tuple[str, ...], rival: str) -> None:
    for table in tables:
        for key in table.section.only(*keys):
            raise table.section.error(f"cannot be combined with {rival}. Remove one of them.", key)


def _rule_name(section: Section) -> str | None:
    """Return the rule that `couplings` names, or None if it is a matrix or the path of one."""
    given = section.get("couplings")
    if not isinstance(given, str):
        return None
    try:
        return str(choice(*COUPLING_RULES, also={"nearest-neighbor": NEAREST_NEIGHBOUR})(given))
    except Unexpected as problem:
        if "." not in given and "/" not in given and nearest(given, COUPLING_RULES, 0.5):
            raise section.error(str(problem), "couplings") from None
    return None


def _read_couplings(
    section: Section, tables: list[BuilderTable], names: SiteNames, sites: int, units: Units
) -> CouplingRule:
    if "hamiltonian" in section or (sites == 1 and "couplings" not in section):
        return NoCouplings()
    section.need("couplings", 'a matrix, "point-dipole", "nearest-neighbour" (with a builder), or 0 for none')
    rule = _rule_name(section)
    if rule != "point-dipole" and "dielectric" in section:
        raise section.error('screens only couplings = "point-dipole". Remove it.', "dielectric")
    if rule is None:
        _refuse_in_builders(tables, ("coupling",), "a matrix of couplings")
        return _coupling_matrix(section, names, sites, units)
    if rule == NEAREST_NEIGHBOUR and not (tables and all(isinstance(each.builder, RegularBuilder) for each in tables)):
        problem = '= "nearest-neighbour" needs sites from a chain, a ring or a helix. Otherwise give a matrix.'
        raise section.error(problem, "couplings")
    return COUPLING_RULES[rule](section, units)


def _coupling_matrix(section: Section, names: SiteNames, sites: int, units: Units) -> CouplingRule:
    source = source_of(section, "couplings")
    if source.is_one_number and not source.table.values.any():
        return NoCouplings()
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
    return CouplingMatrix(names.matrix(source, couplings, units, "energy"))
