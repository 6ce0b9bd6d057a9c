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
from hpc_hops.model.densities import Exponentials
from hpc_hops.model.density import Density
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.model.job import Bath, BathPart, Disorder, Job, SiteCorrelation
from hpc_hops.model.operators import Operators
from hpc_hops.model.roots import common_variance, narrow_root
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.wording import name_sites

STRENGTHS = ("reorganization", "reorganizations", "values")
# Of the tolerance: by so much may a correlation be changed, summed over a site's partners. It keeps the operators of a
# large aggregate sparse.
NEGLIGIBLE = 1e-3
# A smaller share of a correlated part stays with the rest. To take it out would make every operator reach all sites.
WORTH_TAKING = 1 / 8
WIDE = 0.75  # Operators for each site. With fewer, a channel's modes are fewer than those that would replace them.


@dataclass(frozen=True, eq=False)
class Channels:
    """Each has its `densities`, and the `variances` of its static disorder.

    Those after the sites' have `operators`, and the first of the job's `parts` that gave them, or None if only the
    disorder did. So much of a correlation was `negligible`.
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
        """The exponentials that the job gives for each. Channels with the same parts share one object."""
        each = [tuple(part for part in parts if isinstance(part, Exponentials)) for parts in self.densities]
        made = {parts: given_among(parts) for parts in set(each)}
        return [made[parts] for parts in each]

    @cached_property
    def of_baths(self) -> Indices:
        """The channel of each operator, in the order in which the hierarchy has them."""
        return np.repeat(np.arange(len(self.densities)), [*[1] * self.sites, *map(len, self.operators)])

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
        return self.variances * [*[True] * self.sites, *(operators.is_diagonal for operators in self.operators)]

    @property
    def crossing(self) -> int | None:
        """The one channel through which the bath acts on all sites while their disorder is independent, or the
        disorder while their baths are. None if there is no such, or if it has far fewer operators than there are sites.
        """
        found = [channel for channel, each in enumerate(self.operators, self.sites) if each.is_diagonal]
        if len(found) != 1 or not self.negligible:
            return None
        operators, own = self.operators[found[0] - self.sites], any(self.densities[: self.sites])
        apart = own != bool(self.densities[found[0]]) and own != self.variances[: self.sites].any()
        wide = operators.strengths.all() and len(operators) >= WIDE * self.sites
        return found[0] if apart and wide and own == bool(self.variances[found[0]]) else None

    def at_sites(self, values: Reals) -> Reals:
        """From a number for each channel to its sum over those that each site feels, by their strengths."""
        own, others = values[: self.sites], zip(values[self.sites :], self.operators, strict=True)
        return sum((value * operators.strengths for value, operators in others), own)

    def name(self, channel: int) -> str:
        if channel < self.sites:
            return name_sites([channel])
        part = self.parts[channel - self.sites]
        return "the disorder" if part is None else f"the bath {name_coupling(part, self.sites)}"


def channels_of(job: Job) -> Channels:
    """Costs a few diagonalisations for each correlation."""
    arguments = (
        job.bath,
        job.disorder,
        job.aggregate.sites,
        0.0 if job.unreduced else NEGLIGIBLE * job.spectrum.tolerance,
    )
    return (_remembered if job.is_general else _sorted_out)(*arguments)


def given_among(densities: Sequence[Density]) -> Exponents:
    return joined(Exponents(*part.terms()) for part in densities if isinstance(part, Exponentials))


def densities_of_sites(bath: Bath, sites: int) -> list[tuple[Density, ...]]:
    """What each site has of its own, if no part is general. Otherwise a general part counts on all its sites as it
    does on the one that feels it most, which shows how far the lines can spread."""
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
    """Each line loses its smallest entries, as many as add up to no more than `negligible`."""
    order = np.argsort(np.abs(root), axis=1, kind="stable")
    rising, short = np.take_along_axis(root, order, axis=1), np.empty_like(root)
    np.put_along_axis(short, order, rising * (np.cumsum(np.abs(rising), axis=1) > negligible), axis=1)
    return short


def name_coupling(part: BathPart, sites: int) -> str:
    """To follow a noun, as in "shared by sites 1-2"."""
    if part.bonds is not None:
        pairs = ", ".join(f"{first}-{second}" for first, second in part.bonds[:4] + 1)
        return f"on the bond{'s' * (len(part.bonds) > 1)} {pairs}" + f" and {len(part.bonds) - 4} more" * (
            len(part.bonds) > 4
        )
    where = "all sites" if len(part.sites) == sites else name_sites(part.sites)
    if part.shared is not None:
        weights = ", ".join(f"{weight:.6g}" for weight in part.shared[:8])
        return f"shared by {where} with the weights {weights}" + ", ..." * (len(part.shared) > 8)
    if part.correlation is None:
        return f"on {where}"
    length = part.correlation.length
    return f"on {where}, correlated " + (f"over a length of {length:.6g}" if length else "by a matrix")


def _sorted_out(bath: Bath, disorder: Disorder | None, sites: int, negligible: float) -> Channels:
    """With nothing `negligible` the job is taken literally."""
    own, alike = [], dict[Hashable, list[BathPart]]()
    for number, part in enumerate(bath.parts):
        if not part.is_general or (negligible and _is_uncorrelated(part.correlation, negligible)):
            own.append(part)
        else:
            alike.setdefault(_way_of(part) if negligible else number, []).append(part)
    densities = densities_of_sites(replace(bath, parts=tuple(own)), sites)
    operators, common, firsts = [], list[Density](), list[BathPart | None]()
    for parts in alike.values():
        share, rest = _split(parts[0], sites, negligible)
        common += [scaled(part.density, share) for part in parts if share]
        if len(rest):
            densities.append(tuple(part.density for part in parts))
            operators.append(rest)
            firsts.append(parts[0])
    local, others, together = _static(disorder, sites, negligible)
    variances = [*local, *[0.0] * len(operators)]
    for rest, variance in others:
        same = next((place for place, known in enumerate(operators) if negligible and known.matches(rest)), None)
        if same is None:
            densities.append(())
            operators.append(rest)
            firsts.append(None)
            variances.append(variance)
        else:
            variances[sites + same] = variance
    return Channels(densities, np.array(variances), operators, firsts, tuple(common), together, negligible)


_remembered = lru_cache(maxsize=4)(_sorted_out)


def _way_of(part: BathPart) -> Hashable:
    arrays = part.shared, part.bonds, part.correlation.matrix if part.correlation else None
    return part.sites, *(None if array is None else array.tobytes() for array in arrays)


def _is_uncorrelated(correlation: SiteCorrelation | None, negligible: float) -> bool:
    return correlation is not None and np.abs(correlation.matrix).sum(axis=1).max() <= 1 + negligible


def _split(part: BathPart, sites: int, negligible: float) -> tuple[float, Operators]:
    """The share of a general part that is common, and the operators of the rest.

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
    """The fluctuations of these `places` have these `sizes`, of which the largest is 1."""
    if not negligible:
        return 0.0, _with_every_entry(sites, places, sizes[:, None] * correlation.root)
    covariance = np.outer(sizes, sizes) * correlation.matrix
    share = common_variance(covariance) if len(places) == sites else 0.0
    share *= share >= WORTH_TAKING
    root = narrow_root(covariance - share, negligible)
    return share, Operators.diagonal(sites, places, without_tails(root, negligible))


def _with_every_entry(sites: int, places: Indices, weights: Reals) -> Operators:
    """A weight that is zero now may not stay so."""
    return Operators.diagonal(sites, places, np.where(np.abs(weights) < SMALL, SMALL, weights))


def _static(
    disorder: Disorder | None, sites: int, negligible: float
) -> tuple[Reals, list[tuple[Operators, float]], float]:
    """The variance of each site by itself, other operators with theirs, and the common variance."""
    if disorder is None:
        return np.zeros(sites), [], 0.0
    local, others, together = (disorder.site_fwhm / FWHM_PER_SIGMA) ** 2, [], 0.0
    if disorder.correlation is not None and not (negligible and _is_uncorrelated(disorder.correlation, negligible)):
        sizes = disorder.site_fwhm / disorder.site_fwhm.max()
        share, rest = _split_correlated(disorder.correlation, sizes, np.arange(sites), sites, negligible)
        local, others, together = 0 * local, [(rest, float(local.max()))] * bool(len(rest)), float(share * local.max())
    if len(widths := disorder.pair_fwhm):
        others.append(
            (Operators.bonds(sites, disorder.pairs, widths / widths.max()), (widths.max() / FWHM_PER_SIGMA) ** 2)
        )
    return local, others, together
