"""Fluorescence and CPL, from the excited state in thermal equilibrium with its baths.

The state is exp(−βA)/Z, which is found by propagating the hierarchy in imaginary time, and at T = 0 is the lowest
eigenvector of A. That needs exponents in detailed balance, and other rows than the absorption does. Each complex of
a disordered sample has its own equilibrium, so the disorder is always sampled.

The expectations of a response are the dipole strength that emits, and then the population of each site.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from hpc_hops.analysis.sum_rule import SumRule, fluorescence_rule
from hpc_hops.approx.initial import ThermalState
from hpc_hops.arrays import SMALL, TINY, Numbers, Reals
from hpc_hops.bath.balance import balanced_bath
from hpc_hops.bath.channels import channels_of
from hpc_hops.bath.fit.baths import FittedBaths
from hpc_hops.bath.fit.detailed_balance import DetailedBalance
from hpc_hops.bath.fit.problem import BathProblem
from hpc_hops.bath.fit.zero_temperature import zero_temperature_error
from hpc_hops.bath.surrogate.emission import EmissionSurrogate
from hpc_hops.hierarchy.model import HierarchyModel
from hpc_hops.hierarchy.rules import Size, limits
from hpc_hops.hierarchy.thermal import make_thermal_model
from hpc_hops.io.results import contents
from hpc_hops.io.results.contents import ResultData
from hpc_hops.kernels.library import native
from hpc_hops.model.budget import BATH, IMAGINARY_TIME, PARTITION, POPULATION_SHARES, Budget, Errors
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import DIPOLES, SITE_ENERGIES, Job, Spectrum
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.observables.observable import Observable, OnRoot, on_this_rank, uncancelled_error
from hpc_hops.solvers.interface import Hints, Response
from hpc_hops.solvers.methods import Solvers

# The work in imaginary time grows as 1/T. So the baths are taken at T = 0 if their thermal motion changes the emission
# by less than this share of the tolerance. Disorder between the sites nearly always rules that out, since it may bring
# two excitons within kT of each other.
NEGLIGIBLE_WARMTH = 0.3
# A missing row's light is simply lost. So the errors from different missing rows have one sign, and begin to cancel
# each other only in a set of so many rows.
FEW_ROWS = 200
DARKNESS_POWER = 0.1  # A dark state borrows its light along more paths, so that number grows with its darkness.
# The missing rows of the highest score never cancel, and their error is so many times that score.
TOP_SCORE_FACTOR = 3.0
DARK = 1e-20  # An emission below this share of Σ|μ|² is rounding.

# These are peak bytes, as benchmarks/memory.py measures them, rounded up.
STEPPING_ROW_BYTES = 700  # A row in the vectors that are being propagated in imaginary time.
STEPPING_ENTRY_BYTES = 70  # An entry of the matrix in the copy that propagates them.
THERMAL_ROW_BYTES = 52  # A row in a vector that has been propagated.
TRACE_VECTORS = 32  # So many nearly always give the partition function. A sample of the disorder needs half of them.


@dataclass(frozen=True, eq=False)
class Emission(Observable):
    """If the job is so cold that its baths are taken at T = 0, then `job` says so.

    The lowest levels are still populated at the real temperature, which is then the `level_temperature`. Leaving out
    the thermal motion of the baths costs the error `neglected`.
    """

    level_temperature: float = 0.0
    neglected: float = 0.0

    name = "emission"
    derived_names = ("emission/dipole_strength", "emission/populations")
    error_sources = (IMAGINARY_TIME, PARTITION)
    adjoint_parameters = (SITE_ENERGIES, DIPOLES)
    allows_frozen_disorder = False
    intensity_varies = True
    convergence_order = 1.5  # The floor under the estimate of a small set fades quickly.
    pair_bytes = 100  # These are the excitons that guide the trace, and their overlaps.

    @classmethod
    def adapted(cls, job: Job, on_root: OnRoot) -> Job:
        """The baths must be in detailed balance. The paper's form of the hierarchy would overflow in a cold one."""
        bath = on_root(lambda: balanced_bath(job.bath))
        return replace(job, bath=bath, hierarchy=replace(job.hierarchy, form="number-state"))

    @classmethod
    def of(cls, job: Job, on_root: OnRoot = on_this_rank) -> Self:
        warm = super().of(job, on_root)
        if job.solver.method == EXCITONS:
            return warm
        allowed = NEGLIGIBLE_WARMTH * job.spectrum.tolerance
        error = on_root(lambda: zero_temperature_error(warm.job, warm.readout, allowed))
        return replace(warm._with_cold_baths(), neglected=error) if error <= allowed else warm

    def at(self, job: Job, on_root: OnRoot = on_this_rank) -> Self:
        """Baths that were taken at T = 0 stay there."""
        moved = super().at(job, on_root)
        return moved if self.job.bath.temperature else moved._with_cold_baths()

    def _with_cold_baths(self) -> Self:
        job = replace(self.job, bath=replace(self.job.bath, temperature=0.0))
        return replace(self, job=job, level_temperature=self.job.bath.temperature)

    @property
    def bath_problem(self) -> BathProblem:
        temperature = self.job.bath.temperature
        return BathProblem(
            self.job,
            self.readout,
            initial=ThermalState(temperature or self.level_temperature),
            surrogate_type=EmissionSurrogate,
            constraint=DetailedBalance(temperature),
        )

    def solvers(self, model: HierarchyModel, spectrum: Spectrum, typical_shifts: Reals) -> Solvers:
        from hpc_hops.solvers.thermal import ThermalSolvers

        job = self.job
        thermal = make_thermal_model(
            model,
            job.aggregate.hamiltonian,
            channels_of(job).reorganizations,
            job.bath.temperature,
            width=spectrum.lorentzian_fwhm / 2 + spectrum.gaussian_fwhm / FWHM_PER_SIGMA,
            typical_shifts=typical_shifts,
            closed=job.hierarchy.truncation == "adaptive" and max(limits(job.hierarchy)) < 0,
        )
        return ThermalSolvers(replace(thermal, level_temperature=self.level_temperature), self.readout, spectrum)

    def remarks(self) -> list[str]:
        if self.job.bath.temperature:
            return ["the thermal state by propagation in imaginary time"]
        return ["the baths at T = 0, so that the lowest eigenstates emit"]

    @property
    def typical_strength(self) -> float:
        return super().typical_strength / self.job.aggregate.sites

    @property
    def vectors_at_once(self) -> int:
        return int(native.BATCH_SIZE)

    def held_bytes(self, size: Size, samples: int, hints: Hints) -> float:
        """The next step may need twice the vectors of the last."""
        usual = TRACE_VECTORS if samples == 1 else TRACE_VECTORS // 2
        vectors = min(self.job.aggregate.sites, max(2 * hints.counts.get("cooled_vectors", 0), usual))
        vectors += len(self.readout.starts) * (1 + len(self.readout.names))
        each_row = STEPPING_ROW_BYTES + THERMAL_ROW_BYTES * vectors * samples
        return size.rows * each_row + size.nonzeros * STEPPING_ENTRY_BYTES

    @property
    def expectation_count(self) -> int:
        return 1 + self.job.aggregate.sites

    def derived(self, values: Numbers, expectations: Numbers) -> list[Reals]:
        return [np.asarray(part, float) for part in np.split(expectations, [1], axis=-1)]

    def relative_intensity(self, baths: FittedBaths, response: Response) -> float:
        return float(response.expectations[0] / max(baths.strength, TINY))

    def solver_errors(self, response: Response) -> dict[str, Reals]:
        errors = dict(response.errors)
        if IMAGINARY_TIME.name in errors:  # Redfield theory has no such error.
            errors[IMAGINARY_TIME.name] = errors[IMAGINARY_TIME.name] + self.neglected * self.readout.present
        return errors

    def derived_errors(self, errors: Errors, response: Response, baths: FittedBaths) -> dict[str, Reals]:
        """The equilibrium owes nothing to real time, nor to the range of frequencies."""
        own = {BATH.name: baths.errors[0]} | {source.name: errors[source.name][0] for source in self.error_sources}
        return {name: np.full(len(self.derived_names), error) for name, error in own.items()}

    def provisional_errors(self, errors: Errors, budget: Budget) -> Reals | float:
        """A step that is far from converged takes too few vectors for its partition function."""
        shares = np.append(np.ones(len(self.readout.names)), np.full(len(self.derived_names), POPULATION_SHARES))
        return np.maximum(errors[PARTITION.name] - shares * budget.share(PARTITION), 0.0)

    def least_truncation_error(self, rows: int, missing: float, top_score: float, expectations: Reals) -> float:
        darkness = np.sum(self.readout.starts**2, axis=0).max() / max(expectations[0], SMALL)
        few_rows = FEW_ROWS * max(darkness, 1.0) ** DARKNESS_POWER
        return max(uncancelled_error(rows, missing, few_rows), TOP_SCORE_FACTOR * top_score)

    def emptiness(self, response: Response) -> str | None:
        if response.expectations[0] >= DARK * np.sum(self.job.aggregate.dipoles**2):
            return None
        return (
            "The thermal state is dark, so the fluorescence is zero but for rounding. Raise bath.temperature, or add "
            "the modes or the disorder that let it emit."
        )

    def sum_rule(self, exponents: Sequence[Exponents], response: Response) -> SumRule:
        return fluorescence_rule(float(response.expectations[0]))

    def completed(self, result: ResultData, response: Response) -> ResultData:
        populations = np.maximum(response.expectations[1:], 0.0)  # Noise may have left an empty site below zero.
        state = contents.Emission(float(response.expectations[0]), populations / populations.sum())
        return replace(result, emission=state)

    def merged(self, earlier: ResultData, own: ResultData) -> ResultData:
        """The result's `emission` says how this observable was computed, under the names that the absorption has."""
        assert own.emission is not None
        record = {each.name: getattr(own, each.name) for each in fields(own.emission) if hasattr(own, each.name)}
        return replace(super().merged(earlier, own), emission=replace(own.emission, **record))
