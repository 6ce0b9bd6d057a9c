"""The list of lines in a stored c(t)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.analysis.arguments import as_result
from hpc_hops.analysis.poles import Poles
from hpc_hops.analysis.record import INVERSIONS, Record, checked_method, record_of
from hpc_hops.arrays import Complexes, Flags, Reals
from hpc_hops.caller import warn_caller
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.ranges import checked_range
from hpc_hops.runtime.storage.atomic import PathLike

# A line is real if a shorter record moves it by less than this share of its half width plus the resolution,
STEADY_PLACE = 0.02
# and changes its strength by less than this share.
STEADY_STRENGTH = 0.1
POOR_FIT = 0.02  # The share of c(t) that may stay unexplained without a warning.
VANISHING = 1e-9  # A signal below this share of the absorption or the fluorescence is rounding.
# A negative width is growth only beyond so many uncertainties, and this share of the resolution.
GROWTH_MARGINS = (10, 0.01)
LEADING = 2 / 3  # The share of its neighbourhood's strength that makes a line the strong one.


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines by rising position, in the job's units: c(t) = Σ_k strength_k exp(−i position_k t − fwhm_k t/2).

    `fwhm` leaves out the job's broadening. `strengths` holds one complex array for each signal. Its real part is the
    line's area over π, which for absorption is the dipole strength; its imaginary part makes the line asymmetric.
    `uncertainty` is how far position and half width moved when a fifth of c(t) was left out. `unexplained` is the share
    of c(t), in the 2-norm, that the steady lines miss, whether listed or not.
    """

    position: Reals
    fwhm: Reals
    strengths: dict[str, Complexes]
    uncertainty: Reals
    unexplained: float
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.position)


def lines(
    result: ResultData | PathLike,
    *,
    method: str = "harmonic",
    range: tuple[float, float] | None = None,
    t_max: float | None = None,
    threshold: float = 1e-3,
    emission: bool = False,
) -> Lines:
    """Positions, widths and strengths from the c(t) of a result or result file, with no new solve.

    `method` is "harmonic" (inversion), or "compressive" (sensing), which suits only undamped lines. `t_max` (fs) uses
    only the start of c(t). Lines are dropped as spurious if they do not survive a shorter record, and as weak if in
    every signal they have less than `threshold` of the largest |c(t)|. With `emission` they are the lines of the
    fluorescence and CPL, whose strengths include the populations of the states that emit.
    """
    result = as_result(result)
    method = checked_method(method, INVERSIONS)
    if not 0 <= threshold < 1:
        raise InputError(f"threshold: {threshold} is not a share of the whole strength. Give one from 0 to below 1.")
    record = record_of(result, t_max, emission)
    low, high = checked_range(range)
    if range is not None:
        record.require_resolved(np.array([low, high]), result)
    poles, moved = _steady(record, method)
    misfit = record.samples[0] - poles.correlation(record.step, len(record.time))[0]
    unexplained = float(np.linalg.norm(misfit) / np.linalg.norm(record.samples[0]))
    position, fwhm = poles.energies.real + record.origin, 0.0 - 2 * poles.energies.imag
    sizes = np.abs(record.samples).max(axis=1, keepdims=True)
    strong = ((np.abs(poles.amplitudes) > threshold * sizes) & (sizes > VANISHING * sizes[0])).any(axis=0)
    wanted = np.flatnonzero(strong & (position >= low) & (position <= high))
    wanted = wanted[np.argsort(position[wanted])]
    growing = fwhm[wanted] < -(GROWTH_MARGINS[0] * moved[wanted] + GROWTH_MARGINS[1] * record.resolution)
    warn_caller(warnings := _doubts(result, method, unexplained, bool(growing.any())))
    return Lines(
        position=position[wanted],
        fwhm=np.where(growing, fwhm[wanted], np.maximum(fwhm[wanted], 0.0)),
        strengths=dict(
            zip(record.signals, record.completed(poles.amplitudes[:, wanted], position[wanted]), strict=True)
        ),
        uncertainty=moved[wanted],
        unexplained=unexplained,
        warnings=warnings,
    )


def _steady(record: Record, method: str) -> tuple[Poles, Reals]:
    """The poles that a shorter record gives too, and how far each moved."""
    poles, check = record.poles(method), record.shortened().poles(method)
    if not len(poles) or not len(check):
        return poles.select(np.zeros(len(poles), bool)), np.empty(0)
    distances = np.abs(poles.energies[:, None] - check.energies)
    moved, nearest = distances.min(axis=1), distances == distances.min(axis=1, keepdims=True)
    strengths, others = poles.amplitudes[0], check.amplitudes[0]
    allowed = STEADY_PLACE * (np.abs(poles.energies.imag) + record.resolution)

    def agree(group: np.ndarray, partners: Flags) -> Flags:
        """Whether each pole's group has the strength and the centre of mass of its partners in the shorter record."""
        gain = partners @ others - group @ strengths
        moment = partners @ (others * check.energies) - group @ (strengths * poles.energies) - gain * poles.energies
        return (np.abs(gain) < STEADY_STRENGTH * np.abs(strengths)) & (np.abs(moment) < allowed * np.abs(strengths))

    # A strong line is not spurious just because the shorter record blends it with a weak neighbour.
    near = np.abs(poles.energies[:, None] - poles.energies) < record.resolution / 2
    leads = np.abs(strengths) > LEADING * (near @ np.abs(strengths))
    steady = agree(np.eye(len(poles)), nearest) | (leads & agree(near, distances < record.resolution / 2))
    return poles.select(steady), moved[steady]


def _doubts(result: ResultData, method: str, unexplained: float, growing: bool) -> tuple[str, ...]:
    doubts = []
    if result.status == "not converged":
        doubts.append("The result is not converged. Unless only its t_max was short, the lines share its error.")
    if unexplained > POOR_FIT:
        remedy = "Use a longer t_max" + (
            ', or for damped lines the method "harmonic".' if method != "harmonic" else "."
        )
        doubts.append(f"The lines miss {unexplained:.0%} of c(t), so others are unresolved. {remedy}")
    if growing:
        doubts.append("A line with a negative width grows in time: the truncation is unstable. Enlarge the hierarchy.")
    if result.job.disorder is not None:
        doubts.append("Static disorder gives Gaussian bands, so these lines are a fit and not states of the aggregate.")
    return tuple(doubts)
