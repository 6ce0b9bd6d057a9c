"""The derivatives of a model's signals by the adjoint, averaged over the same samples as the signals. Collective."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Reals
from hpc_hops.driver.budget import SOLVER
from hpc_hops.driver.ladder import EXCITONS, Ladder
from hpc_hops.driver.level import LEAST_PATIENCE, PATIENCE
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.samplers import ByExcitons
from hpc_hops.driver.samples import REPLICAS, Samples, samples_of
from hpc_hops.driver.session import Session
from hpc_hops.hierarchy.build import build_matrix
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.operator import make_operator
from hpc_hops.model.forms import forms_of
from hpc_hops.model.job import DIPOLES
from hpc_hops.runtime.groups import Groups, split
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.scheduler import Pile, Ticket
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.runtime.stop import Watch
from hpc_hops.runtime.work_queue import Dealing
from hpc_hops.solvers.adjoint import Adjoint
from hpc_hops.solvers.interface import UNFINISHED, Aim, Problem

# The change in the solutions at which they are taken, for one complex and at most for each of many samples.
ACCURACY, ROUGHEST = 1e-4, 2e-3
# A signal's error is of second order in that of the solutions, but a share's is of first, and its terms may cancel.
SHARES_MARGIN = 0.01
DOUBTFUL = 1e-2  # Solutions that have stalled above this error get a warning.
MEMORY_SHARE, MOST_MEMORY = 0.5, 2**31  # Of what is spare, and in bytes: more would save few repetitions.
MOST_AT_ONCE = 1024  # Samples in one ticket.

Sums = Callable[[Reals, Reals], dict[str, Reals]]  # From the shifts and weights of samples to named sums over them.


@dataclass(frozen=True, eq=False)
class Stretch:
    """The samples from `first` up to `stop` on one level, which each count with this `weight` in the average,
    and have this relative `cost`. With `replicas`, each Sobol sequence has sums of its own, named by its number."""

    level: Sums
    first: int
    stop: int
    weight: float
    cost: float = 1.0
    replicas: bool = False


@dataclass(frozen=True, eq=False)
class Derivatives:
    """For each parameter, S × its shape × F. Any magnetic dipoles are three more components of the dipoles."""

    arrays: dict[str, Reals]
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, plan: Plan, sums: dict[str, Reals], warnings: tuple[str, ...] = ()) -> Derivatives:
        """From those of the signals that were solved."""
        return cls({name: plan.readout.completed(each) for name, each in sums.items()}, warnings)

    def by(self, name: str) -> Reals:
        return self.arrays[name][:, :, :3] if name == DIPOLES else self.arrays[name]


class Summing:
    """A task. Groups get samples as they come free, and hold their own sums until those are wanted."""

    def __init__(self, plan: Plan, groups: Groups, stretches: Sequence[Stretch], watch: Watch) -> None:
        self._plan, self._groups, self._stretches, self._watch = plan, groups, stretches, watch
        self._done, self._wanted = [each.first for each in stretches], [each.stop for each in stretches]
        self._dealing = Dealing(groups, [Pile(each.cost, REPLICAS, MOST_AT_ONCE) for each in stretches])
        self._sums: dict[str, Reals] = {}

    def advance(self, seconds: float) -> float:
        watch = self._watch
        self._done = self._dealing.run(
            self._add, self._done, self._wanted, watch.is_due, lambda done: watch.show(self._share(done)), seconds
        )
        return 1.0 if self._done == self._wanted and not self._dealing.postponed else self._share(self._done)

    def totals(self) -> dict[str, Reals]:
        """Only a group that has had a sample knows the shapes."""
        world, totals = self._groups.world, {}
        known = world.allgather({name: sums.shape for name, sums in self._sums.items()})
        for name, shape in sorted({item for each in known for item in each.items()}):
            totals[name] = np.zeros(shape) + self._sums.get(name, 0.0) * (self._groups.comm.rank == 0)
            world.Allreduce(MPI.IN_PLACE, totals[name])
        return totals

    def save(self) -> Arrays:
        if not (totals := self.totals()):  # The first sample was interrupted.
            return {}
        names = np.frombuffer(" ".join(totals).encode(), np.uint8)
        arrays = {"summing/names": names, "summing/samples": np.array(self._done), **self._dealing.save()}
        return arrays | {f"summing/sums/{name}": sums for name, sums in totals.items()}

    def restore(self, saved: Saved) -> None:
        if "summing/samples" in saved:
            self._done, names = saved.read("summing/samples").tolist(), saved.read("summing/names").tobytes().decode()
            self._dealing.restore(saved)
            self._sums = {
                name: saved.read(f"summing/sums/{name}") * (self._groups.index == 0) for name in names.split()
            }

    def _share(self, done: Sequence[int]) -> float:
        pairs = zip(done, self._stretches, strict=True)
        spent = sum((count - each.first) * each.cost for count, each in pairs)
        return min(spent / sum((each.stop - each.first) * each.cost for each in self._stretches), UNFINISHED)

    def _add(self, ticket: Ticket) -> None:
        plan, stretch, numbers = self._plan, self._stretches[ticket.pile], np.arange(ticket.first, ticket.stop)
        samples = Samples.undisturbed(plan.model.sites)
        if plan.deviations is not None and plan.job.disorder is not None:
            samples = samples_of(plan.deviations, plan.job.disorder.seed, numbers)
        replicas, found = numbers % REPLICAS * stretch.replicas, dict(self._sums)
        for replica in np.unique(replicas):
            chosen = samples[np.flatnonzero(replicas == replica)]
            for name, sums in stretch.level(chosen.shifts, chosen.weights).items():
                key = f"{name}{replica}" if stretch.replicas else name
                found[key] = found.get(key, 0.0) + stretch.weight * sums
        self._sums = found  # Only now, since the work may be interrupted.


def by_adjoint(
    session: Session,
    plan: Plan,
    groups: Groups,
    matrices: Sequence[Matrix],
    ladder: Ladder | None,
    counts: dict[str, float],
    wanted: Collection[str],
) -> Derivatives:
    """On this group's `matrices`, which have the couplings of the plan's job. `counts` are those of the signals.

    They come from the sweep, whatever solver the job names.
    """
    with adjoints_of(session, plan, groups, matrices, ladder, counts, wanted) as adjoints:
        stretches = stretches_of(plan, adjoints, matrices, ladder, wanted)
        session.drive(summing := Summing(plan, groups, stretches, session.watch("derivatives")), "derivatives")
        return Derivatives.of(plan, summing.totals(), stalling(session, adjoints))


def sample_counts(ladder: Ladder | None) -> list[int]:
    return list(map(int, ladder.effort.counts)) if ladder and ladder.effort else [1]


@contextmanager
def adjoints_of(
    session: Session,
    plan: Plan,
    groups: Groups,
    matrices: Sequence[Matrix],
    ladder: Ladder | None,
    counts: dict[str, float],
    wanted: Collection[str],
) -> Iterator[list[Adjoint]]:
    """One for each of the matrices."""
    job, samples = plan.job, sample_counts(ladder)
    forms, memory = forms_of(job, plan.readout.names), min(MEMORY_SHARE * session.spare() / len(matrices), MOST_MEMORY)
    # A sample of each term but the first is solved on two levels.
    steps = int(counts.get("products", 0) / (2 * sum(samples) - samples[0])) * (job.solver.method == "sweep")
    accuracy = min(ACCURACY * math.sqrt(min(samples)), ROUGHEST, max(plan.budget.share(SOLVER), ACCURACY))
    # The solutions are judged as a whole, and a range that holds only a tail has a small part of them.
    finest = plan.budget.share(SOLVER) * math.sqrt(plan.spectrum.faintness)
    finest *= min(SHARES_MARGIN * math.sqrt(min(samples)), 1.0) if job.spectrum.by_site else 1.0
    aim = Aim(min(accuracy, finest) if DIPOLES in wanted else accuracy, steps)
    shifts = np.diag(job.aggregate.hamiltonian) - plan.model.origin - plan.model.energies
    with ExitStack() as stack, session.timing("derivatives"):
        alone, adjoints = stack.enter_context(destroying(split(groups.comm, 1))), []
        for matrix in matrices:
            operator = stack.enter_context(
                destroying(make_operator(groups.comm, _symmetric(plan, groups, matrix), shifts))
            )
            problem = Problem(operator, alone, plan.readout, plan.spectrum, job.solver, aim.error, aim, plan.window)
            vectors, patience = int(counts.get("cooled_vectors", 0)), 2 * PATIENCE * steps + LEAST_PATIENCE
            problem = replace(problem, thermal=plan.thermal, vectors=vectors, patience=patience)
            adjoints.append(stack.enter_context(destroying(Adjoint(problem, forms, wanted, memory))))
        yield adjoints


def stalling(session: Session, adjoints: Sequence[Adjoint]) -> tuple[str, ...]:
    """A warning, if one is due."""
    error = session.world.allreduce(max(adjoint.error for adjoint in adjoints), MPI.MAX)
    doubt = f"The sweep stalled, so derivatives and the sites' shares are good only to about {error:.0e}."
    return (doubt,) * bool(error > DOUBTFUL)


def stretches_of(
    plan: Plan, adjoints: Sequence[Adjoint], matrices: Sequence[Matrix], ladder: Ladder | None, wanted: Collection[str]
) -> list[Stretch]:
    """A level is added in its own term and taken away in the next, on samples that the two have largely in common."""
    levels: list[Sums] = [adjoint.sums for adjoint in adjoints]
    costs, samples = [float(matrix.nonzeros) for matrix in matrices], sample_counts(ladder)
    if ladder and EXCITONS in ladder.levels:
        forms = forms_of(plan.job, plan.readout.names)
        levels.insert(0, partial(ByExcitons(plan).derivatives, forms=forms, wanted=wanted))
        costs.insert(0, plan.model.sites**2)
    stretches = []
    for level, cost, own, above in zip(levels, costs, samples, [*samples[1:], 0], strict=True):
        for first, stop in ((0, min(own, above)), (min(own, above), max(own, above))):
            weight = (first < own) / own - (first < above) / max(above, 1)
            stretches += [Stretch(level, first, stop, weight, cost)] * bool(weight and stop > first)
    return stretches


def _symmetric(plan: Plan, groups: Groups, matrix: Matrix) -> Matrix:
    if matrix.symmetric:
        return matrix
    model = plan.model.with_couplings(plan.job.aggregate.hamiltonian)
    return build_matrix(groups.comm, model, matrix.members, replace(plan.job.hierarchy, form="number-state"))
