"""A measured spectrum as a fit uses it: on the job's axis, with the factor from a signal to what was measured."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass

import numpy as np

from hpc_hops.analysis.conversions import convert_axis, counts_along, is_counted, quantity_factor, wavenumber_power
from hpc_hops.analysis.curves import stored_values
from hpc_hops.analysis.inputs import assign_signals, load_spectrum, with_likely_units
from hpc_hops.arrays import Flags, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.spectra.measured import Measured
from hpc_hops.model.fit import BASELINES, Data
from hpc_hops.model.job import Job
from hpc_hops.model.quantities import (
    ABSORBANCE,
    ABSORBANCE_PER_MDEG,
    COUNTS,
    ELLIPTICITY,
    LINESHAPE,
    POWERS,
    QUANTITIES,
)
from hpc_hops.model.signals import SIGNALS
from hpc_hops.wording import listed

EMISSION = (*COUNTS, *POWERS)
MEASURES = {signal: [name for name, kind in QUANTITIES.items() if signal in kind.signals] for signal in SIGNALS}
FEWEST_POINTS = 3  # Beyond the terms of the baseline.


@dataclass(frozen=True, eq=False)
class Observed:
    """`values` at the rising `frequencies` are `factors` times the signal times a scale, plus a baseline, plus noise.

    `basis` has orthonormal columns that span the baselines. `reading` tells what was read, and as what it was taken.

    If a `noise` is given, the standard deviation of each point is that times its entry of `deviations`. The values, the
    factors and the baselines have been divided by those entries, so that all points weigh alike.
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
    def nuisances(self) -> int:
        """The parameters that it has of its own."""
        return self.basis.shape[1] + (self.given.scale is None)

    def flattened(self, values: Reals) -> Reals:
        """Less the baseline that fits best, along the last axis."""
        return values - values @ self.basis @ self.basis.T if self.basis.size else values


def observed(given: Data, job: Job) -> Observed:
    """`job` is the one that this spectrum is held against."""
    signal, unit = given.signal, job.units.energy
    if given.quantity not in (None, *MEASURES.get(signal, MEASURES["absorption"])):
        options = listed(f'"{name}"' for name in MEASURES.get(signal, MEASURES["absorption"]))
        raise InputError(
            f'{given.place}.quantity is "{given.quantity}", which is no measure of {signal}. Choose {options}.'
        )
    try:
        data = _read(given, job)
        frequencies = convert_axis(data.places, data.unit or unit, unit, data.source)
    except InputError as error:
        raise InputError(f"{given.place}: {_in_own_terms(str(error))}") from None
    low, high = given.range or (-np.inf, np.inf)
    inside = (frequencies >= low) & (frequencies <= high) & ~np.isnan(data.columns[signal])
    deviations = _deviations(given, data, inside)
    used = np.flatnonzero(inside & ~np.isnan(deviations))
    warnings = tuple(map(_in_own_terms, data.warnings))
    if lacking := inside.sum() - len(used):
        warnings += (f"{data.source}: {lacking:,} points with no standard deviation were left out.",)
    used, terms = used[np.argsort(frequencies[used], kind="stable")], BASELINES.index(given.baseline)
    if len(np.unique(frequencies[used])) < FEWEST_POINTS + terms:
        raise InputError(
            f"{given.place}: {data.source} covers {np.nanmin(frequencies):.6g} to {np.nanmax(frequencies):.6g} {unit}, "
            f"and has {len(used)} points to fit. "
            + (f"Widen its `range`, which is in {unit}." if given.range else "Give more.")
        )
    frequencies, values, deviations = frequencies[used], data.columns[signal][used], deviations[used]
    size = float(np.sqrt(np.mean(deviations**2)))
    noise, deviations = given.noise if data.deviations is None else size, deviations / size
    quantity, reason = (given.quantity, "") if given.quantity else _likely_quantity(data, signal, job)
    factors, power = _factors(given, quantity, data.unit or unit, frequencies, job)
    if data.quantities[signal] == "mdeg":  # So that `noise` is in the file's own unit.
        values, factors = values / ABSORBANCE_PER_MDEG, factors / (1 if is_counted(signal) else ABSORBANCE_PER_MDEG)
        noise = noise if data.deviations is None else size / ABSORBANCE_PER_MDEG
    powers = np.vander((frequencies - frequencies.mean()) / np.ptp(frequencies), terms + 1, increasing=True)
    values, factors = values / deviations, factors / deviations
    basis = np.linalg.qr(powers / deviations[:, None])[0][:, :terms]
    if not np.abs(values - basis @ (basis.T @ values)).max() > 1e-12 * np.abs(values).max():
        raise InputError(
            f"{given.place}: {data.source} is flat, so there is nothing to fit. Check its `columns` and `range`."
        )
    source = os.path.normpath(data.source) if data.from_file else given.place.rpartition(": ")[2]
    line = (
        f"{source}: {len(values):,} points of {signal}{' with standard deviations' * (data.deviations is not None)} "
        f"from {frequencies[0]:.6g} to {frequencies[-1]:.6g} {unit}, "
        f"as {quantity} ({'the signal times ν̃' + f'^{power}' * (power > 1) if power else 'the signal itself'}){reason}"
    )
    passed = (text for text in data.reading if text.startswith("  passed over"))
    reading = (line, *passed)
    return Observed(given, source, quantity, frequencies, values, factors, basis, reading, warnings, noise, deviations)


def _deviations(given: Data, data: Measured, inside: Flags) -> Reals:
    """Those that came with the values, or else ones. The points `inside` the range must have positive ones or none."""
    if data.deviations is None:
        return np.ones(len(data.places))
    if given.noise is not None:
        raise InputError(f"{given.place} has `noise` and a column of standard deviations. Remove one of them.")
    if (wrong := inside & (data.deviations <= 0)).any():
        raise InputError(
            f"{given.place}: {data.source} has a standard deviation that is not positive, at "
            f"{data.places[wrong.argmax()]:.8g}. Correct it, or leave it empty to drop the point. Counts need none: "
            "their noise is found from the residuals."
        )
    return data.deviations


def _read(given: Data, job: Job) -> Measured:
    """An ellipticity leaves the file's headings in force, since they may say that it is in mdeg."""
    signal, unit = given.signal, job.units.energy
    keywords = {f"data_{name}": value for name, value in given.reading.items()}

    def read(quantity: str | None) -> Measured:
        found = load_spectrum(given.source, keywords | {"data_quantity": quantity}, deviations=True)
        if isinstance(found, ResultData):
            values = stored_values(found, signal) * SIGNALS[signal].rescaling(found.job.units, job.units)
            return Measured(
                found.job.source, found.frequency, found.job.units.energy, {signal: values}, {signal: LINESHAPE}
            )
        data = with_likely_units([found, Measured("", job.spectrum.frequencies, unit, {}, {})], unit)[0]
        assert isinstance(data, Measured)
        data = assign_signals(data, [signal], unit)
        if signal not in data.columns:
            raise InputError(
                f"{data.source} has {listed(data.columns, 'and')} but no {signal}. Set `signal`. If its heading is "
                "wrong, set `columns` and `quantity`."
            )
        return data

    try:
        return read(None if given.quantity == ELLIPTICITY else given.quantity)
    except InputError:
        if given.quantity != ELLIPTICITY:
            raise
    return read(given.quantity)


def _likely_quantity(data: Measured, signal: str, job: Job) -> tuple[str, str]:
    """And the words that say how it was guessed."""
    stated, advice = data.quantities[signal], "; if not, set `quantity`"
    if job.units.natural or stated == LINESHAPE:
        return LINESHAPE, advice
    if is_counted(signal):
        return stated if stated in EMISSION else counts_along(data.unit or job.units.energy), advice
    return ELLIPTICITY if signal == "cd" else ABSORBANCE, advice


def _factors(given: Data, quantity: str, axis: str, frequencies: Reals, job: Job) -> tuple[Reals, int]:
    """And their power of ν̃. They give ε, Δε or photons in a second."""
    signal, ones = SIGNALS[given.signal], np.ones(len(frequencies))
    if quantity == LINESHAPE:
        return ones, 0
    if job.units.natural or frequencies[0] <= 0:
        raise InputError(
            f"{given.place}: {quantity} has a factor of ν̃, which needs true, positive frequencies in real units. Give "
            'the job absolute site energies, or set quantity = "lineshape".'
        )
    if not signal.emits:
        return quantity_factor(signal, ABSORBANCE, frequencies, job.units, given.place), signal.wavenumber_power
    quantity = quantity if quantity in EMISSION else counts_along(axis)
    return quantity_factor(signal, quantity, frequencies, job.units, given.place), wavenumber_power(signal, quantity)


def _in_own_terms(message: str) -> str:
    """The advice for `compare` names its keywords and options, which here are keys."""
    return re.sub(r"data_(\w+) \(--data-[^)]*\)", r"`\1`", re.sub(r" Here that is data_.*", "", message))
