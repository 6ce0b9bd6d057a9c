"""A model that is converged once and evaluated often. Importing this starts neither MPI nor PETSc."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.caller import warn_caller
from hpc_hops.driver.session import Session
from hpc_hops.errors import InputError
from hpc_hops.io.job.checks import doubts, require_broadening
from hpc_hops.io.job.parameters import Parameters, aggregate_with, site_energies_of
from hpc_hops.model.couplings import off_diagonal
from hpc_hops.model.job import Aggregate, Job
from hpc_hops.model.methods import method_of
from hpc_hops.runtime.doctor import quick_check
from hpc_hops.runtime.failure import on_root, shared
from hpc_hops.runtime.memory_limit import parse_size
from hpc_hops.runtime.messages import broadcast
from hpc_hops.runtime.petsc import require_petsc
from hpc_hops.runtime.start import start

if TYPE_CHECKING:
    from mpi4py import MPI
    from numpy.typing import ArrayLike

    from hpc_hops.driver.sides import Side
    from hpc_hops.result import Result

# The ranks' parameters may differ by this share of the largest, as they do after rounding on different processors.
AGREEMENT = 1e-9


def prepare(
    job: Job, comm: Any = None, *, max_memory: int | str | None = None, verbose: bool | None = None
) -> PreparedModel:
    """Converge a job as `run` does, and keep its exponents, rows, matrix and samples for `PreparedModel.evaluate`.

    Collective on `comm` (the world), which must outlive the model. `max_memory` is for each rank, as in `run`.
    """
    require_job(job, "prepare")
    memory = None if max_memory is None else parse_size(max_memory)
    world = start(comm)
    notes = check_before_work(job, world)
    warn_caller(known := (*notes, *job.warnings), rank=world.rank)
    with Session(job, world, max_memory=memory, verbose=verbose) as session:
        model = PreparedModel(session, notes)
    result = model._kept()
    warn_caller(result.warnings, result.status, world.rank, known)
    return model


def require_job(job: object, caller: str) -> None:
    if not isinstance(job, Job):
        raise InputError(f"{caller} needs a Job, not {type(job).__name__}. Make one with load_job or make_job.")


def check_before_work(job: Job, world: MPI.Intracomm) -> tuple[str, ...]:
    """Refuse a job that has no spectrum, and return the doubts about running it on these ranks. Collective."""
    on_root(world, partial(require_broadening, job))
    notes = quick_check(world)
    require_solver(job)
    if (job.solver.groups or 1) > world.size:
        notes.append(f"solver.groups = {job.solver.groups} is more than the ranks, so {world.size} are used.")
    return tuple(notes)


def require_solver(job: Job) -> None:
    if method_of(job.solver.method).needs_petsc:
        what = f'{job.source}: solver.method = "{job.solver.method}"'
        require_petsc(what, 'The default, "sweep", gives the same spectra without it.')


class PreparedModel:
    """What `prepare` returns. Nothing changes it: `refined` gives a new one.

    Parameters are in the job's units: N `site_energies`, which are what the job's `energies_are` says, N × N symmetric
    `couplings` with a zero diagonal, and N × 3 `dipoles`. Whatever is left out stays as in `job`, but
    point-dipole couplings follow new dipoles. The attributes of these names are copies of the model's own.

    It holds only arrays, which `close` or the end of a `with` block gives back at once.
    """

    def __init__(self, session: Session, notes: tuple[str, ...], earlier: Sequence[Side] = ()) -> None:
        # They need PETSc to have started.
        from hpc_hops.driver.sides import combined, settle_sides

        self._job, self._session_for = session.job, session.sequel()
        self._world = session.world
        known = (*notes, *session.job.warnings)
        session.progress.warn(known)
        self._notes, self._sides = notes, settle_sides(session, notes, earlier)
        result = combined(self._job, [side.result for side in self._sides])
        self._result: Result | None = result
        session.progress.warn(result.warnings[len(known) : -1 if result.status == "not converged" else None])

    @property
    def job(self) -> Job:
        return self._job

    @property
    def site_energies(self) -> Reals:
        return site_energies_of(self.job)

    @property
    def couplings(self) -> Reals:
        return off_diagonal(self.job.aggregate.hamiltonian)

    @property
    def dipoles(self) -> Reals:
        return self.job.aggregate.dipoles.copy()

    def evaluate(
        self,
        *,
        site_energies: ArrayLike | None = None,
        couplings: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
        derivatives: Sequence[str] = (),
    ) -> Result:
        """The spectra at these parameters, smooth in them. Collective: all ranks pass the same and get the result.

        With none given it is the result of `run`, and costs nothing. With any changed no error is claimed: the status
        is "fixed", or "not converged" if the spectrum is plainly wrong. The cost is that of one solve.
        With solver.method = "excitons" the status is always "approximate".

        `derivatives` names parameters: these three, or numeric keys of the job as --set spells them. The result then
        has `derivatives[signal][name]`, with the parameter's shape and then the frequencies.
        """
        result = self._evaluated(Parameters(site_energies, couplings, dipoles), derivatives)
        warn_caller(result.warnings, result.status, self._world.rank, self._kept().warnings)
        return result

    def _evaluated(self, parameters: Parameters, derivatives: Sequence[str]) -> Result:
        result = self._kept()
        wanted = not isinstance(derivatives, list | tuple) or len(derivatives) > 0
        if not (parameters.given or wanted):
            return copy.deepcopy(result, {id(part): part for part in (result.job, result.exponents)})
        from hpc_hops.driver.sides import combined, evaluate_side

        job = self._job_with(parameters) if parameters.given else self._job
        with self._session_for(job) as session:
            if not wanted:
                return combined(job, [evaluate_side(session, self._notes, side, job) for side in self._sides])
            from hpc_hops.driver.derivatives import differentiate, variables_of

            variables = variables_of(session, result, derivatives)
            return combined(
                job, [differentiate(session, self._notes, side, variables, parameters.given) for side in self._sides]
            )

    def refined(
        self,
        *,
        site_energies: ArrayLike | None = None,
        couplings: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
    ) -> PreparedModel:
        """A model that is converged at these parameters, whose `evaluate()` has an error estimate again. Collective.

        It keeps this one's exponents if they are still good enough, and then adds to its rows.
        """
        self._kept()
        job = self._job_with(Parameters(site_energies, couplings, dipoles))
        on_root(self._world, partial(require_broadening, job))
        with self._session_for(job) as session:
            model = PreparedModel(session, self._notes, self._sides)
        result = model._kept()
        warn_caller(result.warnings, result.status, self._world.rank, self._kept().warnings)
        return model

    def close(self) -> None:
        """Not collective, and may be repeated. Results and refined models are not affected."""
        self._sides, self._result = [], None

    def __enter__(self) -> PreparedModel:
        return self

    def __exit__(self, *_failure: object) -> None:
        self.close()

    def __repr__(self) -> str:
        result = self._result
        state = f"{result.rows:,} rows, {result.status}" if result else "closed"
        return f"<PreparedModel of {self.job.source}: {state}>"

    def __reduce__(self) -> Any:
        raise InputError(
            f"{self.job.source}: a prepared model belongs to the processes that made it, and cannot be copied or "
            "pickled. Pass its job on, and prepare that."
        )

    def _kept(self) -> Result:
        if self._result is None:
            raise InputError(f"{self.job.source}: the prepared model is closed. Use it inside its `with` block.")
        return self._result

    def _job_with(self, parameters: Parameters) -> Job:
        """With the numbers of rank 0, and the doubts that they raise."""
        with shared(self._world):
            own = aggregate_with(self.job, parameters)
        job = replace(self.job, aggregate=broadcast(self._world, own))
        with shared(self._world):
            if not _agree(own, job.aggregate):
                raise InputError(
                    f"{job.source}: rank {self._world.rank} has passed other parameters than rank 0. All ranks work "
                    "on one spectrum, so give them the same, or prepare a model on each with comm=MPI.COMM_SELF."
                )
        return replace(job, warnings=on_root(self._world, lambda: (*self._doubts_of_files, *doubts(job))))

    @cached_property
    def _doubts_of_files(self) -> tuple[str, ...]:
        """The warnings of the job that do not depend on its parameters."""
        passing = set(doubts(self.job))
        return tuple(warning for warning in self.job.warnings if warning not in passing)


def _agree(own: Aggregate, first: Aggregate) -> bool:
    pairs = (own.hamiltonian, first.hamiltonian), (own.dipoles, first.dipoles)
    return own is first or all(np.abs(a - b).max() <= AGREEMENT * np.abs(b).max() for a, b in pairs)
