"""Let the exponents of a prepared model follow a change of its baths, so that its rows still serve.

They keep their number and their order, and move smoothly: as little as will leave the misfit that they had. A bath
that only grows stronger has its prefactors scaled, which is exact. Any other change is followed as closely as so few
exponents can, so a long way calls for a new fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.balance import halves_of, partners_of
from hpc_hops.bath.channels import channels_of
from hpc_hops.bath.duration import followed
from hpc_hops.bath.emitter import EmissionProxy, proxy_of
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.families import families_of
from hpc_hops.bath.frozen import frozen
from hpc_hops.bath.misfit import Misfit, misfit_of
from hpc_hops.bath.polish import UNITS
from hpc_hops.bath.proxy import HORIZON
from hpc_hops.errors import InputError
from hpc_hops.model.density import Density
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.model.job import Job

STEPS = 6  # Of Gauss and Newton. Their number is fixed, since a test for the end would make the outcome jump.
STIFFNESS = 0.3  # Of the misfit: what it costs to move an exponent by as much as it is large.
LEAST_STIFFNESS = 1e-7  # Of the target, for exponents that are exact.
NUDGE = 1e-6  # Of a rate's unit, for the slopes of its column.


@dataclass(frozen=True, eq=False)
class Goal:
    """own(w) p + partners(w) conj p should be `target`, where `columns` gives those two."""

    columns: Callable[[Complexes], Sequence[Complexes]]
    target: Complexes

    def miss(self, terms: Exponents) -> Complexes:
        own, partners = self.columns(terms.rates)
        return np.asarray(own @ terms.prefactors + partners @ terms.prefactors.conj() - self.target)


class Follower:
    """For a `job` whose fit had this `share` of the tolerance, under a `window` that had its `window_share`."""

    def __init__(self, job: Job, share: float, window: float, window_share: float) -> None:
        families = families_of(job)
        proxy = proxy_of(job, families) if math.isinf(window) else followed(job, families, window_share).within(window)
        self._job, self._range = job, (HORIZON * proxy.times[-1], proxy.reach)
        self._strips = proxy.strips if isinstance(proxy, EmissionProxy) else []
        self._misfits = [strip.misfit for strip in self._strips] or [
            misfit_of(proxy, n, share) for n in range(len(families))
        ]
        self._family_of = {int(at): number for number, family in enumerate(families) for at in family.channels}

    def exponents(self, job: Job, before: Sequence[Exponents], variances: tuple[Reals, Reals]) -> list[Exponents]:
        """Each channel's in `job`. They stand for α + σ², with the first `variances` `before` and the second now."""
        channels, made, exponents = channels_of(job), {}, []
        densities = channels_of(self._job).densities, channels.densities
        for channel, own in enumerate(before):
            old, new = (
                (parts[channel], float(each[channel])) for parts, each in zip(densities, variances, strict=True)
            )
            key = own.prefactors.tobytes(), own.rates.tobytes(), old, new
            if key not in made and channel in self._family_of:
                made[key] = self._moved(self._family_of[channel], own, old, new, job.bath.temperature)
            elif key not in made:
                made[key] = joined([channels.given[channel], frozen(new[1])])
            if len(made[key]) != len(own):
                raise InputError(
                    f"{job.source}: {channels.name(channel)} now has other exponents than before. Prepare it anew."
                )
            exponents.append(made[key])
        return exponents

    def _moved(
        self,
        family: int,
        own: Exponents,
        old: tuple[Sequence[Density], float],
        new: tuple[Sequence[Density], float],
        temperature: float,
    ) -> Exponents:
        then, now = self._goal(family, *old, self._job.bath.temperature), self._goal(family, *new, temperature)
        strengths = [sum(part.reorganization for part in parts) for parts, _ in (old, new)]
        factor = strengths[1] / strengths[0] if strengths[0] else 1.0
        terms = halves_of(own) if self._strips else own
        miss, still = then.miss(terms), terms.rates == 0
        start = Exponents(np.where(still, terms.prefactors + new[1] - old[1], factor * terms.prefactors), terms.rates)
        stiffness = STIFFNESS * np.linalg.norm(miss) + LEAST_STIFFNESS * np.linalg.norm(then.target)
        goal = Goal(now.columns, now.target + factor * miss)
        moved = _nearest(goal, start, self._misfits[family], float(stiffness), bool(self._strips))
        if not (self._strips and temperature):
            return moved
        # Each mode is a half, the partner of one, or both.
        partners, w = partners_of(moved, temperature), own.rates
        half = np.abs(terms.rates - (w.real + 1j * np.abs(w.imag))[:, None]).argmin(axis=1)
        prefactors = (w.imag >= 0) * moved.prefactors[half] + (w.imag <= 0) * partners.prefactors[half]
        return Exponents(prefactors, np.where(w.imag < 0, partners.rates[half], moved.rates[half]))

    def _goal(self, family: int, densities: Sequence[Density], variance: float, temperature: float) -> Goal:
        exact, misfit = exact_exponents(densities, temperature, *self._range), self._misfits[family]
        if self._strips:
            strip = self._strips[family].for_bath(temperature, exact, sum(part.reorganization for part in densities))
            return Goal(strip.columns, strip.target)

        def columns(rates: Complexes) -> tuple[Complexes, Complexes]:
            own = misfit.columns(rates)[0]
            return own, 0 * own

        return Goal(columns, misfit.rows(exact) + misfit.rows(frozen(variance)))


def _nearest(goal: Goal, start: Exponents, misfit: Misfit, stiffness: float, paired: bool) -> Exponents:
    """An undamped exponent stays so, and a real rate that is its own partner stays real."""
    p, w = start.prefactors, start.rates
    along, across = w.real + misfit.resolution * np.array(UNITS)[:, None]
    units = np.array(
        [np.abs(p), 1j * np.abs(p), along * (w.real > 0), 1j * across * (w != 0) * ~(paired & (w.imag == 0))]
    )
    moves, terms = np.zeros(units.shape), start
    for _ in range(STEPS):
        (own, partners), p = goal.columns(terms.rates), terms.prefactors
        slopes = [own * unit + partners * unit.conj() for unit in units[:2]]
        for unit in units[2:]:
            nudged = goal.columns(terms.rates + NUDGE * unit)
            slopes.append(((nudged[0] - own) * p + (nudged[1] - partners) * p.conj()) / NUDGE)
        jacobian, miss = np.hstack(slopes), goal.miss(terms)
        matrix = np.vstack([jacobian.real, jacobian.imag, stiffness * np.eye(moves.size)])
        step = np.linalg.lstsq(matrix, -np.concatenate([miss.real, miss.imag, stiffness * moves.ravel()]), rcond=None)[
            0
        ]
        moves += step.reshape(moves.shape) / math.hypot(1, float(np.abs(step).max()))
        rates = w + np.sum(moves[2:] * units[2:], axis=0)
        terms = Exponents(
            start.prefactors + np.sum(moves[:2] * units[:2], axis=0), np.maximum(rates.real, 0) + 1j * rates.imag
        )
    return terms
