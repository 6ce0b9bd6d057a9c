"""The signals that a job can ask for. Each is Σ_x G[weights_x, μ_x] over the three directions x of a frame."""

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

    Attributes:
        name: Its value in spectrum.signals, and its name in a result.
        title: Its name inside a sentence or a legend.
        weights: Gives the vectors on which the solutions are projected. They must be linear in the dipoles.
        molar_name: The name of what a spectrometer measures, in an exported file. It is empty if there is none.
        molar_title: The symbol of that quantity on an axis.
        molar_factor: That quantity is this factor times ν̃^`wavenumber_power` times the signal in D, Å and cm⁻¹, on the
            scale on which ε is ν̃ times the absorption, or the photon count is ν̃³ times the fluorescence.
        length_power: The signal's unit is length^`length_power` dipole^`dipole_power` / energy.
        needs_positions: Whether a job must give the positions of the sites.
        oriented: Whether the first direction of the frame must be spectrum.ld_axis. Otherwise any frame may be given,
            and the signal must be the same in all.
        emits: Whether it is emitted light, which is shown as photons for each unit of energy.
        observable: The name of the observable that computes it.
    """

    name: str
    title: str
    weights: Vectors
    molar_name: str = ""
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
        """Return the unit of c(t), which is also that of the strength of a line."""
        powers = (units.length, self.length_power), (units.dipole, self.dipole_power)
        return " ".join(unit if power == 1 else f"{unit}^{power}" for unit, power in powers if power) or "1"

    def unit(self, units: Units) -> str:
        return f"{self.weight_unit(units)} / {units.energy}"

    def rescaling(self, old: Units, new: Units) -> float:
        """Return the factor that takes the signal from the `old` units to the `new` ones."""
        factor = (DEBYES[old.dipole] / DEBYES[new.dipole]) ** self.dipole_power
        factor *= (ANGSTROMS[old.length] / ANGSTROMS[new.length]) ** self.length_power
        return factor if old.natural or new.natural else factor * WAVENUMBERS[new.energy] / WAVENUMBERS[old.energy]


def dipoles(aggregate: Aggregate, frame: Reals) -> Reals:
    """Return the components of the transition dipoles μ_n."""
    return (aggregate.dipoles @ frame).T


def moments(aggregate: Aggregate, frame: Reals) -> Reals:
    """Return 2 R_n × μ_n plus any magnetic dipoles. About the centre of the sites, rounding does the least harm."""
    assert aggregate.positions is not None
    centres = aggregate.positions - aggregate.positions.mean(axis=0)
    extrinsic = 2 * (np.cross(centres, aggregate.dipoles) @ frame).T
    return extrinsic if aggregate.magnetic_dipoles is None else extrinsic + magnetic_dipoles(aggregate, frame)


def magnetic_dipoles(aggregate: Aggregate, frame: Reals) -> Reals:
    """Return the components of the magnetic dipoles m_n, of an aggregate from `as_observed`."""
    assert aggregate.magnetic_dipoles is not None
    return (aggregate.magnetic_dipoles @ frame).T


def anisotropic_dipoles(aggregate: Aggregate, frame: Reals) -> Reals:
    """Return μ∥ along the first direction, and −μ⊥/2 along the others."""
    return dipoles(aggregate, frame) * np.array([[1.0], [-0.5], [-0.5]])


ABSORPTION = Signal("absorption", "absorption", dipoles, "epsilon", "ε")
# A line's rotational strength R is πν̃/2 times its weight, with lengths in cm, and ∫ Δε/ν̃ dν̃ is to R as 4 ∫ ε/ν̃ dν̃
# is to the dipole strength.
CD = Signal(
    "cd",
    "CD",
    moments,
    "delta_epsilon",
    "Δε",
    molar_factor=2e-8 * math.pi,
    wavenumber_power=2,
    length_power=1,
    needs_positions=True,
)
# In a fully aligned sample, light along the axis meets three times the isotropic average.
LD = Signal("ld", "LD", anisotropic_dipoles, "ld", r"ε$_\parallel$ − ε$_\perp$", molar_factor=3.0, oriented=True)

FLUORESCENCE = Signal(
    "fluorescence", "fluorescence", dipoles, "counts", "I", wavenumber_power=3, emits=True, observable="emission"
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
DISPERSION = Signal("dispersion", "dispersion", dipoles, "dispersion", "Dispersion")
# What magnetic dipoles add to CD and CPL is also solved for by itself. `Readout.magnetic_weights` says why.
MAGNETIC = {
    signal.name: replace(signal, name=f"{signal.name}_magnetic", weights=magnetic_dipoles) for signal in (CD, CPL)
}
SOLVED = ChainMap(SIGNALS, {signal.name: signal for signal in MAGNETIC.values()})


def with_magnetic_part(names: Iterable[str], aggregate: Aggregate) -> tuple[str, ...]:
    """Return these signals of one observable, followed by the magnetic part of CD or CPL if there is one."""
    names = tuple(names)
    magnetic = (MAGNETIC[name].name for name in names if name in MAGNETIC and aggregate.magnetic_dipoles is not None)
    return (*names, *magnetic)


def middle_frequency(spectrum: Spectrum) -> float:
    """Return ν̃₀, the frequency at which the magnetic part of a signal is computed."""
    return float(spectrum.frequencies.min() + spectrum.frequencies.max()) / 2


def as_observed(aggregate: Aggregate, job: Job) -> Aggregate:
    """Return the aggregate with its magnetic dipoles as those moments R × μ that give the same CD at ν̃₀."""
    if aggregate.magnetic_dipoles is None:
        return aggregate
    units, middle = job.units, middle_frequency(job.spectrum)
    factor = ROTATIONAL_STRENGTH * DEBYES[units.dipole] / (units.rotational_strength * (middle or 1.0))
    return replace(aggregate, magnetic_dipoles=factor * aggregate.magnetic_dipoles)


def shown_signals() -> dict[str, Signal]:
    """Return everything that a result can hold along its frequencies."""
    return SIGNALS | {DISPERSION.name: DISPERSION}
