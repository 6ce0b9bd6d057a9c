"""Multilevel Monte Carlo, and what is done with a refinement step that stalls or is the last."""

import numpy as np
import oracles
import pytest
from cold_aggregates import brute_force, cold_tables
from mpi4py import MPI

import hpc_hops
from hpc_hops.ensemble import averaging, load_balance, sampled, samplers, weighing
from hpc_hops.refinement import row_sample, step
from hpc_hops.runtime import scheduler
from hpc_hops.solvers.lanczos import batched, solver
from hpc_hops.solvers.lanczos.convergence import is_idle

TRIMER = {
    "hamiltonian": [[12000, -80, 10], [-80, 12100, 50], [10, 50, 12200]],
    "dipoles": [[1, 0, 0], [0.5, 0.8, 0], [0, 0.6, 0.7]],
}
COLD = {"temperature": 4, "renger_marcus": {"huang_rhys": 0.5}}
SPECTRUM = {"range": [11600, 12700], "points": 111, "tolerance": 1e-2}
WARM = {"temperature": 300, "drude": {"reorganization": 80, "cutoff": 60}}


def job_of(tolerance=1e-2, **keys):
    tables = {"spectrum": SPECTRUM | {"tolerance": tolerance}, "disorder": {"site_fwhm": 100} | keys}
    return hpc_hops.make_job(aggregate=TRIMER, bath=COLD, **tables)


@pytest.mark.ranks
def test_levels_agree_with_the_exponent_and_on_any_ranks(comm):
    exponent = hpc_hops.run(job_of(2e-3, method="exponent"), comm)
    result, alone = (hpc_hops.run(job_of(method="sampling"), ranks) for ranks in (comm, MPI.COMM_SELF))
    assert result.status == "converged" and result.groups == comm.size
    last = max(term for term in range(9) if f"rows_{term}" in result.counts)
    assert result.counts[f"rows_{last}"] == result.rows > result.counts["rows_0"]
    assert result.counts[f"samples_{last}"] < result.counts["samples_0"] / 4
    for other in (exponent, alone):
        assert oracles.error(result.absorption, other.absorption) <= result.error_estimates["absorption"]


def test_the_rounds_of_a_large_machine_end_on_the_same_spectrum(monkeypatch):
    """One rank takes the samples that 64 groups would."""
    job = job_of(3e-3, method="sampling")
    exponent, usual = hpc_hops.run(job_of(1e-3, method="exponent")), hpc_hops.run(job)
    balance = load_balance.LoadBalance
    monkeypatch.setattr(averaging, "LoadBalance", lambda costs, batches, _, most: balance(costs, batches, 64, most))
    result = hpc_hops.run(job)
    assert result.status == "converged" and result.counts["samples"] != usual.counts["samples"]
    assert oracles.error(result.absorption, exponent.absorption) <= result.error_estimates["absorption"]


@pytest.mark.ranks
def test_a_group_of_several_ranks_shares_each_pass(comm):
    tables = {"aggregate": TRIMER, "bath": COLD, "spectrum": SPECTRUM, "hierarchy": {"depth": 2}}
    tables["disorder"] = {"site_fwhm": 100, "samples": 13}
    together = hpc_hops.run(hpc_hops.make_job(**tables, solver={"groups": 1}), comm)
    one_by_one = hpc_hops.run(hpc_hops.make_job(**tables, solver={"method": "frequency"}), MPI.COMM_SELF)
    assert together.groups == 1 and oracles.error(together.absorption, one_by_one.absorption) < 1e-3


class StallingAtOnce(batched.Convergence):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._limit = 1


def test_a_sample_that_fails_in_its_batch_is_solved_alone(comm, monkeypatch):
    whole = hpc_hops.run(job_of(samples=12), comm)
    monkeypatch.setattr(batched, "Convergence", StallingAtOnce)
    calls, solve = [], samplers.OneByOne._solve
    monkeypatch.setattr(samplers.OneByOne, "_solve", lambda *given: calls.append(1) or solve(*given))
    assert oracles.error(hpc_hops.run(job_of(samples=12), comm).absorption, whole.absorption) < 1e-3
    assert len(calls) >= 12


@pytest.mark.ranks
def test_a_prepared_average_on_levels_is_smooth(comm):
    with hpc_hops.prepare(job_of(3e-2, method="sampling"), comm) as model:
        assert "rows_1" in model.evaluate().counts
        steps = np.outer([-1, 0, 1, 2], [0.02, 0, -0.02])
        spectra = np.array([model.evaluate(site_energies=model.site_energies + step).absorption for step in steps])
    assert np.abs(np.diff(spectra, 3, axis=0)).sum() < 0.02 * np.abs(spectra[1] - spectra[0]).sum()


@pytest.mark.parametrize("seed", [102, 109, 114])
def test_the_claim_holds_against_brute_force_on_a_cold_random_aggregate(comm, seed):
    tables = cold_tables(seed)
    exact, _ = brute_force(tables)
    for route in ({}, {"method": "sampling"}):
        result = hpc_hops.run(hpc_hops.make_job(**tables | {"disorder": tables["disorder"] | route}), comm)
        assert result.status == "converged"
        assert all(oracles.error(result.signals[name], exact[name]) <= result.error_estimates[name] for name in exact)


def test_a_sweep_is_idle_if_it_creeps_and_not_if_it_has_yet_to_resolve_the_lines_or_gains():
    steps = np.round(12 * 1.2 ** np.arange(30))
    assert is_idle(list(zip(steps, 10 / steps, strict=True)))
    assert not is_idle(list(zip(steps, 1 + 1 / steps, strict=True)))
    assert not is_idle(list(zip(steps, np.exp(-steps / 200), strict=True)))


@pytest.mark.ranks
def test_a_level_whose_sweep_stalls_gives_way_to_the_next(comm, monkeypatch, capsys):
    """The fourth level's estimate is kept from falling, as it is when eigenvalues lie among the frequencies."""
    job = hpc_hops.make_job(aggregate=TRIMER, bath=WARM, spectrum=SPECTRUM | {"tolerance": 1e-3})
    whole, residual_floor = hpc_hops.run(job, comm), solver.residual_floor
    rows, check = whole.history["rows"][3], solver.LanczosSolver._check

    def creeping(self):
        floor = 1e-2 / solver.floor_factor(rows) * (self.problem.operator.rows == rows)
        monkeypatch.setattr(solver, "residual_floor", lambda *given: residual_floor(*given) + floor)
        check(self)

    monkeypatch.setattr(solver.LanczosSolver, "_check", creeping)
    monkeypatch.setattr(step, "LEAST_PATIENCE", 20)
    result = hpc_hops.run(job, comm, verbose=True)
    assert comm.rank or "the solver stalls" in capsys.readouterr().out
    assert result.status == "converged" and rows not in result.history["rows"] and not result.warnings
    assert oracles.error(result.absorption, whole.absorption) <= result.error_estimates["absorption"] + 2e-4


@pytest.mark.ranks
def test_a_sample_of_the_states_gives_the_last_levels_missing_score(comm, monkeypatch):
    ring = np.roll(np.eye(8), 1, axis=0)
    aggregate = {"hamiltonian": 12100 * np.eye(8) - 100 * (ring + ring.T), "dipoles": [[0, 0, 1]] * 8}
    job = hpc_hops.make_job(aggregate=aggregate, bath=WARM, spectrum=SPECTRUM | {"tolerance": 2e-4})
    monkeypatch.setattr(row_sample, "FEWEST_STATES", 200)
    sampled_rows = hpc_hops.run(job, comm)
    monkeypatch.setattr(step, "row_sample_of", lambda *_: None)
    weighed = hpc_hops.run(job, comm)
    assert np.array_equal(sampled_rows.absorption, weighed.absorption)
    ratio = sampled_rows.history["missing"][-1] / weighed.history["missing"][-1]
    assert ratio != 1 and 0.9 < ratio < 1.35


@pytest.mark.ranks
@pytest.mark.parametrize("signals", [["absorption", "ld"], ["fluorescence"]])
def test_samples_side_by_side_choose_the_rows_that_they_do_in_turn(comm, monkeypatch, signals):
    job = hpc_hops.make_job(
        aggregate=TRIMER,
        bath=WARM,
        spectrum=SPECTRUM | {"tolerance": 5e-2, "signals": signals},
        disorder={"site_fwhm": 100, "samples": 8},
    )
    calls, on_groups = [], weighing.SampledStep.on_groups
    monkeypatch.setattr(weighing.SampledStep, "on_groups", lambda own: calls.append(1) or on_groups(own))
    together = hpc_hops.run(job, comm)
    monkeypatch.setattr(sampled, "MOST_GROUP_ENTRIES", 0)
    in_turn = hpc_hops.run(job, comm)
    first, second = ((each.emission or each).history for each in (together, in_turn))
    assert bool(calls) == (comm.size > 1) and first["rows"][:3] == pytest.approx(second["rows"][:3], rel=0.02)
    assert first["missing"][:3] == pytest.approx(second["missing"][:3], rel=0.02)
    assert first[f"change_{signals[0]}"][1] == pytest.approx(second[f"change_{signals[0]}"][1], rel=0.02)


@pytest.mark.ranks
def test_a_first_group_that_only_deals_changes_nothing(comm, monkeypatch):
    tables = {"aggregate": TRIMER, "bath": WARM, "spectrum": SPECTRUM | {"by_site": True}, "hierarchy": {"depth": 1}}
    job = hpc_hops.make_job(**tables, disorder={"site_fwhm": 100, "samples": 45})
    monkeypatch.setattr(scheduler, "DEDICATED_MANAGER_GROUPS", 2)
    dealt, alone = (hpc_hops.run(job, ranks) for ranks in (comm, MPI.COMM_SELF))
    assert oracles.error(dealt.absorption, alone.absorption) < 1e-12
    assert oracles.error(dealt.sites["absorption"], alone.sites["absorption"]) < 1e-3
