"""Whole runs against closed forms, dense diagonalisations, sum rules and symmetries."""

import math

import numpy as np
import oracles
import pytest
from random_aggregates import exact_spectra, random_tables

import hpc_hops

DRUDE = {"temperature": 200, "drude": {"reorganization": 30, "cutoff": 120}}
SPECTRUM = {"range": [11200, 13000], "points": 181, "signals": ["absorption", "cd", "ld"]}
TRIMER = {
    "hamiltonian": [[12000, 80, -20], [80, 12150, 60], [-20, 60, 11900]],
    "dipoles": np.array([[1, 0, 0.3], [0.2, 1, -0.4], [-0.6, 0.5, 1]]),
    "positions": np.array([[0, 0, 0], [9, 2, 4], [3, 11, -5.0]]),
}


def spectra(comm, aggregate=TRIMER, bath=DRUDE, spectrum=(), status="converged", **tables):
    job = hpc_hops.make_job(aggregate=aggregate, bath=bath, spectrum=SPECTRUM | dict(spectrum), **tables)
    result = hpc_hops.run(job, comm)
    assert result.status == status, result.warnings
    return result


def monomer(dipole=(0, 0, 1)):
    return {"hamiltonian": [[12000.0]], "dipoles": [list(dipole)], "positions": [[0, 0, 0]]}


def assert_honest(result, exact, name="absorption"):
    assert oracles.error(result.signals[name], exact) <= result.error_estimates[name] <= result.job.spectrum.tolerance


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("kind", "seed"), [("uncoupled", 2000), ("uncoupled", 2001), ("dimer", 2000), ("cluster", 2003)]
)
def test_the_estimate_covers_the_error_of_random_aggregates(comm, kind, seed):
    tables = random_tables(kind, seed)
    exact, doubt = exact_spectra(kind, tables, comm)
    result = hpc_hops.run(hpc_hops.make_job(**tables), comm)
    assert result.status == "converged"
    assert doubt < tables["spectrum"]["tolerance"] / 10
    for name in result.signals:
        assert_honest(result, exact[name], name)


@pytest.mark.parametrize("truncation", ["adaptive", "depth", "energy"])
def test_a_slow_strong_bath_is_climbed_to_the_end(comm, truncation):
    bath = {"temperature": 300, "drude": {"reorganization": 600, "cutoff": 25}}
    result = spectra(comm, monomer(), bath, {"range": [10000, 14000]}, hierarchy={"truncation": truncation})
    assert_honest(result, oracles.monomer(12000, oracles.line_shape(300, [(600, 25)]), result.frequency))


@pytest.mark.parametrize(("huang_rhys", "hierarchy"), [(0.5, {}), (10, {}), (10, {"depth": 300})])
def test_an_undamped_mode_gives_a_poisson_progression_upward(comm, huang_rhys, hierarchy):
    bath = {"temperature": 0, "brownian": {"frequency": 1000, "huang_rhys": huang_rhys, "damping": 0}}
    spectrum = {"range": [1000, 26000], "points": 1001, "lorentzian_fwhm": 100}
    result = spectra(comm, monomer(), bath, spectrum, "fixed" if hierarchy else "converged", hierarchy=hierarchy)
    weights = np.array([math.exp(-huang_rhys) * huang_rhys**n / math.factorial(n) for n in range(60)])
    detunings = result.frequency[:, None] - (12000 + 1000 * (np.arange(60) - huang_rhys))
    assert oracles.error(result.absorption, 50 / (detunings**2 + 2500) @ weights) < 1e-3


def test_a_narrow_range_on_a_weak_overtone_is_judged_by_itself(comm):
    bath = {"temperature": 0, "brownian": {"frequency": 1000, "huang_rhys": 0.02, "damping": 0}}
    result = spectra(comm, monomer(), bath, {"range": [14975, 14985], "points": 11, "lorentzian_fwhm": 1})
    weights = np.array([math.exp(-0.02) * 0.02**n / math.factorial(n) for n in range(12)])
    exact = 0.5 / ((result.frequency[:, None] - 11980 - 1000 * np.arange(12)) ** 2 + 0.25) @ weights
    assert oracles.error(result.absorption, exact) <= max(result.error_estimates["absorption"], 1e-9)


@pytest.mark.ranks
def test_a_vibronic_dimer_agrees_with_a_dense_diagonalisation(comm):
    quanta, identity = np.diag(np.arange(14.0)), np.eye(14)
    position = np.diag(np.sqrt(np.arange(1, 14.0)), 1)
    local = 900 * math.sqrt(0.7) * (position + position.T)
    matrix = np.kron([[12000, 350], [350, 12100]], np.eye(196))
    matrix = matrix + np.kron(np.eye(2), 900 * (np.kron(quanta, identity) + np.kron(identity, quanta)))
    matrix += np.kron(np.diag([1, 0]), np.kron(local, identity)) + np.kron(np.diag([0, 1]), np.kron(identity, local))
    energies, vectors = np.linalg.eigh(matrix)
    aggregate = {name: np.array(values)[:2] for name, values in TRIMER.items()} | {"hamiltonian": matrix[::196, ::196]}
    bath = {"temperature": 0, "brownian": {"frequency": 900, "huang_rhys": 0.7, "damping": 0}}
    result = spectra(comm, aggregate, bath, {"range": [10500, 16000], "gaussian_fwhm": 120})
    sigma = 120 / oracles.FWHM
    lines = math.sqrt(math.pi / 2) / sigma * np.exp(-(((result.frequency[:, None] - energies) / sigma) ** 2) / 2)
    green = np.einsum("fe,ne,me->fnm", lines, vectors[::196], vectors[::196])
    for name, exact in oracles.signals(green, aggregate["dipoles"], aggregate["positions"]).items():
        assert_honest(result, exact, name)


def test_the_sum_rules_hold(comm):
    result = spectra(comm, spectrum={"range": [8000, 20000], "points": 2401})
    dipoles = TRIMER["dipoles"]
    assert 5 * result.absorption.sum() == pytest.approx(math.pi * np.sum(dipoles**2), rel=1e-3)
    assert 5 * result.ld.sum() == pytest.approx(math.pi * np.sum(dipoles**2 * [-0.5, -0.5, 1]), abs=1e-2)
    assert abs(result.cd.sum()) < 1e-3 * np.abs(result.cd).sum()


@pytest.mark.parametrize(
    "dipoles", [[[0, 1, 1], [0, 2, 2], [0, 1, 1]], [[1, 0, 0], [0.3, 1, 0], [1, 1, 0]]], ids=["parallel", "planar"]
)
def test_without_chirality_there_is_no_cd(comm, dipoles):
    result = spectra(comm, TRIMER | {"dipoles": dipoles, "positions": TRIMER["positions"] * [1, 1, 0]})
    assert np.abs(result.cd).max() < 1e-12 * result.absorption.max()


def test_cd_that_cancels_between_mirror_images_converges(comm):
    hamiltonian = 12000 * np.eye(4) + np.array([[0, 70, 20, 9], [70, 90, 9, -30], [20, 9, 0, 70], [9, -30, 70, 90]])
    dipoles, positions = TRIMER["dipoles"][:2], TRIMER["positions"][:2] + np.array([0, 0, 6])
    mirrored = {
        "dipoles": np.vstack([dipoles, dipoles * [1, 1, -1]]),
        "positions": np.vstack([positions, positions * [1, 1, -1]]),
    }
    result = spectra(comm, {"hamiltonian": hamiltonian, **mirrored}, spectrum={"tolerance": 1e-2})
    assert np.abs(result.cd).sum() < 1e-2 * result.absorption.sum()


def test_cd_changes_sign_in_a_mirror_and_not_with_the_origin(comm):
    cd = spectra(comm).cd
    mirrored = {name: TRIMER[name] * [1, -1, 1] for name in ("dipoles", "positions")}
    assert oracles.error(-spectra(comm, TRIMER | mirrored).cd, cd) < 1e-3
    assert oracles.error(spectra(comm, TRIMER | {"positions": TRIMER["positions"] + 1000}).cd, cd) < 1e-3


@pytest.mark.parametrize("coupling", [-300, 300])
def test_parallel_dipoles_light_only_the_symmetric_exciton(comm, coupling):
    aggregate = {"hamiltonian": [[12000, coupling], [coupling, 12000]], "dipoles": [[0, 0, 1]] * 2}
    bath = {"temperature": 77, "drude": {"reorganization": 1, "cutoff": 100}}
    result = spectra(comm, aggregate, bath, {"signals": ["absorption"], "lorentzian_fwhm": 20})
    assert result.frequency[result.absorption.argmax()] == 12000 + coupling
    assert result.absorption[result.frequency == 12000 - coupling] < 2e-3 * result.absorption.max()


def test_each_site_has_its_own_bath(comm):
    parts = [{"reorganization": 200, "cutoff": 90, "sites": [3]}, {"reorganization": 10, "cutoff": 90, "sites": [1]}]
    aggregate = TRIMER | {"hamiltonian": np.diag([12000.0, 12300, 11900]), "dipoles": np.diag([1.0, 2, 3])}
    result = spectra(comm, aggregate, {"temperature": 150, "drude": parts}, {"lorentzian_fwhm": 30})
    sites = (1, 12000, [(10, 90)]), (4, 12300, []), (9, 11900, [(200, 90)])
    shapes = [
        size * oracles.monomer(energy, oracles.line_shape(150, drude), result.frequency, 30)
        for size, energy, drude in sites
    ]
    assert_honest(result, sum(shapes))


@pytest.mark.parametrize(("dipole", "ratio"), [((0, 0, 2), 1), ((1, 0, 0), -0.5), ((1, 1, 1), 0)])
def test_ld_measures_the_angle_to_its_axis(comm, dipole, ratio):
    result = spectra(comm, monomer(dipole))
    assert np.allclose(result.ld, ratio * result.absorption, atol=1e-12)


@pytest.mark.parametrize("frequencies", [[12000], [12100, 11900], [12300, 11800, 12000, 11800, 12050]])
def test_any_list_of_frequencies_is_computed_in_its_order(comm, frequencies):
    job = hpc_hops.make_job(aggregate=monomer(), bath=DRUDE, spectrum={"frequencies": frequencies})
    result = hpc_hops.run(job, comm)
    assert result.frequency.tolist() == frequencies
    assert_honest(result, oracles.monomer(12000, oracles.line_shape(200, [(30, 120)]), result.frequency))


@pytest.mark.ranks
def test_without_a_bath_the_lines_are_the_excitons(comm):
    result = spectra(comm, bath={}, spectrum={"lorentzian_fwhm": 30})
    green = oracles.green_function(-1j * np.array(TRIMER["hamiltonian"]), 3, result.frequency, 15)
    assert oracles.error(result.cd, oracles.signals(green, TRIMER["dipoles"], TRIMER["positions"])["cd"]) < 1e-10
    assert result.rows == 3


@pytest.mark.ranks
@pytest.mark.parametrize("hierarchy", [{}, {"depth": 3}], ids=["adaptive", "fixed"])
def test_the_three_solvers_agree(comm, hierarchy):
    spectrum = {"tolerance": 1e-5, "points": 31, "lorentzian_fwhm": 10}
    bath = {
        "temperature": 0,
        "exponentials": {"prefactors": [[6000, -2500], [900, 0]], "frequencies": [[0, 120], [-300, 60]]},
    }
    status = "fixed" if hierarchy else "converged"
    sweep, *others = (
        spectra(comm, TRIMER, bath, spectrum, status, hierarchy=hierarchy, solver={"method": method, "groups": 2})
        for method in ("sweep", "frequency", "time")
    )
    for other in others:
        assert max(oracles.error(other.signals[name], sweep.signals[name]) for name in sweep.signals) < 1e-5


def test_qutip_agrees_at_equal_depth(comm):
    qutip = pytest.importorskip("qutip", minversion="5")
    from qutip.solver.heom import BosonicBath, HEOMSolver

    prefactor, rate = 6000 - 2500j, 120.0
    bath = {"temperature": 0, "exponentials": {"prefactors": [[6000, -2500]], "frequencies": [[0, rate]]}}
    result = spectra(
        comm, bath=bath, spectrum={"tolerance": 1e-6, "points": 19}, status="fixed", hierarchy={"depth": 3}
    )
    hamiltonian = np.zeros((4, 4))
    hamiltonian[1:, 1:] = np.array(TRIMER["hamiltonian"]) - 12000 * np.eye(3)
    baths = [BosonicBath(qutip.fock_dm(4, n), [prefactor.real], [rate], [prefactor.imag], [rate]) for n in (1, 2, 3)]
    generator = HEOMSolver(qutip.Qobj(hamiltonian), baths, 3).rhs(0).full()
    # Density matrices are stacked by columns, so ⟨n|ρ|0⟩ are the entries 1 to 3 of each.
    coherences = (16 * np.arange(len(generator) // 16)[:, None] + [1, 2, 3]).ravel()
    green = oracles.green_function(generator[np.ix_(coherences, coherences)], 3, result.frequency - 12000)
    assert oracles.error(result.absorption, oracles.signals(green, TRIMER["dipoles"])["absorption"]) < 1e-6
