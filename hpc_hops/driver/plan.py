"""From a job to the numbers that the hierarchy is built from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.bath.channels import Channels, channels_of
from hpc_hops.bath.common import CommonBath, common_bath
from hpc_hops.bath.coupled import in_channels
from hpc_hops.bath.families import families_of
from hpc_hops.bath.fit import Baths, fit_baths
from hpc_hops.bath.frozen import frozen
from hpc_hops.driver.budget import BATH, COOLING, PARTITION, WINDOW, Budget, Parts, budget_of
from hpc_hops.driver.derived import derived_sizes
from hpc_hops.driver.samples import Deviations, deviations_of, pilots_of
from hpc_hops.driver.window import SLACK, edge_sizes, longer_window, window_error
from hpc_hops.hierarchy.model import Model, make_model
from hpc_hops.hierarchy.rules import limits
from hpc_hops.hierarchy.thermal import Thermal, make_thermal
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.model.job import Disorder, Emitting, Job, Spectrum
from hpc_hops.model.methods import method_of
from hpc_hops.model.readout import Readout
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.solvers.interface import Response

# A range with less than this share of the light is a tail, and its broadenings are made more exact. They go as the
# square of the share, since the stand-ins overrate a far tail, and a digit more costs little.
TAIL = 0.05
# The window's error in a tail is the ringing of lines just outside it, of which an edge shows only a part.
RINGING = 2.0
FEW_PEAKS = 4  # So many are followed to their end at little cost.
# Of the window's share, where a job has a window only for the sake of a common bath. Its length then costs no rows.
UNFELT = 0.01
IMPORTANCE = ("centres", "unseen")  # What a checkpoint keeps of the way in which samples are drawn.
LARGEST_RATIO = 1e12  # Keeps an error finite where the range holds nothing.


@dataclass(frozen=True, eq=False)
class Plan:
    """`spectrum` is the job's, with what all sites have in common: of the disorder as a Gaussian, and of the baths as
    a line shape. `deviations` are what is left to sample, or None. Without them, each bath of the model has
    one of the `variances` in its slowest mode."""

    job: Job
    readout: Readout
    baths: Baths
    model: Model
    spectrum: Spectrum
    deviations: Deviations | None
    variances: Reals

    @cached_property
    def channels(self) -> Channels:
        return channels_of(self.job)

    @property
    def budget(self) -> Budget:
        return budget_of(self.job, self.deviations is not None)

    @property
    def window(self) -> float:
        """The length of the flat top on c(t), which is infinite if there is none."""
        return self.baths.window

    @cached_property
    def thermal(self) -> Thermal | None:
        """None for absorption."""
        job, spectrum, deviations = self.job, self.spectrum, self.deviations
        if not isinstance(job, Emitting):
            return None
        width = spectrum.lorentzian_fwhm / 2 + spectrum.gaussian_fwhm / FWHM_PER_SIGMA
        pilots = np.zeros((1, self.model.sites)) if deviations is None else pilots_of(deviations, 0, 0).shifts
        closed = job.hierarchy.truncation == "adaptive" and max(limits(job.hierarchy)) < 0
        bath = self.channels.reorganizations, job.bath.temperature
        thermal = make_thermal(self.model, job.aggregate.hamiltonian, *bath, width, pilots, closed)
        return replace(thermal, level_temperature=job.level_temperature)

    @property
    def share_in_range(self) -> float:
        """Of the stand-ins' absorption or fluorescence, about the share that lies among the job's frequencies."""
        return share_in_range(self.job.spectrum, self.baths.sizes[self.readout.lead], self.baths.strength)

    def cooling_errors(self, errors: Parts) -> Parts:
        """Those among a response's `errors`, with what is neglected of the temperature."""
        if not isinstance(self.job, Emitting):
            return {}
        neglected = self.job.neglected * self.readout.present
        return {COOLING.name: errors[COOLING.name] + neglected, PARTITION.name: errors[PARTITION.name]}

    @property
    def window_count(self) -> dict[str, float]:
        """What a result's counts say of it, in the unit of solver.t_max."""
        return {"window": self.window / self.job.units.femtosecond} if math.isfinite(self.window) else {}

    @property
    def carries_disorder(self) -> bool:
        """Whether the bath's exponents have taken in that of the disorder, and so would not serve for samples."""
        exponents = self.baths.exponents
        return self.deviations is None and any(
            np.any((each.rates == 0) & (each.prefactors.real < 0)) for each in exponents
        )

    @property
    def disorder_is_exponent(self) -> bool:
        disorder = self.job.disorder
        return disorder is not None and self.deviations is None and not _must_sample(self.job, disorder)

    @property
    def may_turn_to_sampling(self) -> bool:
        """The disorder is an exponent, and the job has left the choice to the program."""
        disorder = self.job.disorder
        free = disorder is not None and disorder.method is None and self.deviations is None
        return free and self.model.sites > 1 and bool(self.channels.variances.any())

    def bath_errors(self, values: Complexes, equilibrium: Reals | None = None) -> Reals:
        """The fit's estimate, which came from stand-in spectra, made relative to these if they are smaller for their
        dipole strength."""
        brighter = 1.0 if equilibrium is None else equilibrium[0] / max(self.baths.strength, TINY)
        ratios = brighter * self.baths.sizes / self.readout.sizes(values)
        return np.where(self.readout.present, self.baths.errors * np.clip(ratios, 1, LARGEST_RATIO), 0.0)

    def derived_errors(self, response: Response, parts: Parts) -> dict[str, Reals]:
        """Those of the derived quantities, from the `parts` of the signals' error other than the truncation's.

        The equilibrium owes nothing to the real time. The dispersion has the absorption's errors, which are all
        measured by the modulus of the response. A response may know better.
        """
        readout, lead = self.readout, self.readout.lead
        if readout.emits:
            own = {BATH.name: self.baths.errors[lead], COOLING.name: parts[COOLING.name][lead]}
            own[PARTITION.name] = parts[PARTITION.name][lead]
            return {name: np.full(2, part) for name, part in own.items()} | response.derived_errors
        ratio = readout.sizes(response.values)[lead] / derived_sizes(readout, response.values, None)
        return {name: part[lead] * ratio for name, part in parts.items()} | response.derived_errors

    def window_errors(self, sizes: Reals) -> Reals:
        """The larger of what the stand-ins expected, and of what the edges of these `sizes` show."""
        return np.where(
            self.readout.present, np.maximum(self.baths.window_errors, window_error(self._ringing * sizes)), 0.0
        )

    def outgrows_window(self, sizes: Reals, doubt: Reals | float = 0.0) -> bool:
        """Whether edges of these sizes, less what is in `doubt` about them, show the window to be too short."""
        if self.spectrum.common is not None and self.window >= self.spectrum.common.longest:
            return False  # There is none longer, so the error stays.
        errors = window_error(self._ringing * sizes) * self.readout.present
        return bool(np.any(errors * (1 - doubt / np.maximum(sizes[0], TINY)) > SLACK * self.budget.share(WINDOW)))

    def longer_window(self, values: Complexes, edges: Complexes | None) -> float | None:
        """The length that a response with these `edges` calls for, or None if the plan's will do."""
        if edges is None or not self.outgrows_window(sizes := edge_sizes(self.readout, values, edges)):
            return None
        return longer_window(self.window, sizes * self._ringing * self.readout.present, self.budget.share(WINDOW))

    @property
    def _ringing(self) -> float:
        return RINGING if self.spectrum.faintness < 1 else 1.0


def share_in_range(spectrum: Spectrum, size: float, strength: float) -> float:
    """For a signal whose sum over the frequencies is `size`, and whose whole area is π times `strength`."""
    span = max(float(np.ptp(spectrum.frequencies)), spectrum.lorentzian_fwhm + spectrum.gaussian_fwhm)
    return min(size * span / len(spectrum.frequencies) / (math.pi * strength), 1.0) if span and strength else 1.0


def fit_job(
    job: Job, share: float | None = None, earlier: Baths | None = None, shortest: float = 0.0, sampled: bool = True
) -> Baths:
    """The exponents as a run has them, to the bath's `share`, with a window of at least `shortest` if one will gain.

    Unless the disorder is to be `sampled`, or must be, they may carry it.
    """
    budget = budget_of(job)
    carry = not (sampled or job.disorder is None or _must_sample(job, job.disorder))
    gains = gains_by_window(job)
    window_share = budget.share(WINDOW) * (1.0 if gains else UNFELT * bool(channels_of(job).common))
    return fit_baths(job, share or budget.share(BATH), earlier, window_share, shortest, carry and gains, not gains)


def gains_by_window(job: Job) -> bool:
    """Whether c(t) is likely to end well before the hierarchy has forgotten: through an average, a common bath, or many
    peaks that run out of step. A job that sets its own truncation or solver gets just that."""
    if job.hierarchy.truncation != "adaptive" or not method_of(job.solver.method).takes_window:
        return False
    peaks = max((family.peaks for family in families_of(job)), default=0)
    return (
        job.disorder is not None or job.spectrum.gaussian_fwhm > 0 or peaks > FEW_PEAKS or bool(channels_of(job).common)
    )


def make_plan(job: Job, readout: Readout, baths: Baths, sampled: bool = False, like: Plan | None = None) -> Plan:
    """Disorder is sampled if the job calls for that or `sampled` does. Otherwise it is exactly one more exponent in
    each of its channels, p = σ², w = 0. A common bath has the ends and times that it has in `like`, and the
    samples are drawn as they are there."""
    channels, exponents, deviations, width = channels_of(job), baths.exponents, None, 0.0
    if job.disorder is not None and (sampled or _must_sample(job, job.disorder)):
        deviations = deviations_of(job.disorder)
        width, deviations = deviations.common_fwhm, deviations if deviations.varies else None
        if deviations is not None and like and like.deviations is not None and len(like.deviations) == len(deviations):
            deviations = replace(deviations, centres=like.deviations.centres, unseen=like.deviations.unseen)
    elif job.disorder is not None:
        made = {
            pair: joined([pair[0], frozen(pair[1])]) for pair in set(zip(exponents, channels.variances, strict=True))
        }
        exponents = tuple(made[pair] for pair in zip(exponents, channels.variances, strict=True))
        width = FWHM_PER_SIGMA * math.sqrt(channels.common_variance)
    coupled = in_channels(channels, exponents) if exponents else []
    model = make_model(job.aggregate.hamiltonian, coupled)
    if job.disorder is not None and deviations is not None:
        model = replace(model, pairs=job.disorder.pairs, deviations=deviations.couplings)
    before, strength = (
        like and like.spectrum.common,
        np.sum(readout.starts**2) / (channels.sites if readout.emits else 1),
    )
    height = baths.sizes[readout.lead] / len(job.spectrum.frequencies) / strength
    spectrum, common = job.spectrum, common_bath(job, float(height), before if isinstance(before, CommonBath) else None)
    if width or common:
        spectrum = replace(spectrum, gaussian_fwhm=math.hypot(spectrum.gaussian_fwhm, width), common=common)
    if (share := share_in_range(job.spectrum, baths.sizes[readout.lead], baths.strength)) < TAIL:
        spectrum = replace(spectrum, faintness=(share / TAIL) ** 2)
    return Plan(job, readout, baths, model, spectrum, deviations, np.array([bath.variance for bath in coupled]))


def _must_sample(job: Job, disorder: Disorder) -> bool:
    """A depth or energy rule would cut the exponent's ladder short, and with no other line width it has no end.
    A monomer needs only the common part. In emission each complex has an equilibrium of its own."""
    if isinstance(job, Emitting):
        return True
    if disorder.method is not None:
        return disorder.method == "sampling"
    if disorder.is_general and job.hierarchy.max_particles is not None:  # Its quanta would belong to no one site.
        return True
    broadened = job.spectrum.lorentzian_fwhm or job.spectrum.gaussian_fwhm
    damped = {site for part in job.bath.parts if part.density.damped for site in part.sites}
    bare = not broadened and len(damped) < job.aggregate.sites
    return disorder.samples is not None or job.hierarchy.truncation != "adaptive" or bare or job.aggregate.sites == 1


def save_plan(plan: Plan) -> Arrays:
    """A checkpoint keeps the exponents, since another machine may round the fit differently."""
    baths = plan.baths
    arrays = {
        "prefactors": np.concatenate([site.prefactors for site in baths.exponents]).astype(complex),
        "rates": np.concatenate([site.rates for site in baths.exponents]).astype(complex),
        "counts": np.array([len(site) for site in baths.exponents]),
        "errors": baths.errors,
        "sizes": baths.sizes,
        "window": np.append(baths.window, baths.window_errors + 0 * baths.errors),
        "strength": np.array([baths.strength]),
        "met": np.array([baths.met]),
        "sampled": np.array([plan.deviations is not None]),
        "words": np.frombuffer("\n".join([baths.route, *baths.warnings]).encode(), np.uint8),
    }
    return {f"plan/{name}": value for name, value in arrays.items()} | saved_deviations(plan)


def saved_deviations(plan: Plan) -> dict[str, np.ndarray]:
    arrays = {f"plan/{name}": getattr(plan.deviations, name, None) for name in IMPORTANCE}
    return {name: value for name, value in arrays.items() if value is not None}


def restored_deviations(plan: Plan, saved: Saved) -> Deviations:
    assert plan.deviations is not None
    known: dict = {name: saved.read(f"plan/{name}") for name in IMPORTANCE if f"plan/{name}" in saved}
    return replace(plan.deviations, **known)


def restore_plan(job: Job, readout: Readout, saved: Saved) -> Plan:
    bounds = np.cumsum(saved.read("plan/counts"))[:-1]
    distinct: dict[bytes, Exponents] = {}
    pairs = zip(
        np.split(saved.read("plan/prefactors"), bounds), np.split(saved.read("plan/rates"), bounds), strict=True
    )
    exponents = tuple(distinct.setdefault(p.tobytes() + w.tobytes(), Exponents(p, w)) for p, w in pairs)
    route, *warnings = saved.read("plan/words").tobytes().decode().split("\n")
    errors, sizes, met = (saved.read(f"plan/{name}") for name in ("errors", "sizes", "met"))
    baths = Baths(exponents, errors, sizes, bool(met[0]), route, tuple(warnings))
    if "plan/window" in saved:
        window = saved.read("plan/window")
        baths = replace(baths, window=float(window[0]), window_errors=window[1:])
    strength = saved.read("plan/strength")[0] if "plan/strength" in saved else 0.0
    plan = make_plan(job, readout, replace(baths, strength=float(strength)), bool(saved.read("plan/sampled")[0]))
    return plan if plan.deviations is None else replace(plan, deviations=restored_deviations(plan, saved))
