"""The parameters of a fit as one vector x: their names, ties, bounds and priors, and the job at any x."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from hpc_hops.arrays import Flags, Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.entries import split_path
from hpc_hops.io.job.keys import keys_of, parameter_named
from hpc_hops.model.fit import SHIFT, Fit
from hpc_hops.model.job import COUPLINGS, SITE_ENERGIES, Job
from hpc_hops.model.parameters import Couplings, Dipoles, Index, Key, Parameter, Shift, SiteEnergies, with_values
from hpc_hops.wording import listed, nearest, shown

T = TypeVar("T")

MOST_PARAMETERS = 2000  # No spectrum fixes so many, and their table of derivatives would fill the memory.
LEAST_FACTOR = 0.01  # A positive key with no bounds stays above this share of its start, where it hardly acts any more.
MOST_FACTOR = 10.0  # It stays below this multiple of its start, since far stronger baths are expensive to compute.
SPREAD = 0.3  # The search strays by this share of its scale in a parameter that is no energy and no coupling.
ALIKE = 0.1  # Two points whose parameters all differ by less than this share of their scales have like spectra.

# For each varied key, the same key in the job of one spectrum, and which of its entries that spectrum leaves free.
FreeKeys = Mapping[Key, tuple[Key, Flags]]


@dataclass(frozen=True)
class Entry:
    """One number of the job that varies: the one at `place` in the value of a `parameter`.

    A change by `scale` changes the spectra by about their own size. The search strays from `start` by about `spread`.
    """

    label: str
    parameter: Parameter
    place: Index
    start: float
    scale: float
    spread: float
    positive: bool
    is_energy: bool


@dataclass(frozen=True, eq=False)
class Space:
    """The free parameters x of a fit to this `job`. The `entries` have the values x[owners], so tied ones share one.

    All other arrays run over x. `means` and `widths` are those of the priors, with an infinite width where there is
    none. A parameter is `bounded` if the user gave its bounds. `named` has, for each name in fit.vary, the parameter
    and the part of its value that is meant.
    """

    job: Job
    named: dict[str, tuple[Parameter, Index]]
    entries: tuple[Entry, ...]
    owners: Indices
    start: Reals
    lower: Reals
    upper: Reals
    bounded: Flags
    means: Reals
    widths: Reals

    @cached_property
    def initial(self) -> dict[Parameter, Reals]:
        """The whole value of each parameter at the start."""
        return {parameter: parameter.value(self.job) for parameter, _ in self.named.values()}

    @cached_property
    def keys(self) -> list[Key]:
        """The parameters for which a job is built again from its description."""
        return [parameter for parameter in self.initial if isinstance(parameter, Key)]

    @cached_property
    def leaders(self) -> list[Entry]:
        """The first entry of each free parameter, which stands for those that are tied to it."""
        return [self.entries[first] for first in np.unique(self.owners, return_index=True)[1]]

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(entry.label for entry in self.leaders)

    @cached_property
    def scales(self) -> Reals:
        return np.array([entry.scale for entry in self.leaders])

    @cached_property
    def positive(self) -> Flags:
        return np.array([entry.positive for entry in self.leaders])

    @cached_property
    def only_moves_sites(self) -> Flags:
        """Marks the free parameters that are simply added to some site energies."""
        others = [not isinstance(entry.parameter, SiteEnergies | Shift) for entry in self.entries]
        return np.asarray(np.bincount(self.owners, others) == 0)

    @cached_property
    def energy_slopes(self) -> Reals:
        """How much of each free parameter is added to each site energy."""
        slopes = np.zeros((len(self.start), self.job.aggregate.sites))
        for entry, owner in zip(self.entries, self.owners, strict=True):
            if isinstance(entry.parameter, SiteEnergies | Shift):
                slopes[(owner, *entry.place)] += 1
        return slopes

    def site_moves(self, sites: int) -> Reals:
        """Return the `energy_slopes` of the parameters that only move sites, in a job with so many sites."""
        moves = self.energy_slopes[self.only_moves_sites]
        return moves if sites == moves.shape[1] else np.repeat(moves[:, :1], sites, axis=1)

    def scales_at(self, x: Reals) -> Reals:
        """Return the scales at x. That of a positive parameter shrinks with it once it is below its start."""
        return self.scales * np.minimum(np.divide(x, np.abs(self.start), np.ones(len(x)), where=self.positive), 1)

    def are_alike(self, x: Reals, other: Reals) -> bool:
        return bool(np.all(np.abs(x - other) < ALIKE * self.scales))

    def stepped(self, function: Callable[[Reals], T], x: Reals, index: int, share: float) -> tuple[float, T]:
        """Return a step of one parameter by this share of its scale, and the value of the function after it."""
        step = np.where(np.arange(len(x)) == index, share * self.scales_at(x), 0.0)
        try:
            return step[index], function(x + step)
        except InputError:  # The parameter is at the end of what it may be.
            return -step[index], function(x - step)

    def describe(self) -> list[str]:
        """Return a line for each free parameter."""
        lines = []
        for number, start in enumerate(self.start):
            labels = [entry.label for entry, owner in zip(self.entries, self.owners, strict=True) if owner == number]
            bounds = f"{self.lower[number]:.6g} to {self.upper[number]:.6g}"
            line = f"  {listed(labels, 'and')} from {start:.6g}, within {bounds}"
            if math.isfinite(self.widths[number]):
                line += f", with the prior {self.means[number]:.6g} ± {self.widths[number]:g}"
            lines.append(line)
        return lines

    def require_sites(self, other: Job, place: str) -> None:
        """Refuse the job of a spectrum if it has another number of sites, while single sites have parameters."""
        sites, own = self.job.aggregate.sites, other.aggregate.sites
        for entry, owner in zip(self.entries, self.owners, strict=True):
            if own != sites and (isinstance(entry.parameter, Couplings | Dipoles) or np.ptp(self.energy_slopes[owner])):
                raise InputError(
                    f"{place} changes the number of sites from {sites} to {own}, so {entry.label} of fit.vary has no "
                    f'clear meaning there. Vary "{SHIFT}" or the keys of a builder, such as "aggregate.chain.energy", '
                    "or tie all site energies."
                )

    def job_at(self, job: Job, x: Reals, free_keys: FreeKeys | None = None) -> Job:
        """Return the fitted job at x or, with its `free_keys`, the job of a spectrum that sets keys of its own.

        Site energies, couplings and dipoles move from that job's own by as much as they have moved from their start.
        Computed couplings follow the dipoles and the keys, except for those that are parameters themselves.
        """
        values = self._values(x)
        couplings = {
            (entry.place[0], entry.place[1]): job.aggregate.hamiltonian[entry.place] + value - entry.start
            for entry, value in zip(self.entries, x[self.owners], strict=True)
            if isinstance(entry.parameter, Couplings)
        }
        if free_keys is None:
            free_keys = {key: (key, np.array(True)) for key in self.keys}
        if keys := {own: np.where(free, values[key], own.value(job)) for key, (own, free) in free_keys.items()}:
            job = with_values(job, keys)
        for parameter, value in values.items():
            change = value - self.initial[parameter]
            if isinstance(parameter, SiteEnergies | Shift | Dipoles) and change.any():
                own = parameter.value(job)  # In a job with another number of sites, all move alike.
                job = parameter.applied(job, own + (change if change.shape == own.shape else change.mean()))
        return replace(job, aggregate=job.aggregate.with_fixed_couplings(couplings)) if couplings else job

    def by_name(self, x: Reals, others: float | None = None) -> dict[str, Reals]:
        """Return x under the names of fit.vary. An entry that does not vary has its start, or the value `others`."""
        values = self._values(x, others)
        return {name: np.array(values[parameter][part]) for name, (parameter, part) in self.named.items()}

    def _values(self, x: Reals, others: float | None = None) -> dict[Parameter, Reals]:
        values = {each: np.full(own.shape, own if others is None else others) for each, own in self.initial.items()}
        for entry, value in zip(self.entries, x[self.owners], strict=True):
            values[entry.parameter][entry.place] = value
            if isinstance(entry.parameter, Couplings):
                values[entry.parameter][entry.place[::-1]] = value
        return values


def space_of(job: Job, fit: Fit, line_width: float) -> Space:
    """Return the parameters that a fit varies. The `line_width` of the job's spectrum sets their scales."""
    hamiltonian, keys, source = job.aggregate.hamiltonian, keys_of(job), f"{job.source}: fit.vary"
    # The variance of the exciton energies follows from the entries of H.
    variance = np.var(np.diag(hamiltonian)) + np.sum(Couplings().value(job) ** 2) / len(hamiltonian)
    band_width = line_width + math.sqrt(variance) / 2
    named: dict[str, tuple[Parameter, Index]] = {}
    by_place: dict[tuple[Parameter, Index], Entry] = {}
    for name in fit.vary:
        stem, part = (name, ()) if name in keys else _split(name)  # The name of a residue may be a number.
        parameter = Shift() if stem == SHIFT else parameter_named(job, stem, source)
        named[name], value = (parameter, part), parameter.value(job)
        for place in _places(f"{source} has {shown(name)}", stem, part, value):
            start, found = float(value[place]), parameter.sensitivity(job, place, line_width, source)
            if isinstance(parameter, SiteEnergies | Shift):
                spread = band_width
            elif isinstance(parameter, Couplings):
                spread = max(abs(start), line_width) / 2
            else:
                spread = found.scale * (band_width / line_width if found.is_site_energy else SPREAD)
            by_place[parameter, place] = Entry(
                _label(stem, place), parameter, place, start, found.scale, spread, found.positive, found.is_site_energy
            )
    entries = tuple(by_place.values())
    owners = _owners(job, fit, entries)
    starts = np.bincount(owners, [entry.start for entry in entries]) / np.bincount(owners)
    lower, upper, bounded = _bounds(job, fit, entries, owners, starts)
    means, widths = starts.copy(), np.full(len(starts), np.inf)
    for number, prior in _by_entry(job, entries, fit.priors, "priors").items():  # Tied entries get the last one given.
        owner = owners[number]
        means[owner], widths[owner] = prior if len(prior) == 2 else (starts[owner], prior[0])
    return Space(job, named, entries, owners, starts, lower, upper, bounded, means, widths)


def _split(name: str) -> tuple[str, Index]:
    """Split "dipoles.2.1" or "dipoles[2][1]" into "dipoles" and (1, 0)."""
    names, place = split_path(name)
    stem, part = ".".join(names), tuple(number - 1 for number in place)
    return stem, tuple(sorted(part)) if stem == COUPLINGS else part


def _label(stem: str, place: Index) -> str:
    return ".".join([stem, *(str(index + 1) for index in place)])


def _places(refusal: str, stem: str, part: Index, value: Reals) -> Sequence[Index]:
    """Return the entries in a part of a value. A coupling that is zero varies only if it is named by itself."""
    if len(part) > value.ndim or any(not 0 <= index < size for index, size in zip(part, value.shape, strict=False)):
        size = " × ".join(map(str, value.shape)) + " numbers, counted from 1" if value.ndim else "a single number"
        raise InputError(f"{refusal}, but {stem} is {size}. Correct it.")
    if stem == COUPLINGS and part and len(set(part)) != 2:
        raise InputError(f'{refusal}, but a coupling joins two different sites. Write it as "couplings.1.2".')
    if stem == COUPLINGS and not part:
        places = [tuple(pair) for pair in np.argwhere(np.triu(value)).tolist()]
    else:
        places = [(*part, *rest) for rest in np.ndindex(value.shape[len(part) :])]
    if not 0 < len(places) <= MOST_PARAMETERS:
        example = _label(stem, tuple(range(value.ndim)))
        raise InputError(f'{refusal}, which is {len(places):,} parameters. Name single ones, as in "{example}".')
    return places


def _matching(job: Job, entries: Sequence[Entry], name: str, key: str) -> list[int]:
    """Return the numbers of the entries that a name in fit.tie, fit.bounds or fit.priors covers."""
    stem, part = _split(name)
    found = [number for number, entry in enumerate(entries) if f"{entry.label}.".startswith(f"{_label(stem, part)}.")]
    if not found:
        guess = nearest(name, {_split(entry.label)[0] for entry in entries} - {stem}, 0.8)
        advice = f'Did you mean "{guess}"?' if guess else "Add it to fit.vary, or remove it."
        raise InputError(f"{job.source}: fit.{key} has {shown(name)}, which does not vary. {advice}")
    return found


def _by_entry(job: Job, entries: Sequence[Entry], given: dict[str, T], key: str) -> dict[int, T]:
    """Return the bounds or priors by the numbers of their entries. One for an entry overrules one for its array."""
    return {number: given[name] for name in sorted(given, key=len) for number in _matching(job, entries, name, key)}


def _owners(job: Job, fit: Fit, entries: Sequence[Entry]) -> Indices:
    """Return the number of the free parameter of each entry.

    A tie of one name joins all its entries. A tie of several names joins their first entries, their second, and so on.
    """
    groups: list[Sequence[int]] = []
    for tie in fit.tie:
        found = [_matching(job, entries, name, "tie") for name in tie]
        if len(set(map(len, found))) > 1:
            names = shown(list(tie))
            raise InputError(f"{job.source}: fit.tie joins {names}, which differ in size. Name single entries.")
        groups += found if len(found) == 1 else list(zip(*found, strict=True))
    if fit.period is not None:
        energies = [number for number, entry in enumerate(entries) if isinstance(entry.parameter, SiteEnergies)]
        if not energies or job.aggregate.sites % fit.period:
            raise InputError(
                f'{job.source}: fit.period needs "{SITE_ENERGIES}" in fit.vary, and must divide the '
                f"{job.aggregate.sites} sites. Change one of them."
            )
        groups += [[n for n in energies if entries[n].place[0] % fit.period == site] for site in range(fit.period)]
    owners = np.arange(len(entries))
    for group in filter(None, groups):
        joined = owners[list(group)]
        owners[np.isin(owners, joined)] = joined.min()
    return np.asarray(np.unique(owners, return_inverse=True)[1])


def _bounds(job: Job, fit: Fit, entries: Sequence[Entry], owners: Indices, start: Reals) -> tuple[Reals, Reals, Flags]:
    """Return the lower and upper bounds, and mark the free parameters for which the user gave them.

    An energy with no bounds may move by the width of the range, since no spectrum could tell where it is beyond that.
    """
    given = _by_entry(job, entries, fit.bounds, "bounds")
    bounded = np.isin(np.arange(len(start)), owners[list(given)])
    span = float(np.ptp(job.spectrum.frequencies))
    lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    for number, (entry, owner) in enumerate(zip(entries, owners, strict=True)):
        value, ends = start[owner], given.get(number, (-math.inf, math.inf))
        if entry.positive and not bounded[owner]:
            ends = LEAST_FACTOR * value, MOST_FACTOR * value
        elif entry.is_energy and not bounded[owner]:
            ends = value - span - entry.spread, value + span + entry.spread
        lower[owner], upper[owner] = max(lower[owner], ends[0]), min(upper[owner], ends[1])
        if not lower[owner] <= value <= upper[owner] or lower[owner] == upper[owner]:
            raise InputError(
                f"{job.source}: fit.bounds keeps {entry.label} between {lower[owner]:g} and {upper[owner]:g}, but it "
                f"starts at {value:g}. Change one of them."
            )
        if entry.positive and lower[owner] <= 0:
            lower[owner] = LEAST_FACTOR**2 * value
    return lower, upper, bounded
