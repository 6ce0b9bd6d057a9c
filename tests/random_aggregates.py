"""Seeded random jobs with exact spectra: weak to strong coupling, fast and slow baths, H and J, 20 to 400 K.

- "uncoupled" sites with baths of their own have a closed form, which tests the fit and the truncation together.
- A "dimer" reduces to one bath, whose deep fixed hierarchy is solved in `oracles`.
- A "cluster" of three to six sites is compared with the same sites in another order at a far smaller tolerance.
"""

import numpy as np
import oracles

import hpc_hops
from hpc_hops.runtime.memory import resident

KINDS = ("uncoupled", "dimer", "cluster")


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_tables(kind, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    sites = {"uncoupled": rng.integers(1, 4), "dimer": 2, "cluster": rng.integers(3, 7)}[kind]
    hamiltonian = np.diag(12000 + rng.normal(0, rng.choice([0, 60, 200]), sites))
    if kind != "uncoupled":
        coupling = rng.choice([-1, 1]) * between(rng, 20, 500)
        scatter = np.triu(rng.normal(0, 0.2 * abs(coupling), (sites, sites)), 1) * rng.integers(2)
        hamiltonian += coupling * (np.eye(sites, k=1) + np.eye(sites, k=-1)) + scatter + scatter.T
    dipoles = np.array([0.3, 0.2, 1.0]) + rng.normal(0, rng.choice([0.15, 1.0]), (sites, 3))
    temperature, strongest = between(rng, 20, 400), {"uncoupled": 800, "dimer": 400, "cluster": 150}[kind]
    bath = {"temperature": temperature, "drude": [], "brownian": []}
    for members in [[n + 1] for n in range(sites)] if kind == "uncoupled" else [list(range(1, sites + 1))]:
        drude = {"reorganization": between(rng, 5, strongest), "cutoff": between(rng, 15, 500)}
        bath["drude"].append({**drude, "sites": members})
        if rng.random() < 0.5:
            frequency = between(rng, 100, 1200)
            mode = {"frequency": frequency, "damping": frequency * between(rng, 0.03, 0.5)}
            strength = frequency * between(rng, 0.02, 0.3 if kind == "cluster" else 1.0)
            bath["brownian"].append({**mode, "reorganization": strength, "sites": members})
    energies = np.linalg.eigvalsh(hamiltonian)
    shift = max(part["reorganization"] for part in bath["drude"] + bath["brownian"])
    low, high = energies[0] - 1.5 * shift - 400, energies[-1] + 2 * shift + 900
    if rng.random() < 0.25:
        low = rng.uniform(energies[0] - shift / 2, energies[-1] + 200)
        high = low + between(rng, 20, 300)
    spectrum = {
        "range": [low, high],
        "points": 241,
        "signals": ["absorption", "ld"] if kind == "uncoupled" else ["absorption", "cd", "ld"],
        "lorentzian_fwhm": float(rng.choice([10, 40]) if kind == "dimer" else rng.choice([0, 0, 10, 40])),
        "tolerance": float(rng.choice([1e-2, 3e-3] if kind == "cluster" else [1e-2, 1e-3, 2e-4])),
    }
    aggregate = {"hamiltonian": hamiltonian, "dipoles": dipoles, "positions": rng.normal(0, 8, (sites, 3))}
    return {"aggregate": aggregate, "bath": _as_exponentials(bath) if kind == "dimer" else bath, "spectrum": spectrum}


def exact_spectra(kind, tables, comm=None):
    """Return the signals, and how uncertain they are."""
    aggregate, bath, spectrum = (tables[name] for name in ("aggregate", "bath", "spectrum"))
    frequencies, width = np.linspace(*spectrum["range"], spectrum["points"]), spectrum["lorentzian_fwhm"]
    geometry = aggregate["dipoles"], aggregate["positions"]
    if kind == "uncoupled":
        green = np.zeros((len(frequencies), *aggregate["hamiltonian"].shape))
        for n, energy in enumerate(np.diag(aggregate["hamiltonian"])):
            drude = [(part["reorganization"], part["cutoff"]) for part in bath["drude"] if part["sites"] == [n + 1]]
            modes = [part for part in bath["brownian"] if part["sites"] == [n + 1]]
            modes = [(part["reorganization"], part["frequency"], part["damping"]) for part in modes]
            g = oracles.line_shape(bath["temperature"], drude, modes)
            green[:, n, n] = oracles.monomer(energy, g, frequencies, width)
        return oracles.signals(green, *geometry), 1e-6
    if kind == "dimer":
        prefactors, pairs = (np.array(bath["exponentials"][key]) for key in ("prefactors", "frequencies"))
        exponents = prefactors @ [1, 1j], pairs @ [-1j, 1]
        spectra = []
        for depth, steps in [(80, 300), (120, 300)] if len(pairs) == 1 else [(16, 300), (21, 400)]:
            green = oracles.dimer_green_function(aggregate["hamiltonian"], *exponents, frequencies, width, depth, steps)
            spectra.append(oracles.signals(green, *geometry))
        return spectra[1], max(oracles.error(spectra[0][name], spectra[1][name]) for name in spectra[1]) + 1e-6
    order = np.roll(np.arange(len(geometry[0])), 1)[::-1]
    moved = {name: values[order] for name, values in aggregate.items()}
    moved["hamiltonian"] = moved["hamiltonian"][:, order]
    job = hpc_hops.make_job(aggregate=moved, bath=bath, spectrum=spectrum | {"tolerance": spectrum["tolerance"] / 25})
    result = hpc_hops.run(job, comm, max_memory=resident() + 400 * 2**20)
    return result.signals, max(result.error_estimates.values())


def _as_exponentials(bath):
    """Return a bath of exponents: the Drude term without its Matsubara series, and two pseudomodes for each mode."""
    thermal, drude = bath["temperature"] * oracles.KELVIN, bath["drude"][0]
    size = drude["reorganization"] * drude["cutoff"]
    prefactors, frequencies = [[size / np.tanh(drude["cutoff"] / 2 / thermal), -size]], [[0, drude["cutoff"]]]
    for mode in bath["brownian"]:
        size, occupation = mode["reorganization"] * mode["frequency"], 1 / np.expm1(mode["frequency"] / thermal)
        prefactors += [[size * (occupation + 1), 0], [size * occupation, 0]]
        frequencies += [[-mode["frequency"], mode["damping"] / 2], [mode["frequency"], mode["damping"] / 2]]
    return {"temperature": bath["temperature"], "exponentials": {"prefactors": prefactors, "frequencies": frequencies}}
