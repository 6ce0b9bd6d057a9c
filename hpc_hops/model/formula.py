"""Values that remember how they follow from the user's numbers, as the cells of a spreadsheet do.

Reading a job makes a `Given` of each number or array that can vary, and a `Formula` of each value that depends on
those, up to the job itself. Varying a key then calls again just the functions that depend on it:

    cutoff = Given("bath.drude.cutoff", 100.0)
    density = Formula(Drude, reorganization=35.0, cutoff=cutoff)
    density.with_numbers({"bath.drude.cutoff": 50.0}).value  # Drude(35.0, 50.0)

The rest of the model knows nothing of this. Its functions take plain numbers and arrays, and must not change them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError

Value = TypeVar("Value", covariant=True)


class Formula(Generic[Value]):
    """The `value` of a function for these arguments, of which any may be a formula itself.

    A job is sent to other ranks with its formulas, so the function must have a name in its module.
    """

    def __init__(self, function: Callable[..., Value], /, *arguments: Any, **keywords: Any) -> None:
        self._function, self._arguments, self._keywords = function, arguments, keywords
        self.value = function(*map(_value, arguments), **{name: _value(each) for name, each in keywords.items()})
        if isinstance(self.value, np.ndarray):
            self.value.flags.writeable = False  # The job can then share the array, and holds it only once.

    @cached_property
    def givens(self) -> dict[str, Given]:
        """All numbers on which the value depends, by their keys."""
        inputs = [each for each in (*self._arguments, *self._keywords.values()) if isinstance(each, Formula)]
        return {key: given for each in inputs for key, given in each.givens.items()}

    def with_numbers(self, numbers: Mapping[str, Reals]) -> Formula[Value]:
        """Return the formula with other numbers at these keys. What does not depend on them is kept as it is."""
        renewed: dict[Formula[Any], Formula[Any]] = {}

        def renew(old: Any) -> Any:
            if not isinstance(old, Formula) or numbers.keys().isdisjoint(old.givens):
                return old
            if isinstance(old, Given):
                return Given(old.key, numbers[old.key], old.bound)
            if old not in renewed:
                keywords = {name: renew(each) for name, each in old._keywords.items()}
                renewed[old] = Formula(old._function, *map(renew, old._arguments), **keywords)
            return renewed[old]

        return renew(self)  # type: ignore[no-any-return]


class Given(Formula[Any]):
    """A number or an array that can vary, in the layout and the unit in which the user wrote it under this `key`."""

    def __init__(self, key: str, numbers: Any, bound: str | None = None) -> None:
        super().__init__(bounded, key, np.array(numbers, float) if np.ndim(numbers) else float(numbers), bound)
        self.key, self.bound = key, bound
        self.givens = {key: self}


def gathered(formulas: Iterable[Formula[Value]]) -> Formula[tuple[Value, ...]]:
    """Return one formula for the values of several."""
    return Formula(_as_tuple, *formulas)


def _as_tuple(*values: Any) -> tuple[Any, ...]:
    return values


def _value(argument: Any) -> Any:
    return argument.value if isinstance(argument, Formula) else argument


class InvalidValue(ValueError):
    """A model cannot be built with this value. The message starts with the key, but lacks the name of the job."""


@contextmanager
def reporting_as(source: str) -> Iterator[None]:
    """Turn an `InvalidValue` into the error that users see, which names the job."""
    try:
        yield
    except InvalidValue as error:
        raise InputError(f"{source}: {error}") from None


def built(table: str, function: Callable[..., Value], /, **keys: Any) -> Value:
    """Call a function with the keys of this table. Its refusals name only the key, so the table is put before them."""
    try:
        return function(**keys)
    except InvalidValue as error:
        raise InvalidValue(f"{table}.{error}") from None


def bounded(key: str, values: Any, bound: str | None) -> Any:
    """Return the values if they are finite and within the `bound`, which is "positive", "non-negative" or None."""
    if not np.isfinite(values).all():
        raise InvalidValue(f"{key} must be finite.")
    low = np.min(values, initial=1.0)
    if (bound == "positive" and low <= 0) or (bound == "non-negative" and low < 0):
        raise InvalidValue(f"{key} must be {bound}, not {low:g}.")
    return values


def key(
    meaning: str, power: int = 1, bound: str | None = "positive", shape: str = "number", default: Any = MISSING
) -> Any:
    """Declare a dataclass field that is also a key of the job file. It is required unless it has a default.

    `meaning` explains it in messages, and `power` is the power of energy in the unit of an array. `shape` is "number",
    "list" or "pairs".
    """
    return field(default=default, metadata={"help": meaning, "power": power, "bound": bound, "shape": shape})
