"""One table of a job, checked against its keys, which knows its own place for messages."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.job.schema import BATH_PARTS, TABLES, Keys
from hpc_hops.io.job.values import Unexpected
from hpc_hops.model.formula import Given
from hpc_hops.model.units import Units
from hpc_hops.wording import listed, nearest, shown

MOST_KEPT = 2**18  # A file with more numbers than this is read again when needed, so that no rank holds it twice.
Read = TypeVar("Read")


@dataclass(frozen=True)
class Origin:
    """Where a job comes from, and what reading it has found.

    `source` is the job's name in messages, and `folder` is where its paths count from. `readings` tell what was taken
    from each file, `files` keeps those contents for reading the job again, and `inputs` lists the files.
    With `keep`, even a large job keeps its tables and its matrix as they were written.
    """

    source: str
    folder: Path
    keep: bool = False
    units: Units = field(default_factory=Units)
    warnings: list[str] = field(default_factory=list)
    readings: list[str] = field(default_factory=list)
    files: dict[str, Any] = field(default_factory=dict)
    inputs: list[Path] = field(default_factory=list)


class Section:
    """The parsed values of one table. A value of None counts as left out."""

    def __init__(self, origin: Origin, name: str, given: Any, keys: Keys) -> None:
        self.origin = origin
        self.units = origin.units
        self.name = name
        self._written = given
        self.values: dict[str, Any] = {}
        if not isinstance(given, Mapping):
            raise self.error(f"must be a table, written [{name}] with its keys below, not {shown(given)}.")
        for key, value in given.items():
            if key not in keys:
                raise InputError(f"{origin.source}: {self._unknown(str(key), keys)}")
            try:
                if value is not None:
                    self.values[key] = keys[key](value)
            except Unexpected as problem:
                raise self.error(str(problem), key) from None

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def get(self, key: str, default: Any = None) -> Any:
        return self.values.get(key, default)

    def given(self, key: str, default: Any = None, bound: str | None = None) -> Given:
        """Return the number or the list of numbers under this key as a value that can vary."""
        numbers = np.array(self.get(key, default), float)
        if key in self:
            numbers = numbers.reshape(np.shape(self._written[key]))  # One number may stand for a list of one.
        return Given(self.path(key), numbers, bound)

    def need(self, key: str, meaning: str) -> Any:
        """Return the value of a required key. `meaning` tells a user who has left it out what to give."""
        if key not in self:
            raise self.error(f"is missing. Give {meaning}.", key)
        return self.values[key]

    def only(self, *keys: str) -> dict[str, Any]:
        """Return those of these keys that were given, with their values."""
        return {key: self.values[key] for key in keys if key in self}

    def exclude(self, key: str, *others: str) -> None:
        """Refuse `key` together with any of `others`."""
        for other in others:
            if key in self and other in self:
                raise self.error(f"cannot be combined with {self.path(other)}. Remove one of them.", key)

    def parts(self, key: str, keys: Keys) -> list[Section]:
        """Return the tables written [[name.key]], or the one written [name.key]."""
        given = self.get(key, [])
        tables = given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(table, Mapping) for table in tables):
            raise self.error(f"must be a table, written [[{self.path(key)}]] with its keys below.", key)
        names = [self.path(key) + (f".{number + 1}" if len(tables) > 1 else "") for number in range(len(tables))]
        return [Section(self.origin, name, table, keys) for name, table in zip(names, tables, strict=True)]

    def path(self, key: str = "") -> str:
        return ".".join(filter(None, (self.name, key)))

    def place(self, key: str = "") -> str:
        return f"{self.origin.source}: {self.path(key)}"

    def error(self, problem: str, key: str = "") -> InputError:
        """Return an error whose sentence starts with the key, or else with this table."""
        return InputError(f"{self.place(key)} {problem}")

    def read_once(self, keys: object, read: Callable[[], Read], size: Callable[[Read], int]) -> Read:
        """Return what `read` takes from this table's file with the options `keys`, from memory if it is known."""
        name = ascii((self.get("file"), keys))
        if name in self.origin.files:
            return copy.deepcopy(self.origin.files[name])  # type: ignore[no-any-return]
        found = read()
        if size(found) <= MOST_KEPT:
            self.origin.files[name] = copy.deepcopy(found)
        return found

    def warn(self, warning: str) -> None:
        self.origin.warnings.append(warning)

    def _unknown(self, key: str, keys: Keys) -> str:
        start = f"unknown key {self.path(key if key.isprintable() and len(key) < 60 else shown(key))}."
        homes = [f"[{table}]" for table, known in TABLES.items() if key in known]
        homes = homes or [f"[[bath.{kind}]]" for kind, known in BATH_PARTS.items() if key in known]
        if guess := nearest(key, keys, 0.8 if homes else 0.6):
            start += f" Did you mean {self.path(guess)}?"
        elif homes:
            start += f" It belongs under {listed(homes)}."
        return f"{start} The keys here are {listed(keys, 'and')}."
