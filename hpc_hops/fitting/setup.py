"""All that can be known of a fit before any work, and so all that can be refused. Needs no MPI."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.bath.families import families_of
from hpc_hops.bath.proxy import Proxy
from hpc_hops.errors import InputError
from hpc_hops.fitting.data import Observed, observed
from hpc_hops.fitting.space import Space, space_of
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.io.job.document import digest_of, job_document
from hpc_hops.io.job.entries import in_full
from hpc_hops.io.job.keys import line_width, needs_unreduced, overridden
from hpc_hops.model.fit import Data, Fit
from hpc_hops.model.job import Job
from hpc_hops.model.limits import MAX_FREQUENCIES
from hpc_hops.wording import shown

BEYOND = 1e-4  # Of the range. Data may pass its ends by so much, as they do when wavelengths are rounded.
FEWEST_POINTS = 101  # Of the grid from which a signal is interpolated.


@dataclass(frozen=True, eq=False)
class Setting:
    """The `job` at the start for the spectra with these numbers, which all have the overrides `held`."""

    job: Job
    held: dict[str, Any]
    spectra: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Setup:
    """`job` is the one whose result is kept: the user's, with every signal that is fitted to it."""

    job: Job
    fit: Fit
    space: Space
    data: tuple[Observed, ...]
    settings: tuple[Setting, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(warning for each in self.data for warning in each.warnings))

    @property
    def freedom(self) -> int:
        """The points and the priors, less all parameters."""
        points = sum(len(each.values) - each.nuisances for each in self.data)
        return points + int(np.isfinite(self.space.widths).sum()) - len(self.space.start)

    def job_at(self, setting: Setting, x: Reals) -> Job:
        return self.space.job_at(setting.job, x, setting.held)

    def describe(self) -> Iterator[str]:
        yield from (line for each in self.data for line in each.reading)
        count = len(self.space.start)
        yield f"{count} parameter{'s' * (count > 1)} to fit: {', '.join(self.fit.vary)}"

    def fingerprint(self) -> str:
        """A hash of everything that can change the outcome."""
        space, fit = self.space, self.fit
        documents = [job_document(job) for job in (self.job, *(setting.job for setting in self.settings))]
        for document in documents:
            document["solver"].pop("groups", None)
        spectra = [
            [
                each.signal,
                each.frequencies,
                each.values,
                each.factors,
                each.nuisances,
                each.noise or 0.0,
                each.given.scale or 0.0,
            ]
            for each in self.data
        ]
        arrays = [space.owners, space.lower, space.upper, space.means, space.widths]
        others = [[entry.label for entry in space.entries], [list(setting.spectra) for setting in self.settings]]
        return digest_of([documents, spectra, arrays, others, str(fit.starts), fit.seed])


def setup_of(job: Job) -> Setup:
    """Reads the data."""
    if (fit := job.fit) is None:
        raise InputError(
            f"{job.source}: fit is missing. Give the job a [fit] table with `vary`, and a [[fit.data]] for each "
            "measured spectrum. A result file has neither."
        )
    require_broadening(job)
    width = line_width(job, Proxy(job, families_of(job)).spectra[1][0])
    space = space_of(job, fit, width)
    groups: dict[str, list[int]] = {}
    for number, given in enumerate(fit.data):
        groups.setdefault(ascii(sorted(given.overrides.items())), []).append(number)
    data: dict[int, Observed] = {}
    settings, kept = [], job
    for numbers in groups.values():
        first = fit.data[numbers[0]]
        own = _with_overrides(job, first)
        data |= {number: observed(fit.data[number], own) for number in numbers}
        spectra = [data[number] for number in numbers]
        frequencies, signals = _covering(own, spectra), [each.signal for each in spectra]
        grid = np.linspace(frequencies.min(), frequencies.max(), max(len(frequencies), FEWEST_POINTS))
        asking = replace(_asking(own, grid, signals, False), unreduced=needs_unreduced(own, space.keys))
        settings.append(Setting(asking, first.overrides, tuple(numbers)))
        require_broadening(settings[-1].job)
        space.require_sites(job, own, f"{first.place}.set")
        if not first.overrides:
            kept = _asking(job, frequencies, [*job.spectrum.signals, *signals], job.spectrum.by_site)
    for path in (path.removesuffix(".values") for path in space.keys):
        if all(path in map(in_full, setting.held) for setting in settings):
            raise InputError(
                f"{job.source}: fit.vary has {shown(path)}, but every [[fit.data]] sets it. Remove one of them."
            )
    setup = Setup(replace(kept, fit=None), fit, space, tuple(data[number] for number in sorted(data)), tuple(settings))
    if setup.freedom < 1:
        raise InputError(
            f"{job.source}: fit.vary has {len(space.start)} parameters, and the data only "
            f"{sum(len(each.values) for each in setup.data)} points. Vary fewer, or give them priors."
        )
    return setup


def _with_overrides(job: Job, given: Data) -> Job:
    if fixed := next((path for path in given.overrides if path.split(".")[0] in ("units", "fit")), None):
        raise InputError(f"{given.place}.set has {shown(fixed)}, which must be the same for all spectra. Remove it.")
    try:
        return overridden(job, given.overrides, f"{given.place}.set") if given.overrides else job
    except InputError as error:
        raise InputError(str(error).replace("--set ", f"{given.place}.set: ", 1)) from None


def _asking(job: Job, frequencies: Reals, signals: Sequence[str], by_site: bool) -> Job:
    keys: dict[str, Any] = {"frequencies": frequencies, "signals": list(signals), "by_site": by_site}
    return overridden(job, {f"spectrum.{key}": value for key, value in keys.items()}, job.source)


def _covering(job: Job, spectra: Sequence[Observed]) -> Reals:
    """The job's frequencies. If it has left them to the program, they are carried on as far as the data go."""
    assert job.recipe is not None
    frequencies, table = job.spectrum.frequencies, job.recipe.document.get("spectrum") or {}
    low, high = frequencies.min(), frequencies.max()
    chosen = any(table.get(key) is not None for key in ("range", "frequencies"))
    for each in spectra:
        first, last = each.frequencies[[0, -1]]
        outside = first < low - BEYOND * (high - low) or last > high + BEYOND * (high - low)
        if last < low or first > high or (chosen and outside):
            remedy = "Widen spectrum.range, or choose a part of the data with its `range`."
            if last < low or first > high:
                remedy = (
                    "If its axis is in another unit, set `unit`. Otherwise check the site energies and spectrum.range."
                )
            raise InputError(
                f"{each.given.place}: {each.source} covers {first:.6g} to {last:.6g} {job.units.energy}, outside the "
                f"job's range of {low:.6g} to {high:.6g}. {remedy}"
            )
    ends = min(low, *(each.frequencies[0] for each in spectra)), max(high, *(each.frequencies[-1] for each in spectra))
    if chosen or ends == (low, high):
        return frequencies
    return np.linspace(*ends, min(round(len(frequencies) * (ends[1] - ends[0]) / (high - low)), MAX_FREQUENCIES))
