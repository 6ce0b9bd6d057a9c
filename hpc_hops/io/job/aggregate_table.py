"""The [aggregate] table, with its builders [[aggregate.chain]], [[aggregate.structure]] and so on."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.io.job.by_residue import SiteNames
from hpc_hops.io.job.layouts import as_matrix, check_sites, count_vectors, has_vectors, matrix_of_size, vector_cells
from hpc_hops.io.job.magnetic import read_magnetic_dipoles
from hpc_hops.io.job.schema import BUILDERS
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import locate, source_of
from hpc_hops.io.job.values import Unexpected, choice
from hpc_hops.model.aggregate import Aggregate, assembled
from hpc_hops.model.bath import Bath
from hpc_hops.model.couplings import CouplingRule, PointDipoles
from hpc_hops.model.formula import Formula, bounded, built, gathered
from hpc_hops.model.geometry import SHAPES, Geometry, Pair, joined
from hpc_hops.model.units import ANGSTROMS
from hpc_hops.wording import counted, nearest

COUPLING_RULES = POINT_DIPOLE, NEAREST_NEIGHBOUR = "point-dipole", "nearest-neighbour"
# A larger job keeps neither its tables nor its matrix as it was written, which every rank would hold a second time.
MOST_SITES_KEPT = 300

# The names, geometry and energies of the sites, and the whole Hamiltonian if the job gives that.
_Placed = tuple[SiteNames, Formula[Geometry], Formula[Reals], Formula[Reals] | None]


@dataclass(frozen=True, eq=False)
class Sites:
    """What [aggregate] gives. `fixed` holds the couplings that builders give to their neighbours."""

    names: SiteNames
    geometry: Formula[Geometry]
    energies: Formula[Reals]
    couplings: Formula[Reals | CouplingRule] | None
    fixed: Formula[dict[Pair, float]]
    magnetic: Formula[Reals] | None

    def aggregate(
        self, entries: dict[Pair, float], zero_phonon_of: Formula[Bath] | None, keep: bool
    ) -> Formula[Aggregate]:
        """Return the aggregate, in which these `entries` of H take precedence. With `keep`, any matrix can vary."""
        energies = Formula(_with_energies, self.energies, entries)
        off_diagonal = {pair: value for pair, value in entries.items() if pair[0] != pair[1]}
        fixed = Formula(operator.or_, self.fixed, off_diagonal)
        aggregate = Formula(assembled, self.geometry, energies, self.couplings, fixed, self.magnetic, zero_phonon_of)
        is_matrix = self.couplings is not None and not isinstance(self.couplings.value, CouplingRule)
        if keep or not is_matrix or self.names.count <= MOST_SITES_KEPT:
            return aggregate
        # The finished H replaces the matrix, so energies that are its diagonal must not refer to the matrix either.
        own = energies.value if "aggregate.hamiltonian.factor" in energies.givens else energies
        return Formula(assembled, self.geometry, own, aggregate.value.hamiltonian, {}, self.magnetic, zero_phonon_of)


@dataclass(frozen=True, eq=False)
class _Builder:
    section: Section
    names: SiteNames
    geometry: Formula[Geometry]
    neighbours: Sequence[Pair] = ()


def read_sites(section: Section) -> Sites:
    section.exclude("hamiltonian", "energies", "couplings", "dielectric")
    builders: list[_Builder] = []
    for kind in (key for key in section.values if key in BUILDERS):
        section.exclude(kind, "dipoles", "positions")
        for part in section.parts(kind, BUILDERS[kind]):
            builders.append(_read_shape(kind, part) if kind in SHAPES else _read_structure(part))
            check_sites(sum(builder.names.count for builder in builders), section.place())
    names, geometry, energies, matrix = _from_builders(section, builders) if builders else _from_arrays(section)
    rule = _rule_name(section)
    couplings = matrix or _read_couplings(section, rule, builders, names)
    fixed = _neighbour_couplings(builders, required=rule == NEAREST_NEIGHBOUR)
    magnetic = read_magnetic_dipoles(section, names, geometry.value, energies.value)
    return Sites(names, geometry, energies, couplings, fixed, magnetic)


def _from_arrays(section: Section) -> _Placed:
    section.need("dipoles", "one transition dipole [x, y, z] for each site")
    vectors, names = source_of(section, "dipoles"), SiteNames([])
    if "energies" not in section:
        section.need("hamiltonian", "it, or `energies` with `couplings`")
    energies, hamiltonian = _read_energies(section, names, lambda count: has_vectors(vectors, count))
    if _is_for_all_sites(energies):
        energies = Formula(np.resize, energies, count_vectors(vectors))
    count = len(energies.value)
    check_sites(count, section.place("energies"))
    names.residues = [None] * count
    dipoles = names.vectors(vectors, "dipole")
    positions: Formula[Reals] | Reals | None = None
    if "positions" in section:
        positions = names.vectors(source_of(section, "positions"), "length")
    elif count == 1 and "magnetic_dipoles" in section:
        positions = np.zeros((1, 3))  # The CD of one molecule is the same anywhere.
    return names, Formula(Geometry, dipoles, positions), energies, hamiltonian


def _from_builders(section: Section, builders: list[_Builder]) -> _Placed:
    names = SiteNames.joined([builder.names for builder in builders])
    geometry = Formula(joined, gathered(builder.geometry for builder in builders))
    if "hamiltonian" in section:
        _refuse_in_builders(builders, "coupling", "aggregate.hamiltonian")
    elif "energies" not in section:
        return names, geometry, Formula(np.concatenate, gathered(map(_builder_energies, builders))), None
    _refuse_in_builders(builders, "energy", section.path("energies" if "energies" in section else "hamiltonian"))
    energies, hamiltonian = _read_energies(section, names, lambda count: count == names.count)
    if _is_for_all_sites(energies):
        energies = Formula(np.resize, energies, names.count)
    if (count := len(energies.value)) != names.count:
        raise section.error(f"builds {names.count} sites but has energies for {count}. Make the two agree.")
    return names, geometry, energies, hamiltonian


def _read_energies(
    section: Section, names: SiteNames, fits: Callable[[int], bool]
) -> tuple[Formula[Reals], Formula[Reals] | None]:
    """Return the site energies, and the `hamiltonian` if they are its diagonal.

    `fits` says whether the dipoles agree with a number of sites, which tells how an ambiguous file is laid out.
    """
    if "energies" in section:
        return names.values(section, "energies", "energy", wavelengths=True, fits=fits), None
    source = source_of(section, "hamiltonian")
    hamiltonian = names.matrix(source, as_matrix(source, fits), "energy")
    return Formula(np.diag, hamiltonian), hamiltonian


def _is_for_all_sites(energies: Formula[Reals]) -> bool:
    """Only a bare number stands for all sites, since a list or a file with one entry may have been cut off."""
    given = energies.givens.get("aggregate.energies")
    return given is not None and np.ndim(given.value) == 0


def _read_shape(kind: str, section: Section) -> _Builder:
    sites = section.need("sites", "the number of molecules")
    section.need("dipole", SHAPES[kind].DIPOLE_AXES)
    source = source_of(section, "dipole")
    dipole = source.array(vector_cells(source, max(source.table.values.size // 3, 1)), "dipole")
    if len(dipole.value) > sites:
        raise section.error(f"has {len(dipole.value)} rows, which do not repeat evenly over {sites} sites.", "dipole")
    keys = {"dipole": dipole, "origin": section.given("origin", (0, 0, 0))}
    for field in (field for field in fields(SHAPES[kind]) if field.metadata):
        if field.default is MISSING:
            section.need(field.name, field.metadata["help"])
        keys[field.name] = section.given(field.name, field.default, field.metadata["bound"])
    label = section.name.removeprefix("aggregate.")
    shape = Formula(built, section.name, SHAPES[kind], label=label, sites=sites, **keys)
    return _Builder(section, SiteNames([None] * sites), Formula(SHAPES[kind].geometry, shape), shape.value.neighbours())


def _read_structure(section: Section) -> _Builder:
    from hpc_hops.io.structures.pigments import read_pigments

    section.need("file", "the path of a PDB, mmCIF or GRO file")
    section.need("dipole_length", "the length of each Qy dipole, in the job's dipole unit")
    path = locate(section)
    chosen = section.only("chains", "residues", "atoms", "model", "assembly", "location", "order", "unwrap")
    pigments = section.read_once(chosen, lambda: read_pigments(path, **chosen), lambda found: found.centres.size)
    labels = tuple(residue.label for residue in pigments.residues)
    section.origin.warnings.extend(pigments.warnings)
    section.origin.readings.extend(
        [
            f"{section.name}: {path}",
            f"  {counted(len(labels), 'pigment')} in angstrom; first {labels[0]}; last {labels[-1]}",
            *(f"  passed over {note}" for note in pigments.notes),
        ]
    )
    names = SiteNames(pigments.residues, pigments.order_ambiguity)
    lengths = Formula(bounded, section.path("dipole_length"), _per_site(section, "dipole_length", names), "positive")
    dipoles = Formula(np.multiply, Formula(np.reshape, lengths, (-1, 1)), pigments.directions)
    positions = pigments.centres / ANGSTROMS[section.units.length]
    return _Builder(section, names, Formula(Geometry, dipoles, positions, labels))


def _builder_energies(builder: _Builder) -> Formula[Reals]:
    builder.section.need("energy", "the site energy here, or all of them in aggregate.energies")
    return _per_site(builder.section, "energy", builder.names)


def _per_site(section: Section, key: str, names: SiteNames) -> Formula[Reals]:
    """Read a builder's `energy` or `dipole_length`, as a pattern that repeats or as a table."""
    if not isinstance(section.get(key), Mapping):
        if np.ptp(section.get(key)):
            names.require_order(section, key)
        return _pattern(section, key, names.count, evenly=True)
    quantity = "energy" if key == "energy" else "dipole"
    values = names.values(section, key, quantity, wavelengths=key == "energy", fits=lambda count: count == names.count)
    if len(values.value) != names.count:
        raise section.error(f"has {len(values.value)} values for {names.count} pigments. Give one for each.", key)
    return values


def _pattern(section: Section, key: str, count: int, evenly: bool) -> Formula[Reals]:
    length = np.size(section.get(key))
    if length > count or (evenly and count % length):
        problem = f"has {length} values for {count} places. Give one, one for each, or a pattern that repeats."
        raise section.error(problem, key)
    return Formula(np.resize, section.given(key), count)


def _refuse_in_builders(builders: list[_Builder], key: str, rival: str) -> None:
    for builder in builders:
        if key in builder.section:
            raise builder.section.error(f"cannot be combined with {rival}. Remove one of them.", key)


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
    section: Section, rule: str | None, builders: list[_Builder], names: SiteNames
) -> Formula[Reals | CouplingRule] | None:
    if names.count == 1 and "couplings" not in section:
        return None
    section.need("couplings", 'a matrix, "point-dipole", "nearest-neighbour" (with a builder), or 0 for none')
    if rule == POINT_DIPOLE:
        return Formula(PointDipoles, section.units, section.given("dielectric", 1.0, "positive"))
    if "dielectric" in section:
        raise section.error('screens only couplings = "point-dipole". Remove it.', "dielectric")
    if rule == NEAREST_NEIGHBOUR:
        if not builders or any(names.residues):
            problem = '= "nearest-neighbour" needs sites from a chain, a ring or a helix. Otherwise give a matrix.'
            raise section.error(problem, "couplings")
        return None
    _refuse_in_builders(builders, "coupling", "a matrix of couplings")
    source = source_of(section, "couplings")
    if source.is_one_number and not source.table.values.any():
        return None
    couplings = matrix_of_size(source, names.count, diagonal=False)
    if np.diag(couplings).any():
        site = int(np.flatnonzero(np.diag(couplings))[0])
        raise source.error(
            f"has {couplings[site, site]:g} on its diagonal, at site {site + 1}. Set the diagonal to zero, or give the "
            "matrix as `hamiltonian`."
        )
    return names.matrix(source, couplings, "energy")


def _neighbour_couplings(builders: list[_Builder], required: bool) -> Formula[dict[Pair, float]]:
    pairs: list[Pair] = []
    patterns = []
    start = 0
    for builder in builders:
        if builder.neighbours and (required or "coupling" in builder.section):
            builder.section.need("coupling", "the coupling between neighbours")
            patterns.append(_pattern(builder.section, "coupling", len(builder.neighbours), evenly=False))
            pairs += [(start + first, start + second) for first, second in builder.neighbours]
        start += builder.names.count
    return Formula(_by_pair, pairs, *patterns)


def _by_pair(pairs: list[Pair], *patterns: Reals) -> dict[Pair, Any]:
    return dict(zip(pairs, (value for pattern in patterns for value in pattern), strict=True))


def _with_energies(energies: Reals, entries: dict[Pair, float]) -> Reals:
    return np.array([entries.get((site, site), energy) for site, energy in enumerate(energies)])
