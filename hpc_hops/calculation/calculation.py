"""A finished calculation of one observable, and the results of several as one."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.job import Job
from hpc_hops.observables.observable import Observable
from hpc_hops.runtime.runtime import Runtime

WORST_FIRST = ("not converged", "approximate", "fixed", "converged")


@dataclass(frozen=True, eq=False)
class Calculation:
    """The `result` of an `observable`. Subclasses keep what was chosen for it, so that it can be evaluated again.

    An instance of this class itself has come from a checkpoint, and has nothing but its result.
    """

    observable: Observable
    result: ResultData

    @property
    def adjoint_parameters(self) -> tuple[str, ...]:
        """The parameters whose derivatives `evaluate` can give."""
        return ()

    def evaluate(self, job: Job, runtime: Runtime, wanted: Collection[str] = (), solving: bool = True) -> ResultData:
        """Return the result for the same job with other numbers, with nothing chosen again. Collective.

        It has the derivatives by the `wanted` parameters. Without `solving` it has only those, beside the old signals.
        """
        raise NotImplementedError


def combined(
    job: Job, calculations: Sequence[Calculation], results: Sequence[ResultData], notes: Sequence[str]
) -> ResultData:
    """Join one result for each of a job's calculations. If any is not converged, its reason is the last warning.

    The `notes` are warnings about the way in which the job is run.
    """
    whole = results[0]
    for calculation, own in zip(calculations[1:], results[1:], strict=True):
        whole = calculation.observable.merged(whole, own)
    worst = min(results, key=lambda result: WORST_FIRST.index(result.status))
    reason = worst.warnings[-1:]
    others = [text for text in (*notes, *(text for each in results for text in each.warnings)) if text not in reason]
    return replace(
        whole,
        job=job,
        status=worst.status,
        warnings=(*dict.fromkeys(others), *reason),
        ranks=results[-1].ranks,
        timings=results[-1].timings,
        versions={},
    )
