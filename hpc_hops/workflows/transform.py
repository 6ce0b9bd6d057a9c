"""A new spectrum from a stored c(t): another window, another grid, or another way to transform it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from hpc_hops.analysis.arguments import as_result
from hpc_hops.analysis.poles import Poles
from hpc_hops.analysis.record import INVERSIONS, Record, checked_method, records_of
from hpc_hops.arrays import Complexes, Reals
from hpc_hops.caller import warn_caller
from hpc_hops.errors import InputError
from hpc_hops.io.job.document import job_document
from hpc_hops.io.job.load import make_job
from hpc_hops.io.results.area import area_fault, draws_a_spectrum
from hpc_hops.model.job import Emitting, Job, Spectrum
from hpc_hops.model.readout import readout_of
from hpc_hops.model.signals import MAGNETIC
from hpc_hops.numerics.fourier import STENCIL, half_fourier, window
from hpc_hops.result import Result
from hpc_hops.runtime.storage.atomic import PathLike

METHODS = ("fourier", *INVERSIONS)
# A pole that grows by less than this share during the record is an undamped line with some noise.
FLAT = 0.05
FROM_RUN = "The original run warned: "
SLOWEST_DECAY = 0.9  # From one part of the record to the next. It keeps the tail of a lasting c(t) finite.
CRUDER = 6  # The stencil with which the quadrature is compared.
# Two windows are compared up to this time over the old widths, where a Lorentzian has fallen to the third; at so many
# times; and differ if they do by the third.
FADED, LOOKS, SEEN = 14, 50, 1e-3


def transform(
    result: Result | PathLike,
    *,
    method: str = "fourier",
    frequencies: Sequence[float] | Reals | None = None,
    lorentzian_fwhm: float | None = None,
    gaussian_fwhm: float | None = None,
    t_max: float | None = None,
) -> Result:
    """Re ∫₀^∞ dt exp(iωt) c(t) window(t) from the c(t) of a result or result file, with no new solve.

    What is left out stays as in the job; the widths replace the job's. "fourier" ends the integral at `t_max` (fs).
    "harmonic" and "compressive" continue c(t) beyond it with the lines that they find. Frequencies that the stored step
    would alias are refused. The hierarchy stays as it was, so the status is "fixed", or else "not converged".
    Any emission is transformed alike, from its own c(t).
    """
    result = Result(**vars(as_result(result)))
    method = checked_method(method, METHODS)
    records = records_of(result, t_max)
    job = _changed(result.job, frequencies=frequencies, lorentzian_fwhm=lorentzian_fwhm, gaussian_fwhm=gaussian_fwhm)
    for record in records:
        record.require_resolved(job.spectrum.frequencies, result)
    spectra = [_spectra(record, method, job.spectrum) for record in records]
    errors = np.concatenate([_errors(r, method, job, values) for r, values in zip(records, spectra, strict=True)])
    names, values = [name for record in records for name in record.signals], np.concatenate(spectra)
    parts = {name: {"transform": float(error)} for name, error in zip(names, errors, strict=True)}
    tolerance = job.spectrum.tolerance
    warnings = []
    if errors.max() > tolerance:
        remedy = 'a wider window, or the method "harmonic"' if method != "harmonic" else "or a wider window"
        warnings.append(
            f"The transform leaves an error of about {errors.max():.1e}, above the tolerance of {tolerance:g}. "
            f"Use a longer or finer c(t), {remedy}."
        )
    # The first transform has been replaced. What else went wrong in the run is in c(t) and stays.
    inherited = {
        name: {source: part for source, part in result.error_parts.get(name, {}).items() if source != "transform"}
        for name in names
    }
    first = max((part.get("transform", 0.0) for part in result.error_parts.values()), default=0.0)
    mended = max(sum(part.values()) for part in inherited.values()) <= tolerance < 2 * first
    grows = any(np.abs(record.samples[0]).max() > (1 + FLAT) * abs(record.samples[0, 0]) for record in records)
    if grows or (result.status == "not converged" and not mended):
        warnings.append(
            "c(t) comes from a run that was not converged, or it grows. The new spectrum shares that error."
        )
        for name in names:
            inherited[name] = inherited[name] or {"run": result.error_estimates.get(name, np.inf)}
    missed = bool(warnings)
    faults, emission = [area_fault(job, result.exponents, values[0])], result.emission
    if emission is not None:
        emission = dataclasses.replace(emission, time=records[1].time, correlation=records[1].samples)
        faults.append(area_fault(job, (), spectra[1][0], emission.dipole_strength))
    for fault in filter(None, faults):
        warnings.append(fault)
        missed |= draws_a_spectrum(job)
    parts = {name: inherited[name] | parts[name] for name in names} if missed else parts
    if result.status != "fixed" and _asks_more(job.spectrum, result.job.spectrum):
        warnings.append(
            "The hierarchy was converged for a wider window or another range. Run the job again to be sure."
        )
    # Here the reason for a miss is the first warning.
    warn_caller(warnings[::-1], "not converged" if missed else "fixed")
    return dataclasses.replace(
        result,
        job=job,
        status="not converged" if missed else "fixed",
        signals=dict(zip(names, values.real, strict=True)),
        dispersion=values[0].imag,
        error_estimates={name: sum(part.values()) for name, part in parts.items()} if missed else {},
        error_parts=parts,
        other_estimates={},
        warnings=(*warnings, *(FROM_RUN + text.removeprefix(FROM_RUN) for text in result.warnings)),
        residuals=None,
        time=records[0].time,
        correlation=records[0].samples,
        emission=emission,
        versions={},
    )


def _changed(job: Job, **changes: object) -> Job:
    """The job with these keys of [spectrum] replaced, and validated like any other."""
    document = job_document(job)
    for key, value in changes.items():
        if value is not None:
            document["spectrum"][key] = value
    return dataclasses.replace(make_job(**document), source=job.source)


def _spectra(record: Record, method: str, spectrum: Spectrum, stencil: int = STENCIL) -> Complexes:
    """The lines in closed form, plus the Fourier transform of whatever they leave of c(t)."""
    detunings = spectrum.frequencies - record.origin
    widths = spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm
    if method == "fourier":
        return record.completed(
            half_fourier(record.time, record.samples, detunings, *widths, stencil), spectrum.frequencies
        )
    poles = record.poles(method)
    growth = poles.energies.imag
    poles = poles.select((growth * record.time[-1] < FLAT) & (growth * record.step > -1))
    poles = Poles(poles.energies.real + 1j * np.minimum(poles.energies.imag, 0), poles.amplitudes)
    sharp = np.abs(poles.amplitudes[0, -poles.energies.imag * record.time[-1] < FLAT]).sum()
    if not any(widths) and sharp > spectrum.tolerance * np.abs(record.samples[0, 0]):
        raise InputError("Some of the lines have no width. Give lorentzian_fwhm or gaussian_fwhm to make them visible.")
    rest = record.samples - poles.correlation(record.step, len(record.time))
    values = poles.spectrum(detunings, *widths) + half_fourier(record.time, rest, detunings, *widths, stencil)
    return record.completed(values, spectrum.frequencies)


def _errors(record: Record, method: str, job: Job, values: Complexes) -> Reals:
    """Σ|ΔS| / Σ|S| for each signal, from what a shorter record and a cruder quadrature change."""
    spectrum, short = job.spectrum, record.shortened()
    change = np.abs((values - _spectra(short, method, spectrum)).real).sum(axis=1)
    if method == "fourier":
        # The change is the part that the shorter record lost. The part that both lost has decayed further.
        size = np.abs(record.samples) * window(record.time, spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm)
        kept = len(short.time)
        last, before = size[:, kept:].max(axis=1), size[:, 2 * kept - len(record.time) : kept].max(axis=1)
        decay = np.minimum(SLOWEST_DECAY, last / np.maximum(before, np.finfo(float).tiny))
        if record.signals != record.names:
            decay = np.maximum(decay[:-1], decay[-1] * np.isin(record.signals, list(MAGNETIC)))
        change *= decay * np.maximum(2, 1 / (1 - decay))
        change += np.abs((values - _spectra(record, method, spectrum, stencil=CRUDER)).real).sum(axis=1)
    readout = readout_of(Emitting(**vars(job)) if record.emits else job)
    order = [record.names.index(name) for name in readout.shown]
    sizes = np.empty(len(order))
    sizes[order] = dataclasses.replace(readout, floors=readout.floors[: len(order)], tilts=None).sizes(values[order])
    return change / sizes


def _asks_more(new: Spectrum, old: Spectrum) -> bool:
    """Whether the new spectrum shows times or frequencies that the old one hid."""
    time = np.linspace(0, FADED / ((old.lorentzian_fwhm + old.gaussian_fwhm) or 1.0), LOOKS)
    longer = window(time, new.lorentzian_fwhm, new.gaussian_fwhm) - window(time, old.lorentzian_fwhm, old.gaussian_fwhm)
    wider = new.frequencies.min() < old.frequencies.min() or new.frequencies.max() > old.frequencies.max()
    return bool(longer.max() > SEEN or wider)
