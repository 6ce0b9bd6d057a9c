"""--set of one entry of an array, counted from 1: a site's energy, a coupling, or a number that the job writes out."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.job.values import Unexpected, number, several
from hpc_hops.model.geometry import Pair
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES

KEPT_AT = "--set"  # The name under which a job's tables carry their `Entries`.
# The names by which the Hamiltonian can be changed, each with how many site numbers may follow it.
HAMILTONIAN = {SITE_ENERGIES: (0, 1), "energies": (1,), COUPLINGS: (2,), "hamiltonian": (2,)}
VECTORS = (DIPOLES, "positions", "magnetic_dipoles")
SYMMETRIC = ("correlation_matrix", "coupling_fwhm")

Place = tuple[int, ...]


@dataclass(frozen=True)
class Entries:
    """What --set cannot do by editing the tables, and so leaves until the aggregate has been read.

    Each of the `changes` of the Hamiltonian has its path, its sites and its value. If the magnetic dipoles are taken
    about a common origin, `written` is the table [aggregate] for whose numbers they were computed.
    """

    changes: tuple[tuple[str, Place, Any], ...] = ()
    # The repr enters the hash by which the files of one scan know each other, and so must stay as it was released.
    written: dict[str, Any] | None = field(default=None, repr=False)


def entries_in(document: Mapping[str, Any]) -> Entries:
    kept = document.get(KEPT_AT)
    return kept if isinstance(kept, Entries) else Entries()


def split_path(path: str) -> tuple[list[str], Place]:
    """Split a path into its names and the numbers at its end. [1, 2] and [1][2] stand for .1.2."""
    dotted = re.sub(r"\[([\d, ]+)\]", lambda found: "." + ".".join(found[1].replace(",", " ").split()), path)
    names = dotted.split(".")
    place = []
    while len(names) > 1 and re.fullmatch(r"[0-9]{1,9}", names[-1]):
        place.append(int(names.pop()))
    return names, tuple(reversed(place))


def in_full(path: str) -> str:
    """Put "aggregate." before a path that names the vectors of the sites without their table."""
    return f"aggregate.{path}" if split_path(path)[0][0] in VECTORS else path


def is_of_hamiltonian(document: Mapping[str, Any], names: list[str], place: Place) -> bool:
    """Whether a path names entries of H. In a table by residue, the number after `energies` is a residue's."""
    if names[:-1] not in ([], ["aggregate"]) or names[-1] not in HAMILTONIAN:
        return False
    if names == ["aggregate", "energies"] and isinstance(table := document.get("aggregate"), Mapping):
        structures = table.get("structure") or []
        structures = structures if isinstance(structures, list) else [structures]
        unset = "hamiltonian" not in table and any(isinstance(s, Mapping) and "energy" not in s for s in structures)
        if is_by_residue(table.get("energies", {} if unset else None)):
            return False
    return bool(place) or names[-1] == SITE_ENERGIES


def is_by_residue(given: object) -> bool:
    return isinstance(given, Mapping) and not {"file", "values"} & set(given)


def add_change(document: dict[str, Any], path: str, name: str, place: Place, value: object) -> None:
    """Keep a change of the Hamiltonian among the document's `Entries`, in place of an earlier one of the same sites."""
    if len(place) not in HAMILTONIAN[name] or (name == COUPLINGS and place[0] == place[1]):
        raise InputError(
            f"--set {path}: write {SITE_ENERGIES}.3 for the energy of site 3, or {COUPLINGS}.1.2 for the coupling of "
            "sites 1 and 2."
        )
    try:
        value = number()(value) if place else several(number())(value)
    except Unexpected as problem:
        raise InputError(f"--set {path}: the value {problem}") from None
    kept = entries_in(document)
    others = (change for change in kept.changes if change[1] != place)
    document[KEPT_AT] = replace(kept, changes=(*others, (path, place, value)))


def hamiltonian_entries(entries: Entries, sites: int, source: str) -> dict[Pair, float]:
    """Return the changed entries of H by their sites n ≤ m, counted from 0."""
    values: dict[Pair, float] = {}
    for path, place, value in entries.changes:
        if not all(1 <= site <= sites for site in place):
            raise InputError(f"{source}: --set {path}: the sites count from 1 to {sites}. `hpc-hops check` lists them.")
        if place:
            values[min(place) - 1, max(place) - 1] = value
        elif len(value) == sites:
            values |= {(site, site): energy for site, energy in enumerate(value)}
        else:
            raise InputError(f"{source}: --set {path}: {len(value)} energies for {sites} sites. Give one for each.")
    return values


def edited(given: Any, path: str, name: str, place: Place, value: object) -> Any:
    """Return a copy of an array that the job writes out, with one entry or one row changed."""
    if isinstance(given, Mapping) and "values" in given:
        return {**given, "values": edited(given["values"], path, name, place, value)}
    if value is None:
        raise InputError(f"--set {path}: one entry of {name} cannot be removed. Give it a value.")
    if not isinstance(given, list | tuple | np.ndarray):
        raise InputError(f"--set {path}: the job does not write {name} out as a list. Set it as a whole.")
    if name in SYMMETRIC:
        if len(place) != 2 or any(np.size(row) != len(given) for row in given):
            raise InputError(f"--set {path}: this needs two sites, and {name} as a full matrix. Or set it as a whole.")
        given = _put(given, path, name, place[::-1], value)
    return _put(given, path, name, place, value)


def _put(given: Any, path: str, name: str, place: Place, value: object) -> Any:
    if not place:
        return value
    items = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(items, list | tuple):
        raise InputError(f"--set {path}: an entry of {name} has fewer numbers than that. Leave out the last.")
    if not 1 <= place[0] <= len(items):
        raise InputError(f"--set {path}: {name} has no entry {place[0]} there. They count from 1 to {len(items)}.")
    return [*items[: place[0] - 1], _put(items[place[0] - 1], path, name, place[1:], value), *items[place[0] :]]
