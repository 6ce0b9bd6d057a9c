"""What every kind of spectral density offers. The kinds are in model/densities.py."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, Protocol

import numpy as np

from hpc_hops.arrays import Numbers, Reals
from hpc_hops.model.formula import InvalidValue, bounded

# For each shape that a key can declare, its number of axes and its name in messages.
SHAPES = {"number": (0, "a number"), "list": (1, "a list of numbers"), "pairs": (2, "a list of pairs of numbers")}


class Oscillator(Protocol):
    """A Brownian oscillator with the frequency ω₀, the damping γ and the reorganization energy λ."""

    @property
    def frequency(self) -> float: ...
    @property
    def damping(self) -> float: ...
    @property
    def reorganization(self) -> float: ...
    @property
    def damped(self) -> bool: ...


class Density:
    """One term of J(ω). `reorganization` is its λ."""

    reorganization: float

    def __post_init__(self) -> None:
        for item in fields(self):  # type: ignore[arg-type]
            given = getattr(self, item.name)
            if given is None:
                continue
            axes, expected = SHAPES[item.metadata["shape"]]
            value = np.array(given, dtype=float, ndmin=axes)
            if value.ndim != axes or (axes == 2 and value.shape[1] != 2):
                raise InvalidValue(f"{item.name} must be {expected}.")
            bounded(item.name, value, item.metadata["bound"])
            self._set(item.name, value if axes else float(value))

    def _set(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(self, name, value)

    def _convert_huang_rhys(self, energy_per_quantum: Any) -> None:
        """Turn `huang_rhys` into `reorganization`; exactly one of them must have been given."""
        factor = self.huang_rhys  # type: ignore[attr-defined]
        energy: float | None = self.reorganization
        if (factor is None) == (energy is None):
            raise InvalidValue("reorganization or huang_rhys must be given, but not both.")
        if energy is None:
            self._set("reorganization", factor * energy_per_quantum)
            self._set("huang_rhys", None)

    @property
    def damped(self) -> bool:
        """Whether J has a continuous part, so that α(t) decays."""
        return self.reorganization > 0

    @property
    def scales(self) -> tuple[float, float]:
        """The lowest and the highest frequency at which J has structure."""
        raise NotImplementedError

    @property
    def low_power(self) -> float:
        """The power s with which J ∝ ω^s at small ω."""
        return 1.0

    def J(self, omega: Numbers) -> Numbers:
        """Return the continuous part of J at ω > 0, which leaves out undamped modes."""
        raise NotImplementedError

    def oscillators(self) -> Sequence[Oscillator]:
        """Return the Brownian oscillators of which this density is the sum, or none if it is no such sum."""
        return []

    def mode_table(self) -> Reals:
        """Return the frequencies, dampings and reorganization energies of the M `oscillators`, as 3 × M."""
        modes = [(mode.frequency, mode.damping, mode.reorganization) for mode in self.oscillators()]
        return np.array(modes, float).reshape(-1, 3).T
