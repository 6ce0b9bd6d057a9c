"""Let the exponents of a prepared model follow a change of its baths, so that its rows still serve.

They keep their number and their order, and move smoothly: as little as will leave the misfit that they had. A bath
that only grows stronger has its prefactors scaled, which is exact. Any other change is followed as closely as so few
exponents can, so a large one calls for a new fit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.bath.channels import channels_of
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.fit.constraint import UNCONSTRAINED
from hpc_hops.bath.fit.misfit import Misfit
from hpc_hops.bath.fit.problem import BathProblem
from hpc_hops.bath.surrogate.spectra import HORIZON
from hpc_hops.errors import InputError
from hpc_hops.model.densities import Density
from hpc_hops.model.exponents import Exponents, joined, static_exponent
from hpc_hops.model.job import Job
from hpc_hops.numerics.least_squares import smooth_minimum

STEPS = 6  # So many Gauss-Newton steps converge for any change that the exponents can follow.
STIFFNESS = 0.3  # Moving an exponent by its own size costs as much as this share of the misfit.
LEAST_STIFFNESS = 1e-7  # For exponents that are exact, it costs this share of the target.


class ChannelBath(NamedTuple):
    """All that the exponents of one channel stand for."""

    densities: tuple[Density, ...]
    variance: float
    temperature: float

    @property
    def reorganization(self) -> float:
        return sum(density.reorganization for density in self.densities)


class Continuation:
    """Follows the fit of `problem`, which had this `share` of the tolerance, under a `window` with its own share."""

    def __init__(self, problem: BathProblem, share: float, window: float, window_share: float) -> None:
        surrogate = problem.surrogate() if math.isinf(window) else problem.surrogate(window_share).within(window)
        self._job, self._constraint = problem.job, problem.constraint
        self._horizon, self._reach = HORIZON * surrogate.times[-1], surrogate.reach
        self._misfits: dict[int, Misfit] = {}
        for index, family in enumerate(surrogate.families):
            self._misfits |= dict.fromkeys(family.channels.tolist(), self._constraint.misfit(surrogate, index, share))

    def exponents(self, job: Job, before: Sequence[Exponents], variances: tuple[Reals, Reals]) -> list[Exponents]:
        """Return the exponents of each channel in `job`, given those that it had `before`.

        They stand for α + σ². `variances` has the σ² of each channel before, and then those in `job`.
        """
        old_channels, channels = channels_of(self._job), channels_of(job)
        made, exponents = {}, []
        for channel, own in enumerate(before):
            old = ChannelBath(old_channels.densities[channel], float(variances[0][channel]), self._job.bath.temperature)
            new = ChannelBath(channels.densities[channel], float(variances[1][channel]), job.bath.temperature)
            key = own.prefactors.tobytes(), own.rates.tobytes(), old, new
            if key not in made:
                if channel in self._misfits:
                    made[key] = self._moved(own, self._misfits[channel], old, new)
                else:
                    made[key] = joined([channels.given[channel], static_exponent(new.variance)])
            if len(made[key]) != len(own):
                raise InputError(
                    f"{job.source}: {channels.name(channel)} now has other exponents than before. Prepare it anew."
                )
            exponents.append(made[key])
        return exponents

    def _moved(self, exponents: Exponents, misfit: Misfit, old: ChannelBath, new: ChannelBath) -> Exponents:
        then, now = self._misfit_for(misfit, old), self._misfit_for(misfit, new)
        factor = new.reorganization / old.reorganization if old.reorganization else 1.0
        terms = self._constraint.independent(exponents)
        p, w = terms.prefactors, terms.rates
        misses = then.columns(w) @ np.concatenate([p.real, p.imag]) - then.target
        start = Exponents(np.where(w == 0, p + new.variance - old.variance, factor * p), w)
        stiffness = STIFFNESS * np.linalg.norm(misses) + LEAST_STIFFNESS * np.linalg.norm(then.target)
        moved = self._nearest(start, replace(now, target=now.target + factor * misses), float(stiffness))
        return self._constraint.completed_like(moved, exponents, new.temperature)

    def _misfit_for(self, misfit: Misfit, bath: ChannelBath) -> Misfit:
        exact = exact_exponents(bath.densities, bath.temperature, self._horizon, self._reach)
        return misfit.for_bath(joined([exact, static_exponent(bath.variance)]), bath.reorganization, bath.temperature)

    def _nearest(self, start: Exponents, misfit: Misfit, stiffness: float) -> Exponents:
        """Return the terms near `start` that meet the target. The parameters are Re p, Im p, Re w and Im w of each."""
        w, sizes = start.rates, np.abs(start.prefactors)
        # An undamped term stays undamped, a constant one constant, and no term moves where the constraint forbids it.
        may_shift = (w != 0) & (self._constraint.directions(w, misfit.resolution)[1] != 0)
        directions = UNCONSTRAINED.directions(w, misfit.resolution) * [w.real > 0, may_shift]

        def terms_at(parameters: Reals) -> Exponents:
            moves = parameters.reshape(4, -1)
            rates = w + np.sum(moves[2:] * directions, axis=0)
            prefactors = start.prefactors + sizes * (moves[0] + 1j * moves[1])
            return Exponents(prefactors, np.maximum(rates.real, 0) + 1j * rates.imag)

        def linearized(parameters: Reals) -> tuple[Reals, Reals]:
            terms = terms_at(parameters)
            columns = misfit.columns(terms.rates)
            misses = columns @ np.concatenate([terms.prefactors.real, terms.prefactors.imag]) - misfit.target
            return misses, np.hstack([columns * np.tile(sizes, 2), misfit.slopes(terms, columns, directions)])

        return terms_at(smooth_minimum(linearized, 4 * len(w), stiffness, STEPS))
