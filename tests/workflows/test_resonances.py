import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from solver_cases import UNDAMPED, Case

import hpc_hops
from hpc_hops.kernels.library import native
from hpc_hops.model.exponents import Exponents
from hpc_hops.runtime.memory import resident
from hpc_hops.solvers.eigen import eigenvalues, factorisation

DIMER = """
[aggregate]
hamiltonian = [[12000, 100], [100, 12000]]
dipoles = [[1, 0, 0], [0, 1, 0]]
positions = [[0, 0, 0], [0, 0, 10]]
"""


def job_of(case: Case, **hierarchy: Any) -> hpc_hops.Job:
    pairs = case.exponents.prefactors, 1j * case.exponents.rates
    part = {key: np.column_stack([z.real, z.imag]) for key, z in zip(("prefactors", "frequencies"), pairs, strict=True)}
    aggregate = case.aggregate()
    return hpc_hops.make_job(
        aggregate={name: getattr(aggregate, name) for name in ("hamiltonian", "dipoles", "positions")},
        bath={"exponentials": [part]},
        spectrum={"frequencies": case.frequencies},
        hierarchy={"depth": case.depth, **hierarchy},
        solver={"method": "frequency"},
    )


@pytest.mark.ranks
def test_without_a_bath_they_are_the_excitons(comm: MPI.Intracomm) -> None:
    aggregate = Case(sites=5).aggregate()
    found = hpc_hops.resonances(
        hpc_hops.make_job(aggregate={"hamiltonian": aggregate.hamiltonian, "dipoles": aggregate.dipoles}), comm
    )
    energies, states = np.linalg.eigh(aggregate.hamiltonian)
    np.testing.assert_allclose(found.position, energies)
    np.testing.assert_allclose(found.strengths["absorption"], np.sum((states.T @ aggregate.dipoles) ** 2, axis=1))
    np.testing.assert_allclose(found.sites, states.T**2, atol=1e-12)
    assert not found.fwhm.any()
    assert found.found == pytest.approx(1)
    assert found.rotational_strength is None


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("case", "limits"),
    [
        (Case(), ()),
        (Case(), ("DENSE_ROWS",)),
        (Case(), ("DENSE_ROWS", "DIRECT_ROWS")),
        (Case(exponents=UNDAMPED, depth=7), ("DENSE_ROWS",)),
    ],
)
def test_every_eigenvalue_of_the_window_is_found_with_its_residues(
    comm: MPI.Intracomm, monkeypatch: pytest.MonkeyPatch, case: Case, limits: tuple[str, ...]
) -> None:
    for limit in limits:
        monkeypatch.setattr(eigenvalues if limit == "DENSE_ROWS" else factorisation, limit, 0)
    found = hpc_hops.resonances(job_of(case, form="paper"), comm, range=(11700, 12150), max_fwhm=150)
    values, residues = case.poles()
    wanted = np.flatnonzero((values.real > 11700) & (values.real < 12150) & (values.imag > -75))
    wanted = wanted[np.argsort(values[wanted].real)]
    assert len(wanted) >= 3
    np.testing.assert_allclose(found.position - 0.5j * found.fwhm, values[wanted], atol=1e-5, rtol=0)
    for name, expected in zip(case.signals, residues, strict=True):
        np.testing.assert_allclose(found.strengths[name], expected[wanted], atol=1e-6 * np.abs(expected[wanted]).max())
    np.testing.assert_allclose(found.sites.sum(axis=1), 1)
    assert not len(found.growing)


@pytest.mark.ranks
def test_every_copy_of_a_degenerate_eigenvalue_is_found(comm: MPI.Intracomm) -> None:
    """Six equal, uncoupled molecules: six 0-0 lines of strength exp(−S), in a matrix too large to be solved densely."""
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": 12000 * np.eye(6), "dipoles": [[0, 0, 1]] * 6},
        bath={"temperature": 0, "brownian": [{"frequency": 1000, "huang_rhys": 0.1, "damping": 0}]},
        hierarchy={"depth": 4},
    )
    found = hpc_hops.resonances(job, comm, range=(11800, 12200), max_fwhm=400)
    assert found.rows > eigenvalues.DENSE_ROWS
    np.testing.assert_allclose(found.position, [11900] * 6, atol=1e-3)
    np.testing.assert_allclose(found.strengths["absorption"], np.exp(-0.1), atol=1e-5)
    np.testing.assert_allclose(found.sites, 1 / 6)


@pytest.mark.ranks
@pytest.mark.parametrize("dense_rows", [1000, 0])
def test_growing_eigenvalues_are_reported_from_outside_the_window_too(
    comm: MPI.Intracomm, monkeypatch: pytest.MonkeyPatch, dense_rows: int
) -> None:
    monkeypatch.setattr(eigenvalues, "DENSE_ROWS", dense_rows)
    case = Case(exponents=Exponents(np.array([-4e4j, 100]), np.array([20 + 0j, 500])))
    found = hpc_hops.resonances(job_of(case), comm, range=(14000, 14100))
    values = case.poles()[0]
    assert found.growing[np.argmax(found.growing.imag)] == pytest.approx(values[np.argmax(values.imag)])
    assert any("unstable" in warning for warning in found.warnings)


def test_they_agree_with_the_lines_of_the_correlation(comm: MPI.Intracomm) -> None:
    tables: dict[str, Any] = {
        "aggregate": {"hamiltonian": [[12000, 150], [150, 12100]], "dipoles": [[1, 0, 0], [0.6, 0.8, 0]]},
        "bath": {"temperature": 0, "brownian": [{"frequency": 900, "huang_rhys": 0.3, "damping": 0}]},
        "hierarchy": {"depth": 5},
    }
    spectrum = {"range": [11300, 13300], "points": 401, "tolerance": 1e-4}
    found = hpc_hops.resonances(hpc_hops.make_job(**tables, spectrum=spectrum), comm)
    timed = hpc_hops.make_job(**tables, spectrum=spectrum | {"lorentzian_fwhm": 30}, solver={"method": "time"})
    lines = hpc_hops.lines(hpc_hops.run(timed, comm), range=(11300, 13300), threshold=0.01)
    bright = found.strengths["absorption"].real > 0.02
    assert bright.sum() >= 4
    np.testing.assert_allclose(found.position[bright], lines.position, atol=0.05)
    np.testing.assert_allclose(found.strengths["absorption"][bright], lines.strengths["absorption"], atol=1e-3)


@pytest.mark.parametrize("limits", [{"range": (1.0, 1.0)}, {"max_fwhm": 0.0}, {"max_fwhm": float("nan")}])
def test_an_empty_window_is_refused(limits: dict[str, Any]) -> None:
    with pytest.raises(hpc_hops.InputError, match=next(iter(limits))):
        hpc_hops.resonances(job_of(Case()), **limits)


def test_the_command_prints_the_couplet_of_a_twisted_dimer_once(cli: Callable[..., Any], tmp_path: Path) -> None:
    (tmp_path / "job.toml").write_text(DIMER)
    done = cli("resonances", "job.toml", "--json", ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    lower, upper = json.loads(done.stdout)["resonances"]
    # R± = ±(πν̃/2) (R₁ − R₂)·(μ₁ × μ₂), with 10 Å D² = 1e-43 cgs.
    assert lower["rotational_strength"] == pytest.approx(np.pi / 2 * 11900 * 1e-3)
    assert upper["rotational_strength"] == pytest.approx(-np.pi / 2 * 12100 * 1e-3)
    table = cli("resonances", "job.toml", "--range", "12000", "12500", cwd=tmp_path).stdout
    assert "12100.00" in table
    assert "11900.00" not in table
    assert "1:50% 2:50%" in table


def test_a_bath_that_is_badly_fitted_ends_with_exit_3(cli: Callable[..., Any], tmp_path: Path) -> None:
    bath = "[bath]\ntemperature = 50\n[[bath.drude]]\nreorganization = 20\ncutoff = 150\n[spectrum]\ntolerance = 0.03\n"
    (tmp_path / "job.toml").write_text(DIMER + bath)
    good, bad = (
        cli("resonances", "job.toml", "--json", *more, ranks=2, cwd=tmp_path)
        for more in ([], ["--set", "bath.pade_terms=0"])
    )
    assert (good.returncode, json.loads(good.stdout)["status"]) == (0, "converged")
    assert (bad.returncode, json.loads(bad.stdout)["status"]) == (3, "not converged")
    assert bad.stderr.count("bath.pade_terms") == 1 and json.loads(bad.stdout)["resonances"]


@pytest.mark.ranks
def test_a_factorisation_that_would_not_fit_is_refused(comm: MPI.Intracomm) -> None:
    job = job_of(Case(sites=6, depth=6))
    with pytest.raises(hpc_hops.InputError, match=r"the factorisation of [\d,]+ rows needs .*--max-memory"):
        hpc_hops.resonances(job, comm, max_memory=max(comm.allgather(resident())) + 250 * 2**20)


@pytest.mark.parametrize("seed", range(5))
def test_the_entries_of_the_factor_are_counted_as_a_dense_cholesky_finds_them(seed: int) -> None:
    rng = np.random.default_rng(seed)
    links = np.triu(rng.random((60, 60)) * (rng.random((60, 60)) < 0.05), 1)
    matrix, order = 9 * np.eye(60) - links - links.T, rng.permutation(60)
    pattern = sparse.csr_array(matrix)
    arrays = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64), order
    exact = np.count_nonzero(np.tril(np.linalg.cholesky(matrix[np.ix_(order, order)]), -1))
    assert native.factor_entries(*arrays, 10**6) == exact
