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
from hpc_hops.io.job.schema import BATH_PARTS, BUILDERS, READING, WAYS
from hpc_hops.model.limits import MAX_KEY_DEPTH
from hpc_hops.wording import shown

Overrides = Sequence[str] | Mapping[str, object]

# Setting a key takes the job's other way of saying the same thing out, since both together are refused.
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
# Python's TOML parser takes time and memory as the square of a dotted key's depth.
KEY = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
DEEP_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{KEY}[ \t]*+\.[ \t]*+){{{MAX_KEY_DEPTH}}}", re.MULTILINE)
ARRAYS = {"hamiltonian", "energies", "couplings", "dipoles", "positions", "magnetic_dipoles", "frequencies"}
ARRAYS |= {"shared", "correlation_matrix", "bonds", "site_fwhm", "coupling_fwhm"}
# A number at one of these keys chooses what is read or built, and is no parameter of the model.
CHOOSING = {*READING, "columns", "sites", "chains", "residues", "model", "assembly", "location"}


def apply_overrides(document: dict[str, Any], overrides: Overrides) -> None:
    """Change the document in place. A value of None, or nothing after the equals sign, removes the key."""
    if isinstance(overrides, Mapping):
        changes = list(overrides.items())
    else:
        changes = [parsed(word) for word in ([overrides] if isinstance(overrides, str) else overrides)]
    changes = [(entries.in_full(path), as_numpy(value)) for path, value in changes]
    written = _as_written(document, changes)
    _apply(document, changes)
    if written is not None or entries.kept_in(document).written is not None:
        document[entries.KEPT_AT] = replace(entries.kept_in(document), written=written)


def _as_written(document: dict[str, Any], changes: list[tuple[str, object]]) -> dict[str, Any] | None:
    """[aggregate] with all changes but those of its parameters, if it has magnetic dipoles about one point.

    Those were computed for the energies, dipoles and positions that the job was written with. A site keeps its own
    moment when these are varied. A whole new set of moments belongs to the job as it is then.
    """
    kept, paths = entries.kept_in(document).written, dict(changes)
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
    return numeric and not path.startswith("aggregate.magnetic") and entries.split(path)[0][-1] not in CHOOSING


def _apply(document: dict[str, Any], changes: list[tuple[str, object]]) -> None:
    fresh: set[tuple[int, str]] = set()
    for path, value in changes:
        names, place = entries.split(path)
        if entries.is_of_hamiltonian(document, names, place):
            entries.note(document, path, names[-1], place, value)
            continue
        if place and _is_array(table := descend(document, names[:-1], path), names[-1]):
            table[names[-1]] = entries.edited(table[names[-1]], path, names[-1], place, value)
            continue
        *parents, key = *names, *map(str, place)
        table = descend(document, parents, path)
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
    """Otherwise a number after its name is that of a part or of a residue."""
    return name in table and not _repeats(name) and not entries.is_by_residue(table[name])


def _repeats(name: str) -> bool:
    return name in BATH_PARTS or name in BUILDERS or name == "data"


def _rivals(key: str, value: object) -> tuple[str, ...]:
    if key == "truncation":
        return tuple(
            size for name, size in (("depth", "depth"), ("energy", "max_energy")) if name != str(value).lower()
        )
    return RIVALS.get(key, ())


def _keep_range(spectrum: dict[str, Any]) -> None:
    """A stored job lists its frequencies; new `points` are spread between their ends."""
    frequencies = spectrum["frequencies"]
    if hasattr(frequencies, "min"):
        spectrum["range"] = [frequencies.min(), frequencies.max()]
        del spectrum["frequencies"]


def parsed(word: str) -> tuple[str, object]:
    path, equals, text = (piece.strip() for piece in word.partition("="))
    if not equals or not path:
        raise InputError(f"--set {shown(word)}: expected KEY=VALUE, such as solver.method=time.")
    if DEEP_KEY.search(path) or DEEP_KEY.search(text):
        raise InputError(f"--set {shown(word)}: a key is nested more than {MAX_KEY_DEPTH} deep. No job has such a key.")
    try:
        return path, tomllib.loads(f"value = {text}")["value"] if text else None
    except (ValueError, RecursionError):
        return path, text


def descend(document: dict[str, Any], names: list[str], path: str) -> dict[str, Any]:
    """The table that these names lead to. It is made if the document lacks it."""
    table, rest = document, list(names)
    while rest:
        name = rest.pop(0)
        child = table.setdefault(name, {})
        if table is not document and _repeats(name):
            table[name] = parts = child if isinstance(child, list) else [child]
            number = int(rest.pop(0)) if rest and re.fullmatch(r"\d{1,9}", rest[0]) else int(len(parts) <= 1)
            if not 1 <= number <= len(parts) + 1:
                example = ".".join([*names[: names.index(name) + 1], "1", path.rpartition(".")[2]])
                raise InputError(f"--set {path}: the job has {len(parts)} of {name}. Number one from 1: {example}.")
            parts += [{}] * (number > len(parts))
            child = parts[number - 1]
        elif name == "range" and isinstance(child, list):
            table[name] = child = {"values": child}
        elif name in ARRAYS and not isinstance(child, dict):
            table[name] = child = {"file" if isinstance(child, str) else "values": child}
        if not isinstance(child, dict):
            raise InputError(f"--set {path}: {name} is a value, not a table. Set it as a whole.")
        table = child
    return table
