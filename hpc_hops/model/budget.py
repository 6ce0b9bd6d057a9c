"""The error budget: how a job's tolerance is shared out among the sources of error, and how their parts add up.

Every error is a relative one, Σ|δS| / Σ|S| over the frequencies, with an entry for each signal.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.model.job import Job
from hpc_hops.model.methods import method_of

Errors = Mapping[str, Reals]  # The keys are the names of the sources.

# Where other errors miss the tolerance by themselves, it gains nothing to bring one below this share of them.
BESIDE_OTHERS = 0.25
LEAST_NOISE = 0.1  # If less of the tolerance is left for the noise, the run has failed, and no samples will mend it.
MOST_SHRINKING = 0.5  # The exact signal is never taken to be smaller than the computed one by more than this share.


@dataclass(frozen=True)
class Source:
    """A source of error, with its `name` in `Result.error_parts` and its `share` of the tolerance.

    The `advice` is given when a run misses the tolerance mostly through this source.
    """

    name: str
    share: float
    advice: str


# Each further exponent multiplies the rows, so the fit of the bath gets far more than the solver.
BATH = Source(
    "bath", 0.25, "Most of it comes from the bath. Leave out bath.pade_terms and bath.fit, or widen the range."
)
# The solver's error falls geometrically with the work, so a small share costs little.
SOLVER = Source("solver", 0.08, "Most of it comes from the solver. Try another solver.method, or add a broadening.")
# The solvers keep the error of the Fourier transform within their own share.
TRANSFORM = Source(
    "transform",
    0.0,
    "Most of it comes from the transform. Leave out solver.t_max and solver.dt, add a broadening, or let "
    "spectrum.range take in the lines.",
)
# A window that is a tenth longer leaves a third of the error, and may double the rows.
WINDOW = Source(
    "window", 0.15, "Most of it comes from the window in time. Add a broadening, or raise spectrum.tolerance."
)
# This share is kept for the noise of sampled disorder while the rows are chosen. The noise then gets all that is left,
# since it falls the most slowly with the work.
DISORDER = Source("disorder", 0.4, "Most of it is sampling noise. Raise disorder.samples, or leave it out.")
# The steps in imaginary time are kept far inside the solver's share.
IMAGINARY_TIME = Source(
    "cooling", 0.0, "Most of it comes from the steps in imaginary time. Raise bath.temperature or spectrum.tolerance."
)
# The trace in the partition function is estimated from trial vectors. More are taken until it has this share.
PARTITION = Source("partition", 0.2, "Most of it comes from the partition function. Raise spectrum.tolerance.")
POPULATION_SHARES = 2.5  # The noise of the populations may be so many of those shares, since no solver adds to it.
# This is the least share of the truncation. It gets all that the others leave.
TRUNCATION = Source(
    "truncation", 0.15, "The hierarchy does not converge. Add a broadening, or raise spectrum.tolerance."
)
# These are the rows that the job's limits forbid. If their error does not fit in, the result has no estimate.
LIMITS = Source("limits", 0.0, SOLVER.advice)


def source_label(name: str) -> str:
    """Return the words for a source of error, in a summary or a plot."""
    return "imaginary time" if name == IMAGINARY_TIME.name else name


SOURCES = {
    source.name: source
    for source in (BATH, SOLVER, TRANSFORM, WINDOW, DISORDER, IMAGINARY_TIME, PARTITION, TRUNCATION, LIMITS)
}


@dataclass(frozen=True)
class Overrun:
    """The signal whose `total` error is furthest above the tolerance, and the `source` of most of that error."""

    signal: int
    total: float
    source: Source


@dataclass(frozen=True)
class Budget:
    """A tolerance, of which the `reserved` share is kept for the work that follows the choice of the rows."""

    tolerance: float
    reserved: float

    def share(self, source: Source) -> float:
        """Return the error that this source may leave."""
        return source.share * self.tolerance

    def for_truncation(self, spent: Reals) -> Reals:
        """Return the truncation error that each signal may have, once the other known sources have `spent` theirs."""
        left = self._left(spent) - self.tolerance * self.reserved
        return np.maximum(left, np.maximum(self.share(TRUNCATION), BESIDE_OTHERS * spent))

    def for_noise(self, spent: Reals) -> Reals:
        """Return the sampling noise that each signal may have, once all other sources have `spent` theirs."""
        left = self._left(spent)
        fallback = np.maximum(self.share(DISORDER), BESIDE_OTHERS * spent)
        return np.where(left > LEAST_NOISE * self.tolerance, left, fallback)

    def total(self, errors: Errors) -> Reals:
        """Add up errors that are relative to the computed signal. The exact signal may be smaller by as much."""
        total = np.nan_to_num(np.sum(list(errors.values()), axis=0), nan=np.inf, posinf=np.inf)
        return np.asarray(total / (1 - np.minimum(total, MOST_SHRINKING)))

    def overrun(self, errors: Errors) -> Overrun | None:
        """Return None if every signal is within the tolerance."""
        totals = self.total(errors)
        if np.all(totals <= self.tolerance):
            return None
        worst = int(np.argmax(totals))
        name = max(errors, key=lambda name: float(np.nan_to_num(errors[name][worst], nan=np.inf)))
        return Overrun(worst, float(totals[worst]), SOURCES[name])

    def _left(self, spent: Reals) -> Reals:
        return self.tolerance / (1 + self.tolerance) - spent


def budget_of(job: Job, noise_share: float = 0.0) -> Budget:
    """`noise_share` is kept for sampling the disorder."""
    return Budget(job.spectrum.tolerance, SOLVER.share * method_of(job.solver.method).error_reserve + noise_share)
