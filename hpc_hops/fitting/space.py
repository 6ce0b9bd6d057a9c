"""The parameters of a fit as one vector: their names, ties, bounds and priors, and the job at any values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpc_hops.arrays import Flags, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.entries import split
from hpc_hops.io.job.keys import Key, key_of, nature_of, with_keys
from hpc_hops.io.job.parameters import site_energies_of
from hpc_hops.model.couplings import holding, off_diagonal, with_dipoles
from hpc_hops.model.fit import SHIFT, Fit
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES, Job
from hpc_hops.wording import listed, nearest, shown

MOST_PARAMETERS = 2000  # No spectrum fixes so many, and their table of derivatives would fill the memory.
# Times its start: the bounds of a positive key that has none. Far weaker or stronger baths are very dear to compute.
LEAST_FACTOR, MOST_FACTOR = 0.01, 10.0
TURN = 0.3  # Of its scale: how far the search strays in a parameter that is neither an energy nor positive.


@dataclass(frozen=True)
class Entry:
    """One number of the job: that at `place` in the array of this `kind`, which is a key's path or a name of its own.

    Its `scale` is as in a `Nature`. The search looks about as far as its `spread` from its start.
    """

    label: str
    kind: str
    place: tuple[int, ...]
    start: float
    scale: float
    spread: float
    positive: bool = False
    is_energy: bool = False


@dataclass(frozen=True, eq=False)
class Space:
    """The `entries` have the values x[owners] for the free parameters x, which the other arrays run over.

    `widths` are infinite where there is no prior. `keys` are the job's at the start, and `named` has, for each name in
    fit.vary, the array at the start and the part of it that is meant. The job has so many `sites`.
    Those parameters are `bounded` whose bounds the user has given.
    """

    entries: tuple[Entry, ...]
    owners: np.ndarray
    start: Reals
    lower: Reals
    upper: Reals
    means: Reals
    widths: Reals
    keys: dict[str, Key]
    named: dict[str, tuple[str, Reals, tuple[int, ...]]]
    sites: int
    bounded: Flags

    @cached_property
    def leaders(self) -> list[Entry]:
        """The first entry of each parameter, which stands for those that are tied to it."""
        return [self.entries[first] for first in np.unique(self.owners, return_index=True)[1]]

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(entry.label for entry in self.leaders)

    @cached_property
    def scales(self) -> Reals:
        return np.array([entry.scale for entry in self.leaders])

    @cached_property
    def diagonal(self) -> Flags:
        """The parameters that do nothing but move site energies, by `moves`."""
        others = [entry.kind not in (SITE_ENERGIES, SHIFT) for entry in self.entries]
        return np.asarray(np.bincount(self.owners, others) == 0)

    def scales_at(self, x: Reals) -> Reals:
        return np.where(
            [entry.positive for entry in self.leaders],
            self.scales * np.minimum(x / np.abs(self.start + (self.start == 0)), 1),
            self.scales,
        )

    def describe(self) -> list[str]:
        """A line for each parameter."""
        lines = []
        for number, start in enumerate(self.start):
            labels = [entry.label for entry, owner in zip(self.entries, self.owners, strict=True) if owner == number]
            bounds = f"{self.lower[number]:.6g} to {self.upper[number]:.6g}"
            line = f"  {listed(labels, 'and')} from {start:.6g}, within {bounds}"
            prior = f", with the prior {self.means[number]:.6g} ± {self.widths[number]:g}"
            lines.append(line + prior * math.isfinite(self.widths[number]))
        return lines

    def moves(self, sites: int) -> Reals:
        """How far each of the `diagonal` parameters moves each site for each of its units."""
        return self._moves(sites)[self.diagonal]

    def require_sites(self, job: Job, other: Job, place: str) -> None:
        """The `other` job of a spectrum may have another number of sites, unless single sites have parameters."""
        if other.aggregate.sites == job.aggregate.sites:
            return
        alike = np.ptp(self._moves(job.aggregate.sites), axis=1) == 0
        for entry, owner in zip(self.entries, self.owners, strict=True):
            if entry.kind in (COUPLINGS, DIPOLES) or not alike[owner]:
                raise InputError(
                    f"{place} changes the number of sites from {job.aggregate.sites} to {other.aggregate.sites}, so "
                    f'{entry.label} of fit.vary has no clear meaning there. Vary "{SHIFT}" or the keys of a builder, '
                    'such as "aggregate.chain.energy", or tie all site energies.'
                )

    def _moves(self, sites: int) -> Reals:
        """For all parameters. With another number of `sites` than the job's, each moves all of them alike."""
        moves = np.zeros((len(self.start), self.sites))
        for entry, owner in zip(self.entries, self.owners, strict=True):
            if entry.kind in (SITE_ENERGIES, SHIFT):
                moves[(owner, *entry.place)] += 1
        return moves if sites == self.sites else np.repeat(moves[:, :1], sites, axis=1)

    def job_at(self, job: Job, x: Reals, held: Mapping[str, Any] | None = None) -> Job:
        """`job` is the one that is fitted, or differs from it by the overrides that are `held`.

        Energies, couplings and dipoles move by as much as they have from their start, so it may differ in those too.
        Computed couplings follow the dipoles and the keys, but for those that are parameters themselves.
        """
        hamiltonian, dipoles = np.zeros(job.aggregate.hamiltonian.shape), np.zeros(job.aggregate.dipoles.shape)
        energies, values = np.zeros(self.sites), {path: key.values.copy() for path, key in self.keys.items()}
        for entry, value in zip(self.entries, x[self.owners], strict=True):
            if entry.kind in values:
                values[entry.kind][entry.place] = value
            elif entry.kind == DIPOLES:
                dipoles[entry.place] = value - entry.start
            elif entry.kind == COUPLINGS:
                hamiltonian[entry.place] = hamiltonian[entry.place[::-1]] = value - entry.start
            else:
                energies[entry.place] += value - entry.start
        np.fill_diagonal(hamiltonian, energies if len(hamiltonian) == self.sites else energies.mean())
        pairs = [entry.place for entry in self.entries if entry.kind == COUPLINGS]
        first, second = np.array([*pairs, *(pair[::-1] for pair in pairs)], int).reshape(-1, 2).T
        couplings = (job.aggregate.hamiltonian + hamiltonian)[first, second]
        job = with_keys(job, values, held) if values else job
        own = with_dipoles(job.aggregate, job.aggregate.dipoles + dipoles) if dipoles.any() else job.aggregate
        hamiltonian += own.hamiltonian
        hamiltonian[first, second] = couplings
        return replace(job, aggregate=holding(replace(own, hamiltonian=hamiltonian), pairs))

    def by_name(self, x: Reals, others: float | None = None) -> dict[str, Reals]:
        """As fit.vary names them. What does not vary in an array has its start, or the value `others`."""
        arrays = {kind: start + 0.0 if others is None else 0 * start + others for kind, start, _ in self.named.values()}
        arrays = {kind: np.array(array) for kind, array in arrays.items()}
        for entry, value in zip(self.entries, x[self.owners], strict=True):
            arrays[entry.kind][entry.place] = value
            if entry.kind == COUPLINGS:
                arrays[COUPLINGS][entry.place[::-1]] = value
        return {name: np.array(arrays[kind][part]) for name, (kind, _, part) in self.named.items()}


def space_of(job: Job, fit: Fit, width: float) -> Space:
    """`width` is that of the job's lines."""
    keys: dict[str, Key] = {}
    named, entries = {}, {}
    for name in fit.vary:
        stem, part = _split(name)
        if stem in (SITE_ENERGIES, SHIFT, COUPLINGS, DIPOLES):
            kind, start = stem, _own_array(job, stem)
        else:
            key = key_of(job, stem, f"{job.source}: fit.vary")
            kind, start, keys[key.path] = key.path, key.values, key
        named[name] = kind, start, part
        for place in _places(job, name, kind, start, part):
            label = ".".join([stem, *(str(index + 1) for index in place)])
            entries[kind, place] = _entry(job, label, kind, place, start, keys.get(kind), width)
    each = tuple(entries.values())
    owners = _owners(job, fit, each)
    start = np.bincount(owners, [entry.start for entry in each]) / np.bincount(owners)
    (lower, upper), (means, widths) = _bounds(job, fit, each, owners, start), _priors(job, fit, each, owners, start)
    bounded = np.isin(np.arange(len(start)), owners[list(_by_entry(job, each, fit.bounds, "bounds"))])
    return Space(each, owners, start, lower, upper, means, widths, keys, named, job.aggregate.sites, bounded)


def _split(name: str) -> tuple[str, tuple[int, ...]]:
    """From "dipoles.2.1" or "dipoles[2][1]" to "dipoles" and (1, 0)."""
    names, place = split(name)
    stem, part = ".".join(names), tuple(number - 1 for number in place)
    return stem, tuple(sorted(part)) if stem == COUPLINGS else part


def _own_array(job: Job, name: str) -> Reals:
    if name == COUPLINGS:
        return off_diagonal(job.aggregate.hamiltonian)
    return {SITE_ENERGIES: site_energies_of(job), SHIFT: np.zeros(()), DIPOLES: job.aggregate.dipoles}[name]


def _places(job: Job, name: str, kind: str, start: Reals, part: tuple[int, ...]) -> Sequence[tuple[int, ...]]:
    """A coupling that is zero varies only if it is named by itself."""
    refusal = f"{job.source}: fit.vary has {shown(name)}"
    if len(part) > start.ndim or any(not 0 <= index < size for index, size in zip(part, start.shape, strict=False)):
        size = " × ".join(map(str, start.shape)) + " numbers, counted from 1" if start.ndim else "a single number"
        raise InputError(f"{refusal}, but {_split(name)[0]} is {size}. Correct it.")
    if kind == COUPLINGS and part and len(set(part)) != 2:
        raise InputError(f'{refusal}, but a coupling joins two different sites. Write it as "couplings.1.2".')
    places: list[tuple[int, ...]]
    if kind == COUPLINGS and not part:
        places = [(int(n), int(m)) for n, m in np.argwhere(np.triu(start))]
    else:
        places = [(*part, *rest) for rest in np.ndindex(start.shape[len(part) :])]
    if not 0 < len(places) <= MOST_PARAMETERS:
        example = _split(name)[0] + ".1.2"[: 2 * start.ndim]
        raise InputError(f'{refusal}, which is {len(places):,} parameters. Name single ones, as in "{example}".')
    return places


def _entry(
    job: Job, label: str, kind: str, place: tuple[int, ...], start: Reals, key: Key | None, width: float
) -> Entry:
    value, hamiltonian = float(start[place]), job.aggregate.hamiltonian
    band = (
        width + math.sqrt(np.var(np.diag(hamiltonian)) + np.sum(off_diagonal(hamiltonian) ** 2) / len(hamiltonian)) / 2
    )
    if kind in (SITE_ENERGIES, SHIFT):
        return Entry(label, kind, place, value, width, band, is_energy=True)
    if kind == COUPLINGS:
        return Entry(label, kind, place, value, width, max(abs(value), width) / 2)
    if key is None:
        return Entry(label, kind, place, value, float(np.abs(start).max()), TURN * float(np.abs(start).max()))
    index = int(np.ravel_multi_index(place, start.shape)) if place else 0
    nature = nature_of(job, key, index, width, f"{job.source}: fit.vary")
    spread = nature.scale * (band / width if nature.is_site_energy else TURN)
    return Entry(label, kind, place, value, nature.scale, spread, nature.positive, nature.is_site_energy)


def _matching(job: Job, entries: Sequence[Entry], name: str, key: str) -> list[int]:
    stem, part = _split(name)
    label = ".".join([stem, *(str(index + 1) for index in part)])
    found = [number for number, entry in enumerate(entries) if f"{entry.label}.".startswith(f"{label}.")]
    if not found:
        guess = nearest(name, {_split(entry.label)[0] for entry in entries} - {stem}, 0.8)
        advice = f'Did you mean "{guess}"?' if guess else "Add it to fit.vary, or remove it."
        raise InputError(f"{job.source}: fit.{key} has {shown(name)}, which does not vary. {advice}")
    return found


def _owners(job: Job, fit: Fit, entries: Sequence[Entry]) -> np.ndarray:
    """A tie of one name joins all its entries, and one of several their first entries, their second, and so on."""
    groups: list[Sequence[int]] = []
    for tie in fit.tie:
        found = [_matching(job, entries, name, "tie") for name in tie]
        if len(set(map(len, found))) > 1:
            raise InputError(
                f"{job.source}: fit.tie joins {shown(list(tie))}, which differ in size. Name single entries."
            )
        groups += found if len(found) == 1 else list(zip(*found, strict=True))
    if fit.period is not None:
        energies = [number for number, entry in enumerate(entries) if entry.kind == SITE_ENERGIES]
        if not energies or job.aggregate.sites % fit.period:
            raise InputError(
                f'{job.source}: fit.period needs "{SITE_ENERGIES}" in fit.vary, and must divide the '
                f"{job.aggregate.sites} sites. Change one of them."
            )
        groups += [[n for n in energies if entries[n].place[0] % fit.period == site] for site in range(fit.period)]
    owners = np.arange(len(entries))
    for group in filter(None, groups):
        owners[np.isin(owners, owners[list(group)])] = owners[list(group)].min()
    return np.asarray(np.unique(owners, return_inverse=True)[1])


def _by_entry(
    job: Job, entries: Sequence[Entry], given: dict[str, tuple[float, ...]], key: str
) -> dict[int, tuple[float, ...]]:
    """What is said of one entry wins over what is said of its array."""
    return {number: given[name] for name in sorted(given, key=len) for number in _matching(job, entries, name, key)}


def _bounds(job: Job, fit: Fit, entries: Sequence[Entry], owners: np.ndarray, start: Reals) -> tuple[Reals, Reals]:
    """Without any, an energy may move by the width of the range: no spectrum could tell where it is beyond that."""
    given, span = _by_entry(job, entries, fit.bounds, "bounds"), float(np.ptp(job.spectrum.frequencies))
    lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    for number, (entry, owner) in enumerate(zip(entries, owners, strict=True)):
        value, bounded = start[owner], any(owners[other] == owner for other in given)
        ends: Sequence[float] = (-math.inf, math.inf)
        if number in given:
            ends = given[number]
        elif entry.positive and not bounded:
            ends = LEAST_FACTOR * value, MOST_FACTOR * value
        elif entry.is_energy and not bounded:
            ends = value - span - entry.spread, value + span + entry.spread
        lower[owner], upper[owner] = max(lower[owner], ends[0]), min(upper[owner], ends[1])
        if not lower[owner] <= value <= upper[owner] or lower[owner] == upper[owner]:
            raise InputError(
                f"{job.source}: fit.bounds keeps {entry.label} between {lower[owner]:g} and {upper[owner]:g}, but it "
                f"starts at {value:g}. Change one of them."
            )
        if entry.positive and lower[owner] <= 0:
            lower[owner] = LEAST_FACTOR**2 * value
    return lower, upper


def _priors(job: Job, fit: Fit, entries: Sequence[Entry], owners: np.ndarray, start: Reals) -> tuple[Reals, Reals]:
    """Entries that are tied are one parameter, which has the prior of the last."""
    means, widths = start.copy(), np.full(len(start), np.inf)
    for number, prior in _by_entry(job, entries, fit.priors, "priors").items():
        means[owners[number]], widths[owners[number]] = (start[owners[number]], *prior)[-2:]
    return means, widths
