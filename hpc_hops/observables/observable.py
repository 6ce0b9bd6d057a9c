"""What the program needs to know of an observable. docs/development/extending.md shows how to add one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self, TypeVar

import numpy as np

from hpc_hops.analysis.sum_rule import SumRule, absorption_rule
from hpc_hops.arrays import TINY, Numbers, Reals
from hpc_hops.bath.fit.baths import FittedBaths
from hpc_hops.bath.fit.problem import BathProblem
from hpc_hops.hierarchy.model import HierarchyModel
from hpc_hops.hierarchy.rules import Size
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.budget import Budget, Errors, Source
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Job, Spectrum
from hpc_hops.model.readout import Readout, readout_of
from hpc_hops.model.signals import SIGNALS
from hpc_hops.solvers.interface import Hints, Response
from hpc_hops.solvers.methods import Solvers

T = TypeVar("T")

# While the rows are few, each step brings in another kind of them and nothing cancels, so the steps say little about
# the next. The truncation error is then taken to be this multiple of δ.
UNCANCELLED_FACTOR = 10.0
FEW_ROWS = 30  # That floor fades away above so many rows.
LARGEST_RATIO = 1e12  # This keeps a relative error finite where the range holds no signal.


class OnRoot(Protocol):
    """Calls a function on one rank and gives its value to all, since unlike nodes would round it differently."""

    def __call__(self, function: Callable[[], T], /) -> T: ...


def on_this_rank(function: Callable[[], T]) -> T:
    return function()


@dataclass(frozen=True, eq=False)
class Observable:
    """A group of signals that are computed together, on one fit of the baths and one hierarchy.

    Its signals are those in model/signals.py whose `observable` is its `name`. The first of them is always computed,
    and has the dipoles as its weights. All start from the dipoles of the `adapted` job, as the `readout` says.

    The defaults describe a linear response from the electronic ground state, with the baths in their own equilibrium.
    A subclass overrides what differs. Nothing outside this package asks which observable it has been given.

    Beside its spectra, a response may have *expectations*. The first of them is then the total intensity, and any
    others are fractions that sum to 1. The *derived* quantities are whatever else a result shows with an error
    estimate. Arrays of errors have an entry for each signal, and perhaps then one for each derived quantity.
    """

    job: Job
    readout: Readout

    name: ClassVar[str]
    derived_names: ClassVar[tuple[str, ...]] = ()
    error_sources: ClassVar[tuple[Source, ...]] = ()  # Its solvers report these errors beside those of every solver.
    # The adjoint method gives its derivatives by these parameters. All others are found by finite differences.
    adjoint_parameters: ClassVar[tuple[str, ...]] = ()
    allows_frozen_disorder: ClassVar[bool] = True  # That needs a response that is linear in the propagator.
    intensity_varies: ClassVar[bool] = False  # Whether some complexes of a disordered sample outshine the others.
    convergence_order: ClassVar[float] = 1.2  # The truncation error typically falls with this power of the rows.
    pair_bytes: ClassVar[int] = 0  # It needs so much memory of its own for each pair of sites.

    # From a job to the observable

    @classmethod
    def requested_in(cls, job: Job) -> list[str]:
        """Return those of its signals that the job asks for."""
        return [name for name in job.spectrum.signals if SIGNALS[name].observable == cls.name]

    @classmethod
    def signal_names(cls, job: Job) -> tuple[str, ...]:
        """Return the signals to compute."""
        first = next(name for name, signal in SIGNALS.items() if signal.observable == cls.name)
        return tuple(dict.fromkeys([first, *cls.requested_in(job)]))

    @classmethod
    def adapted(cls, job: Job, on_root: OnRoot) -> Job:
        """Return the job as this observable computes it, which may have another Hamiltonian, dipoles or baths."""
        return job

    @classmethod
    def make_readout(cls, job: Job) -> Readout:
        return readout_of(job, cls.signal_names(job))

    @classmethod
    def of(cls, job: Job, on_root: OnRoot = on_this_rank) -> Self:
        job = cls.adapted(job, on_root)
        return cls(job, on_root(lambda: cls.make_readout(job)))

    def at(self, job: Job, on_root: OnRoot = on_this_rank) -> Self:
        """Return the observable of the same job with other numbers, which keeps any choices that this one has made.

        The readout is made anew, since new energies or couplings may break the symmetry by which a signal vanished.
        """
        job = replace(self.adapted(job, on_root), unreduced=self.job.unreduced)
        return replace(self, job=job, readout=on_root(lambda: self.make_readout(job)))

    # How it is computed

    @property
    def bath_problem(self) -> BathProblem:
        """What the exponents of the baths are fitted for, and what Redfield theory approximates."""
        return BathProblem(self.job, self.readout)

    def solvers(self, model: HierarchyModel, spectrum: Spectrum, typical_shifts: Reals) -> Solvers:
        """Return what makes its solvers. `typical_shifts` has a line for each of a few samples of the disorder."""
        return Solvers(model.scale)

    def remarks(self) -> list[str]:
        """Return a few words for the log on each choice that it has made."""
        return []

    @property
    def typical_strength(self) -> float:
        """Roughly, the area of the first signal over π."""
        return float(np.sum(self.readout.starts**2))

    @property
    def vectors_at_once(self) -> int:
        """How many vectors share a pass over the matrix."""
        return len(self.readout.starts)

    def held_bytes(self, size: Size, samples: int, hints: Hints) -> float:
        """Return the memory that it holds throughout the solve of so many samples, beyond that of the solver."""
        return 0.0

    # What comes with its signals

    @property
    def expectation_count(self) -> int:
        return 0

    def derived(self, values: Numbers, expectations: Numbers) -> list[Reals]:
        """Return an array for each derived quantity. It is linear in both, which may have further axes in front."""
        return []

    def sizes(self, values: Numbers, expectations: Reals) -> Reals:
        """Return what the summed error of each signal and derived quantity is divided by."""
        derived = [max(np.abs(each).sum(), TINY) for each in self.derived(values, expectations)]
        return np.append(self.readout.sizes(values), derived)

    # Its errors

    def bath_errors(self, baths: FittedBaths, response: Response) -> Reals:
        """The fit has judged itself on surrogate spectra. Its errors are larger where the real ones are smaller."""
        ratios = self.relative_intensity(baths, response) * baths.sizes / self.readout.sizes(response.values)
        return np.where(self.readout.present, baths.errors * np.clip(ratios, 1, LARGEST_RATIO), 0.0)

    def relative_intensity(self, baths: FittedBaths, response: Response) -> float:
        """Return the total intensity of a response over that of the surrogate spectra."""
        return 1.0

    def solver_errors(self, response: Response) -> dict[str, Reals]:
        """Return the errors that a response reports, with any that the observable itself has caused."""
        return dict(response.errors)

    def derived_errors(self, errors: Errors, response: Response, baths: FittedBaths) -> dict[str, Reals]:
        """Return the errors that the derived quantities have from the same sources as the signals."""
        return {}

    def with_derived_errors(self, errors: Errors, response: Response, baths: FittedBaths) -> dict[str, Reals]:
        """Append the errors of the derived quantities to those of the signals."""
        derived = self.derived_errors(errors, response, baths) | response.derived_errors
        none = np.zeros(len(self.derived_names))
        return {name: np.append(part, derived.get(name, none)) for name, part in errors.items()}

    def provisional_errors(self, errors: Errors, budget: Budget) -> Reals | float:
        """Return the part of these errors that was left large on purpose, and that a further step would remove."""
        return 0.0

    def least_truncation_error(self, rows: int, missing: float, top_score: float, expectations: Reals) -> float:
        """Return a floor under the estimate for a set of rows, from the summed scores of those that it leaves out.

        `missing` is that of all of them, and `top_score` that of the highest-scoring ones.
        """
        return uncancelled_error(rows, missing, FEW_ROWS)

    # Its part of the result

    def emptiness(self, response: Response) -> str | None:
        """Return a message if the response is nothing but rounding."""
        return None

    def sum_rule(self, exponents: Sequence[Exponents], response: Response) -> SumRule:
        """Return the area that the first signal must have. It shows lines that are too narrow for the frequencies."""
        return absorption_rule(self.job, exponents, SIGNALS[self.readout.names[0]].title)

    def completed(self, result: ResultData, response: Response) -> ResultData:
        """Add whatever else it shows to the result of this observable alone."""
        return result

    def merged(self, earlier: ResultData, own: ResultData) -> ResultData:
        """Add its own result to that of the observables which were computed before it."""
        estimated = bool(earlier.error_estimates and own.error_estimates)
        return replace(
            earlier,
            signals=earlier.signals | own.signals,
            error_estimates=earlier.error_estimates | own.error_estimates if estimated else {},
            other_estimates=earlier.other_estimates | own.other_estimates if estimated else {},
            error_parts=earlier.error_parts | own.error_parts,
            sites=earlier.sites | own.sites,
            derivatives=earlier.derivatives | own.derivatives,
        )


def uncancelled_error(rows: int, missing: float, few_rows: float) -> float:
    """Return the error of a set that is too small for the rows which it leaves out to cancel."""
    return UNCANCELLED_FACTOR * missing / (1 + (rows / few_rows) ** 2)
