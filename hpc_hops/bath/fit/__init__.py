"""The fit of exponents to the baths. `baths.fit_exponents` is the place to start reading."""

# TRANSITIONAL: all below.
from hpc_hops.bath.fit.baths import FittedBaths, fit_exponents
from hpc_hops.bath.fit.problem import BathProblem
from hpc_hops.model.job import Job
from hpc_hops.model.readout import readout_of


def problem_of(job: Job) -> BathProblem:
    return BathProblem(job, readout_of(job, list(dict.fromkeys(["absorption", *job.spectrum.signals]))))


def fit_baths(job: Job, share: float) -> FittedBaths:
    return fit_exponents(problem_of(job), share)
