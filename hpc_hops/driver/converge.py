"""Enlarge the hierarchy, level by level, until the tolerance is met or nothing more fits."""

from __future__ import annotations

from functools import partial

from hpc_hops.driver.crew import with_crews
from hpc_hops.driver.estimate import FEWEST_LEVELS, Level, is_at_floor
from hpc_hops.driver.growth import EMITTING_GROWTH, FLOORED_GROWTH, GROWTH, SAMPLED_GROWTH
from hpc_hops.driver.level import Findings, solve_level, sweep_settings
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.route import sampling_is_faster
from hpc_hops.driver.selection import Selection, restore_selection, save_selection
from hpc_hops.driver.session import Session
from hpc_hops.driver.sizes import TYPICAL_ROW, Machine, bytes_needed, most_rows
from hpc_hops.driver.window import edge_sizes
from hpc_hops.hierarchy.build import fixed_rows
from hpc_hops.hierarchy.rules import enlarged, smallest
from hpc_hops.hierarchy.selection import grow
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.heap import release_memory
from hpc_hops.runtime.lifetime import destroying

MOST_LEVELS = 60  # The slowest growth fills any memory in fewer.
EDGE_DOUBT = 2.5  # Times the change in an edge from one level to the next: so much of it may yet vanish.


def converge(session: Session, plan: Plan, machine: Machine, begun: Selection | None = None) -> Selection:
    """From the checkpoint, from `begun`, or from k = 0. Collective.

    Every level is solved by the sweep on one group, whatever solver the job names.
    """
    world, model = session.world, plan.model
    if session.saved is not None:
        selection = restore_selection(session, session.saved)
    else:
        rule = smallest(model, plan.job.hierarchy)
        selection = begun or Selection(fixed_rows(world, model, rule), rule)
    with session.keeping(lambda: save_selection(session, selection)):
        if plan.job.hierarchy.truncation == "adaptive":
            with_crews(session, model, selection, partial(_climb, session, plan, selection, machine))
        while not selection.ending:  # A rule's next level may be far too large for the crew of the last.
            _climb(session, plan, selection, machine)
    return selection


def _climb(session: Session, plan: Plan, selection: Selection, machine: Machine) -> None:
    """Solve the level in hand, and put the next in its place unless it is the last."""
    each = bytes_needed(plan, TYPICAL_ROW, machine.index_bytes, True, selection.vectors)
    with destroying(split(session.world, 1)) as groups:
        findings = solve_level(session, plan, groups, selection, machine.spare / each)
    room, limit = _room(session, plan, selection, findings, machine)
    selection.ending = _ending(session, plan, selection, findings, room, limit)
    if not selection.ending:
        selection.matrix = None
        release_memory()
        _enlarge(session, plan, selection, findings, room)
        if findings.stalled:
            selection.levels.pop()
    del findings
    release_memory()


def _room(session: Session, plan: Plan, selection: Selection, findings: Findings, machine: Machine) -> tuple[int, str]:
    """The most rows that fit, and into what. The ranks have equal work, and so unequal numbers of rows."""
    rows, world = selection.rows, session.world
    counts, widths = zip(*world.allgather((len(rows), rows.width)), strict=True)
    key_bytes = max(widths) * rows.keys.itemsize
    return most_rows(plan, findings.size, machine, key_bytes, max(counts) * world.size / sum(counts), selection.vectors)


def _ending(session: Session, plan: Plan, selection: Selection, findings: Findings, room: int, limit: str) -> str:
    """Why the growth ends here, if it does. `room` is the most rows that fit within the `limit`."""
    frontier, full = findings.frontier, room < GROWTH.worthwhile * findings.size.rows
    complete = not frontier.counts.any() or frontier.missing == 0
    met = findings.excess <= 1 and not findings.stalled and len(selection.levels) >= FEWEST_LEVELS
    if not met and session.world.bcast(_outgrows_window(plan, selection.levels, complete)):
        return "window"
    if met or complete:
        return "met"
    if selection.waiting and selection.waiting[0].total <= room:
        return ""
    if plan.may_turn_to_sampling and (full or sampling_is_faster(session.world, plan, selection.rows, findings.excess)):
        return "sampling"
    if len(selection.levels) >= MOST_LEVELS:
        return "levels"
    if plan.job.hierarchy.truncation != "adaptive":
        return limit if enlarged(plan.model, selection.rule, GROWTH.by_rule, room) is None else ""
    return limit if full else ""


def _outgrows_window(plan: Plan, levels: list[Level], complete: bool) -> bool:
    """A small hierarchy is most wrong at late times. So its edges count only by what they have in common with those
    of the level before."""
    last = levels[-1]
    if last.edges is None:
        return False
    sizes = edge_sizes(plan.readout, last.values, last.edges)
    if complete:
        return plan.outgrows_window(sizes)
    if len(levels) < FEWEST_LEVELS or levels[-2].edges is None:
        return False
    moved = edge_sizes(plan.readout, last.values, last.edges - levels[-2].edges)[0]
    return plan.outgrows_window(sizes, EDGE_DOUBT * moved)


def _enlarge(session: Session, plan: Plan, selection: Selection, findings: Findings, room: int) -> None:
    """Put the next hierarchy in the place of the one in hand."""
    world, model = session.world, plan.model
    if selection.waiting and selection.waiting[0].total <= room:
        stage = selection.waiting.pop(0)
        selection.rows, selection.rule = stage.rows, stage.rule
        return
    selection.waiting.clear()
    if plan.job.hierarchy.truncation != "adaptive":
        selection.rule = enlarged(model, selection.rule, GROWTH.by_rule, room) or selection.rule
        selection.rows = fixed_rows(world, model, selection.rule)
        return
    growth = EMITTING_GROWTH if plan.readout.emits else GROWTH
    growth = growth if plan.deviations is None else SAMPLED_GROWTH
    growth = FLOORED_GROWTH if world.bcast(is_at_floor(plan.readout, selection.levels)) else growth
    selection.threshold, added = growth.step(findings.frontier, findings.size, findings.excess, room)
    with session.timing("selection"):
        known = selection.rows, findings.mask, findings.weights
        selection.rows = grow(world, model, sweep_settings(plan), *known, selection.threshold, added)
