"""The tables [[aggregate.chain]], [[aggregate.ring]], [[aggregate.helix]] and [[aggregate.structure]]."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields

from hpc_hops.io.job.by_residue import SiteNames
from hpc_hops.io.job.layouts import check_sites, vector_cells
from hpc_hops.io.job.schema import BUILDERS
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import locate, source_of
from hpc_hops.model.geometry import REGULAR_BUILDERS, Builder, RegularBuilder, Structure
from hpc_hops.model.given import Given
from hpc_hops.model.units import ANGSTROMS, Units
from hpc_hops.wording import counted


@dataclass(frozen=True, eq=False)
class BuilderTable:
    """A builder with its table. Its energies and couplings are read only if [aggregate] leaves those to it."""

    section: Section
    builder: Builder
    names: SiteNames

    def energies(self, units: Units) -> Given:
        values = self.section.need("energy", "the site energy here, or all of them in aggregate.energies")
        if isinstance(values, Mapping):
            return _one_per_pigment(self.section, "energy", self.names, units, "energy")
        if len(set(values)) > 1:
            self.names.require_order(self.section, "energy")
        return self._pattern("energy", self.builder.sites, evenly=True)

    def couplings(self) -> Given:
        self.section.need("coupling", "the coupling between neighbours")
        return self._pattern("coupling", len(self.builder.neighbours()), evenly=False)

    def _pattern(self, key: str, count: int, evenly: bool) -> Given:
        pattern = self.section.given(key)
        if len(pattern) > count or (evenly and count % len(pattern)):
            problem = (
                f"has {len(pattern)} values for {count} places. Give one, one for each, or a pattern that repeats."
            )
            raise self.section.error(problem, key)
        return pattern.repeated(count)


def read_builders(aggregate: Section, units: Units) -> list[BuilderTable]:
    """Return the kinds in the order in which they first appear, and each kind's tables in their own order."""
    tables: list[BuilderTable] = []
    for kind in (key for key in aggregate.values if key in BUILDERS):
        for section in aggregate.parts(kind, BUILDERS[kind]):
            if kind in REGULAR_BUILDERS:
                tables.append(_regular(REGULAR_BUILDERS[kind], section, units))
            else:
                tables.append(_structure(section, units))
            check_sites(sum(table.builder.sites for table in tables), aggregate.place())
    return tables


def _regular(kind: type[RegularBuilder], section: Section, units: Units) -> BuilderTable:
    sites = section.need("sites", "the number of molecules")
    section.need("dipole", kind.DIPOLE_AXES)
    source = source_of(section, "dipole")
    dipole = source.given(vector_cells(source, max(source.table.values.size // 3, 1)), units, "dipole")
    if len(dipole) > sites:
        raise section.error(f"has {len(dipole)} rows, which do not repeat evenly over {sites} sites.", "dipole")
    shape = {}
    for field in (field for field in fields(kind) if field.metadata):
        if field.default is MISSING:
            section.need(field.name, field.metadata["help"])
        shape[field.name] = section.given(field.name, field.default, field.metadata["bound"])
    name = section.name.removeprefix("aggregate.")
    builder = kind(sites=sites, name=name, dipole=dipole, origin=section.given("origin", (0, 0, 0)), **shape)
    return BuilderTable(section, builder, SiteNames([None] * sites))


def _structure(section: Section, units: Units) -> BuilderTable:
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
    if isinstance(section.get("dipole_length"), Mapping):
        length = _one_per_pigment(section, "dipole_length", names, units, "dipole")
    else:
        length = section.given("dipole_length")
    builder = Structure(
        sites=len(labels),
        directions=pigments.directions,
        centres=pigments.centres / ANGSTROMS[units.length],
        labels=labels,
        dipole_length=length.bounded("positive"),
    )
    return BuilderTable(section, builder, names)


def _one_per_pigment(section: Section, key: str, names: SiteNames, units: Units, quantity: str) -> Given:
    pigments = len(names.residues)
    values = names.values(section, key, units, quantity, quantity == "energy", fits=lambda count: count == pigments)
    if len(values) != pigments:
        raise section.error(f"has {len(values)} values for {pigments} pigments. Give one for each.", key)
    return values
