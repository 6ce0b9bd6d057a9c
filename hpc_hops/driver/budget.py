"""The error budget: how a job's tolerance is shared out among the sources of error, and how their parts add up.

Every error is a relative one, Σ|δS| / Σ|S|, with an entry for each signal. Needs no MPI.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.model.job import Job
from hpc_hops.model.methods import method_of

Parts = Mapping[str, Reals]  # By the name of their source.

# Where the other errors miss the tolerance by themselves, a truncation error below this share of them gains nothing.
BESIDE_OTHERS = 0.25
LEAST_NOISE = 0.1  # Of the tolerance. If less is left for the noise, the run has failed, and no samples will mend it.
MOST_SHRINKING = 0.5  # The exact signal is never taken to be smaller than the computed one by more than this share.


@dataclass(frozen=True)
class Source:
    """`name` is its key in `Result.error_parts`. `advice` is given when a run fails mostly through this source."""

    name: str
    share: float
    advice: str


_OTHER_METHOD = "Most of it comes from the solver. Try another solver.method, or add a broadening."
# Each further exponent multiplies the rows, so the fit gets far more than the solver.
BATH = Source(
    "bath", 0.25, "Most of it comes from the bath. Leave out bath.pade_terms and bath.fit, or widen the range."
)
# Its error falls geometrically with the work, so a small share costs little.
SOLVER = Source("solver", 0.08, _OTHER_METHOD)
# The solvers keep it within their own share.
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
# So much is kept for it while the rows are chosen. It then gets all that is left, since it falls the most slowly with
# the work. Disorder that is not sampled has no share.
DISORDER = Source("disorder", 0.4, "Most of it is sampling noise. Raise disorder.samples, or leave it out.")
# Its steps are kept far inside the solver's share. It also has what is neglected where a cold job is taken at T = 0.
COOLING = Source("cooling", 0.0, "Most of it comes from the cooling. Raise bath.temperature or spectrum.tolerance.")
# From taking fewer cooled vectors than there are sites. More are taken until it has this share.
PARTITION = Source("partition", 0.2, "Most of it comes from the partition function. Raise spectrum.tolerance.")
# This is its least share. It gets all that the others leave.
TRUNCATION = Source("truncation", 0.15, "The hierarchy does not settle. Add a broadening, or raise spectrum.tolerance.")
# The rows that the job's limits forbid. If they do not fit into what is left, the result has no estimate.
LIMITS = Source("limits", 0.0, _OTHER_METHOD)

SOURCES = {
    source.name: source
    for source in (BATH, SOLVER, TRANSFORM, WINDOW, DISORDER, COOLING, PARTITION, TRUNCATION, LIMITS)
}


@dataclass(frozen=True)
class Overrun:
    """The signal whose `total` is furthest above the tolerance, and the `source` of most of it."""

    signal: int
    total: float
    source: Source


@dataclass(frozen=True)
class Budget:
    """`reserved` is the share of the tolerance that is kept for the work that follows the choice of the rows."""

    tolerance: float
    reserved: float

    def share(self, source: Source) -> float:
        """The error that this source may leave."""
        return source.share * self.tolerance

    def for_truncation(self, spent: Reals) -> Reals:
        """The truncation error that each signal may have, once the bath, transform and window have `spent` theirs."""
        left = self.tolerance / (1 + self.tolerance) - self.tolerance * self.reserved - spent
        return np.maximum(left, np.maximum(self.share(TRUNCATION), BESIDE_OTHERS * spent))

    def for_noise(self, spent: Reals) -> Reals:
        """The noise that each signal may have once all else has `spent` its part."""
        left = self.tolerance / (1 + self.tolerance) - spent
        return np.where(
            left > LEAST_NOISE * self.tolerance, left, np.maximum(self.share(DISORDER), BESIDE_OTHERS * spent)
        )

    def total(self, parts: Parts) -> Reals:
        """The parts are relative to the computed signal, and the exact one may be smaller by as much."""
        total = np.nan_to_num(np.sum(list(parts.values()), axis=0), nan=np.inf, posinf=np.inf)
        return np.asarray(total / (1 - np.minimum(total, MOST_SHRINKING)))

    def overrun(self, parts: Parts) -> Overrun | None:
        """None if every signal is within the tolerance."""
        totals = self.total(parts)
        worst = int(np.argmax(totals))
        if totals[worst] <= self.tolerance:
            return None
        name = max(parts, key=lambda name: float(np.nan_to_num(parts[name][worst], nan=np.inf)))
        return Overrun(worst, float(totals[worst]), SOURCES[name])


def budget_of(job: Job, sampled: bool = False) -> Budget:
    return Budget(
        job.spectrum.tolerance, SOLVER.share * method_of(job.solver.method).error_reserve + DISORDER.share * sampled
    )
