"""A model that is converged once and evaluated often."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.caller import warn_caller
from hpc_hops.errors import InputError
from hpc_hops.io.job.checks import require_broadening, with_warnings_renewed
from hpc_hops.model.couplings import off_diagonal
from hpc_hops.model.job import Job
from hpc_hops.model.parameters import SiteEnergies, with_arrays
from hpc_hops.result import Result
from hpc_hops.runtime.collective import broadcast, failing_together, on_root
from hpc_hops.runtime.start import start
from hpc_hops.workflows.launch import Options, Verbosity, check_before_work, require_job, runtime_for
from hpc_hops.workflows.run import computed, new_warnings

if TYPE_CHECKING:
    from mpi4py import MPI
    from numpy.typing import ArrayLike

    from hpc_hops.calculation.calculation import Calculation

AGREEMENT = 1e-9  # The ranks' parameters may differ by this share, as they do after rounding on unlike processors.


def prepare(
    job: Job, comm: Any = None, *, max_memory: int | str | None = None, verbose: Verbosity = None
) -> PreparedModel:
    """Converge a job as `run` does, and keep its exponents, rows, matrix and samples for further spectra.

    The arguments and the warnings are those of `run`. The communicator must outlive the model.
    """
    require_job(job, "prepare")
    options = Options(max_memory=max_memory, verbose=verbose)
    world = start(comm)
    notes = check_before_work(job, world)
    known = (*notes, *job.warnings)
    warn_caller(known, rank=world.rank)
    model = PreparedModel(job, world, options, notes)
    result = model._own_result()
    warn_caller(result.warnings, result.status, world.rank, known)
    return model


class PreparedModel:
    """What `prepare` returns: an immutable, converged model, in which each further spectrum costs one solve.

    Its parameters are in the job's units. There are N `site_energies`, vertical or zero-phonon as the job's
    `energies_are` says, a symmetric N × N matrix of `couplings` with a zero diagonal, and N × 3 `dipoles`. Whatever is
    left out stays as in the job, but computed couplings follow new dipoles unless `couplings` are passed too, so
    `couplings=model.couplings` holds them fixed. Each site keeps its magnetic dipole.

    On several ranks, all of them make each call, with the same parameters. A model cannot be pickled.
    """

    def __init__(
        self,
        job: Job,
        comm: MPI.Intracomm,
        options: Options,
        notes: tuple[str, ...],
        earlier: Sequence[Calculation] = (),
    ) -> None:
        self._job, self._comm, self._options, self._notes = job, comm, options, notes
        known = (*notes, *job.warnings)
        with runtime_for(job, comm, options) as runtime:
            runtime.progress.warn(known)
            self._calculations, result = computed(job, notes, runtime, earlier)
            runtime.progress.warn(new_warnings(result, known))
        self._result: Result | None = result

    @property
    def job(self) -> Job:
        """The job for which the model was converged."""
        return self._job

    @property
    def site_energies(self) -> Reals:
        """A copy of the model's own site energies."""
        return SiteEnergies().value(self.job)

    @property
    def couplings(self) -> Reals:
        """A copy of the model's own couplings."""
        return off_diagonal(self.job.aggregate.hamiltonian)

    @property
    def dipoles(self) -> Reals:
        """A copy of the model's own transition dipoles."""
        return self.job.aggregate.dipoles.copy()

    def evaluate(
        self,
        *,
        site_energies: ArrayLike | None = None,
        couplings: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
        derivatives: Sequence[str] = (),
    ) -> Result:
        """Return the spectra at these parameters, which are smooth in them.

        With no parameter given, this is the result of `run` and costs nothing. With any of them changed, no error is
        claimed: the status is "fixed", or "not converged" if the spectrum is unstable or breaks the sum rule.
        Only warnings that the model did not have before are issued.

        Args:
            site_energies: New site energies.
            couplings: New couplings.
            dipoles: New transition dipoles.
            derivatives: The names of parameters, which are these three or numeric keys of the job as --set spells
                them. The result then has `derivatives[signal][name]`, with the parameter's shape and then the
                frequencies. A coupling moves together with its mirror image. Derivatives have no error estimate.
        """
        from hpc_hops.calculation.calculation import combined

        result, calculations = self._own_result(), self._calculations
        known = result.warnings
        is_moved = any(array is not None for array in (site_energies, couplings, dipoles))
        has_derivatives = not isinstance(derivatives, list | tuple) or len(derivatives) > 0
        if is_moved or has_derivatives:
            job = self._job_with(site_energies, couplings, dipoles) if is_moved else self._job
            with runtime_for(job, self._comm, self._options) as runtime:
                if has_derivatives:
                    from hpc_hops.calculation.derivatives import differentiate, variables_of

                    variables = variables_of(job, result, derivatives, runtime)
                    results = [differentiate(each, job, variables, is_moved, runtime) for each in calculations]
                else:
                    results = [each.evaluate(job, runtime) for each in calculations]
            result = Result.of(combined(job, calculations, results, self._notes))
        if not is_moved:  # The arrays are the model's own, and the caller may change them.
            result = copy.deepcopy(result, {id(part): part for part in (result.job, result.exponents)})
        warn_caller(result.warnings, result.status, self._comm.rank, known)
        return result

    def refined(
        self,
        *,
        site_energies: ArrayLike | None = None,
        couplings: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
    ) -> PreparedModel:
        """Return a new model that is converged at these parameters, so that its `evaluate()` has an error estimate.

        It keeps the exponents of this model if they are still good enough, and then only adds to its rows. So after
        a large change, `prepare(model.job)` may give a smaller model.
        """
        known = self._own_result().warnings
        job = self._job_with(site_energies, couplings, dipoles)
        on_root(self._comm, partial(require_broadening, job))
        model = PreparedModel(job, self._comm, self._options, self._notes, self._calculations)
        result = model._own_result()
        warn_caller(result.warnings, result.status, self._comm.rank, known)
        return model

    def close(self) -> None:
        """Give the model's memory back, as the end of a `with` block does. Results and refined models live on."""
        self._calculations, self._result = [], None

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

    def _own_result(self) -> Result:
        if self._result is None:
            raise InputError(f"{self.job.source}: the prepared model is closed. Use it inside its `with` block.")
        return self._result

    def _job_with(self, *arrays: ArrayLike | None) -> Job:
        """Return the job with the parameters of rank 0, and with the warnings that they call for."""
        with failing_together(self._comm):
            own = with_arrays(self.job, *arrays).aggregate
        job = replace(self.job, aggregate=broadcast(self._comm, own))
        with failing_together(self._comm):
            pairs = (own.hamiltonian, job.aggregate.hamiltonian), (own.dipoles, job.aggregate.dipoles)
            if self._comm.rank > 0 and any(np.abs(a - b).max() > AGREEMENT * np.abs(b).max() for a, b in pairs):
                raise InputError(
                    f"{job.source}: rank {self._comm.rank} has passed other parameters than rank 0. All ranks work "
                    "on one spectrum, so give them the same, or prepare a model on each with comm=MPI.COMM_SELF."
                )
        return replace(job, warnings=on_root(self._comm, lambda: with_warnings_renewed(job, self.job).warnings))
