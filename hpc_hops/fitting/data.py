"""A measured spectrum as a fit uses it: on the job's axis, with the factor from a signal to what was measured."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hpc_hops.analysis.conversions import convert_axis, counts_along, is_counted, quantity_factor, wavenumber_power
from hpc_hops.analysis.curves import stored_values
from hpc_hops.analysis.inputs import assign_signals, load_spectrum, with_likely_units
from hpc_hops.arrays import TINY, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.spectra.measured import Measured
from hpc_hops.model import quantities
from hpc_hops.model.fit import BASELINES, Data
from hpc_hops.model.job import Job
from hpc_hops.model.quantities import ABSORBANCE, ABSORBANCE_PER_MDEG, ELLIPTICITY, LINESHAPE
from hpc_hops.model.signals import SIGNALS
from hpc_hops.wording import listed

EMISSION = (*quantities.COUNTS, *quantities.POWERS)
FEWEST_POINTS = 3  # A band needs so many points beyond the terms of the baseline.


@dataclass(frozen=True, eq=False)
class Observation:
    """The `values` at the rising `frequencies` are a scale times a curve, plus a baseline, plus noise.

    The curve is the computed signal times the `factors`, and the orthonormal columns of `basis` span the baselines.
    The scale and the baseline are linear parameters, so they are solved for with each curve and never searched.

    If a `noise` is given, each point's standard deviation is that times its entry of `deviations`. The values, factors
    and baselines have been divided by those entries, so that all points weigh alike. `reading` has lines for the log.
    """

    given: Data
    source: str
    quantity: str
    frequencies: Reals
    values: Reals
    factors: Reals
    basis: Reals
    reading: tuple[str, ...]
    warnings: tuple[str, ...]
    noise: float | None
    deviations: Reals

    @property
    def signal(self) -> str:
        return self.given.signal

    @property
    def linear_parameters(self) -> int:
        return self.basis.shape[1] + (self.given.scale is None)

    @property
    def size(self) -> float:
        """The root mean square of the values above their baseline."""
        return float(np.sqrt(np.mean(self.without_baseline(self.values) ** 2)))

    def baseline(self, values: Reals) -> Reals:
        """Return the baseline that fits these values best, along their last axis."""
        return values @ self.basis @ self.basis.T

    def without_baseline(self, values: Reals) -> Reals:
        return values - self.baseline(values) if self.basis.size else values

    def scale(self, curve: Reals) -> float:
        """Return the scale that is given, or else the best one that is not negative."""
        flat = self.without_baseline(curve)
        return self.given.scale or max(float(flat @ self.values / (flat @ flat + TINY)), 0.0)

    def residuals(self, curve: Reals) -> Reals:
        """Return the fitted values less the measured ones."""
        return self.without_baseline(self.scale(curve) * curve - self.values)

    def residual_slopes(self, curve: Reals, slopes: Reals) -> Reals:
        """Turn the slopes of a curve into those of its residuals, as the scale and the baseline follow."""
        scale, flat, slopes = self.scale(curve), self.without_baseline(curve), self.without_baseline(slopes)
        if self.given.scale or not scale:
            return scale * slopes
        return np.asarray(scale * slopes + np.outer(slopes @ (self.values - 2 * scale * flat) / (flat @ flat), flat))

    def linear_leverages(self, curve: Reals) -> Reals:
        """Return how far each point draws the scale and the baseline towards itself."""
        flat = self.without_baseline(curve)
        return np.asarray(np.sum(self.basis**2, axis=1) + (0 if self.given.scale else flat**2 / (flat @ flat + TINY)))


def observation_of(given: Data, job: Job) -> Observation:
    """Read a measured spectrum, which is to be compared with this job's."""
    signal, unit = given.signal, job.units.energy
    measures = [name for name, kind in quantities.QUANTITIES.items() if signal in kind.signals]
    if given.quantity not in (None, *measures):
        options = listed(f'"{name}"' for name in measures)
        raise InputError(
            f'{given.place}.quantity is "{given.quantity}", which is no measure of {signal}. Choose {options}.'
        )
    try:
        data = _read(given, job)
        frequencies = convert_axis(data.places, data.unit or unit, unit, data.source)
    except InputError as error:
        raise InputError(f"{given.place}: {_with_job_keys(str(error))}") from None

    low, high = given.range or (-np.inf, np.inf)
    inside = (frequencies >= low) & (frequencies <= high) & ~np.isnan(data.columns[signal])
    deviations = np.ones(len(inside)) if data.deviations is None else data.deviations
    if data.deviations is not None and given.noise is not None:
        raise InputError(f"{given.place} has `noise` and a column of standard deviations. Remove one of them.")
    if (wrong := inside & (deviations <= 0)).any():
        raise InputError(
            f"{given.place}: {data.source} has a standard deviation that is not positive, at "
            f"{data.places[wrong.argmax()]:.8g}. Correct it, or leave it empty to drop the point. Counts need none: "
            "their noise is found from the residuals."
        )
    used, warnings = np.flatnonzero(inside & ~np.isnan(deviations)), tuple(map(_with_job_keys, data.warnings))
    if lacking := inside.sum() - len(used):
        warnings += (f"{data.source}: {lacking:,} points with no standard deviation were left out.",)
    used, terms = used[np.argsort(frequencies[used], kind="stable")], BASELINES.index(given.baseline)
    if len(np.unique(frequencies[used])) < FEWEST_POINTS + terms:
        remedy = f"Widen its `range`, which is in {unit}." if given.range else "Give more."
        raise InputError(
            f"{given.place}: {data.source} covers {np.nanmin(frequencies):.6g} to {np.nanmax(frequencies):.6g} {unit}, "
            f"and has {len(used)} points to fit. {remedy}"
        )

    frequencies, values, deviations = frequencies[used], data.columns[signal][used], deviations[used]
    quantity = given.quantity or _likely_quantity(data, signal, job)
    factors, power = _factors(given, quantity, data.unit or unit, frequencies, job)
    noise = float(np.sqrt(np.mean(deviations**2)))
    deviations = deviations / noise
    if data.quantities[signal] == "mdeg":  # Go back to the file's own unit, in which the user gives the noise.
        values, noise = values / ABSORBANCE_PER_MDEG, noise / ABSORBANCE_PER_MDEG
        factors = factors if is_counted(signal) else factors / ABSORBANCE_PER_MDEG
    powers = np.vander((frequencies - frequencies.mean()) / np.ptp(frequencies), terms + 1, increasing=True)
    values, factors = values / deviations, factors / deviations
    basis = np.linalg.qr(powers / deviations[:, None])[0][:, :terms]
    if not np.abs(values - basis @ (basis.T @ values)).max() > 1e-12 * np.abs(values).max():
        problem = f"{data.source} is flat, so there is nothing to fit"
        raise InputError(f"{given.place}: {problem}. Check its `columns` and `range`.")

    source = os.path.normpath(data.source) if data.from_file else given.place.rpartition(": ")[2]
    meaning = {0: "the signal itself", 1: "the signal times ν̃"}.get(power, f"the signal times ν̃^{power}")
    line = (
        f"{source}: {len(values):,} points of {signal}{'' if data.deviations is None else ' with standard deviations'} "
        f"from {frequencies[0]:.6g} to {frequencies[-1]:.6g} {unit}, "
        f"as {quantity} ({meaning}){'' if given.quantity else '; if not, set `quantity`'}"
    )
    reading = (line, *(text for text in data.reading if text.startswith("  passed over")))
    stated = given.noise if data.deviations is None else noise
    return Observation(
        given, source, quantity, frequencies, values, factors, basis, reading, warnings, stated, deviations
    )


def _read(given: Data, job: Job) -> Measured:
    signal, unit = given.signal, job.units.energy
    keywords = {f"data_{name}": value for name, value in given.reading.items()}

    def read(quantity: str | None) -> Measured:
        found = load_spectrum(given.source, keywords | {"data_quantity": quantity}, deviations=True)
        if isinstance(found, ResultData):
            values = stored_values(found, signal) * SIGNALS[signal].rescaling(found.job.units, job.units)
            stored = found.job
            return Measured(stored.source, found.frequency, stored.units.energy, {signal: values}, {signal: LINESHAPE})
        data = with_likely_units([found, Measured("", job.spectrum.frequencies, unit, {}, {})], unit)[0]
        assert isinstance(data, Measured)
        data = assign_signals(data, [signal], unit)
        if signal not in data.columns:
            raise InputError(
                f"{data.source} has {listed(data.columns, 'and')} but no {signal}. Set `signal`. If its heading is "
                "wrong, set `columns` and `quantity`."
            )
        return data

    if given.quantity == ELLIPTICITY:  # The headings are tried first, since they may say that it is in mdeg.
        with suppress(InputError):
            return read(None)
    return read(given.quantity)


def _likely_quantity(data: Measured, signal: str, job: Job) -> str:
    stated = data.quantities[signal]
    if job.units.natural or stated == LINESHAPE:
        return LINESHAPE
    if is_counted(signal):
        return stated if stated in EMISSION else counts_along(data.unit or job.units.energy)
    return ELLIPTICITY if signal == "cd" else ABSORBANCE


def _factors(given: Data, quantity: str, axis: str, frequencies: Reals, job: Job) -> tuple[Reals, int]:
    """Return the factors that turn the signal into ε, Δε or photons in a second, and their power of ν̃."""
    signal = SIGNALS[given.signal]
    if quantity == LINESHAPE:
        return np.ones(len(frequencies)), 0
    if job.units.natural or frequencies[0] <= 0:
        raise InputError(
            f"{given.place}: {quantity} has a factor of ν̃, which needs true, positive frequencies in real units. Give "
            'the job absolute site energies, or set quantity = "lineshape".'
        )
    if not signal.emits:
        return quantity_factor(signal, ABSORBANCE, frequencies, job.units, given.place), signal.wavenumber_power
    quantity = quantity if quantity in EMISSION else counts_along(axis)
    return quantity_factor(signal, quantity, frequencies, job.units, given.place), wavenumber_power(signal, quantity)


def _with_job_keys(message: str) -> str:
    """Reword a reader's advice, which names the keywords and options of `compare`, for the keys of [[fit.data]]."""
    return re.sub(r"data_(\w+) \(--data-[^)]*\)", r"`\1`", re.sub(r" Here that is data_.*", "", message))
