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
from hpc_hops.model.readout import readout_of, tilts_at
from hpc_hops.model.signals import SIGNALS
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.memory import refuse_unpreparable
from hpc_hops.planning.plan import fit_baths, make_plan
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.petsc import destroying, require_petsc
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.start import start
from hpc_hops.solvers.interface import Response
from hpc_hops.workflows.launch import Options, require_job, runtime_for

if TYPE_CHECKING:
    from hpc_hops.calculation.verdict import Verdict

# Relative to the width of the range: eigenvalues this close are one, and a width this small is none.
RESOLUTION = 1e-9
# Undamped lines need some width while a hierarchy is converged for them: this share of the job's range.
TRIAL_WIDTH = 0.005
TRIAL_POINTS = 401  # Over a range that reaches beyond the job's frequencies, so that its rows are chosen too.
GROWING = 100  # Times the resolution. A smaller imaginary part is rounding, and neither growth nor width.


@dataclass(frozen=True, eq=False)
class Resonances:
    """Eigenvalues position − i fwhm/2 by rising position, in the job's units and without its broadening.

    `strengths` holds the complex residue of each signal, as in `Lines`: the real part for absorption is the dipole
    strength. `rotational_strength` is in 10⁻⁴⁰ cgs; it is None without positions or in natural units. `sites[k, n]` is
    the share of eigenvector k with site n excited, and `electronic[k]` the share with no quanta in the bath. The copies
    of a degenerate eigenvalue share all of these equally. The list is complete within `range` up to the width
    `max_fwhm`, and `found` is its share of the whole dipole strength. `growing` are eigenvalues with Im > 0, also from
    outside the range. `status` is that of the hierarchy and the bath's fit, as in a Result: if it is "not converged",
    the last of the `warnings` says why.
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
    """Every eigenvalue of the job's hierarchy with its position in `range` and its width below `max_fwhm`.

    `range` is that of the job's frequencies unless given. `max_fwhm` is by default the width of the range, or less
    where a large matrix would have more than a few hundred such eigenvalues. The job needs no broadening. Collective on
    `comm` (all ranks); every rank gets the same list. Up to 1,000 rows are solved densely, and more by sparse
    factorisations. `max_memory` is for each rank, as in `run`.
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
    require_petsc("`resonances`", "Without it, spectrum.by_site = true shows which sites make which band.")
    try:
        from slepc4py import SLEPc  # noqa: F401
    except ImportError as error:
        raise HopsError(f"resonances need slepc4py, which does not import ({error}). See `hpc-hops doctor`.") from error
    from hpc_hops.solvers.options import watching

    with runtime_for(job, world, options) as runtime:
        operator, verdict = converged_operator(on_root(world, lambda: _trial_job(job, window)), runtime)
        with destroying(operator), watching(job.solver.petsc_options, world) as unused:
            found = _search(job, operator, window, max_fwhm, runtime.spare_memory())
    warnings = (*found.warnings, *unused, *verdict.all_warnings)
    warn_caller(warnings, verdict.status, world.rank)
    return replace(found, status=verdict.status, warnings=warnings)


def _trial_job(job: Job, window: tuple[float, float]) -> Job:
    """Without disorder and in the number-state form, which has the eigenvalues of the paper's."""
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
        frequencies = np.union1d(frequencies, np.linspace(*window, TRIAL_POINTS))
        job = replace(job, spectrum=replace(job.spectrum, frequencies=frequencies))
    try:
        require_broadening(job)
    except InputError:
        job = replace(job, spectrum=replace(job.spectrum, lorentzian_fwhm=TRIAL_WIDTH * float(np.ptp(frequencies))))
    return job


def converged_operator(job: Job, runtime: Runtime) -> tuple[Operator, Verdict]:
    """Return the matrix of an unreduced job without disorder, and what `run` would say of its bath and truncation."""
    from hpc_hops.calculation.verdict import Verdict, judge
    from hpc_hops.ensemble.single import SingleComplex
    from hpc_hops.hierarchy.build import fixed_operator
    from hpc_hops.refinement.refine import refine

    comm = runtime.comm
    refuse_unpreparable(job, runtime.spare_memory())
    if not job.bath.parts:
        return fixed_operator(comm, job.aggregate.hamiltonian, [], Hierarchy("depth", 0)), Verdict({}, False, (), None)
    observable = Absorption.of(job, runtime.on_root)
    # The eigenvalues know of no window in time.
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
    from hpc_hops.solvers.eigen.eigenvalues import eigenpairs
    from hpc_hops.solvers.eigen.residues import degenerate_sets, describe_space
    from hpc_hops.solvers.options import SolverOptions
    from hpc_hops.solvers.symmetric import SymmetricView

    placed = job.aggregate.positions is not None
    of_absorption = [signal for signal in SIGNALS.values() if signal.observable == Absorption.name]
    readout = readout_of(job, [signal.name for signal in of_absorption if placed or not signal.needs_positions])
    options = SolverOptions(job.solver.petsc_options)
    resolution = RESOLUTION * (window[1] - window[0])
    with destroying(SymmetricView(operator)) as view:
        low, high = (end - operator.origin for end in window)
        pairs = eigenpairs(view, options, low, high, None if max_fwhm is None else max_fwhm / 2, spare)
        values = operator.comm.bcast(pairs.values)
        inside = (np.abs(values.real - (low + high) / 2) <= (high - low) / 2 + resolution) & (
            values.imag >= -pairs.depth
        )
        chosen = np.flatnonzero(inside)[np.argsort(values[inside].real)]
        residues = np.zeros((len(chosen), len(readout.names)), dtype=complex)
        sites, electronic = np.zeros((len(chosen), job.aggregate.sites)), np.zeros(len(chosen))
        for same in degenerate_sets(values[chosen], resolution):
            residues[same], sites[same], electronic[same] = describe_space(view, pairs.vectors[chosen[same]], readout)

    position, fwhm = values[chosen].real + operator.origin, -2 * values[chosen].imag
    strengths = dict(zip(readout.shown, readout.completed(residues.T, tilts_at(position, job)), strict=True))
    growing = np.sort_complex(values[values.imag > GROWING * resolution] + operator.origin)
    return Resonances(
        position=position,
        fwhm=np.where(np.abs(fwhm) > 2 * GROWING * resolution, fwhm, 0.0),
        strengths=strengths,
        rotational_strength=_rotational_strength(job, position, strengths),
        sites=sites,
        electronic=electronic,
        growing=growing,
        range=window,
        max_fwhm=2 * pairs.depth,
        found=float(strengths["absorption"].real.sum() / np.sum(job.aggregate.dipoles**2)),
        rows=operator.rows,
        warnings=(*job.warnings, *_warnings(job, growing, len(chosen))),
    )


def _rotational_strength(job: Job, position: Reals, strengths: dict[str, Complexes]) -> Reals | None:
    """πν̃/2 times the cd weight."""
    if "cd" not in strengths or job.units.natural:
        return None
    return np.asarray(job.units.rotational_strength * position * strengths["cd"].real)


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
