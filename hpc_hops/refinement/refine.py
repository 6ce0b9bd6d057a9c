"""Enlarge the hierarchy step by step, until the tolerance is met or nothing more fits. Collective."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hpc_hops.hierarchy.rules import is_fixed
from hpc_hops.planning.memory import Machine, fixed_size, most_rows, refuse_endless
from hpc_hops.planning.plan import Plan
from hpc_hops.refinement.active_ranks import on_active_ranks
from hpc_hops.refinement.estimate import FEWEST_STEPS, Step
from hpc_hops.refinement.growth import next_growth
from hpc_hops.refinement.step import Outlook, Target, solve_step
from hpc_hops.refinement.truncation import Ending, FixedTruncation, Refinement, RowSet, Truncation
from hpc_hops.runtime.memory import release_memory
from hpc_hops.runtime.runtime import Runtime

MOST_STEPS = 60  # The slowest growth fills any memory in fewer steps.
WORTHWHILE_GROWTH = 1.2  # If the memory has no room for so many times the rows, the refinement ends.
RULE_GROWTH = 1.5  # A depth or energy rule is raised until it gives so many times the rows. It mostly overshoots that.
EDGE_UNCERTAINTY = 2.5  # An edge of the window may yet shrink by so many times its change in the last step.


def refine(target: Target, runtime: Runtime, head_start: Refinement | None = None) -> Truncation:
    """Find the rows for a target. The refinement goes on from a checkpoint, from a head start, or from k = 0."""
    plan, basis, comm = target.plan, target.plan.basis, runtime.comm
    machine = Machine.of(runtime)
    refuse_endless(plan)
    if is_fixed(basis.settings):
        size = fixed_size(plan, machine)
        runtime.log_step(f"fixed hierarchy: {size.rows:,.0f} rows")
        return FixedTruncation(counted=size)

    if runtime.saved is not None:
        refinement = Refinement.restored(comm, basis.settings, runtime.saved)
    else:
        rule = basis.smallest_rule()
        refinement = head_start or Refinement(current=RowSet(basis.rows_by_rule(comm, rule), rule))
    advance = partial(_advance, target, machine)
    if basis.settings.truncation == "adaptive":  # The next step of a rule may be far too large for a few ranks.
        refinement = on_active_ranks(runtime, basis, refinement, advance)
    while not refinement.ending:
        refinement = advance(refinement, runtime)
    return refinement


def _advance(target: Target, machine: Machine, refinement: Refinement, runtime: Runtime) -> Refinement:
    """Solve on the current rows, and put larger ones in their place unless the refinement ends here."""
    release_memory()
    solved, outlook = solve_step(target, refinement, machine, runtime.saving(partial(refinement.save, runtime.comm)))
    room, limit = _room(target.plan, solved, outlook, machine, runtime)
    if ending := _ending(target, solved, outlook, room, limit, runtime):
        return replace(solved, ending=ending)
    solved = replace(solved, response=None, last_matrix=None)
    release_memory()
    larger = _enlarged(target, solved, outlook, room, runtime)
    return replace(larger, steps=refinement.steps, kept=refinement.kept) if outlook.stalled else larger


def _room(plan: Plan, solved: Refinement, outlook: Outlook, machine: Machine, runtime: Runtime) -> tuple[int, Ending]:
    """Return the most rows that fit, and what sets that limit. The ranks have equal work, and so unequal rows."""
    rows, comm = solved.current.rows, runtime.comm
    counts, widths = zip(*comm.allgather((len(rows), rows.width)), strict=True)
    fullest = max(counts) * comm.size / sum(counts)
    by_memory, by_indices = most_rows(
        plan, outlook.size, machine, max(widths) * rows.keys.itemsize, fullest, solved.hints
    )
    return min((by_memory, Ending.OUT_OF_MEMORY), (by_indices, Ending.OUT_OF_INDICES))


def _ending(target: Target, solved: Refinement, outlook: Outlook, room: int, limit: Ending, runtime: Runtime) -> Ending:
    plan, comm, outer_scores = target.plan, runtime.comm, outlook.outer_scores
    is_full = room < WORTHWHILE_GROWTH * outlook.size.rows
    is_complete = not outer_scores.counts.any() or outer_scores.missing == 0
    if outlook.excess <= 1 and not outlook.stalled and len(solved.steps) >= FEWEST_STEPS:
        return Ending.CONVERGED
    if comm.bcast(_outlasts_window(plan, solved.steps, is_complete)):
        return Ending.WINDOW_TOO_SHORT
    if is_complete:
        return Ending.CONVERGED
    if _waiting_rows_fit(solved, room, runtime):
        return Ending.NOT_YET
    if target.sampling_is_faster(comm, solved.current.rows, outlook.excess, is_full):
        return Ending.SAMPLING_IS_FASTER
    if len(solved.steps) >= MOST_STEPS:
        return Ending.TOO_MANY_STEPS
    if plan.job.hierarchy.truncation != "adaptive":
        is_full = plan.basis.larger_rule(solved.current.rule, RULE_GROWTH, room) is None
    return limit if is_full else Ending.NOT_YET


def _outlasts_window(plan: Plan, steps: Sequence[Step], is_complete: bool) -> bool:
    """A small hierarchy is most wrong at late times, so its edges count only as far as the step before has them too."""
    last = steps[-1]
    if last.edges is None:
        return False
    if is_complete:
        return plan.window.longer(last.values, last.edges) is not None
    if len(steps) < FEWEST_STEPS or steps[-2].edges is None:
        return False
    change = plan.window.edge_sizes(last.values, last.edges - steps[-2].edges)[0]
    return plan.window.longer(last.values, last.edges, EDGE_UNCERTAINTY * change) is not None


def _waiting_rows_fit(solved: Refinement, room: int, runtime: Runtime) -> bool:
    return bool(solved.waiting) and runtime.comm.allreduce(len(solved.waiting[0].rows)) <= room


def _enlarged(target: Target, solved: Refinement, outlook: Outlook, room: int, runtime: Runtime) -> Refinement:
    plan, comm, basis = target.plan, runtime.comm, target.plan.basis.symmetric()
    if _waiting_rows_fit(solved, room, runtime):
        return replace(solved, current=solved.waiting[0], waiting=solved.waiting[1:])
    rule, threshold = solved.current.rule, solved.threshold
    if plan.job.hierarchy.truncation != "adaptive":
        rule = basis.larger_rule(rule, RULE_GROWTH, room) or rule
        rows = basis.rows_by_rule(comm, rule)
    else:
        threshold, most = next_growth(
            outlook.outer_scores, outlook.size.rows, outlook.excess, target.convergence_order, room
        )
        with runtime.timings.phase("selection"):
            rows = basis.grown(comm, solved.current.rows, outlook.mask, outlook.weights, threshold, most)
    return replace(solved, current=RowSet(rows, rule), waiting=(), threshold=threshold)
