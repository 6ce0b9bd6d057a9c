"""The ranks that choose the rows. A small level is slower on many ranks than on a few, so the others wait.

The crew grows with the levels and never shrinks. Its members keep their order, and so do the rows. All collective.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from hpc_hops.driver.samples import PILOTS
from hpc_hops.driver.selection import Selection, Stage
from hpc_hops.driver.session import Session
from hpc_hops.errors import HopsError
from hpc_hops.hierarchy.build import spread
from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.runtime.messages import broadcast
from hpc_hops.runtime.nodes import ranks_by_node

FEWEST = PILOTS  # So many ranks lose little on the smallest level, and each can take a pilot.
# The rows that a rank must have for its part of a step to outlast the step's messages: within a node, and beyond.
ROWS_WITHIN, ROWS_BEYOND = 500, 4000


def crew_size(rows: int, nodes: Sequence[int]) -> int:
    """The ranks for a level of so many rows, on nodes with these numbers of ranks."""
    return min(max(FEWEST, min(nodes[0], rows // ROWS_WITHIN), rows // ROWS_BEYOND), sum(nodes))


def with_crews(session: Session, model: Model, selection: Selection, step: Callable[[], None]) -> None:
    """Repeat the `step` until the selection has ended. The session's world is then the crew, which has all rows."""
    world, size = session.world, 0
    order, nodes = ranks_by_node(world) if world.size > FEWEST else ([], [world.size])

    def wanted() -> int:
        rows = session.world.allreduce(len(selection.rows))
        return crew_size(max([rows, *(stage.total for stage in selection.waiting)]), nodes)

    def work() -> None:
        while not selection.ending and (size == world.size or wanted() <= size):
            step()

    while not selection.ending:
        before, size = size, wanted()
        if size == world.size:
            work()
            continue
        members = np.sort(order[:size])
        if not before:
            vars(selection).update(vars(_with_rows(selection, partial(spread, world, model, ranks=members))))
        _narrowed(session, selection, world.rank in members, work)


def _narrowed(session: Session, selection: Selection, is_member: bool, work: Callable[[], None]) -> None:
    """Afterwards the others know all that the crew does, but they have none of the rows."""
    world = session.world
    news: Selection | HopsError | None = None
    crew = world.Split(0 if is_member else MPI.UNDEFINED, world.rank)
    if is_member:
        try:
            with session.narrowed(MPI.Intracomm(crew)):
                work()
            selection.matrix = None  # It is of no use to other ranks.
            news = _with_rows(selection, Rows.emptied)
        except HopsError as error:  # The whole crew has it. Any other failure aborts all ranks.
            news = error
        crew.Free()
    session.rejoin()
    news = broadcast(world, news)
    if isinstance(news, HopsError):
        raise news
    if not is_member:
        vars(selection).update(vars(news))


def _with_rows(selection: Selection, changed: Callable[[Rows], Rows]) -> Selection:
    def stage_of(stage: Stage) -> Stage:
        return replace(stage, rows=changed(stage.rows))

    stages = {number: stage_of(stage) for number, stage in selection.stages.items()}
    return replace(selection, rows=changed(selection.rows), stages=stages, waiting=[*map(stage_of, selection.waiting)])
