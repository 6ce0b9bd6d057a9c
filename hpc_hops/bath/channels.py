"""A job's baths and disorder, sorted by the way in which they act on the sites.

A *channel* is one α(t) with the operators through which independent copies of it act. Channel n, for each of the N
sites, has |n⟩⟨n|. The general parts follow, and those that act alike share one. What moves all sites together,
independently of the rest, commutes with everything. It is *common*: it multiplies c(t) by exp(−g(t)), and has no
channel.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache

import numpy as np

from hpc_hops.arrays import SMALL, Indices, Numbers, Reals
from hpc_hops.model.bath import Bath, BathPart, SiteCorrelation
from hpc_hops.model.densities import Density, Exponentials
from hpc_hops.model.disorder import Disorder
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.model.job import Job
from hpc_hops.model.operators import Operators
from hpc_hops.model.roots import common_variance, narrow_root
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.wording import name_sites

STRENGTHS = ("reorganization", "reorganizations", "values")  # The fields of a density that are proportional to J.
# A correlation may be changed by this share of the tolerance, summed over a site's partners. That keeps the operators
# of a large aggregate sparse.
NEGLIGIBLE = 1e-3
# A common share of a correlated part is taken out only above this, since every operator then reaches all sites.
LEAST_COMMON = 1 / 8
# A channel is merged with the sites' own only if it has so many operators for each site, or that would add modes.
FEWEST_OPERATORS = 0.75


@dataclass(frozen=True, eq=False)
class Channels:
    """The `densities` of each channel, and the `variances` of its static disorder.

    The channels after those of the sites have `operators`, and the first of the job's `parts` that gave them, or None
    if only the disorder did. `negligible` is the change of a correlation that was allowed, which is zero for a job that
    is taken just as it is written.
    """

    densities: Sequence[tuple[Density, ...]]
    variances: Reals
    operators: Sequence[Operators] = ()
    parts: Sequence[BathPart | None] = ()
    common: tuple[Density, ...] = ()
    common_variance: float = 0.0
    negligible: float = 0.0

    @property
    def sites(self) -> int:
        return len(self.densities) - len(self.operators)

    @cached_property
    def given(self) -> list[Exponents]:
        """The exponentials that the job gives for each channel. Those with the same parts share one object."""
        each = [tuple(part for part in parts if isinstance(part, Exponentials)) for parts in self.densities]
        made = {parts: given_among(parts) for parts in set(each)}
        return [made[parts] for parts in each]

    @cached_property
    def of_baths(self) -> Indices:
        """The channel of each operator, in the order in which the hierarchy has them."""
        return np.repeat(np.arange(len(self.densities)), [1] * self.sites + [len(each) for each in self.operators])

    @property
    def own_reorganizations(self) -> Reals:
        """The λ of each channel."""
        return np.array([sum(part.reorganization for part in parts) for parts in self.densities], float)

    @property
    def reorganizations(self) -> Reals:
        """Σ λ (L²)_nn over all channels: about how far their baths lower each site."""
        return self.at_sites(self.own_reorganizations)

    @property
    def site_variances(self) -> Reals:
        """The `variances`, without those of the couplings."""
        on_sites = [True] * self.sites + [operators.is_diagonal for operators in self.operators]
        return np.where(on_sites, self.variances, 0.0)

    @property
    def crossing(self) -> int | None:
        """The one channel that has a correlated bath on all sites while their disorder is independent, or the reverse.

        It is None if there is no such channel, or if that has far fewer operators than there are sites.
        """
        diagonal = [channel for channel, each in enumerate(self.operators, self.sites) if each.is_diagonal]
        if len(diagonal) != 1 or not self.negligible:
            return None
        (channel,) = diagonal
        operators = self.operators[channel - self.sites]
        if not operators.strengths.all() or len(operators) < FEWEST_OPERATORS * self.sites:
            return None
        baths = any(self.densities[: self.sites]), bool(self.densities[channel])
        disorder = bool(self.variances[: self.sites].any()), bool(self.variances[channel])
        return channel if baths[0] != baths[1] and disorder == baths[::-1] else None

    def at_sites(self, values: Reals) -> Reals:
        """Sum a number for each channel over the channels that act on each site, weighted by their strengths."""
        own, others = values[: self.sites], zip(values[self.sites :], self.operators, strict=True)
        return sum((value * operators.strengths for value, operators in others), own)

    def name(self, channel: int) -> str:
        if channel < self.sites:
            return name_sites([channel])
        part = self.parts[channel - self.sites]
        return "the disorder" if part is None else f"the bath {name_coupling(part, self.sites)}"


def channels_of(job: Job) -> Channels:
    """Sort the job's baths and disorder. Each correlation costs a few diagonalisations, so those are cached."""
    negligible = 0.0 if job.unreduced else NEGLIGIBLE * job.spectrum.tolerance
    sort = _cached_channels if job.is_general else _channels
    return sort(job.bath, job.disorder, job.aggregate.sites, negligible)


def given_among(densities: Sequence[Density]) -> Exponents:
    """Return the sum of the exponentials among these densities."""
    return joined(Exponents(*part.terms()) for part in densities if isinstance(part, Exponentials))


def densities_of_sites(bath: Bath, sites: int) -> list[tuple[Density, ...]]:
    """Return the densities that act on each site.

    A general part counts on all its sites as it does on the one that feels it most, which bounds the width of a line.
    """
    each: list[list[Density]] = [[] for _ in range(sites)]
    for part in bath.parts:
        density = scaled(part.density, part.strengths.max())
        for site in part.sites:
            each[site].append(density)
    return [tuple(densities) for densities in each]


def scaled(density: Density, factor: float) -> Density:
    if factor == 1:
        return density
    names = (item.name for item in fields(density) if item.name in (*STRENGTHS, "prefactors"))  # type: ignore[arg-type]
    return replace(density, **{name: factor * getattr(density, name) for name in names})  # type: ignore[type-var]


def without_tails(root: Numbers, negligible: float) -> Numbers:
    """Set the smallest entries of each row to zero, as many as add up to no more than `negligible`."""
    order = np.argsort(np.abs(root), axis=1, kind="stable")
    rising, short = np.take_along_axis(root, order, axis=1), np.empty_like(root)
    np.put_along_axis(short, order, rising * (np.cumsum(np.abs(rising), axis=1) > negligible), axis=1)
    return short


def name_coupling(part: BathPart, sites: int) -> str:
    """Say how a part acts, in words that follow a noun, such as "shared by sites 1-2"."""
    if part.bonds is not None:
        pairs = ", ".join(f"{first}-{second}" for first, second in part.bonds[:4] + 1)
        more = f" and {len(part.bonds) - 4} more" if len(part.bonds) > 4 else ""
        return f"on the {'bonds' if len(part.bonds) > 1 else 'bond'} {pairs}{more}"
    where = "all sites" if len(part.sites) == sites else name_sites(part.sites)
    if part.shared is not None:
        weights = ", ".join(f"{weight:.6g}" for weight in part.shared[:8])
        return f"shared by {where} with the weights {weights}{', ...' if len(part.shared) > 8 else ''}"
    if part.correlation is None:
        return f"on {where}"
    length = part.correlation.length
    return f"on {where}, correlated " + (f"over a length of {length:.6g}" if length else "by a matrix")


def _channels(bath: Bath, disorder: Disorder | None, sites: int, negligible: float) -> Channels:
    """If nothing is `negligible`, every general part gets a channel of its own, and nothing is common."""
    local_parts: list[BathPart] = []
    alike: dict[Hashable, list[BathPart]] = {}
    for number, part in enumerate(bath.parts):
        if not part.is_general or _is_uncorrelated(part.correlation, negligible):
            local_parts.append(part)
        else:
            alike.setdefault(_coupling_key(part) if negligible else number, []).append(part)
    densities = densities_of_sites(replace(bath, parts=tuple(local_parts)), sites)
    operators: list[Operators] = []
    first_parts: list[BathPart | None] = []
    common: list[Density] = []
    for parts in alike.values():
        share, rest = _split(parts[0], sites, negligible)
        if share:
            common += [scaled(part.density, share) for part in parts]
        if len(rest):
            densities.append(tuple(part.density for part in parts))
            operators.append(rest)
            first_parts.append(parts[0])
    local_variances, general, common_part = _split_disorder(disorder, sites, negligible)
    variances = [*local_variances, *[0.0] * len(operators)]
    for rest, variance in general:
        same = [place for place, known in enumerate(operators) if negligible and known.matches(rest)]
        if same:
            variances[sites + same[0]] = variance
        else:
            densities.append(())
            operators.append(rest)
            first_parts.append(None)
            variances.append(variance)
    return Channels(densities, np.array(variances), operators, first_parts, tuple(common), common_part, negligible)


_cached_channels = lru_cache(maxsize=4)(_channels)


def _coupling_key(part: BathPart) -> Hashable:
    """Return a key that is equal for parts which act through the same operators."""
    arrays = part.shared, part.bonds, part.correlation.matrix if part.correlation else None
    return part.sites, *(None if array is None else array.tobytes() for array in arrays)


def _is_uncorrelated(correlation: SiteCorrelation | None, negligible: float) -> bool:
    if correlation is None or not negligible:
        return False
    return bool(np.abs(correlation.matrix).sum(axis=1).max() <= 1 + negligible)


def _split(part: BathPart, sites: int, negligible: float) -> tuple[float, Operators]:
    """Return the share of a general part that is common, and the operators of the rest.

    Unequal weights of one shared bath have no common part. Their mean does commute with everything, but it displaces
    the same oscillators on which their differences act.
    """
    places = np.array(part.sites)
    if part.correlation is not None:
        return _split_correlated(part.correlation, np.ones(len(places)), places, sites, negligible)
    if part.shared is not None and not negligible:
        return 0.0, _with_every_entry(sites, places, part.shared[:, None])
    if part.shared is not None and len(places) == sites and not np.ptp(part.shared):
        return float(part.shared[0] ** 2), Operators.diagonal(sites, places, np.zeros((sites, 0)))
    return 0.0, part.operators(sites)


def _split_correlated(
    correlation: SiteCorrelation, sizes: Reals, places: Indices, sites: int, negligible: float
) -> tuple[float, Operators]:
    """Do the same for correlated fluctuations of the sites `places`, whose `sizes` are at most 1."""
    if not negligible:
        return 0.0, _with_every_entry(sites, places, sizes[:, None] * correlation.root)
    covariance = np.outer(sizes, sizes) * correlation.matrix
    share = common_variance(covariance) if len(places) == sites else 0.0
    if share < LEAST_COMMON:
        share = 0.0
    root = narrow_root(covariance - share, negligible)
    return share, Operators.diagonal(sites, places, without_tails(root, negligible))


def _with_every_entry(sites: int, places: Indices, weights: Reals) -> Operators:
    """Keep an entry even for a weight that is zero, since a prepared model may be given another."""
    return Operators.diagonal(sites, places, np.where(np.abs(weights) < SMALL, SMALL, weights))


def _split_disorder(
    disorder: Disorder | None, sites: int, negligible: float
) -> tuple[Reals, list[tuple[Operators, float]], float]:
    """Return the variance that each site has by itself, general operators with theirs, and the common variance."""
    if disorder is None:
        return np.zeros(sites), [], 0.0
    local = (disorder.site_fwhm / FWHM_PER_SIGMA) ** 2
    general, common = [], 0.0
    if disorder.correlation is not None and not _is_uncorrelated(disorder.correlation, negligible):
        sizes, largest = disorder.site_fwhm / disorder.site_fwhm.max(), float(local.max())
        share, rest = _split_correlated(disorder.correlation, sizes, np.arange(sites), sites, negligible)
        local, common = np.zeros(sites), share * largest
        if len(rest):
            general.append((rest, largest))
    if len(disorder.pairs):
        widest = disorder.pair_fwhm.max()
        bonds = Operators.bonds(sites, disorder.pairs, disorder.pair_fwhm / widest)
        general.append((bonds, (widest / FWHM_PER_SIGMA) ** 2))
    return local, general, common
