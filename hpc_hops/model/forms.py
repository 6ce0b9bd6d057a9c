"""The signals as quadratic forms in the dipoles, which gives their derivatives and each site's share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Numbers, Reals
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.job import Job
from hpc_hops.model.readout import ROUNDING, frame_of
from hpc_hops.model.signals import SOLVED, Vectors, as_observed, dipoles


@dataclass(frozen=True, eq=False)
class Forms:
    """Signal s is Σ_x Σ_ij weights[x, s, i, j] G[vectors[x, i], vectors[x, j]], symmetric in i and j.

    x runs over the directions of a frame, and i over the kinds of vector: the dipoles, and the moments if there is CD.
    Entry n of a vector is Σ_a maps[x, i, a, n] μ_na, where any magnetic dipoles are three more components a. Unlike a
    `Readout` it has the signals that vanish by symmetry, since their derivatives need not.
    """

    vectors: Reals
    weights: Reals
    maps: Reals

    @property
    def site_weights(self) -> Reals:
        """The W of each signal Σ_nm W_nm G_nm: S × N × N."""
        return np.asarray(np.einsum("xsij,xin,xjm->snm", self.weights, self.vectors, self.vectors))

    def by_dipoles(self, at_sites: Numbers) -> Numbers:
        """Turn G[|n⟩, vectors[x, j]], as X × J × N × F, into the derivatives, as S × N × components × F."""
        return np.asarray(2 * np.einsum("xsij,xian,xjnf->snaf", self.weights, self.maps, at_sites, optimize=True))


def forms_of(job: Job, names: Sequence[str]) -> Forms:
    """Return the forms of these signals. The first of them must be that of the dipoles with themselves."""
    signals, aggregate = [SOLVED[name] for name in names], job.aggregate
    frame = frame_of(job, any(signal.oriented for signal in signals))
    components = components_of(aggregate)
    # Vectors are linear in the components, so their maps follow from aggregates with one component of 1 on all sites.
    axes = np.eye(components.shape[1])
    units = [as_observed(_with_components(aggregate, np.tile(axis, (len(components), 1))), job) for axis in axes]
    maps: list[Reals] = []

    def place_of(kind: Vectors) -> tuple[int, Reals]:
        """Find or add the map of which this kind is a multiple in each direction. Return its place and the factors."""
        own = np.stack([kind(unit, frame) for unit in units], axis=1)
        for place, known in enumerate(maps):
            factors = np.sum(own * known, axis=(1, 2)) / np.maximum(np.sum(known**2, axis=(1, 2)), ROUNDING)
            if np.abs(own - factors[:, None, None] * known).max() <= ROUNDING * np.abs(own).max():
                return place, factors
        maps.append(own)
        return len(maps) - 1, np.ones(3)

    pairs = [(place_of(dipoles), place_of(signal.weights)) for signal in signals]
    weights = np.zeros((3, len(signals), len(maps), len(maps)))
    for index, ((first, left), (second, right)) in enumerate(pairs):
        weights[:, index, first, second] += left * right / 2
        weights[:, index, second, first] += left * right / 2
    vectors = np.einsum("ixan,na->xin", maps, components)
    lengths = np.linalg.norm(vectors, axis=2)
    present = lengths > ROUNDING * lengths.max(axis=0)
    used = present.any(axis=1)
    return Forms((vectors * present[..., None])[used], weights[used], np.stack(maps, axis=1)[used])


def components_of(aggregate: Aggregate) -> Reals:
    """Return each site's dipole, and then its magnetic dipole if it has one."""
    magnetic = aggregate.magnetic_dipoles
    return aggregate.dipoles if magnetic is None else np.hstack([aggregate.dipoles, magnetic])


def _with_components(aggregate: Aggregate, components: Reals) -> Aggregate:
    magnetic = None if aggregate.magnetic_dipoles is None else components[:, 3:]
    return replace(aggregate, dipoles=components[:, :3], magnetic_dipoles=magnetic)


def shares_of(aggregate: Aggregate, by_dipoles: Reals) -> Reals:
    """Return Σ_m W_nm G_nm for each signal and site n, which by Euler's theorem is half of μ_n · ∂S/∂μ_n."""
    return np.asarray(np.einsum("na,snaf->snf", components_of(aggregate), by_dipoles) / 2)
