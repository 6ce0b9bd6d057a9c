"""A signal is one entry of a table, and has no fixed place among the others."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from small_models import random_model, tables_of
from solver_cases import Case, finish

import hpc_hops
from hpc_hops.io.job.schema import TABLES
from hpc_hops.io.job.values import choice, words
from hpc_hops.model import signals
from hpc_hops.model.methods import METHODS
from hpc_hops.model.readout import Readout
from hpc_hops.solvers.methods import Solvers


def twisted(aggregate, frame):
    """Weights that are no multiple of the start vectors, like those of CD."""
    return (np.arange(aggregate.sites)[:, None] * aggregate.dipoles @ frame).T


@pytest.mark.parametrize("method", METHODS)
def test_a_new_signal_is_computed_stored_and_exported(monkeypatch, tmp_path, method):
    monkeypatch.setitem(signals.SIGNALS, "twist", signals.Signal("twist", "twist", twisted, "t", "t"))
    monkeypatch.setitem(TABLES["spectrum"], "signals", words(choice(*signals.SIGNALS)))  # As on a new import.
    hamiltonian, exponents, listed = random_model(3, (1, 1, 1))
    tables = tables_of(hamiltonian, exponents, signals=["twist", "cd"], tolerance=1e-5, lorentzian_fwhm=30)
    job = hpc_hops.make_job(**tables, hierarchy={"depth": 3}, solver={"method": method})
    hpc_hops.run(job, output=tmp_path / "twist.h5")
    result = hpc_hops.load_result(tmp_path / "twist.h5")

    matrix = oracles.paper_matrix(hamiltonian, listed, oracles.states(3, 3))
    green, dipoles = oracles.green_function(matrix, 3, result.frequency, 15), job.aggregate.dipoles
    expected = oracles.signals(green, dipoles, job.aggregate.positions)
    expected["twist"] = np.einsum("n,nx,mx,fnm->f", np.arange(3), dipoles, dipoles, green.real)
    for name in ("absorption", "twist", "cd"):
        assert oracles.error(result.signals[name], expected[name]) < 1e-5
    hpc_hops.export(result, tmp_path / "twist.csv")
    assert "twist" in (tmp_path / "twist.csv").read_text()


@pytest.mark.parametrize("signal", signals.SIGNALS.values(), ids=signals.SIGNALS)
def test_a_signal_is_marked_as_oriented_if_it_depends_on_the_frame(signal):
    hamiltonian, exponents, _ = random_model(3, (1, 1, 1))
    aggregate = hpc_hops.make_job(**tables_of(hamiltonian, exponents)).aggregate
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 3, 3)))[0]
    first, second = (signal.weights(aggregate, frame).T @ signals.dipoles(aggregate, frame) for frame in frames)
    assert signal.oriented != np.allclose(first, second)


@pytest.mark.ranks
@pytest.mark.parametrize("method", METHODS)
def test_the_solvers_take_the_signals_after_the_first_in_any_order(comm, method):
    case = Case(depth=2, lorentzian=20.0)
    with case.problem(comm, 1e-5, method=method) as problem:
        usual = problem.readout
        order = [0, 2, 1]
        turned = Readout(tuple(usual.names[n] for n in order), usual.starts, usual.probes[order], usual.floors[order])
        first, second = (finish(Solvers(1.0).spectrum(replace(problem, readout=each))) for each in (usual, turned))
    assert np.allclose(second.values[order], first.values, rtol=0, atol=1e-9 * np.abs(first.values).max())
    assert second.counts == first.counts
    assert case.errors(first)[0].max() < 1e-5
