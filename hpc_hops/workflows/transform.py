"""A new spectrum from a stored c(t): another window, another grid, or another way to transform it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_hops.analysis.conversions import one_of
from hpc_hops.analysis.inputs import as_result
from hpc_hops.analysis.poles import Poles
from hpc_hops.analysis.record import INVERSIONS, Record, records_of
from hpc_hops.analysis.sum_rule import absorption_rule, draws_a_spectrum, fluorescence_rule, sum_rule_fault
from hpc_hops.arrays import Complexes, Reals
from hpc_hops.caller import warn_caller
from hpc_hops.errors import InputError
from hpc_hops.io.job.load import with_spectrum
from hpc_hops.model.job import Job, Spectrum
from hpc_hops.model.readout import readout_of
from hpc_hops.model.signals import MAGNETIC, SIGNALS
from hpc_hops.numerics.fourier import STENCIL, half_fourier, window
from hpc_hops.result import Result
from hpc_hops.runtime.storage.filesystem import PathLike
from hpc_hops.wording import listed

METHODS = ("fourier", *INVERSIONS)
FROM_RUN = "The original run warned: "
FLAWED_RUN = "c(t) comes from a run that was not converged, or it grows. The new spectrum shares that error."
OTHER_WINDOW = "The hierarchy was converged for a wider window or another range. Run the job again to be sure."
FLAT = 0.05  # What grows or decays by less than this share during the record is undamped, with some noise.
SLOWEST_DECAY = 0.9  # c(t) is taken to fall at least so in each fifth of the record, which keeps its tail finite.
CRUDER_STENCIL = STENCIL - 2  # The error of the quadrature is estimated from the rule of the next lower order.
VISIBLE = 1e-3  # A new window shows more of c(t) if it is anywhere this much above the old one.


def transform(
    result: Result | PathLike,
    *,
    method: str = "fourier",
    frequencies: Sequence[float] | Reals | None = None,
    lorentzian_fwhm: float | None = None,
    gaussian_fwhm: float | None = None,
    t_max: float | None = None,
) -> Result:
    """Compute the spectra Re ∫₀^∞ dt exp(iωt) c(t) window(t) anew from a result's c(t), with no new solve.

    Whatever is not given stays as in the job. Any emission is transformed alike, from its own c(t). The error of the
    transform is estimated from a record that is a fifth shorter, and is a guide and not a bound.

    Args:
        result: A `Result` or the path of a result file, computed with `solver.method = "time"`.
        method: "fourier" ends the integral at `t_max`. "harmonic" and "compressive" continue c(t) with the lines that
            they find (see `lines`), so a run that was cut short can still give a good spectrum.
        frequencies: The new grid, as any list of frequencies in the job's unit.
        lorentzian_fwhm: The Lorentzian broadening, in place of the job's.
        gaussian_fwhm: The Gaussian broadening, in place of the job's.
        t_max: The time in fs up to which c(t) is used.

    Returns:
        A result whose job has the new grid and widths. It leaves out what has no stored c(t), such as the sites'
            shares. Its status is "not converged" if the transform misses the job's tolerance or the sum rule, or if
            the run missed its tolerance for another reason. Otherwise it is "fixed", and never "converged", because
            the hierarchy was not chosen for the new window.

    Raises:
        InputError: If the result holds no c(t), or if its time step would alias the frequencies.
    """
    old = Result.of(as_result(result))
    method = one_of("method", method, METHODS)
    records = records_of(old, ["absorption"] if old.emission is None else ["absorption", "emission"], t_max)
    job = with_spectrum(old.job, frequencies=frequencies, lorentzian_fwhm=lorentzian_fwhm, gaussian_fwhm=gaussian_fwhm)
    for record in records:
        record.require_resolved(job.spectrum.frequencies, job)
    spectra: dict[str, Complexes] = {}
    parts: dict[str, dict[str, float]] = {}
    for record in records:
        values = _spectra(record, method, job.spectrum)
        errors = _changes(record, method, job.spectrum, values) / _sizes(record, job, values)
        spectra.update(zip(record.signals, values, strict=True))
        parts.update({name: {"transform": float(error)} for name, error in zip(record.signals, errors, strict=True)})

    warnings = []
    worst = np.max([part["transform"] for part in parts.values()])
    if worst > job.spectrum.tolerance:
        remedy = "or a wider window" if method == "harmonic" else 'a wider window, or the method "harmonic"'
        warnings.append(
            f"The transform leaves an error of about {worst:.1e}, above the tolerance of {job.spectrum.tolerance:g}. "
            f"Use a longer or finer c(t), {remedy}."
        )
    # The run's own transform has been replaced. Its other errors are in c(t), and stay.
    inherited = {name: dict(old.error_parts.get(name, {})) for name in spectra}
    replaced = max(part.pop("transform", 0.0) for part in inherited.values())
    mended = max(sum(part.values()) for part in inherited.values()) <= job.spectrum.tolerance < 2 * replaced
    if any(map(_grows, records)) or (old.status == "not converged" and not mended):
        warnings.append(FLAWED_RUN)
        inherited = {name: part or {"run": old.error_estimates.get(name, np.inf)} for name, part in inherited.items()}
    faults = _sum_rule_faults(old, job, spectra)
    missed = bool(warnings) or (bool(faults) and draws_a_spectrum(job))
    if missed:
        parts = {name: inherited[name] | part for name, part in parts.items()}
    warnings += faults
    if old.status != "fixed" and _shows_more(job.spectrum, old.job.spectrum):
        warnings.append(OTHER_WINDOW)
    lost = [name for name in old.signals if name not in spectra]
    lost += [*(f"sites/{name}" for name in old.sites), *(f"derivatives/{name}" for name in old.derivatives)]
    if lost:
        warnings.append(f"No c(t) is stored for {listed(lost, 'and')}, which the new result therefore lacks.")

    status = "not converged" if missed else "fixed"
    warn_caller(warnings[::-1], status)  # It takes the last warning for the reason of a miss.
    return replace(
        old,
        job=job,
        status=status,
        signals={name: values.real for name, values in spectra.items()},
        dispersion=spectra["absorption"].imag,
        error_estimates={name: sum(part.values()) for name, part in parts.items()} if missed else {},
        error_parts=parts,
        other_estimates={},
        warnings=(*warnings, *(FROM_RUN + text.removeprefix(FROM_RUN) for text in old.warnings)),
        residuals=None,
        time=records[0].time,
        correlation=records[0].samples,
        emission=old.emission and replace(old.emission, time=records[1].time, correlation=records[1].samples),
        sites={},
        derivatives={},
        versions={},
    )


def _spectra(record: Record, method: str, spectrum: Spectrum, stencil: int = STENCIL) -> Complexes:
    """The spectra of the lines that the method finds, plus the Fourier transform of whatever those leave of c(t)."""
    detunings = spectrum.frequencies - record.origin
    widths = spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm
    if method == "fourier":
        values = half_fourier(record.time, record.samples, detunings, *widths, stencil)
    else:
        poles = _decaying_poles(record, method)
        sharp = np.abs(poles.amplitudes[0, -poles.energies.imag * record.time[-1] < FLAT]).sum()
        if not any(widths) and sharp > spectrum.tolerance * np.abs(record.samples[0, 0]):
            raise InputError(
                "Some of the lines have no width. Give lorentzian_fwhm or gaussian_fwhm to make them visible."
            )
        rest = record.samples - poles.correlation(record.step, len(record.time))
        values = poles.spectrum(detunings, *widths) + half_fourier(record.time, rest, detunings, *widths, stencil)
    return record.as_signals(values, spectrum.frequencies)


def _decaying_poles(record: Record, method: str) -> Poles:
    """The poles with which c(t) can be continued. Those that grow, or that die within one step, are left out."""
    poles = record.poles(method)
    growth = poles.energies.imag
    poles = poles.select((growth * record.time[-1] < FLAT) & (growth * record.step > -1))
    return Poles(poles.energies.real + 1j * np.minimum(poles.energies.imag, 0), poles.amplitudes)


def _changes(record: Record, method: str, spectrum: Spectrum, values: Complexes) -> Reals:
    """An estimate of Σ|ΔS| for each signal, from what a shorter record and a cruder quadrature change."""
    short = record.shortened()
    change = np.abs((values - _spectra(short, method, spectrum)).real).sum(axis=1)
    if method == "fourier":
        # The change is the part that only the shorter record lost. What both lost continues it as a geometric series.
        size = np.abs(record.samples) * window(record.time, spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm)
        kept = len(short.time)
        last = size[:, kept:].max(axis=1)
        before = size[:, 2 * kept - len(record.time) : kept].max(axis=1)
        decay = np.minimum(SLOWEST_DECAY, last / np.maximum(before, np.finfo(float).tiny))
        if record.signals != record.names:  # CD or CPL decays no faster than its magnetic part.
            decay = np.where(np.isin(record.signals, list(MAGNETIC)), np.maximum(decay[:-1], decay[-1]), decay[:-1])
        change *= decay * np.maximum(2, 1 / (1 - decay))
        change += np.abs((values - _spectra(record, method, spectrum, CRUDER_STENCIL)).real).sum(axis=1)
    return change


def _sizes(record: Record, job: Job, values: Complexes) -> Reals:
    """Σ|S| for each signal, with the floor that a run gives to a signal that vanishes by symmetry."""
    readout = readout_of(job, [name for name in SIGNALS if name in record.signals])
    order = [record.signals.index(name) for name in readout.shown]
    sizes = np.empty(len(order))
    # Any magnetic part is in the values already.
    sizes[order] = replace(readout, floors=readout.floors[: len(order)], magnetic_weights=None).sizes(values[order])
    return sizes


def _grows(record: Record) -> bool:
    return bool(np.abs(record.samples[0]).max() > (1 + FLAT) * abs(record.samples[0, 0]))


def _sum_rule_faults(old: Result, job: Job, spectra: dict[str, Complexes]) -> list[str]:
    faults = [sum_rule_fault(job, spectra["absorption"], absorption_rule(job, old.exponents))]
    if old.emission is not None:
        faults.append(sum_rule_fault(job, spectra["fluorescence"], fluorescence_rule(old.emission.dipole_strength)))
    return [fault for fault in faults if fault]


def _shows_more(new: Spectrum, old: Spectrum) -> bool:
    """Whether the new spectrum shows times or frequencies that the old one hid."""
    # By this time even a Lorentzian window of the old widths has faded from sight.
    end = -2 * np.log(VISIBLE) / ((old.lorentzian_fwhm + old.gaussian_fwhm) or 1.0)
    time = np.linspace(0, end)
    excess = window(time, new.lorentzian_fwhm, new.gaussian_fwhm) - window(time, old.lorentzian_fwhm, old.gaussian_fwhm)
    wider = new.frequencies.min() < old.frequencies.min() or new.frequencies.max() > old.frequencies.max()
    return bool(excess.max() > VISIBLE or wider)
