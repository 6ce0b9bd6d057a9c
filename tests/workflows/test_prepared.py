"""`prepare`, `evaluate` and `refined`."""

import pickle

import numpy as np
import oracles
import pytest
import random_aggregates
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from small_models import random_model, tables_of

import hpc_hops
from hpc_hops.model.methods import METHODS

pytestmark = pytest.mark.ranks
SIGNALS = ("absorption", "cd", "ld")
DRUDE = {"temperature": 150, "drude": {"reorganization": 40, "cutoff": 90}}


def trimer(**tables):
    """Its sites 1 and 3 are not coupled."""
    hamiltonian = [[12000, 70, 0], [70, 12120, -45], [0, -45, 12210]]
    own = tables_of(np.array(hamiltonian, float), [], tolerance=1e-2, points=141) | {"bath": DRUDE}
    return hpc_hops.make_job(**{name: own.get(name, {}) | tables.get(name, {}) for name in own | tables})


def elsewhere(model, seed, size=1.0):
    rng, sites = np.random.default_rng(seed), model.job.aggregate.sites
    change = np.triu(rng.normal(0, 15 * size, (sites, sites)), 1)
    return {
        "site_energies": model.site_energies + rng.normal(0, 30 * size, sites),
        "couplings": model.couplings + change + change.T,
        "dipoles": model.dipoles + rng.normal(0, 0.5 * size, (sites, 3)),
    }


def test_without_parameters_it_gives_the_result_of_run(comm):
    job = trimer()
    expected = hpc_hops.run(job, comm)
    with hpc_hops.prepare(job, comm) as model:
        model.evaluate().absorption[:] = 0
        model.evaluate(**elsewhere(model, 0))
        result = model.evaluate()
    assert result.status == "converged"
    assert (result.rows, result.error_estimates) == (expected.rows, expected.error_estimates)
    assert all(np.array_equal(result.signals[name], expected.signals[name]) for name in SIGNALS)


@pytest.mark.parametrize(
    ("method", "hierarchy"),
    [*((method, {}) for method in METHODS), ("sweep", {"terminator": True}), ("frequency", {"form": "paper"})],
)
@settings(max_examples=3)
@given(st.integers(0, 9999), st.sets(st.sampled_from(["site_energies", "couplings", "dipoles"]), min_size=1))
def test_a_fixed_hierarchy_gives_that_of_the_papers_equations_at_any_parameters(method, hierarchy, seed, names):
    hamiltonian, exponents, listed = random_model(seed, (1, 2, 1))
    tables = tables_of(hamiltonian, exponents, lorentzian_fwhm=60)
    job = hpc_hops.make_job(**tables, hierarchy={"depth": 2, **hierarchy}, solver={"method": method, "groups": 2})
    with hpc_hops.prepare(job) as model:
        own = {name: getattr(model, name) for name in ("site_energies", "couplings", "dipoles")}
        model.evaluate(**elsewhere(model, seed + 1))
        new = {name: value for name, value in elsewhere(model, seed).items() if name in names}
        result = model.evaluate(**new)
    energies, couplings, dipoles = (own | new).values()
    matrix = oracles.paper_matrix(
        np.diag(energies) + couplings, listed, oracles.states(4, 2), "terminator" in hierarchy
    )
    expected = oracles.signals(
        oracles.green_function(matrix, 3, result.frequency, 30), dipoles, job.aggregate.positions
    )
    assert max(oracles.error(result.signals[name], expected[name]) for name in SIGNALS) < 2e-7
    assert np.array_equal(result.job.aggregate.hamiltonian, np.diag(energies) + couplings)


def test_changed_parameters_claim_no_error_and_the_same_ones_keep_it(comm, shared_tmp_path):
    with hpc_hops.prepare(trimer(), comm) as model:
        first, same = model.evaluate(), model.evaluate(site_energies=model.site_energies, dipoles=model.dipoles)
        new = elsewhere(model, 1, 0.3)
        changed = model.evaluate(**new)
    assert same.status == "converged"
    assert oracles.error(same.cd, first.cd) < first.error_parts["cd"]["solver"]
    assert (changed.status, changed.error_estimates, changed.history, changed.rows) == ("fixed", {}, {}, first.rows)
    if comm.rank == 0:
        changed.save(shared_tmp_path / "changed.h5")
    comm.Barrier()
    again = hpc_hops.run(hpc_hops.load_job(shared_tmp_path / "changed.h5", ["spectrum.tolerance=1e-3"]), comm)
    assert np.array_equal(again.job.aggregate.dipoles, new["dipoles"])
    assert oracles.error(changed.absorption, again.absorption) < 1e-2
    assert oracles.error(first.absorption, again.absorption) > 1e-2


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"spectrum": {"gaussian_fwhm": 40}},
        {"disorder": {"site_fwhm": 30, "method": "exponent"}},
        {"disorder": {"site_fwhm": 30, "samples": 4}},
    ],
    ids=["plain", "gaussian", "exponent", "samples"],
)
def test_the_spectrum_is_smooth_in_energies_and_couplings(comm, tables):
    """Along a line through the prepared point, on which a coupling passes through zero, a cubic explains it."""
    with hpc_hops.prepare(trimer(**tables), comm) as model:
        steps, turn = np.linspace(-0.5, 0.5, 9), np.array([[0, 1, 0.5], [1, 0, 0], [0.5, 0, 0]])
        spectra = np.array(
            [
                model.evaluate(
                    site_energies=model.site_energies + np.array([x, -x, 0]), couplings=model.couplings + x * turn
                ).cd
                for x in steps
            ]
        )
    rest = spectra - np.vander(steps, 4) @ np.polyfit(steps, spectra, 3)
    size = np.abs(spectra[4]).sum()
    assert np.abs(rest).sum(axis=1).max() < 2e-7 * size
    assert np.abs(spectra[0] - spectra[-1]).sum() > 1e-2 * size


def test_the_number_of_samples_is_kept(comm):
    with hpc_hops.prepare(trimer(disorder={"site_fwhm": 15, "method": "sampling"}), comm) as model:
        first = model.evaluate()
        far = model.evaluate(couplings=4 * model.couplings)
        near = model.evaluate(site_energies=model.site_energies + np.array([1e-3, 0, 0]))
    assert first.counts["samples"] == far.counts["samples"] == near.counts["samples"]
    assert oracles.error(near.absorption, first.absorption) < 1e-3


def test_site_energies_are_zero_phonon_ones_if_the_jobs_are(comm):
    aggregate = {"energies": [12000.1], "dipoles": [[1, 0, 0]], "energies_are": "zero-phonon"}
    job = hpc_hops.make_job(aggregate=aggregate, bath=DRUDE, spectrum={"range": [11300, 13000], "points": 171})
    with hpc_hops.prepare(job, comm) as model:
        assert model.site_energies == pytest.approx([12000.1])
        assert model.evaluate(site_energies=model.site_energies).status == "converged"
        results = model.evaluate(site_energies=[12050]), model.refined(site_energies=[12050]).evaluate()
        assert model.refined(site_energies=[12050]).site_energies == pytest.approx([12050])
    expected = oracles.monomer(12090, oracles.line_shape(150, [(40, 90)]), job.spectrum.frequencies)
    assert max(oracles.error(result.absorption, expected) for result in results) < 1e-3


def test_a_signal_that_symmetry_forbade_appears_when_the_symmetry_is_broken(comm):
    """Two pairs of sites are mirror images of each other."""
    dipoles, positions = np.array([[1, 0.3, 0.5], [0.2, 1, -0.4]]), np.array([[0, 0, 9.0], [4, 3, 15]])
    geometry = {"dipoles": [*dipoles, *dipoles * [1, 1, -1]], "positions": [*positions, *positions * [1, 1, -1]]}
    hamiltonian = np.kron(np.eye(2), [[12000, 60], [60, 12100]])
    job = trimer(aggregate={"hamiltonian": hamiltonian, **geometry}, hierarchy={"depth": 2})
    with hpc_hops.prepare(job, comm) as model:
        assert not model.evaluate().cd.any()
        result = model.evaluate(site_energies=[12000, 12100, 12050, 12200])
    assert oracles.error(result.cd, hpc_hops.run(result.job, comm).cd) < 1e-2


@pytest.mark.parametrize(("seed", "size"), [(1, 0.2), (2, 2), (5, 8)])
def test_a_refined_model_is_within_its_estimate_of_the_exact_dimer(comm, seed, size):
    tables = random_aggregates.random_tables("dimer", seed)
    with hpc_hops.prepare(hpc_hops.make_job(**tables), comm) as model:
        refined = model.refined(**elsewhere(model, seed, size))
    result, aggregate = refined.evaluate(), refined.job.aggregate
    tables["aggregate"] |= {"hamiltonian": aggregate.hamiltonian, "dipoles": aggregate.dipoles}
    exact, uncertainty = random_aggregates.exact_spectra("dimer", tables)
    assert result.status == "converged"
    for name in exact:
        assert oracles.error(result.signals[name], exact[name]) < result.error_estimates[name] + uncertainty


@pytest.mark.parametrize("truncation", ["adaptive", "depth"])
def test_refining_starts_from_the_exponents_and_rows_in_hand(comm, truncation):
    with hpc_hops.prepare(trimer(spectrum={"tolerance": 1e-3}, hierarchy={"truncation": truncation}), comm) as model:
        before = model.evaluate()
        after = model.refined(site_energies=model.site_energies + np.array([2, -1, 0])).evaluate()
    assert after.status == "converged"
    assert np.array_equal(after.exponents[0].rates, before.exponents[0].rates)
    assert before.history["rows"][0] < after.history["rows"][0]
    assert set(after.history["rows"][:3]) <= set(before.history["rows"])
    assert after.rows >= before.rows


def test_a_model_that_missed_its_tolerance_says_so_in_every_result(comm):
    with hpc_hops.prepare(trimer(bath={"pade_terms": 0, "temperature": 30}), comm) as model:
        assert model.evaluate().status == "not converged"
        result = model.evaluate(site_energies=model.site_energies + 1)
    assert any("not converged where it was prepared" in text and "pade_terms" in text for text in result.warnings)


def test_the_warnings_follow_the_parameters(comm):
    with hpc_hops.prepare(
        trimer(aggregate={"positions": None}, spectrum={"signals": "ld"}, hierarchy={"depth": 1}), comm
    ) as model:
        outside = model.refined(site_energies=model.site_energies + 3000)
        assert any("miss most of the spectrum" in text for text in outside.evaluate().warnings)
        assert not outside.evaluate(site_energies=model.site_energies).job.warnings


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("site_energies", [1, 2], r"site_energies has the shape \(2,\), where the job needs \(3,\)"),
        ("site_energies", [1, np.nan, 3], r"site_energies\[1\] is nan"),
        ("site_energies", [1, 2, 3j], "must be an array of real numbers"),
        ("site_energies", "energies.txt", "must be an array of real numbers"),
        ("site_energies", np.ma.masked_equal([1, 2, 3], 2), "must be an array of real numbers"),
        ("dipoles", [[1, 2, 3], [1, 2]], "must be an array of real numbers"),
        ("dipoles", np.zeros((3, 3)), "all zero"),
        ("couplings", np.ones((3, 3)), r"couplings\[0, 0\] is 1. Set the diagonal to zero"),
        ("couplings", np.eye(3, k=1), r"couplings\[0, 1\] is 1, but couplings\[1, 0\] is 0"),
    ],
)
def test_bad_parameters_on_one_rank_get_one_message_on_all(comm, name, value, message):
    with hpc_hops.prepare(trimer(hierarchy={"depth": 1}), comm) as model:
        for call in (model.evaluate, model.refined):
            with pytest.raises(hpc_hops.InputError, match=message):
                call(**{name: value if comm.rank == comm.size - 1 else getattr(model, name)})
        assert model.evaluate(dipoles=2 * model.dipoles).status == "fixed"


def test_ranks_must_agree_or_have_models_of_their_own(comm):
    job = trimer(hierarchy={"depth": 2})
    with hpc_hops.prepare(job, comm) as model, hpc_hops.prepare(job, MPI.COMM_SELF) as alone:
        energies = model.site_energies + 10 * comm.rank
        if comm.size > 1:
            with pytest.raises(hpc_hops.InputError, match="rank 1 has passed other parameters"):
                model.evaluate(site_energies=energies)
        last = comm.allgather(alone.evaluate(site_energies=energies).absorption)[-1]
        together = model.evaluate(site_energies=comm.allgather(energies)[-1] + 1e-10 * comm.rank)
    assert oracles.error(together.absorption, last) < 2e-7


def test_a_closed_model_says_so_and_leaves_its_offspring_alone(comm):
    with hpc_hops.prepare(trimer(), comm) as model:
        refined = model.refined()
        with pytest.raises(hpc_hops.InputError, match="cannot be copied"):
            pickle.dumps(model)
    model.close()
    with pytest.raises(hpc_hops.InputError, match="closed"):
        model.evaluate()
    assert refined.evaluate(site_energies=refined.site_energies + 1).status == "fixed"
    with pytest.raises(hpc_hops.InputError, match="prepare needs a Job"):
        hpc_hops.prepare("fmo.toml", comm)
