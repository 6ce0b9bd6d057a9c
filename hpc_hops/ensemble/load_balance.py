"""Fit the rounds of an average to a large machine, on which one batch of an expensive term outlasts all other work."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import SMALL, Indices, Reals

MANY_GROUPS = 17  # Fewer groups are hardly ever idle, and so the numbers of samples do not depend on them.
FILLED_SHARE = 0.5  # Only this share of a round is filled, since the costs are known to a factor of two.


@dataclass(frozen=True, eq=False)
class LoadBalance:
    """For terms whose samples have these `costs` and come in `batches` of these sizes, up to `most` of them."""

    costs: Reals
    batches: Indices
    groups: int
    most: int

    def without_stragglers(self, done: Indices, wanted: Indices, noises: Reals) -> Indices:
        """Return samples that lower the `noises` as far as those `wanted` would, but sooner.

        An expensive term rests for the round, and the others make up for it.
        """
        if self.groups < MANY_GROUPS:
            return wanted
        batch_costs = self.costs * self.batches

        def duration(counts: Indices) -> float:
            return float(batch_costs[counts > done].max(initial=float((counts - done) @ self.costs) / self.groups))

        variances, choices = noises**2 * done / wanted, [wanted]
        for longest in np.unique(batch_costs[wanted > done])[:-1]:
            working = (wanted > done) & (batch_costs <= longest)
            left = variances.sum() - np.sum(noises[~working] ** 2)
            if left <= 0:
                continue
            needed = wanted * (variances[working].sum() / left)
            if np.all(needed[working] <= self.most):
                counts = np.minimum(self.batches * np.ceil(needed / self.batches), self.most).astype(np.int64)
                choices.append(np.where(working, np.maximum(counts, wanted), done))
        return min(choices, key=duration)

    def filled(self, done: Indices, wanted: Indices, scatters: Reals) -> Indices:
        """Return the samples that are `wanted`, and as many more as idle groups can do in the same time.

        A term's best share of the time goes as s√C. It gets the square root of that, so that expensive terms are done
        with early, and do not lengthen the later rounds too.
        """
        costs, growing = self.costs, wanted > done
        idle = self.groups * (costs * self.batches)[growing].max(initial=0) * FILLED_SHARE - (wanted - done) @ costs
        if idle <= 0 or self.groups < MANY_GROUPS:
            return wanted
        work = wanted * costs
        shares = np.sqrt(np.nan_to_num(scatters, nan=0, posinf=0) * np.sqrt(costs)) + SMALL
        order = np.flatnonzero(growing)[np.argsort((work / shares)[growing])]
        level = np.min((np.cumsum(work[order]) + idle) / np.cumsum(shares[order]))
        counts = self.batches * np.floor(np.minimum(level * shares / costs, self.most) / self.batches).astype(np.int64)
        return np.asarray(np.where(growing, np.maximum(counts, wanted), wanted))
