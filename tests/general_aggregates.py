"""Small jobs with general couplings, and seeded random ones with their exact spectra, half with magnetic dipoles.

- "modes" are undamped, and shared, correlated or on bonds. They are diagonalised, for absorption and emission.
- "spread" dimers have one such mode, and correlated disorder of their sites or of their coupling, summed on a grid.
- "damped" baths are Drude's, whose fit is tested too, against a hierarchy with Matsubara's terms.
- "crossed" clusters have a correlated bath and independent disorder, or the reverse. They are compared with the
  program itself, at a far smaller tolerance and with each operator of each bath kept in the hierarchy.
"""

from dataclasses import replace

import general_oracles
import numpy as np
import oracles
import pytest
from random_aggregates import between

import hpc_hops
from hpc_hops.runtime.memory import resident

KINDS = ("modes", "spread", "damped", "crossed")
BOTH = ["absorption", "cd", "fluorescence", "cpl"]
DIMER = {
    "hamiltonian": np.array([[15000.0, 120.0], [120.0, 15150.0]]),
    "dipoles": np.array([[1.0, 0.0, 0.2], [0.5, 0.9, 0.0]]),
    "positions": np.array([[0.0, 0.0, 0.0], [1.0, 0.0, 7.0]]),
}
TRIMER = {
    "hamiltonian": np.array([[15000.0, 90.0, -30.0], [90.0, 15120.0, 0.0], [-30.0, 0.0, 14940.0]]),
    "dipoles": np.array([[1.0, 0.0, 0.2], [0.5, 0.9, 0.0], [-0.2, 0.6, 0.7]]),
    "positions": np.array([[0.0, 0.0, 0.0], [1.0, 0.0, 7.0], [6.0, 3.0, 2.0]]),
}
SPECTRUM = {"range": [13600, 16800], "points": 161, "lorentzian_fwhm": 80}


def mode(frequency=400, huang_rhys=0.3, **keys):
    return {"frequency": frequency, "huang_rhys": huang_rhys, "damping": 0, **keys}


def tables_of(aggregate, modes, temperature=150, **spectrum):
    bath = {"temperature": temperature, "brownian": modes}
    return {"aggregate": aggregate, "bath": bath, "spectrum": SPECTRUM | {"signals": BOTH} | spectrum}


def on_ranks(cases, *chosen):
    """Return the cases as parameters of a test, of which only the chosen ones run again on several ranks."""
    return [pytest.param(case, marks=[pytest.mark.ranks] * (case in chosen)) for case in cases]


def assert_honest(result, exact):
    assert result.status == "converged"
    for name in result.job.spectrum.signals:
        error = oracles.error(result.signals[name], exact[name])
        assert error <= result.error_estimates[name] + 1e-6 <= result.job.spectrum.tolerance + 1e-6, name


def random_way(rng, sites):
    """Return the keys that say how a part of a bath couples, and the number of its independent copies."""
    way = rng.choice(["shared", "alike", "bonds", "length", "matrix"])
    if way in ("shared", "alike"):
        return {"shared": rng.uniform(-1, 1.3, sites) if way == "shared" else np.full(sites, rng.uniform(0.6, 1.2))}, 1
    if way == "bonds":
        bonds = [[n, n + 1] for n in range(1, rng.integers(2, sites + 1))]
        return {"bonds": bonds}, len(bonds)
    if way == "length":
        return {"correlation_length": between(rng, 4, 60)}, sites
    return {"correlation_matrix": np.corrcoef(rng.normal(size=(sites, sites + 3)))}, sites


def random_tables(kind, seed):
    rng = np.random.default_rng([20 + KINDS.index(kind), seed])
    sites = {"spread": 2, "crossed": 4}.get(kind) or rng.integers(2, 4)
    coupling = rng.choice([-1, 1]) * between(rng, 30, 120 if kind == "crossed" else 300)
    hamiltonian = np.diag(15000 + rng.normal(0, rng.choice([0, 60, 200]), sites))
    hamiltonian += coupling * (np.eye(sites, k=1) + np.eye(sites, k=-1))
    dipoles = np.array([0.3, 0.2, 1.0]) + rng.normal(0, rng.choice([0.3, 1.0]), (sites, 3))
    aggregate = {"hamiltonian": hamiltonian, "dipoles": dipoles, "positions": rng.normal(0, 6, (sites, 3))}
    if rng.random() < 0.5:
        aggregate["magnetic_dipoles"] = rng.normal(0, between(rng, 0.02, 0.5), (sites, 3))
    tables = {"modes": _modes, "spread": _spread, "damped": _damped, "crossed": _crossed}[kind](rng, sites)
    energies, emits = np.linalg.eigvalsh(hamiltonian), kind in ("modes", "spread")
    spectrum = {
        "range": [energies[0] - (1500 if emits else 700), energies[-1] + 1500],
        "points": 301,
        "signals": ["absorption", "cd", *(["fluorescence", "cpl"] if emits else ["ld"])],
        "lorentzian_fwhm": 0.0 if kind == "crossed" else float(rng.choice([40, 80])),
        "tolerance": float(rng.choice({"modes": [1e-2, 1e-3, 3e-4], "crossed": [1e-2]}.get(kind, [1e-2, 3e-3]))),
    }
    return tables | {"aggregate": aggregate, "spectrum": spectrum}


def exact_spectra(kind, tables, comm=None):
    """Return the signals, and how uncertain they are."""
    if kind == "crossed":
        job = hpc_hops.make_job(
            **tables | {"spectrum": tables["spectrum"] | {"tolerance": tables["spectrum"]["tolerance"] / 12}}
        )
        result = hpc_hops.run(replace(job, unreduced=True), comm, max_memory=resident() + 1500 * 2**20)
        return result.signals, max(result.error_estimates.values())
    if kind == "damped":
        rough, fine = (general_oracles.drude(tables, *size) for size in ((4, 7), (6, 9)))
    else:
        sizes = ((12, 31), (16, 41)) if kind == "spread" else ((12,), (15,))
        rough, fine = (general_oracles.undamped(tables, *size) for size in sizes)
    return fine, max(oracles.error(rough[name], fine[name]) for name in tables["spectrum"]["signals"]) + 1e-6


def _mode(rng):
    return {"frequency": between(rng, 200, 900), "huang_rhys": between(rng, 0.05, 0.5), "damping": 0}


def _modes(rng, sites):
    keys, copies = random_way(rng, sites)
    parts = [_mode(rng) | keys]
    if copies < 3:
        more, others = random_way(rng, sites)
        parts.append(_mode(rng) | (more if copies + others <= 3 else {"sites": [1]}))
    return {"bath": {"temperature": rng.choice([0.0, between(rng, 30, 200)], p=[0.2, 0.8]), "brownian": parts}}


def _spread(rng, sites):
    keys = {"shared": rng.uniform(-1, 1.3, 2)} if rng.random() < 0.5 else {"bonds": [[1, 2]]}
    own, coupling = (
        {"site_fwhm": between(rng, 40, 150), "correlation_length": between(rng, 4, 60)},
        between(rng, 20, 90),
    )
    disorder = [own, {"coupling_fwhm": coupling}, own | {"coupling_fwhm": coupling}][rng.integers(3)]
    return {"bath": {"temperature": between(rng, 40, 200), "brownian": _mode(rng) | keys}, "disorder": disorder}


def _damped(rng, sites):
    def part():
        return {"reorganization": between(rng, 10, 60), "cutoff": between(rng, 80, 250)}

    keys, copies = random_way(rng, sites)
    while copies > 2:  # The reference would take minutes.
        keys, copies = random_way(rng, sites)
    parts = [part() | keys, *[part() | {"sites": [1]}] * (copies == 1)]
    return {"bath": {"temperature": between(rng, 150, 300), "drude": parts}}


def _crossed(rng, sites):
    bath, disorder = {"huang_rhys": between(rng, 0.2, 0.6)}, {"site_fwhm": between(rng, 120, 220), "method": "exponent"}
    (bath if rng.random() < 0.6 else disorder)["correlation_length"] = between(rng, 3, 20)
    return {"bath": {"temperature": between(rng, 40, 200), "renger_marcus": bath}, "disorder": disorder}
