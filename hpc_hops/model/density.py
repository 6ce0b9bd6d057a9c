"""What every kind of spectral density offers. The kinds are in model/densities.py."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, Protocol

import numpy as np

from hpc_hops.arrays import Numbers, Reals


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
            given, shape, bound = getattr(self, item.name), item.metadata["shape"], item.metadata["bound"]
            if given is None:
                continue
            value = np.array(given, dtype=float, ndmin={"number": 0, "list": 1, "pairs": 2}[shape])
            if value.shape[1:] != ((2,) if shape == "pairs" else ()) or (shape == "number" and value.ndim):
                wanted = {"number": "a number", "list": "a list of numbers", "pairs": "a list of pairs of numbers"}
                raise ValueError(f"{item.name} must be {wanted[shape]}")
            if not np.isfinite(value).all():
                raise ValueError(f"{item.name} must be finite")
            if (bound == "positive" and (value <= 0).any()) or (bound == "non-negative" and (value < 0).any()):
                raise ValueError(f"{item.name} must be {bound}, not {value.min():g}")
            self._set(item.name, float(value) if shape == "number" else value)

    def _set(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(self, name, value)

    def _settle_strength(self, energy_per_quantum: Any) -> None:
        """Turn `huang_rhys` into `reorganization`; exactly one of them must have been given."""
        factor, energy = vars(self)["huang_rhys"], vars(self)["reorganization"]
        if (factor is None) == (energy is None):
            raise ValueError("reorganization or huang_rhys must be given, but not both")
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
        """The s of J ∝ ω^s at small ω."""
        return 1.0

    def J(self, omega: Numbers) -> Numbers:
        """The continuous part of J at ω > 0: undamped modes are left out."""
        raise NotImplementedError

    def oscillators(self) -> Sequence[Oscillator]:
        """The Brownian oscillators whose sum this is, if it is such a sum."""
        return []

    def mode_table(self) -> Reals:
        """The frequencies, dampings and reorganization energies of `oscillators`, as 3 × M."""
        modes = [(mode.frequency, mode.damping, mode.reorganization) for mode in self.oscillators()]
        return np.array(modes, float).reshape(-1, 3).T
