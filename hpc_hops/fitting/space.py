"""The parameters of a fit as one vector: their names, ties, bounds and priors, and the job at any values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_hops.arrays import Flags, Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.entries import split_path
from hpc_hops.io.job.keys import keys_of, parameter_named
from hpc_hops.model.couplings import off_diagonal
from hpc_hops.model.fit import SHIFT, Fit
from hpc_hops.model.job import COUPLINGS, SITE_ENERGIES, Job
from hpc_hops.model.parameters import Couplings, Dipoles, Index, Key, Parameter, Shift, SiteEnergies, with_values
from hpc_hops.wording import listed, nearest, shown

MOST_PARAMETERS = 2000  # No spectrum fixes so many, and their table of derivatives would fill the memory.
LEAST_FACTOR = 0.01  # A positive key with no bounds stays above this share of its start, where it hardly acts any more.
MOST_FACTOR = 10.0  # It stays below this multiple of its start, since far stronger baths are expensive to compute.
SPREAD = 0.3  # The search strays by this share of its scale in a parameter that is no energy and no coupling.

# For each varied key, the same key in the job of one spectrum, and which of its entries that spectrum leaves free.
FreeKeys = Mapping[Key, tuple[Key, Flags]]


@dataclass(frozen=True)
class Entry:
    """One number of the job that varies: the one at `place` in the value of a `parameter`.

    A change by `scale` changes the spectra by about their own size. The search looks about as far as `spread` from
    the `start`.
    """

    label: str
    parameter: Parameter
    place: Index
    start: float
    scale: float
    spread: float
    positive: bool
    is_energy: bool

    @property
    def shifts_sites(self) -> bool:
        """Whether the entry is simply added to some site energies."""
        return isinstance(self.parameter, SiteEnergies | Shift)


@dataclass(frozen=True, eq=False)
class Space:
    """The free parameters x of a fit. The `entries` have the values x[owners], so tied entries have one owner.

    All other arrays run over x. `means` and `widths` are those of the priors, with an infinite width where there is
    none. A parameter is `bounded` if the user gave its bounds. `named` has, for each name in fit.vary, the parameter
    and the part of its value that is meant, and `initial` has each parameter's whole value at the start.
    """

    entries: tuple[Entry, ...]
    owners: Indices
    start: Reals
    lower: Reals
    upper: Reals
    bounded: Flags
    means: Reals
    widths: Reals
    named: dict[str, tuple[Parameter, Index]]
    initial: dict[Parameter, Reals]
    sites: int

    @cached_property
    def keys(self) -> list[Key]:
        """The parameters for which a job is built again from its description."""
        return [parameter for parameter in self.initial if isinstance(parameter, Key)]

    @cached_property
    def leaders(self) -> list[Entry]:
        """The first entry of each free parameter, which stands for those that are tied to it."""
        return [self.entries[first] for first in np.unique(self.owners, return_index=True)[1]]

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(entry.label for entry in self.leaders)

    @cached_property
    def scales(self) -> Reals:
        return np.array([entry.scale for entry in self.leaders])

    @cached_property
    def diagonal(self) -> Flags:
        """Marks the free parameters that do nothing but move site energies, by the amounts in `moves`."""
        others = [not entry.shifts_sites for entry in self.entries]
        return np.asarray(np.bincount(self.owners, others) == 0)

    def scales_at(self, x: Reals) -> Reals:
        """Return the scales at x. That of a positive parameter shrinks with it once it is below its start."""
        scales = self.scales.copy()
        positive = np.array([entry.positive for entry in self.leaders])
        scales[positive] *= np.minimum(x[positive] / np.abs(self.start[positive]), 1)
        return scales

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

    def moves(self, sites: int) -> Reals:
        """Return ∂E_n/∂x for the `diagonal` parameters, in a job with so many sites."""
        moves = self._energy_slopes()[self.diagonal]
        return moves if sites == self.sites else np.repeat(moves[:, :1], sites, axis=1)

    def require_sites(self, other: Job, place: str) -> None:
        """Refuse the job of a spectrum if it has another number of sites, while single sites have parameters."""
        if other.aggregate.sites == self.sites:
            return
        moves_all_alike = np.ptp(self._energy_slopes(), axis=1) == 0
        for entry, owner in zip(self.entries, self.owners, strict=True):
            if isinstance(entry.parameter, Couplings | Dipoles) or not moves_all_alike[owner]:
                raise InputError(
                    f"{place} changes the number of sites from {self.sites} to {other.aggregate.sites}, so "
                    f'{entry.label} of fit.vary has no clear meaning there. Vary "{SHIFT}" or the keys of a builder, '
                    'such as "aggregate.chain.energy", or tie all site energies.'
                )

    def _energy_slopes(self) -> Reals:
        slopes = np.zeros((len(self.start), self.sites))
        for entry, owner in zip(self.entries, self.owners, strict=True):
            if entry.shifts_sites:
                slopes[(owner, *entry.place)] += 1
        return slopes

    def job_at(self, job: Job, x: Reals, free_keys: FreeKeys | None = None) -> Job:
        """Return the fitted job at x or, with its `free_keys`, the job of a spectrum that sets keys of its own.

        Site energies, couplings and dipoles move from that job's own by as much as they have moved from their start.
        Computed couplings follow the dipoles and the keys, except for those that are parameters themselves.
        """
        shifts = np.zeros(self.sites)
        dipole_changes = np.zeros(job.aggregate.dipoles.shape)
        couplings = {}
        for entry, value in zip(self.entries, x[self.owners], strict=True):
            change = value - entry.start
            if entry.shifts_sites:
                shifts[entry.place] += change
            elif isinstance(entry.parameter, Dipoles):
                dipole_changes[entry.place] = change
            elif isinstance(entry.parameter, Couplings):
                first, second = entry.place
                couplings[first, second] = job.aggregate.hamiltonian[first, second] + change
        if self.keys:
            job = with_values(job, self._key_values(job, x, free_keys))
        aggregate = job.aggregate
        if dipole_changes.any():
            aggregate = aggregate.with_dipoles(aggregate.dipoles + dipole_changes)
        if couplings:
            aggregate = aggregate.with_fixed_couplings(couplings)
        energies = np.diag(aggregate.hamiltonian) + (shifts if aggregate.sites == self.sites else shifts.mean())
        return replace(job, aggregate=aggregate.with_energies(energies))

    def _key_values(self, job: Job, x: Reals, free_keys: FreeKeys | None) -> dict[Key, Reals]:
        values = self._filled({key: self.initial[key].copy() for key in self.keys}, x)
        if free_keys is None:
            return {key: values[key] for key in self.keys}
        return {own: np.where(free, values[key], own.value(job)) for key, (own, free) in free_keys.items()}

    def by_name(self, x: Reals, others: float | None = None) -> dict[str, Reals]:
        """Return x under the names of fit.vary. An entry that does not vary has its start, or the value `others`."""
        arrays = {
            parameter: start.copy() if others is None else np.full(start.shape, others)
            for parameter, start in self.initial.items()
        }
        arrays = self._filled(arrays, x)
        return {name: np.array(arrays[parameter][part]) for name, (parameter, part) in self.named.items()}

    def _filled(self, arrays: dict[Parameter, Reals], x: Reals) -> dict[Parameter, Reals]:
        """Write x into the values of these parameters, and return them."""
        for entry, value in zip(self.entries, x[self.owners], strict=True):
            if entry.parameter in arrays:
                arrays[entry.parameter][entry.place] = value
                if isinstance(entry.parameter, Couplings):
                    arrays[entry.parameter][entry.place[::-1]] = value
        return arrays


def space_of(job: Job, fit: Fit, width: float) -> Space:
    """Return the parameters that a fit varies. `width` is the `line_width` of the job's spectrum."""
    named: dict[str, tuple[Parameter, Index]] = {}
    initial: dict[Parameter, Reals] = {}
    by_place: dict[tuple[Parameter, Index], Entry] = {}
    keys = keys_of(job)
    band_width = _band_width(job, width)
    for name in fit.vary:
        stem, part = (name, ()) if name in keys else _split(name)  # The name of a residue may be a number.
        parameter = Shift() if stem == SHIFT else parameter_named(job, stem, f"{job.source}: fit.vary")
        named[name] = parameter, part
        initial[parameter] = parameter.value(job)
        for place in _places(job, name, parameter, initial[parameter], part):
            start = float(initial[parameter][place])
            by_place[parameter, place] = _entry(job, _label(stem, place), parameter, place, start, (width, band_width))
    entries = tuple(by_place.values())
    owners = _owners(job, fit, entries)
    starts = np.bincount(owners, [entry.start for entry in entries]) / np.bincount(owners)
    lower, upper, bounded = _bounds(job, fit, entries, owners, starts)
    means, widths = _priors(job, fit, entries, owners, starts)
    return Space(entries, owners, starts, lower, upper, bounded, means, widths, named, initial, job.aggregate.sites)


def _split(name: str) -> tuple[str, Index]:
    """Split "dipoles.2.1" or "dipoles[2][1]" into "dipoles" and (1, 0)."""
    names, place = split_path(name)
    stem = ".".join(names)
    part = tuple(number - 1 for number in place)
    return stem, tuple(sorted(part)) if stem == COUPLINGS else part


def _label(stem: str, place: Index) -> str:
    return ".".join([stem, *(str(index + 1) for index in place)])


def _places(job: Job, name: str, parameter: Parameter, start: Reals, part: Index) -> Sequence[Index]:
    """Return the entries that a name covers. A coupling that is zero varies only if it is named by itself."""
    refusal = f"{job.source}: fit.vary has {shown(name)}"
    stem = _split(name)[0]
    if len(part) > start.ndim or any(not 0 <= index < size for index, size in zip(part, start.shape, strict=False)):
        size = " × ".join(map(str, start.shape)) + " numbers, counted from 1" if start.ndim else "a single number"
        raise InputError(f"{refusal}, but {stem} is {size}. Correct it.")
    if isinstance(parameter, Couplings) and part and len(set(part)) != 2:
        raise InputError(f'{refusal}, but a coupling joins two different sites. Write it as "couplings.1.2".')
    places: list[Index]
    if isinstance(parameter, Couplings) and not part:
        places = [(int(n), int(m)) for n, m in np.argwhere(np.triu(start))]
    else:
        places = [(*part, *rest) for rest in np.ndindex(start.shape[len(part) :])]
    if not 0 < len(places) <= MOST_PARAMETERS:
        example = _label(stem, tuple(range(start.ndim)))
        raise InputError(f'{refusal}, which is {len(places):,} parameters. Name single ones, as in "{example}".')
    return places


def _band_width(job: Job, line_width: float) -> float:
    """Return the line width plus half the standard deviation of the exciton energies."""
    hamiltonian = job.aggregate.hamiltonian
    variance = np.var(np.diag(hamiltonian)) + np.sum(off_diagonal(hamiltonian) ** 2) / len(hamiltonian)
    return line_width + math.sqrt(variance) / 2


def _entry(
    job: Job, label: str, parameter: Parameter, place: Index, start: float, widths: tuple[float, float]
) -> Entry:
    line_width, band_width = widths
    found = parameter.sensitivity(job, place, line_width, f"{job.source}: fit.vary")
    if isinstance(parameter, SiteEnergies | Shift):
        spread = band_width
    elif isinstance(parameter, Couplings):
        spread = max(abs(start), line_width) / 2
    else:
        spread = found.scale * (band_width / line_width if found.is_site_energy else SPREAD)
    return Entry(label, parameter, place, start, found.scale, spread, found.positive, found.is_site_energy)


def _matching(job: Job, entries: Sequence[Entry], name: str, key: str) -> list[int]:
    """Return the numbers of the entries that a name in fit.tie, fit.bounds or fit.priors covers."""
    stem, part = _split(name)
    found = [number for number, entry in enumerate(entries) if f"{entry.label}.".startswith(f"{_label(stem, part)}.")]
    if not found:
        guess = nearest(name, {_split(entry.label)[0] for entry in entries} - {stem}, 0.8)
        advice = f'Did you mean "{guess}"?' if guess else "Add it to fit.vary, or remove it."
        raise InputError(f"{job.source}: fit.{key} has {shown(name)}, which does not vary. {advice}")
    return found


def _owners(job: Job, fit: Fit, entries: Sequence[Entry]) -> Indices:
    """Return the number of the free parameter of each entry.

    A tie of one name joins all its entries. A tie of several names joins their first entries, their second, and so on.
    """
    groups: list[Sequence[int]] = []
    for tie in fit.tie:
        found = [_matching(job, entries, name, "tie") for name in tie]
        if len(set(map(len, found))) > 1:
            raise InputError(
                f"{job.source}: fit.tie joins {shown(list(tie))}, which differ in size. Name single entries."
            )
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


def _by_entry(
    job: Job, entries: Sequence[Entry], given: dict[str, tuple[float, ...]], key: str
) -> dict[int, tuple[float, ...]]:
    """Return the bounds or priors by the numbers of their entries. One for an entry overrules one for its array."""
    return {number: given[name] for name in sorted(given, key=len) for number in _matching(job, entries, name, key)}


def _bounds(job: Job, fit: Fit, entries: Sequence[Entry], owners: Indices, start: Reals) -> tuple[Reals, Reals, Flags]:
    """Return the lower and upper bounds, and mark the free parameters for which the user gave them.

    An energy with no bounds may move by the width of the range, since no spectrum could tell where it is beyond that.
    """
    given = _by_entry(job, entries, fit.bounds, "bounds")
    bounded = np.isin(np.arange(len(start)), owners[list(given)])
    span = float(np.ptp(job.spectrum.frequencies))
    lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    for number, (entry, owner) in enumerate(zip(entries, owners, strict=True)):
        value = start[owner]
        ends: Sequence[float] = (-math.inf, math.inf)
        if number in given:
            ends = given[number]
        elif entry.positive and not bounded[owner]:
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


def _priors(job: Job, fit: Fit, entries: Sequence[Entry], owners: Indices, start: Reals) -> tuple[Reals, Reals]:
    """Return the means and the widths of the priors. Tied entries have the prior that is given last."""
    means, widths = start.copy(), np.full(len(start), np.inf)
    for number, prior in _by_entry(job, entries, fit.priors, "priors").items():
        owner = owners[number]
        means[owner], widths[owner] = prior if len(prior) == 2 else (start[owner], prior[0])
    return means, widths
