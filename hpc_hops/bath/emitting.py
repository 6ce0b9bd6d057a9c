"""TRANSITIONAL: from a job to the one whose emission is computed."""

from __future__ import annotations

import math
from dataclasses import replace

from hpc_hops.bath.balance import balanced_bath
from hpc_hops.bath.fit.zero_temperature import zero_temperature_error
from hpc_hops.model.job import Emitting, Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.readout import readout_of

# Of the tolerance. Baths whose thermal motion changes the emission by less are taken at T = 0, since the work of
# imaginary-time propagation grows as 1/T.
NEGLIGIBLE = 0.3
OUTLASTING = 300.0  # A test sets this to infinity. It should patch bath.fit.zero_temperature.OUTLASTING.


def emitting(job: Job) -> Emitting:
    """The form of the hierarchy changes no spectrum, and the paper's could not hold a cold bath's partners."""
    hierarchy = replace(job.hierarchy, form="number-state")
    side = replace(Emitting(**vars(job)), bath=balanced_bath(job.bath), hierarchy=hierarchy)
    if job.solver.method == EXCITONS or math.isinf(OUTLASTING):
        return side
    allowed = NEGLIGIBLE * job.spectrum.tolerance
    neglected = zero_temperature_error(job, readout_of(side), allowed)
    if neglected > allowed:
        return side
    cold = replace(side.bath, temperature=0.0)
    return replace(side, bath=cold, level_temperature=job.bath.temperature, neglected=neglected)


def like_side(side: Job, job: Job) -> Job:
    """The side of a job that was prepared, with the model of another. Baths that were taken at T = 0 stay there."""
    bath = job.bath
    if isinstance(side, Emitting):
        side = replace(side, level_temperature=0.0 if side.bath.temperature else bath.temperature)
        bath = replace(balanced_bath(bath), temperature=bath.temperature if side.bath.temperature else 0.0)
    shared = ("aggregate", "disorder", "spectrum", "warnings", "recipe")
    return replace(side, bath=bath, **{name: getattr(job, name) for name in shared})
