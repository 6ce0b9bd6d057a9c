"""The kinds of spectral density J(ω) = Σ|κ|² δ(ω − ω_λ), without a factor π: λ = ∫ J/ω dω.

To add a kind, write a frozen dataclass here with `reorganization`, `scales` and `J`, and list it in `KINDS`. `J` must
take complex ω and be analytic for |arg ω| < π/2; a kind that is not says so through `oscillators` or is a `Table`.

The fields are the keys of `[[bath.KIND]]` in a job file, in the job's energy unit, and are declared with `key`.
The constructors check them and raise an InvalidValue that starts with the key. Where `huang_rhys` may stand for
`reorganization`, it is converted and set to None, so the fields that are not None always build the same density again.
"""

# `key` returns a dataclass field, which the linter cannot know.
# ruff: noqa: RUF009

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np

from hpc_hops.arrays import Complexes, Numbers, Reals
from hpc_hops.model.formula import InvalidValue, bounded, key

# For each shape that a key can declare, its number of axes and its name in messages.
SHAPES = {"number": (0, "a number"), "list": (1, "a list of numbers"), "pairs": (2, "a list of pairs of numbers")}

BLOCK = 2**16  # A sum over modes takes so many numbers at a time, which then stay in the cache.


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

    def oscillators(self) -> Sequence[Brownian]:
        """Return the Brownian oscillators of which this density is the sum, or none if it is no such sum."""
        return []

    def mode_table(self) -> Reals:
        """Return the frequencies, dampings and reorganization energies of the M `oscillators`, as 3 × M."""
        modes = [(mode.frequency, mode.damping, mode.reorganization) for mode in self.oscillators()]
        return np.array(modes, float).reshape(-1, 3).T


def _strength(shape: str = "number", default: Any = MISSING) -> Any:
    return key("the reorganization energy λ", bound="non-negative", shape=shape, default=default)


def _huang_rhys() -> Any:
    return key("the Huang-Rhys factor S", power=0, bound="non-negative", default=None)


def brownian_sum(omega: Numbers, frequencies: Reals, dampings: Reals, strengths: Reals) -> Numbers:
    """Return the J of many damped oscillators, which are summed in blocks to save memory."""
    total = np.zeros_like(omega)
    omega = np.asarray(omega)[..., None]
    damped = np.flatnonzero(dampings)
    for some in np.array_split(damped, 1 + omega.size * len(damped) // BLOCK):
        squares = frequencies[some] ** 2
        gains = 2 / np.pi * strengths[some] * squares * dampings[some]
        total = total + (gains * omega / ((squares - omega**2) ** 2 + (dampings[some] * omega) ** 2)).sum(axis=-1)
    return total


@dataclass(frozen=True, eq=False)
class Drude(Density):
    """πJ = 2λγω / (ω² + γ²)."""

    reorganization: float = _strength()
    cutoff: float = key("the cutoff γ")

    @property
    def scales(self) -> tuple[float, float]:
        return self.cutoff, self.cutoff

    def J(self, omega: Numbers) -> Numbers:
        return 2 / np.pi * self.reorganization * self.cutoff * omega / (omega**2 + self.cutoff**2)


@dataclass(frozen=True, eq=False)
class Brownian(Density):
    """πJ = 2λω₀²γω / ((ω₀² − ω²)² + γ²ω²), with λ = Sω₀. At γ = 0 it is J = λω₀ δ(ω − ω₀)."""

    frequency: float = key("the frequency ω₀")
    damping: float = key("the damping γ, the FWHM of a narrow peak", bound="non-negative")
    reorganization: float = _strength(default=None)
    huang_rhys: float | None = _huang_rhys()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert_huang_rhys(self.frequency)

    @property
    def damped(self) -> bool:
        return self.reorganization > 0 and self.damping > 0

    @property
    def scales(self) -> tuple[float, float]:
        fastest = max(self.frequency, self.damping)
        return self.frequency**2 / fastest, fastest

    def J(self, omega: Reals) -> Reals:
        if not self.damping:
            return np.zeros_like(omega)
        gain = 2 / np.pi * self.reorganization * self.frequency**2 * self.damping
        return gain * omega / ((self.frequency**2 - omega**2) ** 2 + (self.damping * omega) ** 2)

    def oscillators(self) -> list[Brownian]:
        return [self]


@dataclass(frozen=True, eq=False)
class Lorentzian(Density):
    """J ∝ 1/((ω − Ω)² + γ²) − 1/((ω + Ω)² + γ²): a Brownian oscillator with ω₀² = Ω² + γ² and damping 2γ."""

    frequency: float = key("the centre Ω")
    width: float = key("the half width at half maximum γ")
    reorganization: float = _strength(default=None)
    huang_rhys: float | None = _huang_rhys()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert_huang_rhys(self.frequency)

    @property
    def scales(self) -> tuple[float, float]:
        return self.oscillators()[0].scales

    def J(self, omega: Reals) -> Reals:
        return self.oscillators()[0].J(omega)

    def oscillators(self) -> list[Brownian]:
        return [Brownian(math.hypot(self.frequency, self.width), 2 * self.width, self.reorganization)]


@dataclass(frozen=True, eq=False)
class Modes(Density):
    """Many Brownian oscillators. `reorganization` is the sum of their `reorganizations`."""

    frequencies: Reals = key("the frequency ω₀ of each mode", shape="list")
    reorganizations: Reals = _strength("list")
    dampings: Reals = key("the damping γ of each mode", bound="non-negative", shape="list")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("reorganizations", "dampings"):
            if len(getattr(self, name)) not in (1, len(self.frequencies)):
                raise InvalidValue(f"{name} must have one entry, or one for each of the {len(self.frequencies)} modes.")
            self._set(name, getattr(self, name) * np.ones(len(self.frequencies)))
        self._set("reorganization", float(self.reorganizations.sum()))

    @property
    def damped(self) -> bool:
        return bool(np.any(self.reorganizations * self.dampings > 0))

    @property
    def scales(self) -> tuple[float, float]:
        fastest = np.maximum(self.frequencies, self.dampings)
        return float((self.frequencies**2 / fastest).min()), float(fastest.max())

    def J(self, omega: Numbers) -> Numbers:
        return brownian_sum(omega, *self.mode_table())

    def mode_table(self) -> Reals:
        return np.array([self.frequencies, self.dampings, self.reorganizations])

    def oscillators(self) -> list[Brownian]:
        return [Brownian(*row) for row in zip(self.frequencies, self.dampings, self.reorganizations, strict=True)]


@dataclass(frozen=True, eq=False)
class Ohmic(Density):
    """J = λ (ω/ω_c)^s exp(−ω/ω_c) / Γ(s)."""

    reorganization: float = _strength()
    cutoff: float = key("the cutoff ω_c")
    power: float = key("the power s: below 1 sub-Ohmic, above 1 super-Ohmic", power=0, default=1.0)

    @property
    def scales(self) -> tuple[float, float]:
        return self.cutoff, self.cutoff * max(self.power, 1.0)

    @property
    def low_power(self) -> float:
        return self.power

    def J(self, omega: Numbers) -> Numbers:
        ratio = omega / self.cutoff
        return self.reorganization * np.exp(self.power * np.log(ratio) - ratio - math.lgamma(self.power))


@dataclass(frozen=True, eq=False)
class LogNormal(Density):
    """J = S ω exp(−ln²(ω/ω_c) / 2σ²) / (σ√2π), with λ = S ω_c exp(σ²/2)."""

    cutoff: float = key("the median frequency ω_c")
    sigma: float = key("the width σ of ln ω", power=0)
    reorganization: float = _strength(default=None)
    huang_rhys: float | None = _huang_rhys()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.01 <= self.sigma <= 3:
            raise InvalidValue(f"sigma is the width of ln ω and must lie between 0.01 and 3, not {self.sigma:g}.")
        self._convert_huang_rhys(self.cutoff * math.exp(self.sigma**2 / 2))

    @property
    def scales(self) -> tuple[float, float]:
        return self.cutoff * math.exp(-self.sigma), self.cutoff * math.exp(self.sigma + self.sigma**2)

    @property
    def low_power(self) -> float:
        return math.inf

    def J(self, omega: Numbers) -> Numbers:
        height = self.reorganization / (self.cutoff * self.sigma * math.sqrt(2 * math.pi))
        return height * omega * np.exp(-((np.log(omega / self.cutoff) / self.sigma) ** 2 + self.sigma**2) / 2)


@dataclass(frozen=True, eq=False)
class RengerMarcus(Density):
    """J = S/(s₁ + s₂) Σ_i s_i ω⁵ exp(−√(ω/ω_i)) / (2·7! ω_i⁴), with λ = 72 S Σ s_i ω_i / Σ s_i.

    The B777 form has s = 0.8, 0.5 and ω = 0.069, 0.24 meV. A job that leaves out `frequencies` gets `B777_MEV`,
    converted to its own unit.
    """

    frequencies: Reals = key("the frequencies ω_i", shape="list")
    weights: Reals = key("the weights s_i", power=0, shape="list", default=(0.8, 0.5))
    reorganization: float = _strength(default=None)
    huang_rhys: float | None = _huang_rhys()

    B777_MEV = (0.069, 0.24)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.weights) != len(self.frequencies):
            raise InvalidValue(f"weights must have one entry for each of the {len(self.frequencies)} frequencies.")
        self._convert_huang_rhys(float(72 * self.weights @ self.frequencies / self.weights.sum()))

    @property
    def scales(self) -> tuple[float, float]:
        return 25 * float(self.frequencies.min()), 100 * float(self.frequencies.max())

    @property
    def low_power(self) -> float:
        return 5.0

    def J(self, omega: Numbers) -> Numbers:
        ratio = np.asarray(omega)[..., None] / self.frequencies
        height = self.reorganization / (2 * math.factorial(9) * self.weights @ self.frequencies)
        return height * omega * ((ratio**4 * np.exp(-np.sqrt(ratio))) @ self.weights)


@dataclass(frozen=True, eq=False)
class Table(Density):
    """J through the points (`frequencies`, `values`): straight between them and from the origin, zero past the last."""

    frequencies: Reals = key("ascending frequencies", bound="non-negative", shape="list")
    values: Reals = key("J, without a factor π", bound=None, shape="list")

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.values) != len(self.frequencies) or len(self.values) < 2:
            raise InvalidValue("values must have one entry for each frequency, and at least two.")
        if (np.diff(self.frequencies) <= 0).any():
            raise InvalidValue("frequencies must ascend.")
        omega, values = self.points()
        slopes = np.diff(values) / np.diff(omega)
        offsets = (values[:-1] - slopes * omega[:-1])[1:]
        self._set("reorganization", float(values[-1] + offsets @ np.log(omega[2:] / omega[1:-1])))

    def points(self) -> tuple[Reals, Reals]:
        """Return the corners of J, starting with (0, 0)."""
        above = self.frequencies > 0
        return np.append(0.0, self.frequencies[above]), np.append(0.0, self.values[above])

    @property
    def scales(self) -> tuple[float, float]:
        omega, values = self.points()
        top = omega[min(int(np.flatnonzero(values).max(initial=0)) + 1, len(omega) - 1)]
        return float(omega[1]), float(top)

    def J(self, omega: np.ndarray) -> Reals:
        return np.interp(omega, *self.points(), right=0.0)


def reorganization_of_terms(prefactors: Numbers, rates: Complexes) -> float:
    """λ = −Im ∫₀^∞ α dt for α(t) = Σ p exp(−wt). A constant term has no part in it."""
    return float(-np.sum(prefactors[rates != 0] / rates[rates != 0]).imag)


@dataclass(frozen=True, eq=False)
class Exponentials(Density):
    """α(t) = Σ_j p_j exp(iω_j t) itself, in the paper's terms: ω_j = Ω_j + iγ_j. The temperature does not act on it."""

    prefactors: Reals = key("p as [[re, im], ...]", power=2, bound=None, shape="pairs")
    frequencies: Reals = key("ω as [[Ω, γ], ...]", bound=None, shape="pairs")

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.prefactors) != len(self.frequencies):
            raise InvalidValue(f"prefactors must have one pair for each of the {len(self.frequencies)} frequencies.")
        if (self.frequencies[:, 1] < 0).any():
            raise InvalidValue("frequencies must have γ ≥ 0 in each [Ω, γ], or α(t) grows.")
        self._set("reorganization", reorganization_of_terms(*self.terms()))

    def terms(self) -> tuple[Complexes, Complexes]:
        """Return the complex prefactors p and rates w = γ − iΩ."""
        return self.prefactors @ np.array([1, 1j]), self.frequencies @ np.array([-1j, 1])

    @property
    def damped(self) -> bool:
        prefactors, rates = self.terms()
        return bool(np.any((prefactors != 0) & ((rates.real > 0) | (rates == 0))))

    @property
    def scales(self) -> tuple[float, float]:
        sizes = np.abs(self.terms()[1])
        return (float(sizes[sizes > 0].min()), float(sizes.max())) if sizes.any() else (1.0, 1.0)

    def J(self, omega: Reals) -> Reals:
        prefactors, rates = (values[self.frequencies[:, 1] > 0] for values in self.terms())
        turn = 1j * np.asarray(omega)[..., None]
        return ((1 / (rates - turn) - 1 / (rates + turn)) @ prefactors).real / np.pi


KINDS: dict[str, type[Density]] = {
    "drude": Drude,
    "brownian": Brownian,
    "ohmic": Ohmic,
    "log_normal": LogNormal,
    "renger_marcus": RengerMarcus,
    "lorentzian": Lorentzian,
    "modes": Modes,
    "table": Table,
    "exponentials": Exponentials,
}
