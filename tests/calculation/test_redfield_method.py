"""solver.method = "excitons": right where the theory is exact or known, and never passed off as more."""

import numpy as np
import oracles
import pytest
from mpi4py import MPI

import hpc_hops
from hpc_hops.cli.main import main

DIMER = {"hamiltonian": np.array([[12000, -120], [-120, 12090.0]]), "dipoles": [[1, 0, 0], [0.6, 0.7, 0.4]]}
DIMER["positions"] = [[0, 0, 0], [3, -4, 9]]
SPECTRUM = {"range": [11500, 12700], "points": 241, "signals": ["absorption", "cd", "ld"]}
DRUDE = {"temperature": 150, "drude": {"reorganization": 20, "cutoff": 100}}


def job_of(aggregate=DIMER, spectrum=(), method="excitons", **tables):
    return hpc_hops.make_job(
        aggregate=aggregate, spectrum=SPECTRUM | dict(spectrum), solver={"method": method}, **tables
    )


def test_for_a_monomer_it_is_the_closed_form_and_still_called_approximate(comm):
    monomer = {"hamiltonian": [[12000]], "dipoles": [[0, 0, 1]], "positions": [[0, 0, 0]]}
    result = hpc_hops.run(job_of(monomer, bath=DRUDE, disorder={"site_fwhm": 60}), comm)
    assert (result.status, result.method, result.error_estimates, result.rows) == ("approximate", "excitons", {}, 0)
    exact = oracles.monomer(12000, oracles.line_shape(150, [(20, 100)]), result.frequency, 0, 60)
    assert oracles.error(result.absorption, exact) < 1e-4


@pytest.mark.parametrize("lorentzian", [0.02, 30])
def test_without_a_bath_it_gives_the_broadened_sticks(comm, lorentzian):
    result = hpc_hops.run(job_of(spectrum={"lorentzian_fwhm": lorentzian}), comm)
    green = oracles.green_function(-1j * DIMER["hamiltonian"], 2, result.frequency, lorentzian / 2)
    for name, exact in oracles.signals(green, DIMER["dipoles"], DIMER["positions"]).items():
        assert oracles.error(result.signals[name], exact) < 2e-3


@pytest.mark.ranks
def test_a_dimer_has_the_monomers_line_shape_narrowed_and_redfields_rates(comm):
    p, w = 3000 - 1500j, 90 + 40j
    bath = {"exponentials": {"prefactors": [[p.real, p.imag]], "frequencies": [[-w.imag, w.real]]}}
    result = hpc_hops.run(job_of(bath=bath), comm)
    levels, states = np.linalg.eigh(DIMER["hamiltonian"])
    shape, mixed, exact = oracles.exponential_line_shape([p], [w]), np.sum(states[:, 0] ** 2 * states[:, 1] ** 2), 0
    for k in (0, 1):
        rate, own = mixed * p / (w - 1j * (levels[k] - levels[1 - k])), np.sum(states[:, k] ** 4)
        line = oracles.monomer(levels[k], lambda t, rate=rate, own=own: own * shape(t) + rate * t, result.frequency)
        exact = exact + np.sum((states[:, k] @ DIMER["dipoles"]) ** 2) * line
    assert oracles.error(result.absorption, exact) < 1e-3


def test_it_nears_the_hierarchy_as_the_bath_gets_weak(comm):
    errors = []
    for strength in (40, 4):
        tables = {
            "bath": {"temperature": 150, "drude": {"reorganization": strength, "cutoff": 100}},
            "spectrum": {"lorentzian_fwhm": 20},
        }
        cheap, exact = (hpc_hops.run(job_of(method=method, **tables), comm) for method in ("excitons", "sweep"))
        errors.append(hpc_hops.compare(cheap, exact).error)
    assert errors[1] < errors[0] / 3 and 0.02 < errors[0] < 0.3


@pytest.mark.ranks
def test_disorder_is_averaged_to_its_stored_noise_on_any_ranks(comm):
    tables = {"spectrum": {"lorentzian_fwhm": 10, "tolerance": 1e-2}, "disorder": {"site_fwhm": [120, 70]}}
    result, alone = (hpc_hops.run(job_of(**tables), ranks) for ranks in (comm, MPI.COMM_SELF))
    nodes = np.linspace(-5, 5, 161)
    weights = np.outer(*[np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()] * 2).ravel()
    shifts = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) * [120, 70] / oracles.FWHM
    energies, vectors = np.linalg.eigh(DIMER["hamiltonian"] + shifts[:, :, None] * np.eye(2))
    strengths = weights[:, None] * np.sum((vectors.transpose(0, 2, 1) @ DIMER["dipoles"]) ** 2, axis=2)
    exact = np.array([np.sum(strengths * 5 / ((at - energies) ** 2 + 25)) for at in result.frequency])
    assert oracles.error(result.absorption, exact) <= result.error_parts["absorption"]["disorder"] + 1.5e-3 <= 1e-2
    assert np.allclose(result.cd, alone.cd, atol=1e-9) and result.status == "approximate"


def test_a_window_that_would_not_fit_is_left_out_and_not_cut_short(comm, monkeypatch):
    job = job_of(bath=DRUDE, disorder={"site_fwhm": 80, "samples": 64}, spectrum={"tolerance": 1e-2})
    windowed = hpc_hops.run(job, comm)
    monkeypatch.setattr("hpc_hops.calculation.redfield.MOST_VALUES", 40)
    whole = hpc_hops.run(job, comm)
    assert "window" in windowed.counts and "window" not in whole.counts
    assert oracles.error(whole.absorption, windowed.absorption) < 3e-3


def test_a_prepared_model_stays_approximate_and_moves_with_its_energies(comm):
    tables = {"bath": DRUDE, "disorder": {"site_fwhm": 80}, "spectrum": {"tolerance": 1e-2}}
    with hpc_hops.prepare(job_of(**tables), comm) as model:
        first, moved = model.evaluate(), model.evaluate(site_energies=model.site_energies + 50)
        assert model.refined(site_energies=model.site_energies + 50).evaluate().status == moved.status == "approximate"
    assert moved.counts["samples"] == first.counts["samples"]
    assert oracles.error(moved.absorption[10:], first.absorption[:-10]) < 1e-4


def test_every_command_says_that_it_is_approximate(tmp_path, capsys):
    path, cheap, exact = tmp_path / "job.toml", str(tmp_path / "cheap.h5"), str(tmp_path / "exact.h5")
    path.write_text(
        "[aggregate]\nhamiltonian = [[12000, -90], [-90, 12060]]\ndipoles = [[1, 0, 0], [0, 1, 0]]\n"
        "[bath]\ntemperature = 150\n[[bath.drude]]\nreorganization = 30\ncutoff = 100\n"
    )
    assert (
        main(["run", str(path), "-o", exact, "-q"])
        == main(["check", str(path), "--set", "solver.method=excitons"])
        == 0
    )
    assert main(["run", str(path), "-o", cheap, "--set", "solver.method=excitons"]) == 0
    assert "\napproximate: excitons on 1 rank" in capsys.readouterr().out
    stored = hpc_hops.load_result(cheap)
    assert (stored.status, stored.job.solver.method) == ("approximate", "excitons")
    for words in (["compare", cheap, exact], ["export", cheap]):
        assert main(words) == 0 and "cheap.h5 is approximate" in capsys.readouterr().err
    legend = hpc_hops.plot(cheap, convergence=True).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["cheap (approximate)"]
