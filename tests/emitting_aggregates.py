"""Seeded random jobs with known emission, from 0 to 400 K.

- "mirror": uncoupled sites with baths of their own. Each emits the mirror image of its absorption.
- "vibronic": two or three sites with undamped modes, which are diagonalised.
- "balance": two or three warm sites in a continuous bath. Their emission is their absorption times exp(−βω) over Z.
  The absorption is the program's own, at a far smaller tolerance, and shares no exponents or rows with the
  emission, and needs no thermal state. Z is a sum over paths in imaginary time.
- "disordered": two cold sites, each complex in its own equilibrium, by quadrature over the disorder. They are either
  uncoupled, in super-Ohmic baths of different strength, or coupled, with an undamped mode.
- "frozen": two to four cold sites in a continuous bath, against the same sites in another order at a 12th of the
  tolerance. Nothing in that is independent of the program.
"""

import tempfile
from functools import partial

import emission_oracles as exact
import numpy as np
import oracles
from cold_aggregates import density
from random_aggregates import between
from scipy import interpolate, special

import hpc_hops

KINDS = ("mirror", "vibronic", "balance", "frozen", "disordered")
MOST_SECONDS = 90  # After so long, a "frozen" aggregate is left without a reference.


def random_tables(kind, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed, 14])
    if kind == "disordered":
        return _disordered_tables(rng)
    sites = int(rng.integers(*{"mirror": (1, 4), "frozen": (2, 5)}.get(kind, (2, 4))))
    temperature = {
        "mirror": rng.choice([0, between(rng, 5, 400), between(rng, 50, 400)]),
        "vibronic": rng.choice([0, between(rng, 4, 400), between(rng, 100, 400)]),
        "balance": between(rng, 150, 400),
        "frozen": rng.choice([0, between(rng, 10, 77), between(rng, 20, 77)]),
    }[kind]
    hamiltonian = np.diag(12000 + rng.normal(0, rng.choice([0, 60, 200]), sites))
    if kind != "mirror":
        coupling = rng.choice([-1, 1]) * between(rng, 20, 800 if kind == "vibronic" else 250)
        scatter = np.triu(rng.normal(0, 0.2 * abs(coupling), (sites, sites)), 1) * rng.integers(2)
        hamiltonian += coupling * (np.eye(sites, k=1) + np.eye(sites, k=-1)) + scatter + scatter.T
    dipoles = np.array([0.3, 0.2, 1.0]) + rng.normal(0, rng.choice([0.05, 0.2, 1.0]), (sites, 3))
    bath = {"temperature": float(temperature), "drude": [], "brownian": []}
    for members in [[n + 1] for n in range(sites)] if kind == "mirror" else [list(range(1, sites + 1))]:
        if kind != "vibronic":
            drude = {
                "reorganization": between(rng, 5, 200 if kind == "mirror" else 80),
                "cutoff": between(rng, 30, 300),
            }
            bath["drude"].append({**drude, "sites": members})
        if kind == "vibronic" or rng.random() < 0.5:
            frequency = between(rng, 300 if kind == "vibronic" else 100, 1500)
            damping = 0.0 if kind == "vibronic" else frequency * between(rng, 0.03, 0.5)
            strength = frequency * between(rng, 0.02, 1.0 if kind in KINDS[:2] else 0.3)
            bath["brownian"].append(
                {"frequency": frequency, "damping": damping, "reorganization": strength, "sites": members}
            )
    lowest = np.linalg.eigvalsh(hamiltonian)[0] - sum(
        part["reorganization"] for part in bath["drude"][:1] + bath["brownian"][:1]
    )
    reach = 500 + 3 * max((part["frequency"] for part in bath["brownian"]), default=0)
    # Further to the red, the absorption is too faint to give the emission.
    low = lowest - (4 * temperature * oracles.KELVIN if kind == "balance" else reach)
    high = lowest + 300 + 4 * temperature * oracles.KELVIN
    if rng.random() < 0.2:
        low = rng.uniform(max(low, lowest - 400), lowest)
        high = low + between(rng, 100, 400)
    spectrum = {
        "range": [low, high],
        "points": 301,
        "signals": ["fluorescence"] if kind == "mirror" else ["fluorescence", "cpl"],
        "lorentzian_fwhm": 0.0 if kind == "balance" else max(float(rng.choice([20, 60])), (high - low) / 100),
        "tolerance": float(rng.choice([3e-2, 1e-2] if kind == "frozen" else [1e-2, 3e-3, 1e-3])),
    }
    aggregate = {"hamiltonian": hamiltonian, "dipoles": dipoles, "positions": rng.normal(0, 8, (sites, 3))}
    return {"aggregate": aggregate, "bath": bath, "spectrum": spectrum}


def _disordered_tables(rng):
    hamiltonian, width = np.diag(12000 + rng.normal(0, 80, 2)), between(rng, 60, 300)
    bath = {"temperature": float(rng.choice([0, 4, 10, 30, 77]))}
    if coupled := rng.random() < 0.5:
        hamiltonian += rng.choice([-1, 1]) * between(rng, 20, 300) * (1 - np.eye(2))
        bath["brownian"] = {"frequency": between(rng, 200, 600), "huang_rhys": between(rng, 0.05, 0.6), "damping": 0}
    else:
        bath["renger_marcus"] = [{"huang_rhys": between(rng, 0.15, 1.0), "sites": [site]} for site in (1, 2)]
    lowest = np.linalg.eigvalsh(hamiltonian)[0]
    spectrum = {
        "range": [lowest - 1500 - 2 * width, lowest + 200 + 2 * width],
        "points": 201,
        "signals": ["fluorescence", "cpl"] if coupled else ["fluorescence"],
        "lorentzian_fwhm": 20.0,
        "tolerance": float(rng.choice([3e-3, 1e-2, 3e-2])),
    }
    aggregate = {"hamiltonian": hamiltonian, "dipoles": rng.normal(size=(2, 3)), "positions": rng.normal(0, 8, (2, 3))}
    return {"aggregate": aggregate, "bath": bath, "spectrum": spectrum, "disorder": {"site_fwhm": width}}


def density_of(bath, site):
    """Return the spectral density of one site, and its reorganization energy."""
    drudes, modes = ([part for part in bath[kind] if site + 1 in part["sites"]] for kind in ("drude", "brownian"))
    terms = [exact.drude(part["reorganization"], part["cutoff"]) for part in drudes]
    terms += [exact.brownian(part["reorganization"], part["frequency"], part["damping"]) for part in modes]
    return (lambda omega: sum(term(omega) for term in terms)), sum(part["reorganization"] for part in drudes + modes)


def exact_spectra(kind, tables, comm=None):
    """Return the signals of emission, and how uncertain they are."""
    aggregate, bath, spectrum = (tables[name] for name in ("aggregate", "bath", "spectrum"))
    frequencies, width = np.linspace(*spectrum["range"], spectrum["points"]), spectrum["lorentzian_fwhm"]
    hamiltonian, temperature = aggregate["hamiltonian"], bath["temperature"]
    if kind == "mirror":
        densities, shifts = zip(*(density_of(bath, site) for site in range(len(hamiltonian))), strict=True)
        lines = np.diag(hamiltonian) - shifts
        weights = exact.boltzmann(lines, temperature) * np.sum(aggregate["dipoles"] ** 2, axis=1)
        each = [exact.monomer(*pair, temperature, frequencies, width) for pair in zip(lines, densities, strict=True)]
        return {"fluorescence": weights @ each}, 1e-5
    if kind == "vibronic":
        modes = [(part["frequency"], part["reorganization"] / part["frequency"]) for part in bath["brownian"]]
        geometry, spectra = (aggregate["dipoles"], aggregate["positions"]), []
        for levels in (26, 32) if len(hamiltonian) == 2 else (12, 15):
            lines, amplitudes, _ = exact.vibronic(hamiltonian, modes, temperature, levels)
            spectra.append(exact.vibronic_signals(lines, amplitudes, *geometry, frequencies, width))
        return spectra[1], max(oracles.error(spectra[0][name], spectra[1][name]) for name in spectra[1]) + 1e-7
    if kind == "disordered":
        return _over_the_disorder(tables, frequencies), 1e-4
    if kind == "balance":
        return _by_detailed_balance(tables, frequencies, comm)
    order = np.roll(np.arange(len(hamiltonian)), 1)[::-1]
    moved = {name: values[order] for name, values in aggregate.items()}
    moved["hamiltonian"] = moved["hamiltonian"][:, order]
    job = hpc_hops.make_job(aggregate=moved, bath=bath, spectrum=spectrum | {"tolerance": spectrum["tolerance"] / 12})
    names = spectrum["signals"]
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = hpc_hops.run(job, comm, output=f"{folder}/exact.h5", max_memory="700M", max_seconds=MOST_SECONDS)
        except hpc_hops.Stopped:
            return {}, np.inf
    return {name: result.signals[name] for name in names}, max(result.error_estimates[name] for name in names)


def _by_detailed_balance(tables, frequencies, comm):
    """The factor magnifies the absorption's errors in the red, so two tolerances tell how far to trust it."""
    hamiltonian, bath, spectra = tables["aggregate"]["hamiltonian"], tables["bath"], []
    origin = hamiltonian[0, 0]
    centred = hamiltonian - origin * np.eye(len(hamiltonian))
    matrix, uncertainty = exact.extrapolated_thermal_matrix(centred, density_of(bath, 0)[0], bath["temperature"])
    factors = np.exp(-(frequencies - origin) / (bath["temperature"] * oracles.KELVIN)) / matrix.trace()
    for share in (1e-2, 2e-3):
        tight = {"signals": ["absorption", "cd"], "tolerance": share * tables["spectrum"]["tolerance"]}
        result = hpc_hops.run(
            hpc_hops.make_job(**tables | {"spectrum": tables["spectrum"] | tight}), comm, max_memory="700M"
        )
        spectra.append({"fluorescence": factors * result.absorption, "cpl": factors * result.cd})
    return spectra[1], uncertainty + max(oracles.error(spectra[0][name], spectra[1][name]) for name in spectra[1]) / 3


def _over_the_disorder(tables, frequencies):
    """The mean of the two shifts is a Gaussian broadening, so only their difference needs a quadrature."""
    aggregate, bath, step = tables["aggregate"], tables["bath"], 4.0
    sigma, width = tables["disorder"]["site_fwhm"] / oracles.FWHM / np.sqrt(2), tables["spectrum"]["lorentzian_fwhm"]
    hamiltonian, dipoles, temperature = aggregate["hamiltonian"], aggregate["dipoles"], bath["temperature"]
    fine = np.arange(frequencies[0] - 11 * sigma, frequencies[-1] + 11 * sigma, step)

    def gaussian(places, deviation=sigma):
        return np.exp(-((places / deviation) ** 2) / 2) / (deviation * np.sqrt(2 * np.pi))

    if "brownian" in bath:
        modes, signals = [(bath["brownian"]["frequency"], bath["brownian"]["huang_rhys"])], {}
        for shift in step * np.arange(-int(5 * sigma / step), int(5 * sigma / step) + 1):
            lines, amplitudes, _ = exact.vibronic(hamiltonian + np.diag([shift, -shift]), modes, temperature, 11)
            each = exact.vibronic_signals(lines, amplitudes, dipoles, aggregate["positions"], fine, width)
            signals = {name: signals.get(name, 0) + step * gaussian(shift) * values for name, values in each.items()}
        return {name: step * gaussian(np.subtract.outer(frequencies, fine)) @ signals[name] for name in signals}
    omega, total = np.geomspace(1e-2, 2e4, 20001), 0.0
    densities = [partial(density, {"renger_marcus": part}) for part in bath["renger_marcus"]]
    lines = np.diag(hamiltonian) - [np.mean(each(omega)) * np.log(omega[-1] / omega[0]) for each in densities]
    # A site's share of the excitation, as its own shift varies and averaged over the other's, is smooth at any T.
    spread = sigma * np.sqrt(2)
    thermal = temperature * oracles.KELVIN * special.logit((np.arange(400) + 0.5) / 400)
    for site, each in enumerate(densities):
        shifts = step * np.arange(-int(6 * spread / step), int(6 * spread / step) + 1)
        shares = special.ndtr(np.add.outer(lines[1 - site] - lines[site] - shifts, thermal) / spread).mean(axis=1)
        shape = interpolate.CubicSpline(fine, exact.monomer(lines[site], each, temperature, fine, width))
        weights = step * gaussian(shifts, spread) * shares * (dipoles[site] @ dipoles[site])
        total = total + shape(np.subtract.outer(frequencies, shifts)) @ weights
    return {"fluorescence": total}
