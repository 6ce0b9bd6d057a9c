"""Fits whose data come from closed forms. Energies are in cm⁻¹."""

import numpy as np
import oracles

GRID = np.linspace(11500, 12700, 121)
DIPOLES, POSITIONS = np.array([[1, 0, 0], [0.9, 1.1, 0]]), [[0, 0, 0], [1, 0, 7]]
TRUTH, COUPLING, WIDTH = np.array([12180.0, 11990.0]), 70.0, 90.0


def dimer(energies=TRUTH, frequencies=GRID, dipoles=DIPOLES, coupling=COUPLING, width=WIDTH):
    """The signals of two sites with no bath, and Lorentzian lines."""
    hamiltonian = np.diag(energies) + coupling * (1 - np.eye(2))
    green = 1j * np.linalg.inv((frequencies + 0.5j * width)[:, None, None] * np.eye(2) - hamiltonian)
    return oracles.signals(green, dipoles, POSITIONS)


def noisy(values, seed=0, noise=0.01):
    return values / np.abs(values).max() + np.random.default_rng(seed).normal(0, noise, len(values))


def spectrum(values, **keys):
    return {"axis": GRID, "values": values, "quantity": "lineshape", **keys}


def dimer_tables(data=None, vary=("site_energies",), energies=(12050, 12100), dipoles=DIPOLES, **fit):
    return {
        "aggregate": {
            "energies": list(energies),
            "couplings": [[0, COUPLING], [COUPLING, 0]],
            "dipoles": dipoles,
            "positions": POSITIONS,
        },
        "spectrum": {"range": [11500, 12700], "points": 121, "lorentzian_fwhm": WIDTH},
        "fit": {"vary": list(vary), "data": data or [spectrum(noisy(dimer()["absorption"]), noise=0.01)], **fit},
    }


DIMER_JOB = f"""
[aggregate]
energies = [12050, 12100]
couplings = [[0, {COUPLING}], [{COUPLING}, 0]]
dipoles = {DIPOLES.tolist()}
[spectrum]
range = [11500, 12700]
points = 121
lorentzian_fwhm = {WIDTH}
[fit]
vary = ["site_energies"]
[[fit.data]]
file = "measured.csv"
"""


def save_dimer_job(folder):
    """With an absorbance against nm."""
    table = np.column_stack([1e7 / GRID, noisy(GRID * dimer()["absorption"])])
    np.savetxt(folder / "measured.csv", table, "%.10g", ",", header="Wavelength (nm),Abs", comments="")
    (folder / "dimer.toml").write_text(DIMER_JOB)
    return folder / "dimer.toml"
