"""The spectra of a settled job at other parameters, with nothing chosen again. Collective."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_hops.aggregate.readout import readout_of
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.session import Session
from hpc_hops.driver.settle import Settled
from hpc_hops.driver.sizes import refuse_recoupling
from hpc_hops.driver.solve import Outcome, machine_of, respond
from hpc_hops.driver.verdict import judge_elsewhere, judge_outcome, make_result
from hpc_hops.hierarchy.build import build_matrix, size_of
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.operator import make_operator
from hpc_hops.parallel.failure import on_root
from hpc_hops.parallel.groups import Groups, split
from hpc_hops.parallel.lifetime import destroying
from hpc_hops.results.result import Result
from hpc_hops.solvers.interface import Aim
from hpc_hops.solvers.options import watching

# Where a solver stops depends on the parameters, so the spectrum jumps by about its error. At this error a difference
# quotient over a thousandth of a line width still has three digits.
SMOOTH = 1e-7


def evaluate(session: Session, settled: Settled) -> Result:
    """The session's job is the settled one but for its aggregate.

    A keeps its origin and its closure, so it is linear in H. New site energies only move its diagonal.
    """
    job, world, before = session.job, session.world, settled.plan.job.aggregate
    same_dipoles = np.array_equal(job.aggregate.dipoles, before.dipoles)
    same = same_dipoles and np.array_equal(job.aggregate.hamiltonian, before.hamiltonian)
    # New energies or couplings may break the symmetry by which a signal vanished.
    plan = replace(settled.plan, job=job, readout=on_root(world, partial(readout_of, job)))
    shifts = np.diag(job.aggregate.hamiltonian) - np.diag(before.hamiltonian)
    with watching(job.solver.petsc_options, world) as unused, ExitStack() as stack:
        groups = stack.enter_context(destroying(split(world, settled.outcome.groups)))
        kept = settled.outcome
        with session.timing("assembly"):
            matrices = tuple(_with_couplings(session, plan, matrix, groups) for matrix in kept.matrices)
            operators = [stack.enter_context(destroying(make_operator(groups.comm, each, shifts))) for each in matrices]
        response = respond(session, plan, operators, groups, kept.selection, kept.ladder, _aim(kept))[0]
    outcome = replace(kept, response=response, matrices=matrices).with_warnings(unused)
    if same:
        verdict = partial(judge_outcome, session, plan, outcome)
    else:
        verdict = partial(judge_elsewhere, plan, outcome, settled.result)
    return make_result(session, plan, outcome, verdict, settled.notes)


def _aim(outcome: Outcome) -> Aim:
    """The jumps of different samples do not come together, so each may be larger."""
    samples = int(outcome.ladder.effort.counts.min()) if outcome.ladder and outcome.ladder.effort else 1
    counts = {} if outcome.ladder else outcome.response.counts
    return Aim(SMOOTH * math.sqrt(samples), int(counts.get("products", 0)), int(counts.get("cooled_vectors", 0)))


def _with_couplings(session: Session, plan: Plan, matrix: Matrix, groups: Groups) -> Matrix:
    """The same rows with the V_nm of the plan's job. One that was zero has no place in the matrix, so all is redone."""
    model = plan.model.with_couplings(plan.job.aggregate.hamiltonian)
    if np.array_equal(model.couplings, plan.model.couplings):
        return matrix
    refuse_recoupling(plan, size_of(groups.comm, matrix, model), machine_of(session), groups.count)
    return build_matrix(groups.comm, model, matrix.members, plan.job.hierarchy, closing=plan.model)
