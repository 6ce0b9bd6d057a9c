"""The α(t) of the baths for a search, which asks for the same ones again and again, mostly at another strength."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.families import shape_of
from hpc_hops.model.density import Density
from hpc_hops.model.exponents import Exponents

KEPT = 32  # Parts. Those that no parameter changes are in use all the time, and so are never the oldest.


class Part:
    """For each unit of λ. It keeps its first answers, so it must always be asked about the same times and points.

    At resonance with a sharp mode the golden rule gives a rate far above the splitting that there really is. So α̂ is
    `blurred` by about that splitting.
    """

    def __init__(self, exponents: Exponents, blurred: float) -> None:
        self.exponents, self.blurred = exponents, blurred
        self._answers: dict[str, Complexes] = {}

    def answer(self, name: str, find: Callable[[Part], Complexes]) -> Complexes:
        if name not in self._answers:
            self._answers[name] = find(self)
        return self._answers[name]


@dataclass(frozen=True, eq=False)
class Sum:
    """A `Correlation`: parts, each with its λ."""

    terms: list[tuple[float, Part]]

    def lineshape(self, step: float, count: int) -> Complexes:
        return self._summed("lineshape", lambda part: part.exponents.lineshape(step, count))

    def laplace(self, points: Complexes) -> Complexes:
        return self._summed("laplace", lambda part: part.exponents.laplace(points + part.blurred))

    def _summed(self, name: str, find: Callable[[Part], Complexes]) -> Complexes:
        first, *others = (strength * part.answer(name, find) for strength, part in self.terms)
        return sum(others, first)


class Tables:
    """`horizon` and `reach` are as for `exact_exponents`."""

    def __init__(self, horizon: float, reach: float) -> None:
        self._range = horizon, reach
        self._parts: dict[Hashable, Part] = {}

    def sum_of(self, densities: Sequence[Density], temperature: float) -> Sum:
        return Sum([(density.reorganization, self._part(density, temperature)) for density in densities])

    def _part(self, density: Density, temperature: float) -> Part:
        frequencies, dampings, strengths = density.mode_table()
        splitting = float(np.max(np.sqrt(frequencies * strengths) / 2 - dampings / 2, initial=0))
        key = shape_of([density]), temperature, splitting
        if key not in self._parts:
            exponents = exact_exponents([density], temperature, *self._range)
            self._parts[key] = Part(exponents.scaled(1 / density.reorganization), splitting)
        self._parts[key] = self._parts.pop(key)  # It is now the newest.
        if len(self._parts) > KEPT:
            del self._parts[next(iter(self._parts))]
        return self._parts[key]
