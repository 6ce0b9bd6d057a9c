"""What fits on a machine, and into which groups its ranks are split."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from small_models import random_model, tables_of

import hpc_hops
from hpc_hops.ensemble.choice import ensemble_of
from hpc_hops.hierarchy.rules import Size, count
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.memory import Machine, bytes_needed, bytes_of_shares, fixed_size, refuse_recoupling
from hpc_hops.planning.plan import fit_baths, make_plan
from hpc_hops.refinement.active_ranks import active_count

SIZE = Size(10**6, 10**6, 3 * 10**6, 10**7)
SAMPLED = {"disorder": {"site_fwhm": 50, "method": "sampling"}}


def job_of(tolerance=1e-2, **tables):
    hamiltonian, exponents, _ = random_model(3)
    return hpc_hops.make_job(
        **tables_of(hamiltonian, exponents, tolerance=tolerance, points=81, lorentzian_fwhm=60), **tables
    )


def plan_of(**tables):
    observable = Absorption.of(job_of(**tables))
    return make_plan(observable, fit_baths(observable, sampled=True))


@pytest.mark.parametrize(
    ("tables", "nodes", "copies", "groups"),
    [
        (SAMPLED, (32,) * 32, 2, 1024),
        (SAMPLED, (32,) * 32, 0.125, 64),  # Three groups of 11 would not fit on a node.
        (SAMPLED, (32,) * 4, 0.02, 1),
        ({"solver": {"method": "time"}}, (32,) * 4, 2, 3),
        ({"solver": {"method": "time"}}, (2,), 2, 1),
        ({"solver": {"method": "frequency"}}, (32,) * 4, 2, 10),
        ({}, (32,) * 3, 2, 3),
        ({}, (32,) * 3, 0.03, 1),
        ({}, (32,) * 8, 2, 1),
        ({}, (96,), 2, 1),
    ],
)
def test_groups_follow_the_work_the_nodes_and_the_memory(tables, nodes, copies, groups):
    """A rank has room for so many `copies` of the hierarchy."""
    plan = plan_of(**tables)
    assert ensemble_of(plan).group_count(SIZE, Machine(nodes, copies * bytes_needed(plan, SIZE))) == groups


def test_a_hierarchy_that_fits_only_if_it_is_split_without_any_loss_is_refused():
    plan = plan_of(hierarchy={"depth": 9})
    whole = bytes_needed(plan, count(plan.model, plan.job.hierarchy))
    fixed_size(plan, Machine((1,), 1.01 * whole))
    fixed_size(plan, Machine((8,), 1.5 * whole / 8))
    with pytest.raises(hpc_hops.InputError, match="on each of 8 ranks"):
        fixed_size(plan, Machine((8,), 1.1 * whole / 8))


def test_too_many_rows_for_the_indices_are_not_taken_for_a_lack_of_memory():
    plan, machine, huge = plan_of(), Machine((64,), 1e15), Size(10**9, 10**9, 10**9, 10**10)
    with pytest.raises(hpc_hops.InputError, match="overflows the 32-bit indices"):
        refuse_recoupling(plan, huge, machine, 1)
    refuse_recoupling(plan, huge, replace(machine, index_bytes=8), 1)
    # Three start vectors of so many rows would fit, but eight samples do not.
    refuse_recoupling(plan, replace(huge, rows=3 * 10**8), machine, 1)
    with pytest.raises(hpc_hops.InputError, match="overflows"):
        refuse_recoupling(plan_of(**SAMPLED), replace(huge, rows=3 * 10**8), machine, 1)


@pytest.mark.ranks
@pytest.mark.parametrize("truncation", ["adaptive", "depth"])
def test_a_growth_that_ends_at_the_largest_index_says_so(comm, monkeypatch, truncation):
    monkeypatch.setattr(Machine, "largest_index", 240)
    result = hpc_hops.run(job_of(1e-6, hierarchy={"truncation": truncation}), comm)
    assert result.status == "not converged" and 3 * result.rows <= 240
    assert "64-bit indices" in result.warnings[-1] and "--max-memory" not in result.warnings[-1]


@pytest.mark.parametrize(("rows", "ranks"), [(27, 8), (10**4, 20), (10**5, 32), (10**6, 250), (10**8, 1024)])
def test_a_step_leaves_its_node_only_when_it_is_large(rows, ranks):
    assert active_count(rows, [32] * 32) == ranks and active_count(rows, [2, 1]) == 3


def chain_by_site(sites, points, **spectrum):
    places = np.random.default_rng(1).normal(size=(2, sites, 3))
    hamiltonian = 9000 * np.eye(sites) + 50 * (np.eye(sites, k=1) + np.eye(sites, k=-1))
    return hpc_hops.make_job(
        aggregate={"hamiltonian": hamiltonian, "dipoles": places[0], "positions": 9 * places[1]},
        spectrum={"range": [8000, 10000], "points": points, "lorentzian_fwhm": 80, "by_site": True, **spectrum},
    )


@pytest.mark.parametrize("spectrum", [{}, {"signals": ["absorption", "cd", "ld"], "gaussian_fwhm": 50}])
def test_the_memory_of_the_sites_shares_is_counted_as_it_is_used(spectrum):
    job = chain_by_site(80, 3000, **spectrum)
    tracemalloc.start()
    hpc_hops.run(job)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 < peak / bytes_of_shares(job) < 1.2


@pytest.mark.ranks
def test_shares_that_would_not_fit_are_refused_before_the_work(comm):
    with pytest.raises(hpc_hops.InputError, match=r"spectrum\.by_site needs .* 300 sites at 90,000 frequencies"):
        hpc_hops.run(chain_by_site(300, 90_000), comm, max_memory="3G")
