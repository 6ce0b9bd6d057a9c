"""Which kind of average a plan needs."""

from __future__ import annotations

from hpc_hops.ensemble.ensemble import Ensemble
from hpc_hops.ensemble.single import FrozenDisorder, SingleComplex
from hpc_hops.planning.plan import Plan


def ensemble_of(plan: Plan) -> Ensemble:
    if plan.is_sampled:
        from hpc_hops.ensemble.sampled import SampledDisorder  # Most runs need not pay for this import.

        return SampledDisorder(plan)
    return FrozenDisorder(plan) if plan.frozen_variances.any() else SingleComplex(plan)
