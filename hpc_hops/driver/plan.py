"""From a job to the numbers that the hierarchy is built from, and the shares of the tolerance."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.aggregate.signals import Signals
from hpc_hops.bath.exponents import Exponents, joined
from hpc_hops.bath.fit import Baths
from hpc_hops.hierarchy.model import Model, make_model
from hpc_hops.job.model import Job, Spectrum
from hpc_hops.results.slab import Arrays, Saved
from hpc_hops.solvers.broadening import FWHM_PER_SIGMA

# Shares of the tolerance, beside the bath's. The truncation gets what the others leave, and never less than its own.
SOLVER_SHARE = 0.08
SAMPLING_SHARE = 0.45
TRUNCATION_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Plan:
    """`spectrum` is the job's, with the part of sampled disorder that all sites have in common as a Gaussian.
    `deviations` are the σ_n that are left to sample, or None."""

    job: Job
    signals: Signals
    baths: Baths
    model: Model
    spectrum: Spectrum
    deviations: np.ndarray | None

    def bath_errors(self, values: np.ndarray) -> np.ndarray:
        """The fit's estimate, which came from stand-in spectra, made relative to these if they are smaller."""
        ratios = self.baths.sizes / self.signals.sizes(values)
        return np.where(self.signals.probes.any(axis=(1, 2)), self.baths.errors * np.clip(ratios, 1, 1e12), 0.0)


def make_plan(job: Job, signals: Signals, baths: Baths) -> Plan:
    return Plan(job, signals, baths, model_of(job, baths), *_split_disorder(job))


def model_of(job: Job, baths: Baths) -> Model:
    """Independent Gaussian disorder, unless it is sampled, is exactly one more exponent: p = σ², w = 0."""
    exponents = baths.exponents
    if job.disorder is not None and not is_sampled(job):
        variances = (job.disorder.site_fwhm / FWHM_PER_SIGMA) ** 2 + 0j
        frozen = (Exponents(np.array([variance]), np.zeros(1, complex)) for variance in variances)
        exponents = tuple(joined(pair) for pair in zip(exponents, frozen, strict=True))
    return make_model(job.aggregate.hamiltonian, exponents)


def is_sampled(job: Job) -> bool:
    """The exponent is the faster route where rows are selected. A depth or energy rule would cut its ladder short,
    and with no other line width the ladder has no end."""
    if job.disorder is None or job.disorder.method is not None:
        return job.disorder is not None and job.disorder.method == "sampling"
    broadened = job.spectrum.lorentzian_fwhm or job.spectrum.gaussian_fwhm
    damped = {site for part in job.bath.parts if part.density.damped for site in part.sites}
    bare = not broadened and len(damped) < job.aggregate.sites
    return job.disorder.samples is not None or job.hierarchy.truncation != "adaptive" or bare


def _split_disorder(job: Job) -> tuple[Spectrum, np.ndarray | None]:
    """The mean of the shifts, weighted by 1/σ², is independent of what is left of them, and merely moves the spectrum.
    So it is averaged exactly, as a Gaussian broadening."""
    if job.disorder is None or not is_sampled(job):
        return job.spectrum, None
    widths = job.disorder.site_fwhm
    common = float(np.sum(widths**-2.0)) ** -0.5 if widths.all() else 0.0
    spectrum = replace(job.spectrum, gaussian_fwhm=math.hypot(job.spectrum.gaussian_fwhm, common))
    return spectrum, widths / FWHM_PER_SIGMA if len(widths) > 1 else None


def save_baths(baths: Baths) -> Arrays:
    """A checkpoint keeps the exponents, since another machine may round the fit differently."""
    arrays = {
        "prefactors": np.concatenate([site.prefactors for site in baths.exponents]).astype(complex),
        "rates": np.concatenate([site.rates for site in baths.exponents]).astype(complex),
        "counts": np.array([len(site) for site in baths.exponents]),
        "errors": baths.errors,
        "sizes": baths.sizes,
        "met": np.array([baths.met]),
        "words": np.frombuffer("\n".join([baths.route, *baths.warnings]).encode(), np.uint8),
    }
    return {f"bath/{name}": value for name, value in arrays.items()}


def restore_baths(saved: Saved) -> Baths:
    bounds = np.cumsum(saved.read("bath/counts"))[:-1]
    distinct: dict[bytes, Exponents] = {}
    pairs = zip(
        np.split(saved.read("bath/prefactors"), bounds), np.split(saved.read("bath/rates"), bounds), strict=True
    )
    exponents = tuple(distinct.setdefault(p.tobytes() + w.tobytes(), Exponents(p, w)) for p, w in pairs)
    route, *warnings = saved.read("bath/words").tobytes().decode().split("\n")
    errors, sizes, met = (saved.read(f"bath/{name}") for name in ("errors", "sizes", "met"))
    return Baths(exponents, errors, sizes, bool(met[0]), route, tuple(warnings))
