"""The numbers of a model as its user gave them. Each knows its key, and so can be found and varied by that name."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, field, fields, is_dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np

from hpc_hops.arrays import Indices, ReadOnlyArrays, Reals
from hpc_hops.errors import InputError
from hpc_hops.model.limits import MAX_MAGNITUDE

Described = TypeVar("Described")
Form = Literal["plain", "array", "residues", "file"]


class InvalidValue(ValueError):
    """A model cannot be built with this value. The message starts with the key, but lacks the name of the job."""


@contextmanager
def reporting_as(source: str) -> Iterator[None]:
    """Turn an `InvalidValue` into the error that users see, which names the job."""
    try:
        yield
    except InvalidValue as error:
        raise InputError(f"{source}: {error}") from None


def key(
    meaning: str, power: int = 1, bound: str | None = "positive", shape: str = "number", default: Any = MISSING
) -> Any:
    """Declare a dataclass field that is also a key of the job file. It is required unless it has a default.

    `meaning` explains it in messages, and `power` is the power of energy in the unit of an array. `bound` is
    "positive", "non-negative" or None. `shape` is "number", "list" or "pairs".
    """
    return field(default=default, metadata={"help": meaning, "power": power, "bound": bound, "shape": shape})


def out_of_bounds(values: Reals, bound: str | None) -> str:
    """Return what is wrong with these values, as the rest of a sentence about them, or "" if nothing is."""
    low, high = values.min(initial=1.0), values.max(initial=1.0)
    if not (np.isfinite(low) and np.isfinite(high)):
        return "must be finite"
    if (bound == "positive" and low <= 0) or (bound == "non-negative" and low < 0):
        return f"must be {bound}, not {low:g}"
    return ""


@dataclass(frozen=True, eq=False)
class Given(ReadOnlyArrays):
    """A number or an array under one `key` of the job, with all that turns it into the array that the model uses.

    `written` holds the numbers in the user's layout and unit, and `cells` says which of them, counted flat, goes to
    each place of the model's array. The result is multiplied by the user's `factor` and by `unit`, the size of the
    user's unit. Wavelengths have their `unit` in nm, and become energies in a unit of `wavenumbers` cm⁻¹.

    The `form` says what a user can vary: the numbers of a "plain" key, the numbers and the factor of an "array", the
    factor and each of the `residues` of a table of "residues", or only the factor of a "file". Numbers with an
    empty key cannot be varied.
    """

    key: str
    written: Reals
    form: Form = "plain"
    bound: str | None = None
    cells: Indices | None = None
    factor: float = 1.0
    unit: float = 1.0
    wavenumbers: float | None = None
    residues: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.written.size if self.cells is None else len(self.cells)

    def array(self) -> Reals:
        """Return the model's array, in the job's units. Values that break the `bound` are refused."""
        values = self.written if self.cells is None else self.written.ravel()[self.cells]
        if problem := out_of_bounds(values, self.bound):
            raise InvalidValue(f"{self.key} {problem}.")
        factor = self.factor * self.unit
        if self.wavenumbers is not None:
            if (values <= 0).any():
                raise InvalidValue(f"{self.key} has the wavelength {values.min():g}. Wavelengths must be positive.")
            values = 1e7 / (values * factor) / self.wavenumbers
        elif factor != 1:
            values = np.asarray(values * factor)
        if factor <= 0 or max(values.max(), -values.min()) > MAX_MAGNITUDE:
            raise InvalidValue(f"{self.key} is out of range with the factor {factor:g}. Correct it.")
        return values

    def number(self) -> float:
        return float(self.array().item())

    def bounded(self, bound: str) -> Given:
        return replace(self, bound=bound)

    def taken(self, order: Indices) -> Given:
        """Return the same numbers, with the entries or rows of the model's array in this order."""
        return replace(self, cells=order if self.cells is None else self.cells[order])

    def repeated(self, count: int) -> Given:
        """Return the same numbers, repeated so that the model's array has `count` entries."""
        return self.taken(np.arange(count) % len(self))


def given_in(description: object) -> Iterator[Given]:
    """Yield every `Given` in a description, however deep it lies."""
    if isinstance(description, Given):
        yield description
    else:
        for child in _children(description).values():
            yield from given_in(child)


def substituted(description: Described, change: Callable[[Given], Given]) -> Described:
    """Return a description with `change` applied to every `Given` in it.

    A branch in which nothing has changed stays the same object, so that `is` tells what needs to be built again.
    """
    node: Any = description
    if isinstance(node, Given):
        return change(node)  # type: ignore[return-value]
    old = _children(node)
    new = {name: substituted(child, change) for name, child in old.items()}
    if all(new[name] is child for name, child in old.items()):
        return description
    if isinstance(node, tuple):
        return tuple(new.values())  # type: ignore[return-value]
    return new if isinstance(node, dict) else replace(node, **new)  # type: ignore[return-value]


def _children(node: Any) -> dict[Any, Any]:
    if is_dataclass(node) and not isinstance(node, type):
        return {each.name: getattr(node, each.name) for each in fields(node)}
    if isinstance(node, tuple) and node and is_dataclass(node[0]):
        return dict(enumerate(node))
    return node if isinstance(node, dict) else {}
