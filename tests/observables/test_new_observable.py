"""The example of docs/development/extending.md works as the page says, with no other change to the package."""

import processes
import pytest
from manual import ROOT, blocks

SIGNAL, OBSERVABLE = blocks("development/extending.md", "python")
# The signal must be listed before the schema of a job is imported, as it would be if it stood in its file.
SCRIPT = f"""
from hpc_hops.runtime.start import start
from hpc_hops.model.signals import SIGNALS, Signal, dipoles
{SIGNAL}
SIGNALS[UNCOUPLED.name] = UNCOUPLED
rank = start().rank
{OBSERVABLE}
from hpc_hops.observables.registry import OBSERVABLES
OBSERVABLES.append(Uncoupled)

import sys
sys.path.append({str(ROOT / "tests")!r})
import oracles, hpc_hops

energies, moments = np.array([12000.0, 12150.0]), np.array([[1.0, 0, 0], [0.6, 1.2, 0]])
frequencies = np.linspace(11500, 12800, 131)


def job_with(**tables):
    return hpc_hops.make_job(
        aggregate=dict(hamiltonian=np.diag(energies) - 90 * (1 - np.eye(2)), dipoles=moments),
        bath=dict(exponentials=[dict(prefactors=[[4000.0, 0]], frequencies=[[0, 150.0]])]),
        spectrum=dict(frequencies=frequencies, signals=["absorption", "uncoupled"], lorentzian_fwhm=40, tolerance=3e-3),
        **tables,
    )


def exact(energies, sigma=0.0):
    "Each molecule by itself has the line shape of Kubo's oscillator."
    t = np.linspace(0, 0.6, 6001)
    decay = np.exp(-4000 / 150**2 * (150 * t - 1 + np.exp(-150 * t)) - 20 * t - (sigma * t) ** 2 / 2)
    phases = np.exp(1j * (frequencies[:, None] - energies)[:, :, None] * t)
    return np.sum(moments**2, axis=1) @ ((phases * decay).real.sum(axis=2) - 0.5).T * t[1]
"""


def run(folder, ranks, lines):
    (folder / "trial.py").write_text(SCRIPT + lines)
    done = processes.run(ranks, ["-W", "error::UserWarning", "trial.py"], 170, folder)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("ranks", [1, 3])
def test_it_is_averaged_over_disorder_stored_and_exported(tmp_path, ranks):
    lines = """
for method in ("exponent", "sampling"):
    result = hpc_hops.run(job_with(disorder=dict(site_fwhm=70, method=method)), output=f"{method}.h5", verbose=False)
    error = oracles.error(result.signals["uncoupled"], exact(energies, 70 / oracles.FWHM))
    assert result.status == "converged" and error < result.error_estimates["uncoupled"] < 3e-3
    assert oracles.error(result.absorption, result.signals["uncoupled"]) > 0.3
if rank == 0:
    hpc_hops.export("sampling.h5", "spectra.csv")
    hpc_hops.plot("sampling.h5", output="spectra.png")
"""
    run(tmp_path, ranks, lines)
    assert "uncoupled" in (tmp_path / "spectra.csv").read_text() and (tmp_path / "spectra.png").exists()


def test_it_is_evaluated_and_differentiated_with_every_solver(tmp_path):
    lines = """
for method in ("sweep", "frequency", "time"):
    model, moved = hpc_hops.prepare(job_with(solver=dict(method=method)), verbose=False), energies + [10, -20]
    result = model.evaluate(site_energies=moved, derivatives=["site_energies", "couplings"] * (method == "sweep"))
    assert oracles.error(result.signals["uncoupled"], exact(moved)) < 3e-3
    if slopes := result.derivatives.get("uncoupled"):
        assert oracles.error(slopes["site_energies"][0], exact(moved + [0.5, 0]) - exact(moved - [0.5, 0])) < 1e-2
        assert not slopes["couplings"].any() and result.derivatives["absorption"]["couplings"].any()
"""
    run(tmp_path, 1, lines)


def test_it_is_fitted_from_far_away_and_held_to_its_sum_rule(tmp_path):
    lines = """
values = exact(energies + [-150, 200]) + np.random.default_rng(0).normal(0, 1e-4, len(frequencies))
data = dict(signal="uncoupled", axis=frequencies, values=values, quantity="lineshape")
found = hpc_hops.fit(job_with(fit=dict(vary=["site_energies"], data=[data])), verbose=False)
assert np.allclose(found.fit.parameters["site_energies"], energies + [-150, 200], atol=2)

import pytest
narrow = job_with()
narrow = replace(narrow, bath=replace(narrow.bath, parts=()), spectrum=replace(narrow.spectrum, lorentzian_fwhm=1.0))
with pytest.warns(hpc_hops.HopsWarning):
    assert any("monomer absorption's area" in text for text in hpc_hops.run(narrow, verbose=False).warnings)
"""
    run(tmp_path, 1, lines)
