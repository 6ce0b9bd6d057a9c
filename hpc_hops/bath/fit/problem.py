"""What an observable tells the fit of the baths and the approximate theory about itself."""

from __future__ import annotations

from dataclasses import dataclass

from hpc_hops.approx.initial import GROUND_STATE, InitialState
from hpc_hops.bath.fit.constraint import UNCONSTRAINED, Constraint
from hpc_hops.bath.surrogate.spectra import DECAYED, Surrogate
from hpc_hops.model.job import Job
from hpc_hops.model.readout import Readout


@dataclass(frozen=True, eq=False)
class BathProblem:
    """A job with the signals that are wanted of it. The defaults are those of absorption.

    The transition starts from the `initial` state. A fit is judged on a surrogate of the type `surrogate_type`, and its
    exponents obey the `constraint`.
    """

    job: Job
    readout: Readout
    initial: InitialState = GROUND_STATE
    surrogate_type: type[Surrogate] = Surrogate
    constraint: Constraint = UNCONSTRAINED

    def surrogate(self, window_share: float = 1.0) -> Surrogate:
        """Compute the surrogate spectra, for long enough to judge a window that may leave the error `window_share`."""
        decayed = min(DECAYED, window_share / 1000)  # What is left at the end is then a hundredth of that error.
        return self.surrogate_type.until_decayed(self.job, self.readout, self.initial, decayed)
