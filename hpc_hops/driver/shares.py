"""spectrum.by_site: each site's share of every signal, once the signals are known. Collective."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hpc_hops.aggregate.forms import shares_of
from hpc_hops.aggregate.readout import readout_of
from hpc_hops.driver.adjoints import Derivatives, by_adjoint
from hpc_hops.driver.disorder import Effort
from hpc_hops.driver.ladder import Ladder
from hpc_hops.driver.plan import restore_plan, save_plan
from hpc_hops.driver.selection import restore_rows, save_rows
from hpc_hops.driver.session import Session
from hpc_hops.driver.settle import Settled
from hpc_hops.driver.sizes import LINKS_PER_ROW, choose_groups
from hpc_hops.driver.solve import machine_of, matrix_on
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.hierarchy.rules import Size
from hpc_hops.model.arrays import TINY, Reals
from hpc_hops.model.job import DIPOLES
from hpc_hops.parallel.failure import on_root
from hpc_hops.parallel.groups import Groups, split
from hpc_hops.parallel.lifetime import destroying
from hpc_hops.parallel.slab import Arrays
from hpc_hops.results.read import from_image
from hpc_hops.results.result import Result
from hpc_hops.results.write import as_image

SIGNALS = "shares/signals"  # In a checkpoint that is written while the shares are found.


def with_shares(session: Session, settled: Settled) -> Result:
    """Its result with them."""
    outcome, result = settled.outcome, settled.result
    with destroying(split(session.world, outcome.groups)) as groups:
        state = partial(_save, session, groups, [each.members for each in outcome.matrices], outcome.ladder, result)
        with session.keeping(lambda: save_plan(settled.plan)), session.keeping(state):
            found = by_adjoint(
                session, settled.plan, groups, outcome.matrices, outcome.ladder, result.counts, [DIPOLES]
            )
    return shared_out(_timed(session, result), found)


def resumed_shares(session: Session) -> Result:
    """The same from the session's checkpoint, which has the signals."""
    job, saved = session.job, session.saved
    assert saved is not None
    plan, result = (
        restore_plan(job, on_root(session.world, partial(readout_of, job)), saved),
        from_image(saved.read(SIGNALS), job),
    )
    levels, samples = saved.read("shares/ladder")
    ladder = Ladder(tuple(levels.tolist()), (), Effort(samples, plan.baths.sizes)) if len(levels) else None
    size = Size(result.rows, result.rows, min(LINKS_PER_ROW * result.rows, result.nonzeros), result.nonzeros)
    with destroying(split(session.world, choose_groups(plan, size, machine_of(session)))) as groups:
        count = len(ladder.hierarchies) if ladder else 1
        matrices = [matrix_on(plan, restore_rows(session, f"shares/rows{n}", saved), groups) for n in range(count)]
        state = partial(_save, session, groups, [each.members for each in matrices], ladder, result)
        with session.keeping(lambda: save_plan(plan)), session.keeping(state):
            found = by_adjoint(session, plan, groups, matrices, ladder, result.counts, [DIPOLES])
    return shared_out(_timed(session, result), found)


def shared_out(result: Result, found: Derivatives) -> Result:
    """The shares come from a solve of their own, so what that leaves of a signal is spread over them."""
    job, sites, missed = result.job, {}, 0.0
    for (name, signal), shares in zip(
        result.signals.items(), shares_of(job.aggregate, found.arrays[DIPOLES]), strict=True
    ):
        rest: Reals = signal - shares.sum(axis=0)
        sizes = np.abs(shares) + TINY
        sites[name] = shares + rest * sizes / sizes.sum(axis=0)
        missed = max(missed, np.abs(rest).sum() / sizes.sum() * signal.any())
    warnings = list(found.warnings)
    if missed > max(job.spectrum.tolerance, 1e-3):
        warnings.append(f"The sites' shares missed their signal by {missed:.0e}, which was spread over them.")
    return replace(result, sites=sites, warnings=(*warnings, *result.warnings))


def _timed(session: Session, result: Result) -> Result:
    return replace(result, timings=session.world.bcast({**session.timings, "total": session.elapsed}))


def _save(session: Session, groups: Groups, members: list[Rows], ladder: Ladder | None, result: Result) -> Arrays:
    """All groups go on from the first one's rows."""
    steps = [ladder.levels, ladder.effort.counts] if ladder and ladder.effort else [[], []]
    arrays: dict = {"shares/ladder": np.array(steps, np.int64)}
    for number, rows in enumerate(members):
        own = rows if groups.index == 0 else rows.emptied()
        arrays |= save_rows(session, f"shares/rows{number}", own)
    return arrays | ({SIGNALS: as_image(result)} if session.world.rank == 0 else {})
