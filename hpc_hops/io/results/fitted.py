"""The outcome of a fit, and the group /fit of a result file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.io.results.layout import put, put_text
from hpc_hops.model.fit import SHIFT
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES
from hpc_hops.model.units import Units

if TYPE_CHECKING:
    import h5py

OWN_UNIT, MEASURED_UNIT = "as in the job file", "as measured"
CURVES = ("frequency", "measured", "fitted", "baseline", "deviations")


@dataclass(frozen=True, eq=False, repr=False)
class FittedSpectrum:
    """The points of one measured spectrum, in the order of their `frequency`, which is in the job's unit.

    `fitted` is the `signal` as this `quantity`, times the `scale`, plus the `baseline`. The points have the standard
    `deviations` that were given, or that the residuals show, and `noise` is the root of their mean square.
    `is_noise` says that the residuals may be nothing else.
    """

    source: str
    signal: str
    quantity: str
    frequency: Reals
    measured: Reals
    fitted: Reals
    baseline: Reals
    deviations: Reals
    scale: float
    noise: float
    noise_is_given: bool
    is_noise: bool

    @property
    def residuals(self) -> Reals:
        return self.measured - self.fitted

    @property
    def error(self) -> float:
        """Σ|fitted − measured| / Σ|measured|."""
        return float(np.abs(self.residuals).sum() / np.abs(self.measured).sum())

    def __repr__(self) -> str:
        return f"<{self.signal} of {self.source}, fitted to {self.error:.1%}>"


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """`parameters` and their standard `errors` are keyed by the names in fit.vary, and shaped as in the job.

    `names`, `start`, `values` and `covariance` run over the free numbers, of which tied ones count once. So do the
    rows of `minima`, the other minima that were found, best first. The first `rivals` of those fit about as well.
    `unfixed` names the changes of the parameters that the data do not notice.
    """

    parameters: dict[str, Reals]
    errors: dict[str, Reals]
    names: tuple[str, ...]
    start: Reals
    values: Reals
    covariance: Reals
    chi_squared: float
    degrees_of_freedom: int
    spectra: tuple[FittedSpectrum, ...]
    minima: Reals
    minima_chi_squared: Reals
    rivals: int
    unfixed: tuple[str, ...]

    @property
    def verdict(self) -> str:
        """Where every noise comes from the residuals, χ² says nothing."""
        freedom = f"{self.degrees_of_freedom:,} degrees of freedom"
        if any(each.noise_is_given for each in self.spectra):
            return f"χ² = {self.chi_squared:.5g} for {freedom}"
        return f"{freedom}, noise from the residuals"

    def lines(self) -> list[tuple[str, str]]:
        """Each free number's name, and its value with its error."""
        errors = np.sqrt(np.diag(self.covariance))
        return [
            (name, with_error(value, error)) for name, value, error in zip(self.names, self.values, errors, strict=True)
        ]

    def __repr__(self) -> str:
        return f"<Fit of {', '.join(self.parameters)}, with χ² = {self.chi_squared:.5g}>"


def with_error(value: float, error: float) -> str:
    """Both as far as the error's second digit."""
    if not 0 < error < np.inf:
        return f"{value:.6g} ± {'∞' if error else 0}"
    places = 1 - int(np.floor(np.log10(error)))
    return f"{round(value, places) + 0.0:.{max(places, 0)}f} ± {round(error, places):.{max(places, 0)}f}"


def write_fit(group: h5py.Group, fit: Fitted, units: Units) -> None:
    known = {SITE_ENERGIES: units.energy, SHIFT: units.energy, COUPLINGS: units.energy, DIPOLES: units.dipole}
    for name, values in fit.parameters.items():
        unit = known.get(name.split(".")[0], OWN_UNIT)
        put(group, name, values, unit)
        put(group, f"{name}_error", fit.errors[name], unit)
    for name, lines in (("parameters", fit.parameters), ("names", fit.names), ("unfixed", fit.unfixed)):
        put_text(group, name, lines)
    for name in ("start", "values", "covariance", "minima"):
        put(group, name, getattr(fit, name), OWN_UNIT)
    for name in ("chi_squared", "degrees_of_freedom", "minima_chi_squared", "rivals"):
        put(group, name, getattr(fit, name), "1")
    for number, spectrum in enumerate(fit.spectra, 1):
        own = group.create_group(f"data/{number}")
        for name in CURVES:
            put(own, name, getattr(spectrum, name), units.energy if name == "frequency" else MEASURED_UNIT)
        own.attrs.update(
            {name: value for name, value in vars(spectrum).items() if name not in CURVES}
            | {"source": spectrum.source.encode(errors="replace").decode()}
        )


def read_fit(group: h5py.Group) -> Fitted:
    parameters, names, unfixed = (tuple(group[name].asstr()[()]) for name in ("parameters", "names", "unfixed"))
    spectra = []
    for number in range(1, len(group["data"]) + 1):
        own = group[f"data/{number}"]
        words: dict[str, Any] = {name: str(own.attrs[name]) for name in ("source", "signal", "quantity")}
        words |= {name: own.attrs[name].item() for name in ("scale", "noise", "noise_is_given", "is_noise")}
        arrays = {name: own[name][()] for name in CURVES if name in own}
        arrays.setdefault("deviations", np.full(len(arrays["frequency"]), words["noise"]))  # Older files lack them.
        spectra.append(FittedSpectrum(**words, **arrays))
    return Fitted(
        parameters={name: np.array(group[name][()]) for name in parameters},
        errors={name: np.array(group[f"{name}_error"][()]) for name in parameters},
        names=names,
        chi_squared=float(group["chi_squared"][()]),
        degrees_of_freedom=int(group["degrees_of_freedom"][()]),
        spectra=tuple(spectra),
        rivals=int(group["rivals"][()]),
        unfixed=unfixed,
        **{name: group[name][()] for name in ("start", "values", "covariance", "minima", "minima_chi_squared")},
    )
