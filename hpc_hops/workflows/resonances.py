"""Positions, widths and strengths of the lines, from the eigenvalues of the hierarchy's matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.caller import warn_caller
from hpc_hops.errors import HopsError, InputError
from hpc_hops.hierarchy.operator import Operator, make_operator
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.model.budget import BATH
from hpc_hops.model.job import Hierarchy, Job
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.readout import magnetic_weights_at, readout_of
from hpc_hops.model.signals import SIGNALS
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.memory import refuse_unpreparable
from hpc_hops.planning.plan import fit_baths, make_plan
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.installation import quick_check
from hpc_hops.runtime.petsc import destroying, require_petsc
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.start import start
from hpc_hops.solvers.interface import Response
from hpc_hops.workflows.launch import Options, require_job, runtime_for

if TYPE_CHECKING:
    from hpc_hops.calculation.verdict import Verdict

RESOLUTION = 1e-9  # Eigenvalues that differ by less than this share of the range are taken to be degenerate.
ROUNDING = 1e-7  # An imaginary part below this share of the range is rounding, and neither a width nor growth.
ADDED_WIDTH = 0.005  # A hierarchy can be refined only for lines with some width, so undamped ones get this share.
ADDED_POINTS = 401  # These cover a range beyond the job's frequencies, so that rows are chosen for it too.


@dataclass(frozen=True, eq=False)
class Resonances:
    """The eigenvalues `position` − i `fwhm`/2 of a hierarchy, in the job's units and without its broadening.

    The copies of a degenerate eigenvalue share their strengths and their shares of the sites equally.

    Attributes:
        position: The line positions, in ascending order.
        fwhm: The full widths at half maximum.
        strengths: The complex residues of each signal, as in `Lines`. The real part is the line's area over π, which
            for absorption is its dipole strength. The imaginary part skews the line.
        rotational_strength: It is in 10⁻⁴⁰ cgs, and None without positions or in natural units.
        sites: `sites[k, n]` is the share of eigenvector k in which site n is excited.
        electronic: The share of each eigenvector that has no quanta in the bath.
        growing: The eigenvalues with Im > 0, which show an unstable truncation, also from outside the range. In a
            large matrix, those that grow slowly can be missed.
        range: The positions that were searched.
        max_fwhm: The width up to which the list is complete.
        found: The share of the whole dipole strength that the list carries.
        rows: The size of the hierarchy.
        warnings: As in a `Result`.
        status: That of the hierarchy and of the bath's fit, as in a `Result`.
    """

    position: Reals
    fwhm: Reals
    strengths: dict[str, Complexes]
    rotational_strength: Reals | None
    sites: Reals
    electronic: Reals
    growing: Complexes
    range: tuple[float, float]
    max_fwhm: float
    found: float
    rows: int
    warnings: tuple[str, ...]
    status: str = "fixed"

    def __len__(self) -> int:
        return len(self.position)


def resonances(
    job: Job,
    comm: Any = None,
    *,
    range: tuple[float, float] | None = None,
    max_fwhm: float | None = None,
    max_memory: int | str | None = None,
) -> Resonances:
    """Return every eigenvalue of the job's hierarchy that lies in a range and is narrower than a width.

    The job needs no broadening, and its static disorder is left out. This needs PETSc and SLEPc. The arguments
    that are not listed here are those of `run`. So are the warnings, but all are issued after the work.

    Args:
        range: The positions to search, by default those of the job's frequencies.
        max_fwhm: The greatest width to search. By default it is the width of the range, or less where a large matrix
            would have more than a few hundred such eigenvalues.
    """
    require_job(job, "resonances")
    if max_fwhm is not None and not 0 < max_fwhm < math.inf:
        raise InputError(f"max_fwhm: {max_fwhm} is not a width. Give a positive number in the job's energy unit.")
    frequencies = job.spectrum.frequencies
    if range is None and not np.ptp(frequencies):
        raise InputError(f"{job.source}: one frequency is no range to search for resonances. Give a range.")
    window = checked_range((frequencies.min(), frequencies.max()) if range is None else range)
    options = Options(max_memory=max_memory, verbose=False)
    world = start(comm)
    notes = quick_check(world)
    require_petsc("`resonances`", "Without it, spectrum.by_site = true shows which sites make which band.")
    try:
        from slepc4py import SLEPc  # noqa: F401
    except ImportError as error:
        raise HopsError(f"resonances need slepc4py, which does not import ({error}). See `hpc-hops doctor`.") from error
    from hpc_hops.solvers.options import watching

    with runtime_for(job, world, options) as runtime:
        operator, verdict = _converged_operator(on_root(world, lambda: _job_for_refinement(job, window)), runtime)
        with destroying(operator), watching(job.solver.petsc_options, world) as unused:
            found = _search(job, operator, window, max_fwhm, runtime.spare_memory())
    warnings = (*notes, *found.warnings, *unused, *verdict.all_warnings)
    warn_caller(warnings, verdict.status, world.rank)
    return replace(found, status=verdict.status, warnings=warnings)


def _job_for_refinement(job: Job, window: tuple[float, float]) -> Job:
    """Return the job without disorder, in the symmetric number-state form, and with a spectrum over the window."""
    job = replace(
        job,
        disorder=None,
        unreduced=True,
        spectrum=replace(job.spectrum, by_site=False),
        hierarchy=replace(job.hierarchy, form="number-state"),
        solver=replace(job.solver, method="sweep", groups=1),
    )
    frequencies = job.spectrum.frequencies
    if window[0] < frequencies.min() or window[1] > frequencies.max():
        frequencies = np.union1d(frequencies, np.linspace(*window, ADDED_POINTS))
        job = replace(job, spectrum=replace(job.spectrum, frequencies=frequencies))
    try:
        require_broadening(job)
    except InputError:
        job = replace(job, spectrum=replace(job.spectrum, lorentzian_fwhm=ADDED_WIDTH * float(np.ptp(frequencies))))
    return job


def _converged_operator(job: Job, runtime: Runtime) -> tuple[Operator, Verdict]:
    """Return the matrix of an unreduced job without disorder, and what `run` would say of its bath and truncation."""
    from hpc_hops.calculation.verdict import Verdict, judge
    from hpc_hops.ensemble.single import SingleComplex
    from hpc_hops.hierarchy.basis import fixed_operator
    from hpc_hops.refinement.refine import refine

    comm = runtime.comm
    refuse_unpreparable(job, runtime.spare_memory())
    if not job.bath.parts:
        return fixed_operator(comm, job.aggregate.hamiltonian, [], Hierarchy("depth", 0)), Verdict({}, False, (), None)
    observable = Absorption.of(job, runtime.on_root)
    # Eigenvalues describe all times, so the baths must be fitted without a window.
    plan = make_plan(observable, runtime.on_root(lambda: fit_baths(observable, shortest_window=math.inf)))
    truncation = refine(SingleComplex(plan), runtime)
    errors = plan.baths.errors
    if truncation.steps:
        errors = observable.bath_errors(plan.baths, Response(truncation.steps[-1].values, {}))
    verdict = runtime.on_root(lambda: judge(plan, truncation, {BATH.name: errors}, runtime.memory))
    return make_operator(comm, truncation.matrix_on_all(plan.basis, comm)), verdict


def _search(
    job: Job, operator: Operator, window: tuple[float, float], max_fwhm: float | None, spare: float
) -> Resonances:
    from hpc_hops.solvers.eigen.eigenvalues import degenerate_sets, describe_space, eigenpairs
    from hpc_hops.solvers.options import SolverOptions
    from hpc_hops.solvers.symmetric import SymmetricView

    has_positions = job.aggregate.positions is not None
    of_absorption = [signal for signal in SIGNALS.values() if signal.observable == Absorption.name]
    readout = readout_of(job, [signal.name for signal in of_absorption if has_positions or not signal.needs_positions])
    options = SolverOptions(job.solver.petsc_options)
    span = window[1] - window[0]
    resolution = RESOLUTION * span
    with destroying(SymmetricView(operator)) as view:
        low, high = (end - operator.origin for end in window)
        pairs = eigenpairs(view, options, low, high, None if max_fwhm is None else max_fwhm / 2, spare)
        values = operator.comm.bcast(pairs.values)
        inside = (low - resolution <= values.real) & (values.real <= high + resolution) & (values.imag >= -pairs.depth)
        chosen = np.flatnonzero(inside)[np.argsort(values[inside].real)]
        residues = np.zeros((len(chosen), len(readout.names)), dtype=complex)
        sites, electronic = np.zeros((len(chosen), job.aggregate.sites)), np.zeros(len(chosen))
        for same in degenerate_sets(values[chosen], resolution):
            residues[same], sites[same], electronic[same] = describe_space(view, pairs.vectors[chosen[same]], readout)

    position, fwhm = values[chosen].real + operator.origin, -2 * values[chosen].imag
    strengths = dict(zip(readout.shown, readout.completed(residues.T, magnetic_weights_at(position, job)), strict=True))
    growing = np.sort_complex(values[values.imag > ROUNDING * span] + operator.origin)
    rotational_strength = None
    if "cd" in strengths and not job.units.natural:  # It is πν̃/2 times the weight of the line in CD.
        rotational_strength = job.units.rotational_strength * position * strengths["cd"].real
    return Resonances(
        position=position,
        fwhm=np.where(np.abs(fwhm) > 2 * ROUNDING * span, fwhm, 0.0),
        strengths=strengths,
        rotational_strength=rotational_strength,
        sites=sites,
        electronic=electronic,
        growing=growing,
        range=window,
        max_fwhm=2 * pairs.depth,
        found=float(strengths["absorption"].real.sum() / np.sum(job.aggregate.dipoles**2)),
        rows=operator.rows,
        warnings=(*job.warnings, *_warnings(job, growing, len(chosen))),
    )


def _warnings(job: Job, growing: Complexes, count: int) -> list[str]:
    warnings = []
    if len(growing):
        fastest = growing[np.argmax(growing.imag)]
        warnings.append(
            f"the truncation is unstable: it has eigenvalues that grow in time, the fastest at {fastest.real:.7g} "
            f"with the rate {fastest.imag:.3g} {job.units.energy}. Enlarge the hierarchy."
        )
    if not count:
        warnings.append("no resonance lies in the range. Widen it, or allow a greater width.")
    if job.disorder is not None:
        warnings.append("static disorder is left out: these are the resonances at the mean site energies.")
    return warnings
