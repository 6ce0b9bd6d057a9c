"""The plan of a calculation: the exponents, the treatment of the disorder, and the basis that follows from them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.bath.channels import Channels, channels_of
from hpc_hops.bath.common import CommonBath, make_common_bath
from hpc_hops.bath.coupled import in_channels
from hpc_hops.bath.families import families_of
from hpc_hops.bath.fit.baths import FittedBaths, fit_exponents
from hpc_hops.hierarchy.basis import Basis, SiteBasis
from hpc_hops.hierarchy.model import HierarchyModel, make_model
from hpc_hops.hierarchy.operator import Operator
from hpc_hops.kernels.library import native
from hpc_hops.model.budget import BATH, DISORDER, SOLVER, WINDOW, Budget, budget_of
from hpc_hops.model.exponents import Exponents, joined, static_exponent
from hpc_hops.model.job import Job, Spectrum
from hpc_hops.model.methods import method_of
from hpc_hops.model.readout import Readout, share_in_range
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.numerics.fourier import window as broadening
from hpc_hops.observables.observable import Observable
from hpc_hops.planning.distribution import Distribution, Samples, distribution_of
from hpc_hops.planning.window import Window
from hpc_hops.runtime.task import Arrays, Saved
from hpc_hops.solvers.interface import Problem, Response
from hpc_hops.solvers.methods import Solvers

if TYPE_CHECKING:
    from hpc_hops.runtime.groups import Groups

# A range with less than this share of the light holds only a tail, and its broadenings are made more exact. That goes
# as the square of the share, since the surrogates overrate a far tail, and a digit more costs little.
TAIL_SHARE = 0.05
TAIL_RINGING = 2.0  # In a tail the window's error is the ringing of lines outside it, of which an edge shows only half.
MOST_IN_RANGE = 0.5  # If the range holds less of the light than this, complexes differ much in what they add to it.
FEW_PEAKS = 4  # So many peaks of a spectral density are followed to the end of c(t) at little cost.
# A window that is there only for the sake of a common bath costs no rows, so it gets only this part of its share.
FREE_WINDOW_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is fixed before a hierarchy is built.

    Attributes:
        spectrum: That of the job, with what all sites have in common. The common disorder is in its Gaussian width, and
            a common bath is its line shape.
        distribution: What is left of the disorder to sample, if anything.
        freezes_disorder: Whether the disorder is a frozen mode of each bath instead.
        bath_variances: The variance that the slowest mode of each of the model's baths then holds.
    """

    observable: Observable
    baths: FittedBaths
    basis: Basis
    spectrum: Spectrum
    distribution: Distribution | None = None
    freezes_disorder: bool = False
    bath_variances: Reals = field(default_factory=lambda: np.zeros(0))

    @property
    def job(self) -> Job:
        return self.observable.job

    @property
    def readout(self) -> Readout:
        return self.observable.readout

    @property
    def model(self) -> HierarchyModel:
        return self.basis.model

    @property
    def recoupled_basis(self) -> Basis:
        """The basis with the couplings of the job, which may have moved since the rows were chosen."""
        return replace(self.basis, model=self.model.with_couplings(self.job.aggregate.hamiltonian))

    @cached_property
    def channels(self) -> Channels:
        return channels_of(self.job)

    @property
    def is_sampled(self) -> bool:
        return self.distribution is not None

    @property
    def batch_size(self) -> int:
        """The number of complexes that are solved in one pass over the matrix."""
        return int(native.BATCH_SIZE) if self.is_sampled else 1

    @property
    def frozen_variances(self) -> Reals:
        """The variance of the frozen mode in each channel."""
        return self.channels.variances if self.freezes_disorder else np.zeros_like(self.channels.variances)

    @property
    def baths_hold_disorder(self) -> bool:
        """Whether the fitted exponents have taken in the frozen modes, and so would not serve for samples."""
        return any(np.any((each.rates == 0) & (each.prefactors.real < 0)) for each in self.baths.exponents)

    @property
    def budget(self) -> Budget:
        return budget_of(self.job, DISORDER.share if self.is_sampled else 0.0)

    @cached_property
    def window(self) -> Window:
        spectrum = self.spectrum
        return Window(
            self.baths.window,
            self.readout,
            share=self.budget.share(WINDOW),
            expected=self.baths.window_errors,
            ringing=TAIL_RINGING if spectrum.tail_accuracy < 1 else 1.0,
            longest=math.inf if spectrum.common is None else spectrum.common.longest,
        )

    @cached_property
    def solvers(self) -> Solvers:
        typical = self.distribution.weighing_samples(0, 0) if self.distribution else Samples.unshifted(self.model.sites)
        return self.observable.solvers(self.model, self.spectrum, typical.shifts)

    @property
    def intensity_varies(self) -> bool:
        """Whether complexes of a disordered sample differ much in their light at the job's frequencies."""
        share = share_in_range(self.job.spectrum, self.baths.sizes[0], self.baths.strength)
        return self.observable.intensity_varies or share < MOST_IN_RANGE

    def problem(self, operator: Operator, groups: Groups) -> Problem:
        tolerance = self.budget.share(SOLVER)
        return Problem(
            operator, groups, self.readout, self.spectrum, self.job.solver, tolerance, window=self.window.length
        )

    def signal_errors(self, response: Response) -> dict[str, Reals]:
        """Return all errors of the signals of a response, by their sources, but for that of the truncation."""
        errors = {
            BATH.name: self.observable.bath_errors(self.baths, response),
            **self.observable.solver_errors(response),
        }
        if response.edges is not None:
            errors[WINDOW.name] = self.window.errors(response.values, response.edges)
        return errors

    def with_common_disorder(self, response: Response) -> Response:
        """A stored c(t) has none of the job's broadenings, but all of its disorder."""
        common = math.sqrt(self.spectrum.gaussian_fwhm**2 - self.job.spectrum.gaussian_fwhm**2)
        if response.time is None or response.correlation is None or not common:
            return response
        return replace(response, correlation=response.correlation * broadening(response.time, 0.0, common))

    def counts(self) -> dict[str, float]:
        """Return what a result's counts say of the plan. The window has the unit of solver.t_max."""
        length = self.window.length
        return {"window": length / self.job.units.femtosecond} if math.isfinite(length) else {}

    def describe(self) -> str:
        model = self.model
        in_all, on_each = f"{len(model.rates):,} exponents in all", f"up to {model.ladder_terms.most} exponents each"
        words = [f"{model.sites:,} sites with {in_all if self.channels.operators else on_each}"]
        if self.spectrum.common is not None:
            words.append("a common bath as a factor")
        if self.distribution is not None:
            is_plain = self.distribution.centres is None
            words.append("disorder sampled" if is_plain else "disorder sampled with rare complexes drawn more often")
        elif self.frozen_variances.any():
            words.append("disorder as an exponent")
        if math.isfinite(self.window.length):
            words.append(f"a window of {self.job.units.duration(self.window.length)}")
        return ", ".join([*words, *self.observable.remarks()])

    def save(self) -> Arrays:
        """A checkpoint keeps the exponents, since another machine may round their fit differently."""
        baths = self.baths
        arrays = {
            "prefactors": np.concatenate([np.zeros(0, complex), *(each.prefactors for each in baths.exponents)]),
            "rates": np.concatenate([np.zeros(0, complex), *(each.rates for each in baths.exponents)]),
            "counts": np.array([len(each) for each in baths.exponents], np.int64),
            "errors": baths.errors,
            "sizes": baths.sizes,
            "window": np.append(baths.window, np.broadcast_to(baths.window_errors, baths.errors.shape)),
            "strength": np.array([baths.strength]),
            "met": np.array([baths.met]),
            "sampled": np.array([self.is_sampled]),
            "words": np.frombuffer("\n".join([baths.route, *baths.warnings]).encode(), np.uint8),
        }
        if self.distribution is not None:
            importance = {"centres": self.distribution.centres, "unseen": self.distribution.unseen}
            arrays |= {name: values for name, values in importance.items() if values is not None}
        return {f"plan/{name}": values for name, values in arrays.items()}

    def with_saved_importance(self, saved: Saved) -> Plan:
        """Return the plan with its samples drawn as they were when the checkpoint was written."""
        if self.distribution is None:
            return self
        centres, unseen = (saved.read(name) if name in saved else None for name in ("plan/centres", "plan/unseen"))
        return replace(self, distribution=replace(self.distribution, centres=centres, unseen=unseen))


def fit_baths(
    observable: Observable,
    share: float | None = None,
    *,
    sampled: bool = False,
    earlier: FittedBaths | None = None,
    shortest_window: float = 0.0,
) -> FittedBaths:
    """Fit exponents to the baths, within this share of the error, and choose a window in time if one will gain.

    Unless the disorder is `sampled`, or must be, the slowest exponents may take it in. `earlier` ones are tried first.
    """
    job = observable.job
    budget, gains = budget_of(job), gains_by_window(job)
    window_share = budget.share(WINDOW)
    if not gains:
        window_share *= FREE_WINDOW_SHARE if channels_of(job).common else 0.0
    return fit_exponents(
        observable.bath_problem,
        share or budget.share(BATH),
        earlier=earlier,
        window_share=window_share,
        shortest_window=shortest_window,
        absorb_disorder=gains and not sampled and can_freeze_disorder(observable),
        beyond_window=not gains,
    )


def make_plan(observable: Observable, baths: FittedBaths, sampled: bool = False, like: Plan | None = None) -> Plan:
    """Disorder is a frozen mode of each bath, unless it must be sampled or `sampled` says so.

    With a plan that it is to be `like`, a common bath keeps its grid, and the samples are drawn in the same way.
    """
    job = observable.job
    channels, exponents = channels_of(job), baths.exponents
    freezes = not sampled and can_freeze_disorder(observable)
    distribution, common_fwhm = None, 0.0
    if freezes:
        pairs = list(zip(exponents, channels.variances, strict=True))
        distinct = {pair: joined([pair[0], static_exponent(pair[1])]) for pair in set(pairs)}
        exponents = tuple(distinct[pair] for pair in pairs)
        common_fwhm = FWHM_PER_SIGMA * math.sqrt(channels.common_variance)
    elif job.disorder is not None:
        whole = _drawn_like(distribution_of(job.disorder), like.distribution if like else None)
        distribution, common_fwhm = whole if whole.varies else None, whole.common_fwhm

    coupled = in_channels(channels, exponents) if exponents else []
    model = make_model(job.aggregate.hamiltonian, coupled)
    if job.disorder is not None and distribution is not None:
        model = replace(model, pairs=job.disorder.pairs, deviations=distribution.coupling_deviations)
    spectrum = _solvers_spectrum(observable, baths, common_fwhm, like)
    variances = np.array([bath.variance for bath in coupled])
    return Plan(observable, baths, SiteBasis(model, job.hierarchy), spectrum, distribution, freezes, variances)


def restore_plan(observable: Observable, saved: Saved) -> Plan:
    bounds = np.cumsum(saved.read("plan/counts"))[:-1]
    prefactors, rates = (np.split(saved.read(name), bounds) for name in ("plan/prefactors", "plan/rates"))
    pairs = zip(prefactors, rates, strict=True)
    distinct: dict[bytes, Exponents] = {}  # Equal baths are recognised by being the same object.
    exponents = tuple(distinct.setdefault(p.tobytes() + w.tobytes(), Exponents(p, w)) for p, w in pairs)
    route, *warnings = saved.read("plan/words").tobytes().decode().split("\n")
    window = saved.read("plan/window")
    baths = FittedBaths(
        exponents,
        errors=saved.read("plan/errors"),
        sizes=saved.read("plan/sizes"),
        met=bool(saved.read("plan/met")[0]),
        route=route,
        warnings=tuple(warnings),
        window=float(window[0]),
        window_errors=window[1:],
        strength=float(saved.read("plan/strength")[0]),
    )
    return make_plan(observable, baths, bool(saved.read("plan/sampled")[0])).with_saved_importance(saved)


def gains_by_window(job: Job) -> bool:
    """Say whether c(t) is likely to end well before the hierarchy has forgotten its start.

    That happens through an average, a common bath, or many peaks that run out of step. A job that sets its own
    truncation or solver gets just what it asks for.
    """
    if job.hierarchy.truncation != "adaptive" or not method_of(job.solver.method).takes_window:
        return False
    is_averaged = job.disorder is not None or job.spectrum.gaussian_fwhm > 0
    return is_averaged or any(family.peaks > FEW_PEAKS for family in families_of(job)) or bool(channels_of(job).common)


def can_freeze_disorder(observable: Observable) -> bool:
    job = observable.job
    disorder, spectrum = job.disorder, job.spectrum
    if disorder is None or not observable.allows_frozen_disorder:
        return False
    if disorder.method is not None:
        return disorder.method != "sampling"
    if disorder.samples is not None or job.aggregate.sites == 1:  # A monomer has only the common shift.
        return False
    # A depth or energy rule would cut off the quanta of a frozen mode, and general ones belong to no single site.
    if job.hierarchy.truncation != "adaptive" or (disorder.is_general and job.hierarchy.max_particles is not None):
        return False
    # Without any other line width, those quanta have no end.
    damped = {site for part in job.bath.parts if part.density.damped for site in part.sites}
    return bool(spectrum.lorentzian_fwhm or spectrum.gaussian_fwhm) or len(damped) == job.aggregate.sites


def _drawn_like(distribution: Distribution, other: Distribution | None) -> Distribution:
    if other is None or other.dimensions != distribution.dimensions:
        return distribution
    return replace(distribution, centres=other.centres, unseen=other.unseen)


def _solvers_spectrum(observable: Observable, baths: FittedBaths, common_fwhm: float, like: Plan | None) -> Spectrum:
    job, spectrum = observable.job, observable.job.spectrum
    height = float(baths.sizes[0] / len(spectrum.frequencies) / observable.typical_strength)
    earlier = like.spectrum.common if like and isinstance(like.spectrum.common, CommonBath) else None
    share = share_in_range(spectrum, baths.sizes[0], baths.strength)
    return replace(
        spectrum,
        gaussian_fwhm=math.hypot(spectrum.gaussian_fwhm, common_fwhm),
        common=make_common_bath(job, observable.bath_problem.initial, height, earlier),
        tail_accuracy=min(share / TAIL_SHARE, 1.0) ** 2,
    )
