"""Select the pigments of a structure by model, chain, residue and assembly, and report what was left out."""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.structures.assemblies import Generator, transform
from hpc_hops.io.structures.atoms import ResidueAtoms, StructureFile
from hpc_hops.io.structures.boxes import joining_images, nearest_images, reduced_box, shifts
from hpc_hops.io.structures.residues import Residue, ResidueIndex, site_order
from hpc_hops.io.structures.rings import NITROGENS, Kind, Ring, axis_and_centre, kind_of, locations_of, ring_of
from hpc_hops.io.tables.table import choose_by_number
from hpc_hops.model.limits import MAX_SITES
from hpc_hops.runtime.memory import refusing_exhaustion
from hpc_hops.wording import listed, shown

MIN_SEPARATION = 2.5  # In Å. Two rings cannot have their centres closer, so such a pair is one pigment seen twice.
SAME_POSITION = 0.1  # In Å. Alternative locations that move neither the centre nor the dipole further need no choice.


@dataclass(frozen=True)
class Selection:
    """The keys of [[aggregate.structure]] that say which pigments to take. By default, that is every chlorophyll."""

    chains: Sequence[str] = ()
    residues: Sequence[str] = ()
    atoms: Sequence[str] = ()  # The two ends of the dipole, if they are not NB and ND.
    model: int | str | None = None
    assembly: str | None = None
    location: str | None = None
    order: str | None = None
    unwrap: bool | None = None

    @property
    def ends(self) -> list[str]:
        return [name.strip().upper() for name in self.atoms]


@dataclass(frozen=True, eq=False)
class Pigments:
    residues: tuple[Residue, ...]
    directions: Reals  # The unit vector of each transition dipole.
    centres: Reals  # In Å.
    warnings: tuple[str, ...]
    notes: tuple[str, ...]  # What was left out because the user said so.
    order_ambiguity: str  # The reason why a plain list of values could be meant in another order, if there is one.


def read_pigments(path: Path, **keys: Any) -> Pigments:
    """Read a PDB, mmCIF or GRO file, and take the pigments that the `keys` of a `Selection` ask for."""
    selection = Selection(**keys)
    if len(selection.atoms) not in (0, 2):
        raise InputError(f'{path}: `atoms` must name the two ends of the dipole, as ["NB", "ND"] does.')
    residue_names = set(re.findall(r"\w+", " ".join(selection.residues).upper()))
    with refusing_exhaustion(str(path)):
        file = StructureFile(path, residue_names, selection.ends)
    return _Selector(file, selection).pigments()


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A residue that may become a site."""

    residue: Residue
    atoms: ResidueAtoms
    ring: Ring
    kind: Kind

    @classmethod
    def of(cls, atoms: ResidueAtoms, location: str | None) -> _Candidate:
        key, ring = atoms.key, ring_of(atoms, location)
        residue = Residue(key.chain, atoms.segment, key.name, key.number)
        return cls(residue, atoms, ring, kind_of(key.name, ring, atoms.has_other_atoms))

    @property
    def is_pigment(self) -> bool:
        return self.kind in ("chlorophyll", "free base")

    @property
    def chain_names(self) -> list[str]:
        return [self.residue.chain, self.residue.segment]


def _names(candidates: Iterable[_Candidate]) -> list[str]:
    return sorted({item.residue.name for item in candidates})


class _Selector:
    """The steps from a parsed file to its pigments. They leave the file unchanged."""

    def __init__(self, file: StructureFile, selection: Selection) -> None:
        self.file = file
        self.selection = selection
        self.chains = [name.strip() for name in selection.chains]
        self.warnings: list[str] = []
        self.notes: list[str] = []

    def pigments(self) -> Pigments:
        file, selection = self.file, self.selection
        candidates = [_Candidate.of(atoms, selection.location) for atoms in self._choose_model()]
        chosen = self._choose_location(self._choose_residues(candidates))
        if selection.unwrap or (selection.unwrap is None and not file.is_experimental):
            chosen = self._unwrap(chosen, candidates)
        if no_metal := [item.residue.label for item in chosen if item.kind == "chlorophyll" and "MG" not in item.ring]:
            self._warn(f"{listed(no_metal, 'and')} lacks its magnesium, so it was centred on its nitrogens.")

        residues, geometries = [], []
        copies: Counter[Residue] = Counter()
        for item in self._build_assembly(chosen):
            copies[item.residue] += 1
            residues.append(replace(item.residue, copy=copies[item.residue]))
            geometries.append(axis_and_centre(item.ring, selection.ends, f"{file.source}: {item.residue.label}"))
        directions, centres = map(np.array, zip(*geometries, strict=True))
        self._refuse_overlap(residues, centres)
        order, ambiguity = site_order(residues, selection.order, self.chains, selection.residues, file.source)
        in_order = tuple(residues[site] for site in order)
        return Pigments(in_order, directions[order], centres[order], tuple(self.warnings), tuple(self.notes), ambiguity)

    def _warn(self, text: str) -> None:
        self.warnings.append(f"{self.file.source}: {text}")

    def _error(self, text: str) -> InputError:
        return InputError(f"{self.file.source}: {text}")

    def _choose_model(self) -> list[ResidueAtoms]:
        model, models = self.selection.model, self.file.models
        # Parts between END records are joined files, unless they repeat the same residues, as VMD's frames do.
        parts = [list(part) for _, part in itertools.groupby(models[0], lambda residue: residue.key.part)]
        contents = {tuple((r.key.chain, r.segment, r.key.name, r.key.number) for r in part) for part in parts}
        if len(models) == len(contents) == 1:
            models = parts
        if model == "all":
            return [residue for residues in models for residue in residues]
        if len(models) > 1:
            if model is None:
                raise self._error(
                    f'it holds {len(models):,} models. Choose one with model = 1, or set model = "all" if together '
                    "they are one assembly."
                )
            self.notes.append(f"all but model {model} of {len(models):,}")
        return choose_by_number(models, int(model or 1), "model", self.file.source)

    def _choose_residues(self, candidates: list[_Candidate]) -> list[_Candidate]:
        pigments = [item for item in candidates if item.is_pigment]
        names = listed(_names(pigments or candidates), "and") or "none"
        contents = f"Its {'pigments' if pigments else 'residues, but for water and amino acids,'} are {names}"
        in_chains = [item for item in candidates if not self.chains or set(item.chain_names) & set(self.chains)]
        if self.selection.residues:
            chosen = self._named_residues(in_chains, contents)
        else:
            chosen = [item for item in in_chains if item.kind == "chlorophyll"]
        if absent := sorted(set(self.chains).difference(*(item.chain_names for item in chosen))):
            present = dict.fromkeys(name for item in pigments for name in item.chain_names if name)
            raise self._error(
                f"no pigment was found for chains = {absent}. The chains and segments with pigments are "
                f"{listed(present, 'and') or 'not named'}. Correct or remove `chains`."
            )
        if not chosen:
            raise self._error(f"no chlorophyll was found. {contents}. Name the pigments in `residues`.")
        if not self.selection.residues:  # Taking just the chlorophylls must leave out no pigment unnoticed.
            if others := _names(item for item in in_chains if item.kind == "free base"):
                raise self._error(
                    f"it also has pheophytins or other rings without magnesium ({listed(others, 'and')}), which absorb "
                    f"too. Say which are sites, with residues = {_names(chosen) + others} or residues = "
                    f"{_names(chosen)}."
                )
            if fragments := _names(item for item in in_chains if item.kind == "fragment"):
                self._warn(
                    f"{listed(fragments, 'and')} without magnesium or nitrogen was left out. Complete any pigment."
                )
        taken = set(chosen)
        if left := Counter(item.residue.name for item in candidates if item not in taken):
            self.notes.append(f"the residues {listed((f'{name} ({count:,})' for name, count in left.items()), 'and')}")
        return chosen

    def _named_residues(self, candidates: list[_Candidate], contents: str) -> list[_Candidate]:
        """A number or a chain chooses among the pigments, while the name of a residue takes it whatever it is."""
        index = ResidueIndex([item.residue for item in candidates])
        taken: set[_Candidate] = set()
        for name in self.selection.residues:
            words = re.findall(r"\w+", name.upper())
            found = [
                item
                for item in (candidates[site] for site in index.find(name))
                if item.is_pigment or (item.residue.name in words and (item.ring or item.atoms.has_other_atoms))
            ]
            if not found:
                raise self._error(f"no pigment was found for residues = {[name]}. {contents}. Correct `residues`.")
            taken.update(found)
        return [item for item in candidates if item in taken]

    def _choose_location(self, chosen: list[_Candidate]) -> list[_Candidate]:
        """Keep one of the alternative locations, which may also be two different residues under one number."""
        location = self.selection.location
        known = sorted({letter for item in chosen for letter in locations_of(item.atoms)})
        if location is not None and location not in known:
            only = listed(known, "and") or "one"
            raise self._error(f"no pigment has the location {shown(location)}, only {only}. Correct `location`.")
        by_number = defaultdict(list)
        for item in chosen:
            if locations_of(item.atoms):
                by_number[*item.chain_names, item.residue.number, item.atoms.key.part].append(item)
        dropped, ambiguous = set(), []
        for items in by_number.values():
            letters = [letter for item in items for letter in locations_of(item.atoms)]
            if len(letters) == len(set(letters)):  # Otherwise they are separate residues whose number repeats.
                kept = next((item for item in items if location in locations_of(item.atoms)), items[0])
                dropped |= set(items) - {kept}
            if location is None and len(set(letters)) > 1 and self._locations_differ(items):
                ambiguous.append(items[0].residue.label)
        if ambiguous:
            raise self._error(
                f"{listed(ambiguous, 'and')} has alternative locations. Choose with `location`: {listed(known)}."
            )
        return [item for item in chosen if item not in dropped]

    def _locations_differ(self, items: list[_Candidate]) -> bool:
        first, *others = (ring_of(item.atoms, letter) for item in items for letter in locations_of(item.atoms))
        used = first.keys() & {"MG", *(self.selection.ends or ("NB", "ND"))}
        moves = (np.linalg.norm(ring[atom] - first[atom]) for ring in others for atom in ring.keys() & used)
        return len({item.residue.name for item in items}) > 1 or any(move > SAME_POSITION for move in moves)

    def _unwrap(self, chosen: list[_Candidate], candidates: list[_Candidate]) -> list[_Candidate]:
        """Make each pigment whole, and move it across the periodic box to lie beside the others.

        A ring that the box cuts proves that the file is wrapped. Whole pigments may really be far apart, so they are
        moved only if the user asks for it. Pigments that are not chosen still help to hold the complex together.
        """
        cell, ends = chosen[0].atoms.cell, self.selection.ends
        box = None if cell is None else reduced_box(cell)
        if box is None:
            if self.selection.unwrap:
                raise self._error("it states no periodic box. Add its CRYST1 record, or remove `unwrap`.")
            return chosen
        is_wrapped = bool(self.selection.unwrap)
        anchors, whole_rings, was_cut = [], [], []
        for item in dict.fromkeys([*chosen, *(item for item in candidates if item.is_pigment)]):
            positions = np.array(list(item.ring.values()) or [np.zeros(3)])
            anchor = next((item.ring[atom] for atom in ("MG", *NITROGENS, *ends) if atom in item.ring), positions[0])
            images = nearest_images(positions - anchor, box)
            far_atoms = {atom for atom, image in zip(item.ring, images, strict=False) if image.any()}
            is_wrapped |= item.is_pigment and not far_atoms.isdisjoint(NITROGENS)
            anchors.append(anchor)
            whole_rings.append(positions + shifts(images, box))
            was_cut.append(not far_atoms.isdisjoint([*NITROGENS, *ends]))
        images = joining_images(np.array(anchors), box)
        if moved := [item.residue.label for site, item in enumerate(chosen) if was_cut[site] or images[site].any()]:
            if not is_wrapped:
                raise self._error(
                    f"the edge of the periodic box seems to cut off {listed(moved, 'and')}. Set unwrap = true to put "
                    "the pigments together, or unwrap = false to take the coordinates as they are."
                )
            self.notes.append(f"the places of {listed(moved, 'and')} across the periodic box")
        return [
            replace(item, ring=dict(zip(item.ring, positions + shift, strict=False)))
            for item, positions, shift in zip(chosen, whole_rings, shifts(images, box), strict=False)
        ]

    def _build_assembly(self, chosen: list[_Candidate]) -> list[_Candidate]:
        """Return the copies of the pigments that the chosen assembly calls for, or else the pigments themselves."""
        name = self.selection.assembly
        known = list(dict.fromkeys(key for part in self.file.assemblies for key in part))
        models_are_copies = self.selection.model == "all" and len(self.file.models) > 1
        if name is None and not models_are_copies:
            self._refuse_partial_assembly(chosen, known)
        if name is None or (name not in known and name.lower() == "none"):
            return chosen
        if name not in known:
            raise self._error(f"there is no assembly {name}. The file has {listed(known, 'and') or 'none'}.")
        groups, total = self._generators(chosen, name)
        if not all(generator.is_valid for generator, _ in groups):
            raise self._error(
                f"assembly {name} needs an operator that is missing or no rotation. Fetch the file again."
            )
        if not 0 < total <= MAX_SITES:
            problem = f"too many of these pigments: the limit is {MAX_SITES:,}" if total else "none of these pigments"
            raise self._error(f"assembly {name} has {problem}. Choose other `chains`, or another `assembly`.")
        if outside := set(chosen).difference(*(members for _, members in groups)):
            self.notes.append(f"{len(outside):,} pigments that are not part of assembly {name}")
        return [
            replace(item, ring={atom: transform(position, operator) for atom, position in item.ring.items()})
            for generator, members in groups
            for operator in generator.operators
            for item in members
        ]

    def _generators(self, chosen: list[_Candidate], name: str) -> tuple[list[tuple[Generator, list[_Candidate]]], int]:
        """Return the generators of an assembly, each with the pigments that it copies, and the count of all copies."""
        assemblies, by_part, groups = self.file.assemblies, defaultdict(list), []
        for item in chosen:
            part = item.atoms.key.part
            by_part[part if assemblies[part] else 0].append(item)  # A part without a header shares that of the first.
        for part, items in by_part.items():
            for generator in assemblies[part].get(name, ()):
                named = [item for item in items if (item.atoms.key.subchain or item.residue.chain) in generator.chains]
                if members := named if generator.chains else items:
                    groups.append((generator, members))
        return groups, sum(len(generator.operators) * len(members) for generator, members in groups)

    def _refuse_partial_assembly(self, chosen: list[_Candidate], names: list[str]) -> None:
        remedy = 'To take just what the file holds, set assembly = "none".'
        for name in names:
            groups, total = self._generators(chosen, name)
            motions = {operator.round(3).tobytes() for generator, _ in groups for operator in generator.operators}
            if total > len(chosen) or (len(motions) > 1 and total == len(chosen)):
                raise self._error(f'it holds only a part of its assembly. For all, set assembly = "{name}". {remedy}')
            if 0 < total < len(chosen) and len(names) > 1:
                raise self._error(f'it holds several assemblies. For one of them set assembly = "{name}". {remedy}')

    def _refuse_overlap(self, residues: list[Residue], centres: Reals) -> None:
        for site in range(1, len(centres)):
            distances = np.linalg.norm(centres[:site] - centres[site], axis=1)
            if distances.min() < MIN_SEPARATION:
                raise self._error(
                    f"{residues[distances.argmin()].label} and {residues[site].label} are {distances.min():.1f} Å "
                    "apart, so they are one pigment twice. Choose one with `model`, `chains` or `residues`."
                )
