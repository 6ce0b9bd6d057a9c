"""The pigments of a structure: which model, which residues and which copies, with an account of all the others."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.structures.assemblies import Generator, require_operators
from hpc_hops.io.structures.atoms import Atoms, Group, read_atoms
from hpc_hops.io.structures.boxes import as_box, joining_images, nearest_images, shifts
from hpc_hops.io.structures.residues import Directory, Residue, arranged
from hpc_hops.io.structures.rings import NITROGENS, Ring, geometry, kind_of, locations_of, ring_of
from hpc_hops.io.tables.table import numbered
from hpc_hops.model.limits import MAX_SITES
from hpc_hops.runtime.memory import refusing_exhaustion
from hpc_hops.wording import listed, shown

# Two rings cannot have their centres closer than this many Å, so they are one pigment, seen twice.
OVERLAP = 2.5
SAME_PLACE = 0.1  # Å. Alternative locations that move neither the centre nor the dipole further are one geometry.
PIGMENTS = ("chlorophyll", "pheophytin", "ring")


@dataclass(frozen=True, eq=False)
class Pigments:
    """`directions` have length 1, and `centres` are in Å. `notes` tell what was passed over at the user's word.

    `unsorted` says in words why a plain list could be meant in another order than this, if it could.
    """

    residues: tuple[Residue, ...]
    directions: Reals
    centres: Reals
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    unsorted: str


@dataclass(eq=False)
class _Account:
    source: str
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        self.warnings.append(f"{self.source}: {text}")

    def error(self, text: str) -> InputError:
        return InputError(f"{self.source}: {text}")


@dataclass(frozen=True, eq=False)
class _Candidate:
    group: Group
    ring: Ring
    kind: str

    @property
    def residue(self) -> Residue:
        return Residue(self.group.chain, self.group.segment, self.group.name, self.group.number)


def read_pigments(
    path: Path,
    chains: Sequence[str] = (),
    residues: Sequence[str] = (),
    atoms: Sequence[str] = (),
    model: int | str | None = None,
    assembly: str | None = None,
    location: str | None = None,
    order: str | None = None,
    unwrap: bool | None = None,
) -> Pigments:
    """The named `residues`, or else every chlorophyll. The arguments are the keys of [[aggregate.structure]]."""
    account, ends = _Account(str(path)), [name.strip().upper() for name in atoms]
    if len(ends) not in (0, 2):
        raise InputError(f'{path}: `atoms` must name the two ends of the dipole, as ["NB", "ND"] does.')
    with refusing_exhaustion(str(path)):
        found = read_atoms(path, set(re.findall(r"\w+", " ".join(residues).upper())), ends)
    groups = _of_model(found, model, account)
    for group in groups:
        _prefer_named(group, chains, found)
    candidates = [_Candidate(group, ring := ring_of(group, location), kind_of(group, ring)) for group in groups]
    chains = [name.strip() for name in chains]
    chosen = _one_location(_chosen(candidates, chains, residues, account), location, ends, account)
    if unwrap or (unwrap is None and not found.measured):
        chosen = _unwrapped(chosen, candidates, ends, bool(unwrap), account)
    if assembly is None and model == "all" and len(found.models) > 1:  # The models are the copies of the assembly.
        found.assemblies = [{}]
    if bare := [item.residue.label for item in chosen if item.kind == "chlorophyll" and "MG" not in item.ring]:
        account.warn(f"{listed(bare, 'and')} lacks its magnesium, so it was centred on its nitrogens.")
    named, shapes = [], []
    seen: Counter[Residue] = Counter()
    for item in _assembled(found, chosen, assembly, account):
        seen[item.residue] += 1
        named.append(replace(item.residue, copy=seen[item.residue]))
        shapes.append(geometry(item.ring, ends, f"{path}: {item.residue.label}"))
    directions, centres = (np.array(part) for part in zip(*shapes, strict=True))
    _refuse_overlap(named, centres, account)
    places, unsorted = arranged(named, order, chains, residues, str(path))
    sites = tuple(named[site] for site in places)
    return Pigments(sites, directions[places], centres[places], tuple(account.warnings), tuple(account.notes), unsorted)


def _of_model(found: Atoms, model: int | str | None, account: _Account) -> list[Group]:
    """Parts between END records are joined files, unless they repeat each other, as the frames from VMD do."""
    models = found.models
    if len(models) == 1:
        parts: dict[int, list[Group]] = {}
        for group in models[0]:
            parts.setdefault(group.part, []).append(group)
        lists = [[(group.chain, group.segment, group.name, group.number) for group in part] for part in parts.values()]
        alike = len(lists) > 1 and all(other == lists[0] for other in lists)
        if alike and (isinstance(model, int) or _are_close(*list(parts.values())[:2])):
            models = list(parts.values())
        elif alike and model is None:
            raise account.error(
                f"it has {len(parts)} parts with the same residues. If they are frames, choose one with model = 1. If "
                'they belong together, set model = "all".'
            )
    if model == "all":
        return [group for groups in models for group in groups]
    if len(models) > 1 and model is None:
        raise account.error(
            f'it holds {len(models):,} models. Choose one with model = 1, or set model = "all" if together they are '
            "one assembly."
        )
    account.notes += [f"all but model {model} of {len(models):,}"] * (len(models) > 1)
    return numbered(models, int(model or 1), "model", account.source)


def _are_close(first: list[Group], second: list[Group]) -> bool:
    pairs = ((one.atoms, other.atoms) for one, other in zip(first, second, strict=True))
    distances = [math.dist(one[key], other[key]) for one, other in pairs for key in one.keys() & other.keys()]
    return bool(distances and np.median(distances) < 2 * OVERLAP)


def _prefer_named(group: Group, chains: Sequence[str], found: Atoms) -> None:
    if group.otherwise and group.name not in found.names and group.chain not in chains:
        name, chain = group.otherwise
        if name in found.names or (len(chain) > 1 and chain in chains):
            group.name, group.chain = name, chain


def _chosen(
    candidates: list[_Candidate], chains: list[str], names: Sequence[str], account: _Account
) -> list[_Candidate]:
    """Numbers choose among the pigments, while a residue's name takes it whatever it is."""
    pigments = [item for item in candidates if item.kind in PIGMENTS]
    counts = Counter(item.group.name for item in pigments or candidates)
    kinds = "pigments" if pigments else "residues, but for water and amino acids,"
    present = f"Its {kinds} are {listed(counts, 'and') or 'none'}"
    inside = [item for item in candidates if not chains or {item.group.chain, item.group.segment} & set(chains)]
    directory, taken = Directory([item.residue for item in inside]), set()
    for name in names:
        words = re.findall(r"\w+", name.upper())
        sites = {
            site
            for site in directory.find(name)
            if inside[site].kind in PIGMENTS
            or (inside[site].group.name in words and (inside[site].ring or inside[site].group.others))
        }
        if not sites:
            wanted = [name.strip().upper()]
            raise account.error(f"no pigment was found for residues = {wanted}. {present}. Correct `residues`.")
        taken |= sites
    chosen = [item for site, item in enumerate(inside) if (site in taken if names else item.kind == "chlorophyll")]
    if absent := sorted(set(chains) - {place for item in chosen for place in (item.group.chain, item.group.segment)}):
        places = dict.fromkeys(place for item in pigments for place in (item.group.chain, item.group.segment) if place)
        raise account.error(
            f"no pigment was found for chains = {absent}. The chains and segments with pigments are "
            f"{listed(places, 'and') or 'not named'}. Correct or remove `chains`."
        )
    if not chosen:
        raise account.error(f"no chlorophyll was found. {present}. Name the pigments in `residues`.")
    if not names and (others := {item.group.name for item in inside if item.kind in ("pheophytin", "ring")}):
        own = sorted({item.group.name for item in chosen})
        raise account.error(
            f"it also has pheophytins or other rings without magnesium ({listed(sorted(others), 'and')}), which absorb "
            f"too. Say which are sites, with residues = {own + sorted(others)} or residues = {own}."
        )
    if not names and (bare := sorted({item.group.name for item in inside if item.kind == "ringless"})):
        account.warn(
            f"residues named {listed(bare, 'and')} have no magnesium or nitrogen, and were left out. Complete any that "
            "are pigments."
        )
    kept = set(chosen)
    if rest := Counter(item.group.name for item in candidates if item not in kept):
        account.notes.append(f"the residues {listed((f'{name} ({count:,})' for name, count in rest.items()), 'and')}")
    return chosen


def _one_location(
    chosen: list[_Candidate], location: str | None, ends: list[str], account: _Account
) -> list[_Candidate]:
    """Alternative locations may also be two residues of different names under one number."""
    rivals: dict[tuple[object, ...], list[_Candidate]] = {}
    for item in chosen:
        key = item.group.chain, item.group.segment, item.group.number, item.group.part
        rivals.setdefault(key if locations_of(item.group) else (item,), []).append(item)
    dropped, several = set(), []
    for items in rivals.values():
        letters = [letter for item in items for letter in locations_of(item.group)]
        if len(letters) == len(set(letters)):
            best = next((item for item in items if location in locations_of(item.group)), items[0])
            dropped |= set(items) - {best}
        several += [items[0].residue.label] * (len(set(letters)) > 1 and _locations_differ(items, ends))
    known = {letter for item in chosen for letter in locations_of(item.group)}
    if location is not None and location not in known:
        only = listed(sorted(known), "and") or "one"
        raise account.error(f"no pigment has the location {shown(location)}, only {only}. Correct `location`.")
    if several and location is None:
        raise account.error(
            f"{listed(several, 'and')} has alternative locations. Choose with `location`: {listed(sorted(known))}."
        )
    return [item for item in chosen if item not in dropped]


def _locations_differ(items: list[_Candidate], ends: list[str]) -> bool:
    first, *others = (ring_of(item.group, letter) for item in items for letter in locations_of(item.group))
    used = first.keys() & {"MG", *(ends or ("NB", "ND"))}
    moves = (np.linalg.norm(ring[atom] - first[atom]) for ring in others for atom in ring.keys() & used)
    return len({item.group.name for item in items}) > 1 or any(move > SAME_PLACE for move in moves)


def _unwrapped(
    chosen: list[_Candidate], candidates: list[_Candidate], ends: list[str], wanted: bool, account: _Account
) -> list[_Candidate]:
    """Each pigment made whole, and moved by edges of the periodic box to lie beside the others.

    A ring that the box cuts proves that the file is wrapped. Whole pigments may really be far apart, so they are moved
    only if that is `wanted`. Pigments that are not chosen still help to hold the complex together.
    """
    box = None if (cell := chosen[0].group.cell) is None else as_box(cell)
    if box is None:
        if wanted:
            raise account.error("it states no periodic box. Add its CRYST1 record, or remove `unwrap`.")
        return chosen
    items = list(dict.fromkeys([*chosen, *(item for item in candidates if item.kind in PIGMENTS)]))
    rings, moved = [], []
    for item in items:
        places = np.array(list(item.ring.values()) or [np.zeros(3)])
        anchor = next((item.ring[atom] for atom in ("MG", *NITROGENS, *ends) if atom in item.ring), places[0])
        images = nearest_images(places - anchor, box)
        cut = {atom for atom, image in zip(item.ring, images, strict=False) if image.any()}
        wanted |= item.kind in PIGMENTS and not cut.isdisjoint(NITROGENS)
        rings.append((anchor, places + shifts(images, box)))
        moved.append(not cut.isdisjoint([*NITROGENS, *ends]))
    images = joining_images(np.array([anchor for anchor, _ in rings]), box)
    labels = [item.residue.label for site, item in enumerate(chosen) if moved[site] or images[site].any()]
    if labels and not wanted:
        raise account.error(
            f"{listed(labels, 'and')} seem{'s' * (len(labels) == 1)} to lie across the edge of the periodic box. Set "
            "unwrap = true to put the pigments together, or unwrap = false to take the coordinates as they are."
        )
    account.notes += [f"the places of {listed(labels, 'and')} across the periodic box"] * bool(labels)
    return [
        replace(item, ring=dict(zip(item.ring, places + shift, strict=False)))
        for item, (_, places), shift in zip(chosen, rings, shifts(images, box), strict=False)
    ]


def _assembled(found: Atoms, chosen: list[_Candidate], name: str | None, account: _Account) -> list[_Candidate]:
    """The copies of the chosen that the assembly calls for. Without one, the chosen themselves."""
    known = list(dict.fromkeys(key for part in found.assemblies for key in part))
    if name is None or (name.lower() == "none" and name not in known):
        for key in known if name is None else ():
            _require_whole(_steps(found, chosen, key), len(chosen), key, known, account)
        return chosen
    if name not in known:
        raise account.error(f"there is no assembly {name}. The file has {listed(known, 'and') or 'none'}.")
    steps = _steps(found, chosen, name)
    require_operators([generator for generator, _ in steps], name, account.source)
    total = sum(len(generator) * len(members) for generator, members in steps)
    if not 0 < total <= MAX_SITES:
        raise account.error(
            f"assembly {name} has {total:,} of these pigments, and the limit is {MAX_SITES:,}. "
            "Choose other `chains`, or another `assembly`."
        )
    if outside := len(chosen) - len({site for _, members in steps for site in members}):
        account.notes.append(f"{outside:,} pigments that are not part of assembly {name}")
    return [
        replace(chosen[site], ring={atom: _moved(position, matrix) for atom, position in chosen[site].ring.items()})
        for generator, members in steps
        for matrix in generator.operators()
        for site in members
    ]


def _moved(position: Reals, matrix: Reals) -> Reals:
    """Not a matrix product, whose last bits depend on the processor: a job must be the same on every node."""
    x, y, z = position
    return np.asarray(matrix[:3, 0] * x + matrix[:3, 1] * y + matrix[:3, 2] * z + matrix[:3, 3])


def _steps(found: Atoms, chosen: list[_Candidate], name: str) -> list[tuple[Generator, list[int]]]:
    """Each generator with the pigments that it copies. Parts without a header of their own share the first."""
    owners = [item.group.part if found.assemblies[item.group.part] else 0 for item in chosen]
    steps = []
    for part in dict.fromkeys(owners):
        groups = {site: item.group for site, item in enumerate(chosen) if owners[site] == part}
        for generator in found.assemblies[part].get(name, ()):
            if members := [site for site, group in groups.items() if generator.takes(group.chain, group.subchain)]:
                steps.append((generator, members))
    return steps


def _require_whole(
    steps: list[tuple[Generator, list[int]]], sites: int, name: str, known: list[str], account: _Account
) -> None:
    """Refuse a file whose pigments, as they stand, are not this assembly."""
    total = sum(len(generator) * len(members) for generator, members in steps)
    matrices = (matrix for generator, _ in steps for factor in generator.factors for matrix in factor)
    moved = len({matrix.round(3).tobytes() for matrix in matrices}) > 1
    remedy = 'To take just what the file holds, set assembly = "none".'
    if total > sites or (moved and total == sites):
        raise account.error(f'it holds only a part of its assembly. For all of it set assembly = "{name}". {remedy}')
    if 0 < total < sites and len(known) > 1:
        raise account.error(f'it holds several assemblies. For one of them set assembly = "{name}". {remedy}')


def _refuse_overlap(residues: list[Residue], centres: Reals, account: _Account) -> None:
    order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()])
    along = centres[order, np.ptp(centres, axis=0).argmax()]
    for place, end in enumerate(np.searchsorted(along, along + OVERLAP)):
        others = order[place + 1 : end]
        distances = np.linalg.norm(centres[others] - centres[order[place]], axis=1)
        if (distances < OVERLAP).any():
            pair = sorted((order[place], others[distances.argmin()]))
            raise account.error(
                f"{listed((residues[site].label for site in pair), 'and')} are {distances.min():.1f} Å apart, so they "
                "are one pigment twice. Choose one with `model`, `chains` or `residues`."
            )
