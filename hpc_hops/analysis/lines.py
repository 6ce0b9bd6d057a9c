"""The list of lines in a stored c(t)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.analysis.conversions import one_of
from hpc_hops.analysis.inputs import as_result
from hpc_hops.analysis.poles import Poles
from hpc_hops.analysis.record import INVERSIONS, Record, records_of
from hpc_hops.arrays import Complexes, Flags, Reals
from hpc_hops.caller import warn_caller
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.ranges import checked_range
from hpc_hops.runtime.storage.filesystem import PathLike

STEADY_SHIFT = 0.02  # A shorter record moves a real line by less than this share of its half width plus the resolution.
STEADY_STRENGTH = 0.1  # It changes the strength of a real line by less than this share.
LEADING = 2 / 3  # A line with this share of the strength in its neighbourhood is the strong one there.
POOR_FIT = 0.02  # This share of c(t) may stay unexplained without a warning.
VANISHING = 1e-9  # A signal below this share of the absorption or the fluorescence is rounding.
GROWTH_MARGIN = 10  # A negative width shows growth only beyond so many times its uncertainty.
LEAST_GROWTH = 0.01  # It must also exceed this share of the resolution, since the uncertainty may be small by chance.


@dataclass(frozen=True, eq=False)
class Lines:
    """The lines of c(t) = Σ_k strength_k exp(−i position_k t − fwhm_k t/2), by rising position, in the job's units.

    Attributes:
        position: The frequency of each line.
        fwhm: Its full width at half maximum, without the job's broadening. A negative width means that the truncation
            of the hierarchy is unstable.
        strengths: One complex array for each signal. The real part is a line's area over π, which for absorption is
            its dipole strength. The imaginary part makes the line asymmetric.
        uncertainty: How far position and half width moved when the last fifth of c(t) was left out. It does not
            include the error of c(t) itself.
        unexplained: The share of c(t), in the 2-norm, that is missed by all lines that are not spurious, listed or not.
        warnings: What speaks against the list.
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
    """List the positions, widths and strengths of the lines in a result's c(t), with no new solve.

    To find spurious lines, the first 80 % of c(t) is inverted too. A line is dropped if that changes its strength by
    10 %, or moves it by 2 % of Γ/2 + 2π/t_max. With a damped bath, broad lines of negative or mostly imaginary strength
    are real: they shape the side bands. Static disorder gives Gaussian bands, which have no true list of lines.

    Args:
        result: A `Result` or the path of a result file, computed with `solver.method = "time"`.
        method: "harmonic" is harmonic inversion by ESPRIT, for any lines. "compressive" is compressive sensing, which
            finds the sparsest set of sharp lines and so suits only undamped ones. Either finds at most several hundred.
        range: The two frequencies between which lines are listed.
        t_max: The time in fs up to which c(t) is used. A shorter record is quicker.
        threshold: A line is left out if in every signal it has less than this share of the largest |c(t)|.
        emission: Whether to list the lines of the emitted signals instead. Their strengths include the
            populations of the states that emit.

    Returns:
        One array for each property of the lines.

    Raises:
        InputError: If the result holds no c(t), or if its time step does not resolve the `range`.
    """
    result = as_result(result)
    method = one_of("method", method, INVERSIONS)
    if not 0 <= threshold < 1:
        raise InputError(f"threshold: {threshold} is not a share of the whole strength. Give one from 0 to below 1.")
    (record,) = records_of(result, ["emission" if emission else "absorption"], t_max)
    low, high = checked_range(range)
    if range is not None:
        record.require_resolved(np.array([low, high]), result.job)
    poles, moved = _steady_poles(record, method)
    misfit = record.samples[0] - poles.correlation(record.step, len(record.time))[0]
    unexplained = float(np.linalg.norm(misfit) / np.linalg.norm(record.samples[0]))
    sizes = np.abs(record.samples).max(axis=1, keepdims=True)
    strong = ((np.abs(poles.amplitudes) > threshold * sizes) & (sizes > VANISHING * sizes[0])).any(axis=0)
    position = poles.energies.real + record.origin
    wanted = np.flatnonzero(strong & (position >= low) & (position <= high))
    wanted = wanted[np.argsort(position[wanted])]
    fwhm = -2 * poles.energies.imag[wanted]
    growing = fwhm < -(GROWTH_MARGIN * moved[wanted] + LEAST_GROWTH * record.resolution)
    strengths = record.as_signals(poles.amplitudes[:, wanted], position[wanted])
    warnings = _warnings(result, method, unexplained, bool(growing.any()))
    warn_caller(warnings)
    return Lines(
        position=position[wanted],
        fwhm=np.where(growing | (fwhm > 0), fwhm, 0.0),
        strengths=dict(zip(record.signals, strengths, strict=True)),
        uncertainty=moved[wanted],
        unexplained=unexplained,
        warnings=warnings,
    )


def _steady_poles(record: Record, method: str) -> tuple[Poles, Reals]:
    """The poles that a shorter record gives too, and how far each moved."""
    poles, check = record.poles(method), record.shortened().poles(method)
    if not len(poles) or not len(check):
        return poles.select(np.zeros(len(poles), bool)), np.empty(0)
    distances = np.abs(poles.energies[:, None] - check.energies)
    moved = distances.min(axis=1)
    nearest = distances == moved[:, None]
    strengths, others = poles.amplitudes[0], check.amplitudes[0]
    allowed = STEADY_SHIFT * (np.abs(poles.energies.imag) + record.resolution)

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


def _warnings(result: ResultData, method: str, unexplained: float, growing: bool) -> tuple[str, ...]:
    warnings = []
    if result.status == "not converged":
        warnings.append("The result is not converged. Unless only its t_max was short, the lines share its error.")
    if unexplained > POOR_FIT:
        other = "" if method == "harmonic" else ', or for damped lines the method "harmonic"'
        warnings.append(
            f"The lines miss {unexplained:.0%} of c(t), so others are unresolved. Use a longer t_max{other}."
        )
    if growing:
        warnings.append(
            "A line with a negative width grows in time: the truncation is unstable. Enlarge the hierarchy."
        )
    if result.job.disorder is not None:
        warnings.append(
            "Static disorder gives Gaussian bands, so these lines are a fit and not states of the aggregate."
        )
    return tuple(warnings)
