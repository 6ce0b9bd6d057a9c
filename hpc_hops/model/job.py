"""A validated job.

Every number is in the job's own units with ħ = k_B = 1: a temperature is an energy and a time is an inverse energy.
Sites count from 0. Arrays are read-only.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.model.arrays import Reals
from hpc_hops.model.density import Density
from hpc_hops.model.fit import Fit
from hpc_hops.model.units import Units

# The arrays of an aggregate by the names under which they are evaluated, differentiated and fitted.
SITE_ENERGIES, COUPLINGS, DIPOLES = "site_energies", "couplings", "dipoles"


class _ReadOnly:
    """Holds its arrays as read-only and row-major, also after it was sent to another rank."""

    def __post_init__(self) -> None:
        self.__setstate__(dict(vars(self)))

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            if isinstance(value, np.ndarray):
                value = np.ascontiguousarray(value).view()
                value.flags.writeable = False
            object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False)
class Aggregate(_ReadOnly):
    """H_nm with vertical energies on its diagonal (N × N), transition dipoles μ_n and centres R_n (N × 3).

    `labels` say where built sites came from, such as a residue. They are only for display, and may be empty.
    `energies_are` is how the user gave the energies, and so how a prepared model takes new ones.
    """

    hamiltonian: Reals
    dipoles: Reals
    positions: Reals | None = None
    labels: tuple[str, ...] = ()
    energies_are: str = "vertical"

    @property
    def sites(self) -> int:
        return len(self.hamiltonian)


@dataclass(frozen=True, eq=False)
class BathPart:
    """One term of J_n(ω) and the sites n that have it."""

    density: Density
    sites: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Bath:
    temperature: float = 0.0
    parts: tuple[BathPart, ...] = ()
    pade_terms: int | None = None
    fit: str | None = None

    def reorganizations(self, sites: int) -> Reals:
        """λ_n of each site: the sum over its parts."""
        total = np.zeros(sites)
        for part in self.parts:
            total[list(part.sites)] += part.density.reorganization
        return total


@dataclass(frozen=True, eq=False)
class Spectrum(_ReadOnly):
    """What to compute. `frequencies` keeps the user's order; `ld_axis` has length 1."""

    frequencies: Reals
    signals: tuple[str, ...] = ("absorption",)
    ld_axis: tuple[float, float, float] = (0.0, 0.0, 1.0)
    lorentzian_fwhm: float = 0.0
    gaussian_fwhm: float = 0.0
    tolerance: float = 1e-3
    by_site: bool = False


@dataclass(frozen=True)
class Hierarchy:
    truncation: str = "adaptive"
    depth: int | None = None
    max_energy: float | None = None
    max_particles: int | None = None
    max_modes: int | None = None
    max_quanta: int | None = None
    terminator: bool = False
    form: str = "number-state"


@dataclass(frozen=True)
class Solver:
    method: str = "sweep"
    groups: int | None = None
    t_max: float | None = None
    dt: float | None = None
    petsc_options: str = ""


@dataclass(frozen=True, eq=False)
class Disorder(_ReadOnly):
    """Gaussian static disorder, one width for each site. `method` is "exponent", "sampling" or left to the program."""

    site_fwhm: Reals
    samples: int | None = None
    seed: int = 0
    method: str | None = None


@dataclass(frozen=True, eq=False)
class Recipe:
    """A job's tables as its user wrote them, from which it can be made again with other values of its keys.

    `files` has what was read from its files, by their names and options. `aggregate` is the one that they give,
    and `built` is what [aggregate] gives by itself, if that is known.
    """

    document: dict[str, Any]
    folder: Path
    files: dict[str, Any]
    aggregate: Aggregate
    built: Any = None


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that defines a run. `source` names it in messages; `warnings` are doubts about the input, and
    `readings` tell what was taken from each of its files. A run takes no notice of `fit`."""

    units: Units
    aggregate: Aggregate
    bath: Bath
    spectrum: Spectrum
    hierarchy: Hierarchy = field(default_factory=Hierarchy)
    solver: Solver = field(default_factory=Solver)
    disorder: Disorder | None = None
    source: str = "job"
    warnings: tuple[str, ...] = ()
    readings: tuple[str, ...] = ()
    fit: Fit | None = None
    recipe: Recipe | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Emitting(Job):
    """A job as its emission is computed. That needs other exponents and other rows than its absorption, so a run
    takes the two in turn, through the same steps.

    If the job is so cold that bath.temperature has been set to zero here, that leaves the error `neglected`.
    """

    neglected: float = 0.0
