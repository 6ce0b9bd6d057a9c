"""The tables [[aggregate.chain]], [[aggregate.ring]], [[aggregate.helix]] and [[aggregate.structure]]."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.io.job.by_residue import Sites
from hpc_hops.io.job.layouts import as_vectors, check_sites
from hpc_hops.io.job.schema import BUILDERS
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import locate, source_of
from hpc_hops.model.geometry import helix, neighbours
from hpc_hops.model.units import ANGSTROMS, Units


@dataclass(frozen=True, eq=False)
class Piece:
    """The sites that one builder makes. `bonds` are the pairs of neighbours, counted within the piece."""

    section: Section
    dipoles: Reals
    positions: Reals
    bonds: Indices
    labels: tuple[str, ...]
    sites: Sites

    def energies(self, units: Units) -> Reals:
        meaning = "the site energy here, or all of them in aggregate.energies"
        given = self.section.need("energy", meaning)
        if not isinstance(given, Mapping):
            if len(set(given)) > 1:
                self.sites.require_order(self.section, "energy")
            return self.repeated("energy", len(self.dipoles), meaning)
        return _one_each(self.section, "energy", self.sites, units, "energy")

    def repeated(self, key: str, count: int, meaning: str) -> Reals:
        """A key's values, repeated to fill `count` places."""
        values = self.section.need(key, meaning)
        if len(values) > 1 and (len(values) > count or (key == "energy" and count % len(values))):
            problem = f"has {len(values)} values for {count} places. Give one, one for each, or a pattern that repeats."
            raise self.section.error(problem, key)
        return np.resize(values, count)


def build_pieces(aggregate: Section, units: Units) -> list[Piece]:
    """All pieces: the kinds in the order in which they first appear, and each kind's tables in their own order."""
    pieces: list[Piece] = []
    for kind in (key for key in aggregate.values if key in BUILDERS):
        for section in aggregate.parts(kind, BUILDERS[kind]):
            pieces.append(_structure(section, units) if kind == "structure" else _regular(kind, section, units))
            check_sites(sum(len(piece.dipoles) for piece in pieces), aggregate.place())
    return pieces


def sites_of(pieces: list[Piece]) -> Sites:
    residues = [residue for piece in pieces for residue in piece.sites.residues]
    return Sites(residues, next((piece.sites.unsorted for piece in pieces if piece.sites.unsorted), ""))


def _one_each(section: Section, key: str, sites: Sites, units: Units, quantity: str) -> Reals:
    values = sites.values(
        section, key, units, quantity, wavelengths=quantity == "energy", fits=lambda count: count == len(sites.residues)
    )
    if len(values) != len(sites.residues):
        raise section.error(f"has {len(values)} values for {len(sites.residues)} pigments. Give one for each.", key)
    return values


def _regular(kind: str, section: Section, units: Units) -> Piece:
    sites = section.need("sites", "the number of molecules")
    section.need("dipole", "[x, y, z]" if kind == "chain" else "its [radial, tangential, axial] components")
    source = source_of(section, "dipole")
    pattern = source.converted(as_vectors(source, max(source.table.values.size // 3, 1)), units, "dipole")
    if len(pattern) > sites or (kind == "ring" and sites % len(pattern)):
        raise section.error(f"has {len(pattern)} rows, which do not repeat evenly over {sites} sites.", "dipole")
    if kind == "chain":
        shape = {"rise": section.need("spacing", "the distance between neighbours")}
    else:
        shape = {"radius": section.need("radius", "the distance from the axis"), "twist": 360 / sites}
    if kind == "helix":
        shape["rise"] = section.need("rise", "the step along the axis from one site to the next")
        shape["twist"] = section.need("twist", "the angle in degrees from one site to the next")
        if not (shape["radius"] or shape["rise"]) and sites > 1:
            raise section.error("has no radius and no rise, so all its sites are at one place. Give it either.")
    dipoles, positions = helix(sites, pattern, phase=section.get("phase", 0.0), **shape)
    labels = (section.name.removeprefix("aggregate."),) * sites
    return Piece(
        section,
        dipoles,
        positions + section.get("origin", 0.0),
        neighbours(sites, kind == "ring"),
        labels,
        Sites([None] * sites),
    )


def _structure(section: Section, units: Units) -> Piece:
    from hpc_hops.io.structures.structure import read_pigments

    section.need("file", "the path of a PDB, mmCIF or GRO file")
    lengths = section.need("dipole_length", "the length of each Qy dipole, in the job's dipole unit")
    path = locate(section)
    chosen = section.only("chains", "residues", "atoms", "model", "assembly", "location", "order", "unwrap")
    pigments = section.read_once(chosen, lambda: read_pigments(path, **chosen), lambda found: found.centres.size)
    labels = tuple(residue.label for residue in pigments.residues)
    section.origin.warnings.extend(pigments.warnings)
    section.origin.readings.extend(
        [
            f"{section.name}: {path}",
            f"  {len(labels):,} pigment{'s' * (len(labels) > 1)} in angstrom; first {labels[0]}; last {labels[-1]}",
            *(f"  passed over {note}" for note in pigments.notes),
        ]
    )
    sites = Sites(pigments.residues, pigments.unsorted)
    if isinstance(lengths, Mapping):
        lengths = _one_each(section, "dipole_length", sites, units, "dipole")[:, None]
        if (lengths <= 0).any():
            raise section.error(f"must be positive, not {lengths.min():g}.", "dipole_length")
    positions = pigments.centres / ANGSTROMS[units.length]
    return Piece(section, lengths * pigments.directions, positions, np.empty((0, 2), int), labels, sites)
