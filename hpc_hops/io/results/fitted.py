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

JOB_UNIT = "as in the job file"
CURVES = ("frequency", "measured", "fitted", "baseline", "deviations")
SCALARS = ("scale", "noise", "noise_is_given", "is_noise")


@dataclass(frozen=True, eq=False, repr=False)
class FittedSpectrum:
    """One measured spectrum and its fit. The arrays have one entry for each measured point.

    Attributes:
        source: The file that the points came from.
        signal: The signal that was measured.
        quantity: What the values are, such as "absorbance" or "counts-per-nm".
        frequency: The rising frequencies, in the job's unit.
        measured: The measured values.
        fitted: The computed signal as that quantity, times `scale`, plus `baseline`.
        baseline: The fitted baseline.
        deviations: The standard deviations that were given, or else those that the residuals show.
        scale: The factor on the computed signal.
        noise: The root mean square of `deviations`.
        noise_is_given: Whether the noise was given, and not estimated from the residuals.
        is_noise: Whether the residuals may be nothing but noise.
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
        """The measured values less the fitted ones."""
        return self.measured - self.fitted

    @property
    def error(self) -> float:
        """The relative misfit, Σ|fitted − measured| / Σ|measured|."""
        return float(np.abs(self.residuals).sum() / np.abs(self.measured).sum())

    def __repr__(self) -> str:
        return f"<{self.signal} of {self.source}, fitted to {self.error:.1%}>"


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """What a fit has found. A "free number" is one entry of a parameter; entries that are tied count once.

    Attributes:
        parameters: The fitted values under the names in `fit.vary`, shaped as in the job.
        errors: Their standard errors, under the same names.
        names: The names of the free numbers.
        start: The free numbers at the start of the fit.
        values: The free numbers at the best minimum.
        covariance: Their covariance matrix.
        chi_squared: χ² at the best minimum.
        degrees_of_freedom: The number of measured points and priors, less that of all fitted numbers.
        spectra: Each measured spectrum with its fit.
        minima: The free numbers at the other minima that were found, one minimum in each row, best first.
        minima_chi_squared: χ² at those minima.
        rivals: How many of those minima fit about as well as the best.
        unfixed: The combinations of parameters that the data do not determine.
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
        """The quality of the fit in words. χ² is left out if all noise was estimated, since it then says nothing."""
        freedom = f"{self.degrees_of_freedom:,} degrees of freedom"
        if any(each.noise_is_given for each in self.spectra):
            return f"χ² = {self.chi_squared:.5g} for {freedom}"
        return f"{freedom}, noise from the residuals"

    def lines(self) -> list[tuple[str, str]]:
        """The name of each free number, and its value with its error as text."""
        errors = np.sqrt(np.diag(self.covariance))
        return list(zip(self.names, map(with_error, self.values, errors), strict=True))

    def __repr__(self) -> str:
        return f"<Fit of {', '.join(self.parameters)}, with χ² = {self.chi_squared:.5g}>"


def with_error(value: float, error: float) -> str:
    """The text "value ± error", with both rounded to the second digit of the error."""
    if not 0 < error < np.inf:
        return f"{value:.6g} ± {'∞' if error else 0}"
    places = 1 - int(np.floor(np.log10(error)))
    decimals = max(places, 0)
    return f"{round(value, places):z.{decimals}f} ± {round(error, places):.{decimals}f}"


def write_fit(group: h5py.Group, fit: Fitted, units: Units) -> None:
    known = {SITE_ENERGIES: units.energy, SHIFT: units.energy, COUPLINGS: units.energy, DIPOLES: units.dipole}
    for name, values in fit.parameters.items():
        unit = known.get(name.split(".")[0], JOB_UNIT)
        put(group, name, values, unit)
        put(group, f"{name}_error", fit.errors[name], unit)
    for name, lines in (("parameters", fit.parameters), ("names", fit.names), ("unfixed", fit.unfixed)):
        put_text(group, name, lines)
    for name in ("start", "values", "covariance", "minima"):
        put(group, name, getattr(fit, name), JOB_UNIT)
    for name in ("chi_squared", "degrees_of_freedom", "minima_chi_squared", "rivals"):
        put(group, name, getattr(fit, name), "1")
    for number, spectrum in enumerate(fit.spectra, 1):
        own = group.create_group(f"data/{number}")
        for name in CURVES:
            put(own, name, getattr(spectrum, name), units.energy if name == "frequency" else "as measured")
        own.attrs.update({name: getattr(spectrum, name) for name in ("signal", "quantity", *SCALARS)})
        own.attrs["source"] = spectrum.source.encode(errors="replace").decode()


def read_fit(group: h5py.Group) -> Fitted:
    parameters, names, unfixed = (tuple(group[name].asstr()[()]) for name in ("parameters", "names", "unfixed"))
    return Fitted(
        parameters={name: np.array(group[name][()]) for name in parameters},
        errors={name: np.array(group[f"{name}_error"][()]) for name in parameters},
        names=names,
        chi_squared=float(group["chi_squared"][()]),
        degrees_of_freedom=int(group["degrees_of_freedom"][()]),
        spectra=tuple(_read_spectrum(group[f"data/{number + 1}"]) for number in range(len(group["data"]))),
        rivals=int(group["rivals"][()]),
        unfixed=unfixed,
        **{name: group[name][()] for name in ("start", "values", "covariance", "minima", "minima_chi_squared")},
    )


def _read_spectrum(group: h5py.Group) -> FittedSpectrum:
    fields: dict[str, Any] = {name: str(group.attrs[name]) for name in ("source", "signal", "quantity")}
    fields |= {name: group.attrs[name].item() for name in SCALARS}
    fields |= {name: group[name][()] for name in CURVES if name in group}
    fields.setdefault("deviations", np.full(len(fields["frequency"]), fields["noise"]))  # Older files lack them.
    return FittedSpectrum(**fields)
