"""The signals that a job can ask for. Each is Σ_x G[weights_x, starts_x] over the three directions x of a frame."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.job import Job, Spectrum
from hpc_hops.model.units import ANGSTROMS, DEBYES, ROTATIONAL_STRENGTH, WAVENUMBERS, Units

# From an aggregate, and a frame of three orthonormal columns, to three vectors over the sites: 3 × N.
Vectors = Callable[[Aggregate, Reals], Reals]


@dataclass(frozen=True)
class Signal:
    """All that the program knows of one signal.

    The solvers propagate `starts` and project on `weights`. Signals with the same `starts` share one solution.
    The unit is length^`length_power` dipole^`dipole_power` / energy. What a spectrometer measures is `molar_factor`
    times ν̃^`wavenumber_power` times the signal, in D, Å and cm⁻¹, on the scale on which ε is ν̃ times the absorption.
    A signal that is `oriented` has spectrum.ld_axis as the first direction of the frame. One that `emits` comes from
    the excited state in equilibrium; its power of ν̃ gives photons for each unit of energy.
    """

    name: str
    title: str  # As it stands inside a sentence or a legend.
    starts: Vectors
    weights: Vectors
    molar_name: str = ""  # It is empty if the signal has no molar form.
    molar_title: str = ""
    molar_factor: float = 1.0
    wavenumber_power: int = 1
    length_power: int = 0
    dipole_power: int = 2
    needs_positions: bool = False
    oriented: bool = False
    emits: bool = False
    observable: str = "absorption"

    def weight_unit(self, units: Units) -> str:
        """That of c(t), and of a line's strength."""
        powers = (units.length, self.length_power), (units.dipole, self.dipole_power)
        return " ".join(unit if power == 1 else f"{unit}^{power}" for unit, power in powers if power) or "1"

    def unit(self, units: Units) -> str:
        return f"{self.weight_unit(units)} / {units.energy}"

    def rescaling(self, old: Units, new: Units) -> float:
        """What the signal in the units `old` is multiplied by to be in the units `new`."""
        factor = (DEBYES[old.dipole] / DEBYES[new.dipole]) ** self.dipole_power
        factor *= (ANGSTROMS[old.length] / ANGSTROMS[new.length]) ** self.length_power
        return factor if old.natural or new.natural else factor * WAVENUMBERS[new.energy] / WAVENUMBERS[old.energy]


def dipoles(aggregate: Aggregate, frame: Reals) -> Reals:
    """μ_n."""
    return (aggregate.dipoles @ frame).T


def moments(aggregate: Aggregate, frame: Reals) -> Reals:
    """2 R_n × μ_n, about the centre of the sites, where rounding does the least harm; and any magnetic dipoles."""
    assert aggregate.positions is not None
    centres = aggregate.positions - aggregate.positions.mean(axis=0)
    extrinsic = 2 * (np.cross(centres, aggregate.dipoles) @ frame).T
    return extrinsic if aggregate.magnetic_dipoles is None else extrinsic + magnetic_dipoles(aggregate, frame)


def magnetic_dipoles(aggregate: Aggregate, frame: Reals) -> Reals:
    """m_n, of an aggregate from `as_observed`."""
    assert aggregate.magnetic_dipoles is not None
    return (aggregate.magnetic_dipoles @ frame).T


def anisotropic_dipoles(aggregate: Aggregate, frame: Reals) -> Reals:
    """μ∥ along the first direction, and −μ⊥/2 along the others."""
    return dipoles(aggregate, frame) * np.array([[1.0], [-0.5], [-0.5]])


ABSORPTION = Signal("absorption", "absorption", dipoles, dipoles, "epsilon", "ε")
# A line's rotational strength R is πν̃/2 times its weight, with lengths in cm, and ∫ Δε/ν̃ dν̃ is to R as 4 ∫ ε/ν̃ dν̃
# is to the dipole strength.
CD = Signal(
    "cd",
    "CD",
    dipoles,
    moments,
    "delta_epsilon",
    "Δε",
    molar_factor=2e-8 * math.pi,
    wavenumber_power=2,
    length_power=1,
    needs_positions=True,
)
# In a fully aligned sample, light along the axis meets three times the isotropic average.
LD = Signal(
    "ld", "LD", dipoles, anisotropic_dipoles, "ld", r"ε$_\parallel$ − ε$_\perp$", molar_factor=3.0, oriented=True
)

FLUORESCENCE = Signal(
    "fluorescence",
    "fluorescence",
    dipoles,
    dipoles,
    "counts",
    "I",
    wavenumber_power=3,
    emits=True,
    observable="emission",
)
# On the scale on which the fluorescence is the mean of I_L and I_R, so that the ratio of the two is g_lum.
CPL = replace(
    CD,
    name="cpl",
    title="CPL",
    molar_name="delta_counts",
    molar_title="ΔI",
    wavenumber_power=4,
    emits=True,
    observable="emission",
)
SIGNALS = {signal.name: signal for signal in (ABSORPTION, CD, LD, FLUORESCENCE, CPL)}
# No job asks for it: it is the imaginary part that comes with the absorption, and can be shown like a signal.
DISPERSION = Signal("dispersion", "dispersion", dipoles, dipoles, "dispersion", "Dispersion")
# What magnetic dipoles add to a signal falls as 1/ν̃. The signal itself has it as it is at one frequency, ν̃₀, and the
# solvers find it once more by itself. That times ν̃₀/ν̃ − 1 is then added.
MAGNETIC = {
    signal.name: replace(signal, name=f"{signal.name}_magnetic", weights=magnetic_dipoles) for signal in (CD, CPL)
}
SOLVED = ChainMap(SIGNALS, {signal.name: signal for signal in MAGNETIC.values()})


def with_magnetic_part(names: Iterable[str], aggregate: Aggregate) -> tuple[str, ...]:
    """These signals of absorption, or of emission, and last any that the solvers need beside them."""
    names = tuple(names)
    magnetic = (MAGNETIC[name].name for name in names if name in MAGNETIC and aggregate.magnetic_dipoles is not None)
    return (*names, *magnetic)


def middle_frequency(spectrum: Spectrum) -> float:
    """ν̃₀."""
    return float(spectrum.frequencies.min() + spectrum.frequencies.max()) / 2


def as_observed(aggregate: Aggregate, job: Job) -> Aggregate:
    """With its magnetic dipoles as the moments, a length times a dipole, that give the same CD at the job's ν̃₀."""
    if aggregate.magnetic_dipoles is None:
        return aggregate
    units, middle = job.units, middle_frequency(job.spectrum)
    factor = ROTATIONAL_STRENGTH * DEBYES[units.dipole] / (units.rotational_strength * (middle or 1.0))
    return replace(aggregate, magnetic_dipoles=factor * aggregate.magnetic_dipoles)


def shown_signals() -> dict[str, Signal]:
    """All that a result can hold along its frequencies."""
    return SIGNALS | {DISPERSION.name: DISPERSION}
