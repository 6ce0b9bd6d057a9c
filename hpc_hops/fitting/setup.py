"""Prepares a fit: reads its data, finds its parameters, and refuses what cannot be fitted. It needs no MPI."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.fitting.data import Observation, observation_of
from hpc_hops.fitting.space import FreeKeys, Space, space_of
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.io.job.document import digest_of, fingerprinted
from hpc_hops.io.job.keys import counterpart
from hpc_hops.io.job.load import overridden, with_spectrum
from hpc_hops.model.fit import Data, Fit
from hpc_hops.model.job import Job
from hpc_hops.model.limits import MAX_FREQUENCIES
from hpc_hops.model.parameters import line_width
from hpc_hops.observables.absorption import Absorption
from hpc_hops.wording import counted, shown

OVERHANG = 1e-4  # Data may pass the ends of the range by this share of it, as they do when wavelengths are rounded.
FEWEST_POINTS = 101  # The grid from which a signal is interpolated to the measured points has at least so many.


@dataclass(frozen=True, eq=False)
class Setting:
    """The numbers of the measured `spectra` that have the same `set`, such as one temperature, and their `job`."""

    job: Job
    free_keys: FreeKeys
    spectra: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Setup:
    """A fit before any work. `job` is the one whose result is kept: the user's, with every signal that is fitted."""

    job: Job
    fit: Fit
    space: Space
    data: tuple[Observation, ...]
    settings: tuple[Setting, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(warning for each in self.data for warning in each.warnings))

    @property
    def freedom(self) -> int:
        """The degrees of freedom: the number of points and priors, less that of all parameters."""
        points = sum(len(each.values) - each.linear_parameters for each in self.data)
        return points + int(np.isfinite(self.space.widths).sum()) - len(self.space.start)

    def job_at(self, setting: Setting, x: Reals) -> Job:
        return self.space.job_at(setting.job, x, setting.free_keys)

    def describe(self) -> Iterator[str]:
        yield from (line for each in self.data for line in each.reading)
        yield f"{counted(len(self.space.start), 'parameter')} to fit: {', '.join(self.fit.vary)}"

    def fingerprint(self) -> str:
        """Return a hash of everything that can change the outcome, by which a checkpoint is matched.

        The default bounds in it depend on the surrogate's line width, so a change of that orphans earlier checkpoints.
        """
        space, fit = self.space, self.fit
        documents = [fingerprinted(job) for job in (self.job, *(setting.job for setting in self.settings))]
        measured = [[each.signal, each.frequencies, each.values, each.factors] for each in self.data]
        options = [[each.linear_parameters, each.noise or 0.0, each.given.scale or 0.0] for each in self.data]
        spectra = [points + own for points, own in zip(measured, options, strict=True)]
        arrays = [space.owners, space.lower, space.upper, space.means, space.widths]
        others = [[entry.label for entry in space.entries], [list(setting.spectra) for setting in self.settings]]
        return digest_of([documents, spectra, arrays, others, str(fit.starts), fit.seed])


def setup_of(job: Job) -> Setup:
    fit = job.fit
    if fit is None:
        raise InputError(
            f"{job.source}: fit is missing. Give the job a [fit] table with `vary`, and a [[fit.data]] for each "
            "measured spectrum. A result file has neither."
        )
    require_broadening(job)
    _, excitons = Absorption.of(job).bath_problem.surrogate().spectra
    space = space_of(job, fit, line_width(job, excitons[0]))
    groups: dict[str, list[int]] = {}  # Spectra with the same `set` share one job.
    for number, given in enumerate(fit.data):
        groups.setdefault(ascii(sorted(given.overrides.items())), []).append(number)
    data: dict[int, Observation] = {}
    settings = []
    kept = job
    for numbers in groups.values():
        first = fit.data[numbers[0]]
        own = _with_overrides(job, first)
        space.require_sites(own, f"{first.place}.set")
        data |= {number: observation_of(fit.data[number], own) for number in numbers}
        frequencies = _covering(own, [data[number] for number in numbers])
        signals = [data[number].signal for number in numbers]
        grid = np.linspace(frequencies.min(), frequencies.max(), max(len(frequencies), FEWEST_POINTS))
        computed = with_spectrum(own, frequencies=grid, signals=signals, by_site=False)
        require_broadening(computed)
        free_keys = {key: found for key in space.keys if (found := counterpart(key, own, first.overrides))}
        unreduced = any(key.needs_unreduced(own) for key in space.keys)
        settings.append(Setting(replace(computed, fit=None, unreduced=unreduced), free_keys, tuple(numbers)))
        if not first.overrides:
            kept = with_spectrum(job, frequencies=frequencies, signals=[*job.spectrum.signals, *signals])
    for key in space.keys:
        if not any(key in setting.free_keys for setting in settings):
            raise InputError(
                f"{job.source}: fit.vary has {shown(key.name)}, but every [[fit.data]] sets it. Remove one of them."
            )
    setup = Setup(replace(kept, fit=None), fit, space, tuple(data[number] for number in sorted(data)), tuple(settings))
    if setup.freedom < 1:
        raise InputError(
            f"{job.source}: fit.vary has {len(space.start)} parameters, and the data only "
            f"{sum(len(each.values) for each in setup.data)} points. Vary fewer, or give them priors."
        )
    return setup


def _with_overrides(job: Job, given: Data) -> Job:
    """Return the job of a measured spectrum, with the keys of its `set`."""
    if fixed := next((path for path in given.overrides if path.split(".")[0] in ("units", "fit")), None):
        raise InputError(f"{given.place}.set has {shown(fixed)}, which must be the same for all spectra. Remove it.")
    try:
        return overridden(job, given.overrides, f"{given.place}.set") if given.overrides else job
    except InputError as error:
        raise InputError(str(error).replace("--set ", f"{given.place}.set: ", 1)) from None


def _covering(job: Job, spectra: Sequence[Observation]) -> Reals:
    """Return the job's frequencies. If the user left them to the program, they are extended to cover the data."""
    chosen = job.spectrum.has_range
    frequencies = job.spectrum.frequencies
    low, high = frequencies.min(), frequencies.max()
    for each in spectra:
        first, last = each.frequencies[[0, -1]]
        outside = first < low - OVERHANG * (high - low) or last > high + OVERHANG * (high - low)
        if last < low or first > high or (chosen and outside):
            remedy = "If its axis is in another unit, set `unit`. Otherwise check the site energies and spectrum.range."
            if last >= low and first <= high:
                remedy = "Widen spectrum.range, or choose a part of the data with its `range`."
            raise InputError(
                f"{each.given.place}: {each.source} covers {first:.6g} to {last:.6g} {job.units.energy}, outside the "
                f"job's range of {low:.6g} to {high:.6g}. {remedy}"
            )
    ends = min(low, *(each.frequencies[0] for each in spectra)), max(high, *(each.frequencies[-1] for each in spectra))
    if chosen or ends == (low, high):
        return frequencies
    return np.linspace(*ends, min(round(len(frequencies) * (ends[1] - ends[0]) / (high - low)), MAX_FREQUENCIES))
