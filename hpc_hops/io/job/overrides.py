"""--set KEY=VALUE: change single keys of a job before it is validated."""

from __future__ import annotations

import copy
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_hops.arrays import as_numpy
from hpc_hops.errors import InputError
from hpc_hops.io.job import entries
from hpc_hops.io.job.schema import ARRAY, BATH_PARTS, BUILDERS, READING, WAYS
from hpc_hops.model.limits import MAX_KEY_DEPTH
from hpc_hops.wording import shown

Overrides = Sequence[str] | Mapping[str, object]

# Setting a key removes the job's other ways of saying the same thing, since a job that has both is refused.
RIVALS = {
    "range": ("frequencies",),
    "frequencies": ("range", "points"),
    "depth": ("max_energy", "truncation"),
    "max_energy": ("depth", "truncation"),
    "huang_rhys": ("reorganization",),
    "reorganization": ("huang_rhys",),
    "hamiltonian": ("energies", "couplings", "dielectric"),
    "sites": ("residues",),
    "residues": ("sites",),
    **{way: tuple(other for other in WAYS if other != way) for way in WAYS},
}
# Deeply dotted keys are refused before parsing, since the TOML parser's time and memory grow as their depth squared.
KEY = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
DEEP_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{KEY}[ \t]*+\.[ \t]*+){{{MAX_KEY_DEPTH}}}", re.MULTILINE)
# These keys choose what is read or built. Even a number at one of them is no parameter of the model.
NOT_PARAMETERS = {*READING, "columns", "sites", "chains", "residues", "model", "assembly", "location"}
NOT_PARAMETERS |= {"file", "unit", "layout", "by", "atoms", "order", "unwrap", "energies_are", "convention", "fit"}


def apply_overrides(document: dict[str, Any], overrides: Overrides) -> None:
    """Change the document in place. A value of None, or nothing after the equals sign, removes the key."""
    if isinstance(overrides, Mapping):
        changes = list(overrides.items())
    else:
        changes = [parsed(word) for word in ([overrides] if isinstance(overrides, str) else overrides)]
    changes = [(entries.in_full(path), as_numpy(value)) for path, value in changes]
    written = _as_written(document, changes)
    _apply(document, changes)
    if written is not None or entries.entries_in(document).written is not None:
        document[entries.KEPT_AT] = replace(entries.entries_in(document), written=written)


def _as_written(document: dict[str, Any], changes: list[tuple[str, object]]) -> dict[str, Any] | None:
    """Return [aggregate] with all changes but those of its parameters, if its magnetic dipoles share one origin.

    The moments were computed for the energies, dipoles and positions that the job was written with, and each site
    keeps its own moment when those are changed. A whole new set of moments belongs to the changed job instead.
    """
    kept = entries.entries_in(document).written
    paths = dict(changes)
    table = document.get("aggregate") if kept is None else kept
    if not isinstance(table, Mapping) or "aggregate.magnetic_dipoles" in paths:
        return None
    own = [change for change in changes if change[0].startswith("aggregate.")]
    others = [change for change in own if not _is_parameter(*change)]
    origin = paths.get("aggregate.magnetic_origin", table.get("magnetic_origin"))
    if origin is None or isinstance(origin, str) or (kept is None and len(others) == len(own)):
        return None
    written = {"aggregate": copy.deepcopy(dict(table))}
    _apply(written, others)
    return written["aggregate"]


def _is_parameter(path: str, value: object) -> bool:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    numeric = isinstance(value, int | float | np.number | np.ndarray) and not isinstance(value, bool)
    key = entries.split_path(path)[0][-1]
    return numeric and not path.startswith("aggregate.magnetic") and key not in NOT_PARAMETERS


def _apply(document: dict[str, Any], changes: list[tuple[str, object]]) -> None:
    fresh: set[tuple[int, str]] = set()  # A key that one of these changes has set is not displaced by its rival.
    for path, value in changes:
        names, place = entries.split_path(path)
        if entries.is_of_hamiltonian(document, names, place):
            entries.add_change(document, path, names[-1], place, value)
            continue
        if place and _is_array(table := _descend(document, names[:-1], path), names[-1]):
            table[names[-1]] = entries.edited(table[names[-1]], path, names[-1], place, value)
            continue
        *parents, key = *names, *map(str, place)
        table = _descend(document, parents, path)
        if value is None:
            table.pop(key, None)
            continue
        if key == "points" and "frequencies" in table and (id(table), "frequencies") not in fresh:
            _keep_range(table)
        for rival in _rivals(key, value):
            if (id(table), rival) not in fresh:
                table.pop(rival, None)
        table[key] = value
        fresh.add((id(table), key))


def _is_array(table: dict[str, Any], name: str) -> bool:
    """Whether a number after this name is that of an entry, rather than that of a part or of a residue."""
    return name in table and not is_repeated(name) and not entries.is_by_residue(table[name])


def is_repeated(name: str) -> bool:
    """Whether a job can have several tables of this name, such as [[bath.drude]]."""
    return name in BATH_PARTS or name in BUILDERS or name == "data"


def _rivals(key: str, value: object) -> tuple[str, ...]:
    if key == "truncation":
        sizes = {"depth": "depth", "energy": "max_energy"}
        return tuple(size for truncation, size in sizes.items() if truncation != str(value).lower())
    return RIVALS.get(key, ())


def _keep_range(spectrum: dict[str, Any]) -> None:
    """A stored job lists its frequencies; new `points` are spread between their ends."""
    frequencies = spectrum["frequencies"]
    if hasattr(frequencies, "min"):
        spectrum["range"] = [frequencies.min(), frequencies.max()]
        del spectrum["frequencies"]


def parsed(word: str) -> tuple[str, object]:
    """Split KEY=VALUE. The value is TOML if it can be read as that, and otherwise a bare string."""
    path, equals, text = (piece.strip() for piece in word.partition("="))
    if not equals or not path:
        raise InputError(f"--set {shown(word)}: expected KEY=VALUE, such as solver.method=time.")
    if DEEP_KEY.search(path) or DEEP_KEY.search(text):
        raise InputError(f"--set {shown(word)}: a key is nested more than {MAX_KEY_DEPTH} deep. No job has such a key.")
    try:
        return path, tomllib.loads(f"value = {text}")["value"] if text else None
    except (ValueError, RecursionError):
        return path, text


def _descend(document: dict[str, Any], names: list[str], path: str) -> dict[str, Any]:
    """Return the table that these names lead to, which is made if the document lacks it."""
    table = document
    rest = list(names)
    while rest:
        name = rest.pop(0)
        child = table.setdefault(name, {})
        if table is not document and is_repeated(name):
            table[name] = parts = child if isinstance(child, list) else [child]
            number = 1 if len(parts) <= 1 else 0  # Only a single part can go without its number.
            if rest and re.fullmatch(r"\d{1,9}", rest[0]):
                number = int(rest.pop(0))
            if not 1 <= number <= len(parts) + 1:
                example = ".".join([*names[: names.index(name) + 1], "1", path.rpartition(".")[2]])
                raise InputError(f"--set {path}: the job has {len(parts)} of {name}. Number one from 1: {example}.")
            if number > len(parts):
                parts.append({})
            child = parts[number - 1]
        elif not isinstance(child, dict) and not rest and path.rpartition(".")[2] in ARRAY:  # An array gets an option.
            table[name] = child = {"file" if isinstance(child, str) else "values": child}
        if not isinstance(child, dict):
            raise InputError(f"--set {path}: {name} is a value, not a table. Set it as a whole.")
        table = child
    return table
