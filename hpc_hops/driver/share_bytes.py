"""The memory that spectrum.by_site needs on each rank. Needs no MPI."""

from __future__ import annotations

from hpc_hops.model.job import Job
from hpc_hops.model.signals import SIGNALS, with_magnetic_part

# Peak bytes for each site and frequency, measured on chains of 100 and 200 sites and rounded up.
DERIVATIVE_BYTES = 24  # For each signal and each component of a site's dipoles.
SHARE_BYTES = 8  # For each signal: the share itself.
RESOLVENT_BYTES = 200  # The resolvent at the sites. Under a Gaussian it is needed at only a few points.


def bytes_of_shares(job: Job) -> int:
    """Absorption and emission are solved in turn, so only the larger of the two counts."""
    aggregate, spectrum = job.aggregate, job.spectrum
    if not spectrum.by_site:
        return 0
    sides = [[name for name in spectrum.signals if SIGNALS[name].emits == emits] for emits in (False, True)]
    solved = max(len(with_magnetic_part(names, aggregate)) for names in sides)
    components = 3 if aggregate.magnetic_dipoles is None else 6
    each = DERIVATIVE_BYTES * solved * components + SHARE_BYTES * len(spectrum.signals)
    return (each + RESOLVENT_BYTES * (not spectrum.gaussian_fwhm)) * aggregate.sites * len(spectrum.frequencies)
