"""The fit of exponents to the baths. `baths.fit_exponents` is the place to start reading."""

# TRANSITIONAL: all below.
from hpc_hops.approx.initial import ThermalState
from hpc_hops.bath.fit.baths import FittedBaths as Baths
from hpc_hops.bath.fit.baths import fit_exponents
from hpc_hops.bath.fit.detailed_balance import DetailedBalance
from hpc_hops.bath.fit.problem import BathProblem
from hpc_hops.bath.surrogate.emission import EmissionSurrogate
from hpc_hops.model.job import Emitting, Job
from hpc_hops.model.readout import readout_of


def problem_of(job: Job) -> BathProblem:
    if not isinstance(job, Emitting):
        return BathProblem(job, readout_of(job))
    initial = ThermalState(job.bath.temperature or job.level_temperature)
    return BathProblem(job, readout_of(job), initial, EmissionSurrogate, DetailedBalance(job.bath.temperature))


def fit_baths(
    job: Job,
    share: float,
    earlier: Baths | None = None,
    window_share: float = 0.0,
    shortest: float = 0.0,
    carry: bool = False,
    beyond: bool = False,
) -> Baths:
    return fit_exponents(
        problem_of(job),
        share,
        earlier=earlier,
        window_share=window_share,
        shortest_window=shortest,
        absorb_disorder=carry,
        beyond_window=beyond,
    )
