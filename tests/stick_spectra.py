"""Exact results of small models, as sticks from a dense diagonalisation times line shapes in closed form.

This shares no code with the package. A model is given by the tables of its job, and may have:

- one undamped mode, with a Huang-Rhys factor for each site;
- a continuous bath that is common to all sites, or one for each site if no two are coupled;
- independent Gaussian disorder on up to three sites.
"""

import itertools

import emission_oracles
import numpy as np
import oracles
from scipy import interpolate, special

ABSORBING, EMITTING = ("absorption", "cd"), ("fluorescence", "cpl")


class Sticks:
    """The exact results of one model. `fineness` scales every cut-off and step, so two values show the uncertainty."""

    def __init__(self, tables, fineness=1.0):
        aggregate, bath, spectrum = tables["aggregate"], tables["bath"], tables["spectrum"]
        self.emits = spectrum["signals"][0] in EMITTING
        self._fineness, self._temperature = fineness, bath["temperature"]
        sites = len(aggregate["dipoles"])
        self._lorentzian = spectrum["lorentzian_fwhm"] / 2
        deviations = np.zeros(sites) + tables.get("disorder", {}).get("site_fwhm", 0.0) / oracles.FWHM
        common = np.sum(deviations**-2.0) ** -0.5 if deviations.any() else 0.0
        self._gaussian = np.hypot(spectrum["gaussian_fwhm"] / oracles.FWHM, common)
        self._step = max(self._gaussian / 16, self._lorentzian / 20) / fineness
        parts = [(kind, part) for kind in ("drude", "ohmic") for part in bath.get(kind, ())]
        # Each line takes the shape of the site on which it lies, or all take that of the common bath.
        self._shapes = [self._shape(_density(*each)) for each in parts] or [self._shape(None)]
        lowering = np.zeros(sites) + ([part["reorganization"] for _, part in parts] or 0.0)
        hamiltonian = aggregate["hamiltonian"] - np.diag(lowering)
        weights = emission_oracles.weights_of(aggregate["dipoles"], aggregate["positions"])
        self._weights = np.array(list(weights.values()))
        vibronic, self._quanta = _vibronic(hamiltonian, bath.get("brownian", ()), fineness)
        levels = np.linalg.eigvalsh(vibronic)
        reach = self._quanta.max() + 12 * deviations.max() + 5 * self._step
        self._grid = np.arange(levels[0] - reach, levels[-1] + reach, self._step)
        self._binned = np.zeros((len(self._shapes), 2, sites, len(self._grid)))
        self.populations = np.zeros(sites)
        shifts, masses = _quadrature(hamiltonian, deviations, bath.get("brownian", ()), fineness)
        block = max(10**6 // len(vibronic) ** 2, 1)
        for first in range(0, len(shifts), block):
            self._add(vibronic, shifts[first : first + block], masses[first : first + block])
        self.dipole_strength = self._binned[:, 0].sum()

    def shares(self, frequencies):
        """Return each site's share of both signals, with the dispersion as its imaginary part: 2 × N × F."""
        total = 0.0
        for shape, binned in zip(self._shapes, self._binned, strict=True):
            used = np.abs(binned).max(axis=(0, 1)) > 1e-16 * np.abs(self._binned).max()
            distances = np.subtract.outer(frequencies, self._grid[used]).T
            total = total + binned[..., used] @ (shape(-distances).conj() if self.emits else shape(distances))
        return total

    def _add(self, vibronic, shifts, masses):
        states, sites = len(self._quanta), shifts.shape[1]
        energies, vectors = np.linalg.eigh(vibronic + np.tile(shifts, states)[:, None] * np.eye(len(vibronic)))
        amplitudes = vectors.reshape(len(shifts), states, sites, -1)
        if self.emits:
            chances = np.array([emission_oracles.boltzmann(each, self._temperature) for each in energies])[:, None]
        else:
            chances = emission_oracles.boltzmann(self._quanta, self._temperature)[:, None]
        chances = np.broadcast_to(masses[:, None, None] * chances, (len(shifts), states, len(vibronic)))
        node, state, level = np.nonzero(chances > 1e-18)
        amplitudes, chances = amplitudes[node, state, :, level], chances[node, state, level]
        self.populations += chances @ amplitudes**2
        strengths = chances[:, None] * amplitudes * (amplitudes @ self._weights)
        shapes = np.argmax(amplitudes**2, axis=1) % len(self._shapes)
        # Each stick is shared among four points of the grid, by Lagrange's cubic.
        below, x = np.divmod((energies[node, level] - self._quanta[state] - self._grid[0]) / self._step, 1)
        for offset in range(-1, 3):
            share = np.prod([(x - other) / (offset - other) for other in range(-1, 3) if other != offset], axis=0)
            places = shapes * len(self._grid) + below.astype(int) + offset
            for signal, site in np.ndindex(2, sites):
                sums = np.bincount(places, share * strengths[signal, :, site], len(self._shapes) * len(self._grid))
                self._binned[:, signal, site] += sums.reshape(len(self._shapes), -1)

    def _shape(self, density):
        """Return the complex absorption of a unit dipole, as a function of the distance from its 0-0 line."""
        gamma, sigma = self._lorentzian, self._gaussian
        if density is None and not sigma:
            return lambda x: 1 / (gamma - 1j * x)
        if density is None:
            return lambda x: np.sqrt(np.pi / 2) / sigma * special.wofz((x + 1j * gamma) / (np.sqrt(2) * sigma))
        step, end = 5e-5 / self._fineness, 1 / max(gamma / 20, sigma / 6.5)
        time, g = emission_oracles.line_shape(density, self._temperature, step, end)
        signal = np.exp(-g.conj() - gamma * time - (sigma * time) ** 2 / 2) * np.where(time > 0, step, step / 2)
        count = 1 << int(np.ceil(np.log2(8 * len(time))))
        places, values = (np.fft.fftshift(each) for each in (np.fft.fftfreq(count), np.fft.ifft(signal, count)))
        places = 2 * np.pi * places / step
        # The trapezoid rule's leading error, by Euler and Maclaurin.
        values = count * values + step**2 / 12 * (1j * places - gamma)
        near = np.abs(places) < 30_000
        return interpolate.CubicSpline(places[near], values[near])


def _density(kind, part):
    strength, cutoff = part["reorganization"], part["cutoff"]
    if kind == "drude":
        return emission_oracles.drude(strength, cutoff)
    return lambda omega: strength / 2 * (omega / cutoff) ** 3 * np.exp(-omega / cutoff)


def _vibronic(hamiltonian, modes, fineness):
    """Return the Hamiltonian of one excitation, and the energies of the vibrational states."""
    if not modes:
        return hamiltonian, np.zeros(1)
    sites, frequency = len(hamiltonian), modes[0]["frequency"]
    factors = [mode["huang_rhys"] for mode in modes]
    most = round({2: 8 + 8 * max(factors), 3: 7 + 4 * max(factors)}.get(sites, 6) * fineness)
    states = [k for k in itertools.product(range(most + 1), repeat=sites) if sum(k) <= most]
    number, quanta = {k: i for i, k in enumerate(states)}, frequency * np.sum(states, axis=1)
    matrix = np.kron(np.eye(len(states)), hamiltonian) + np.diag(np.repeat(quanta, sites))
    for (k, i), site in itertools.product(number.items(), range(sites)):
        if k[site]:
            row, parent = sites * i + site, sites * number[(*k[:site], k[site] - 1, *k[site + 1 :])] + site
            matrix[row, parent] = matrix[parent, row] = frequency * np.sqrt(factors[site] * k[site])
    return matrix, quanta


def _quadrature(hamiltonian, deviations, modes, fineness):
    """Return shifts of the site energies, less their common part, and their weights.

    The panels shrink towards the places where two sites are degenerate, since a cold complex changes abruptly there.
    """
    sites = len(deviations)
    if not deviations.any():
        return np.zeros((1, sites)), np.ones(1)
    energies = np.diag(hamiltonian) - ([mode["frequency"] * mode["huang_rhys"] for mode in modes] or 0.0)
    nodes, weights = np.polynomial.legendre.leggauss(round(4 * fineness))

    def line(mean, deviation, crossings):
        near = np.add.outer(crossings, [0, *np.outer([-1, 1], np.geomspace(0.3, deviation / 3, 5)).ravel()]).ravel()
        even = mean + deviation * np.linspace(-7.5, 7.5, 21)
        edges = np.unique([*even, *near.clip(even[0], even[-1])])
        halves = np.diff(edges)[:, None] / 2
        places = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        density = np.exp(-(((places - mean) / deviation) ** 2) / 2) / (deviation * np.sqrt(2 * np.pi))
        return places, density * (halves * weights).ravel()

    # The variables are the shifts of the other sites against the first.
    gaps, variance = energies[0] - energies, deviations[0] ** 2 + deviations[1] ** 2
    seconds, masses = line(0.0, np.sqrt(variance), gaps[1:2])
    shifts = np.column_stack([0 * seconds, seconds])
    if sites == 3:
        slope = deviations[0] ** 2 / variance
        deviation = np.sqrt(deviations[2] ** 2 + deviations[0] ** 2 * (1 - slope))
        thirds = [line(slope * each, deviation, [gaps[2], gaps[2] - gaps[1] + each]) for each in seconds]
        counts = [len(places) for places, _ in thirds]
        places, onward = np.hstack(thirds)
        shifts, masses = (
            np.column_stack([np.repeat(shifts, counts, axis=0), places]),
            np.repeat(masses, counts) * onward,
        )
    return shifts - np.average(shifts, axis=1, weights=deviations**-2.0)[:, None], masses
