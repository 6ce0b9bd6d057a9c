import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_models import random_model, tables_of

import hpc_hops
from hpc_hops.model.budget import BATH, DISORDER, SOLVER, TRUNCATION, Budget, budget_of
from hpc_hops.model.methods import METHODS


@given(st.floats(1e-9, 0.01), st.floats(0, 1), st.booleans(), st.sampled_from(list(METHODS)))
def test_sources_that_keep_to_their_shares_meet_the_tolerance(tolerance, used, sampled, method):
    job = hpc_hops.make_job(**tables_of(*random_model(0)[:2], tolerance=tolerance), solver={"method": method})
    budget = budget_of(job, sampled * DISORDER.share)
    parts = {BATH: used * budget.share(BATH), SOLVER: budget.share(SOLVER), DISORDER: sampled * budget.share(DISORDER)}
    parts[TRUNCATION] = 0.999 * budget.for_truncation(np.array([parts[BATH]]))[0]
    assert budget.overrun({source.name: np.array([part]) for source, part in parts.items()}) is None


def test_an_overrun_names_the_worst_signal_and_its_largest_source():
    overrun = Budget(0.1, 0).overrun({"bath": np.array([0.09, 0.05]), "solver": np.array([0.0, 0.15])})
    assert (overrun.signal, overrun.source) == (1, SOLVER)
    # A computed 1 that is 0.2 too large stands for an exact 0.8.
    assert overrun.total == pytest.approx(0.2 / 0.8)


def test_an_error_that_is_not_a_number_is_an_overrun():
    assert Budget(0.1, 0).overrun({"bath": np.array([0.01]), "truncation": np.array([np.nan])}).source == TRUNCATION
