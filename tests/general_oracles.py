"""Exact spectra for any coupling operators, which share no code with the package. Energies are in cm⁻¹."""

import itertools

import numpy as np
import oracles
from emission_oracles import boltzmann
from scipy import constants, sparse, special
from scipy.sparse.linalg import splu

# 1 D μ_B over 1 D² Å cm⁻¹. In Gaussian units μ_B is 1e3 times its value in J/T, and 1 D is 1e-18 esu cm.
MAGNETON = 1e3 * constants.physical_constants["Bohr magneton"][0] / (1e-18 * 1e-8)


def operators_of(part, sites, positions=None):
    """Return the operator L of each independent copy of a part of a bath. Correlations enter by Cholesky's factor."""
    if "bonds" in part:
        unit = np.eye(sites)
        return [np.outer(unit[n - 1], unit[m - 1]) + np.outer(unit[m - 1], unit[n - 1]) for n, m in part["bonds"]]
    places = np.array(part.get("sites", range(1, sites + 1))) - 1
    weights = np.zeros((sites, 1 if "shared" in part else len(places)))
    weights[places] = np.reshape(part["shared"], (-1, 1)) if "shared" in part else root_of(part, places, positions)
    return [np.diag(column) for column in weights.T]


def root_of(table, places, positions):
    if "correlation_length" in table:
        centres = np.array(positions)[places]
        return np.linalg.cholesky(
            np.exp(-np.linalg.norm(centres[:, None] - centres, axis=2) / table["correlation_length"])
        )
    return np.linalg.cholesky(table.get("correlation_matrix", np.eye(len(places))))


def signals(green, frequencies, aggregate, emits=False):
    """Return the signals that follow from Re G_nm at each frequency."""
    dipoles = np.array(aggregate["dipoles"], float)
    found = oracles.signals(green, dipoles, aggregate.get("positions"))
    if "magnetic_dipoles" in aggregate:
        mixed = np.einsum("fnm,nx,mx->f", green.real, aggregate["magnetic_dipoles"], dipoles)
        found["cd"] = found["cd"] + 2 / (np.pi * frequencies) * MAGNETON * mixed
    return {"fluorescence": found["absorption"], "cpl": found.get("cd")} if emits else found


class Vibronic:
    """The Hamiltonian of undamped `modes` (frequency, Huang-Rhys factor, L), with fewer than `levels` quanta in all."""

    def __init__(self, modes, sites, levels):
        states = [k for k in itertools.product(range(levels), repeat=len(modes)) if sum(k) < levels]
        number, self.sites = {k: i for i, k in enumerate(states)}, sites
        self.quanta = np.array(states) @ np.array([frequency for frequency, _, _ in modes], float)
        self.matrix = np.diag(np.repeat(self.quanta, sites))
        for j, (frequency, factor, operator) in enumerate(modes):
            lowering = np.zeros((len(states),) * 2)
            for k, i in number.items():
                if k[j]:
                    lowering[i, number[(*k[:j], k[j] - 1, *k[j + 1 :])]] = frequency * np.sqrt(factor * k[j])
            self.matrix += np.kron(lowering + lowering.T, operator)

    def lines(self, hamiltonian, temperature):
        """Return for absorption and for emission the photon energies, and the amplitudes on the sites with √P."""
        energies, vectors = np.linalg.eigh(self.matrix + np.kron(np.eye(len(self.quanta)), hamiltonian))
        amplitudes, gaps = vectors.T.reshape(len(energies), -1, self.sites), np.subtract.outer(energies, self.quanta)
        spectra = []
        for weights in (boltzmann(self.quanta, temperature)[None], boltzmann(energies, temperature)[:, None]):
            used = weights * np.sum(amplitudes**2, axis=2) > 1e-12
            spectra.append((gaps[used], (amplitudes * np.sqrt(weights)[..., None])[used]))
        return spectra


def green_of_lines(places, amplitudes, frequencies, lorentzian_fwhm, sigma=0.0):
    shapes = np.pi * special.voigt_profile(np.subtract.outer(frequencies, places), sigma, lorentzian_fwhm / 2)
    return np.tensordot(shapes, amplitudes[:, :, None] * amplitudes[:, None], 1)


def frequencies_of(tables):
    return np.linspace(*tables["spectrum"]["range"], tables["spectrum"]["points"])


def _parts(tables, kind):
    parts = tables.get("bath", {}).get(kind, [])
    return [parts] if isinstance(parts, dict) else parts


def undamped(tables, levels, nodes=21):
    """Return all signals of a job whose bath has only undamped modes. Only a dimer may have disorder, of one width.

    The mean of its two shifts is a Gaussian broadening. Their difference and the coupling's are summed at `nodes`.
    """
    aggregate, frequencies = tables["aggregate"], frequencies_of(tables)
    hamiltonian, temperature = np.array(aggregate["hamiltonian"], float), tables.get("bath", {}).get("temperature", 0)
    modes = [
        (part["frequency"], part["huang_rhys"], operator)
        for part in _parts(tables, "brownian")
        for operator in operators_of(part, len(hamiltonian), aggregate.get("positions"))
    ]
    model, samples, sigma = Vibronic(modes, len(hamiltonian), levels), [(1.0, 0 * hamiltonian)], 0.0
    if disorder := tables.get("disorder"):
        own, coupling = (disorder.get(key, 0) / oracles.FWHM for key in ("site_fwhm", "coupling_fwhm"))
        correlation = root_of(disorder, np.arange(2), aggregate.get("positions"))[1, 0]
        sigma, apart = own * np.sqrt((1 + correlation) / 2), own * np.sqrt((1 - correlation) / 2)
        axes = (np.linspace(-5, 5, nodes) if size else [0.0] for size in (apart, coupling))
        samples = [
            (np.exp(-(x * x + y * y) / 2), np.array([[x * apart, y * coupling], [y * coupling, -x * apart]]))
            for x, y in itertools.product(*axes)
            if x * x + y * y < 26
        ]
    greens, total = np.zeros((2, len(frequencies), *hamiltonian.shape)), sum(weight for weight, _ in samples)
    for weight, shift in samples:
        for green, lines in zip(greens, model.lines(hamiltonian + shift, temperature), strict=True):
            green += weight / total * green_of_lines(*lines, frequencies, tables["spectrum"]["lorentzian_fwhm"], sigma)
    return signals(greens[0], frequencies, aggregate) | signals(greens[1], frequencies, aggregate, True)


def drude(tables, terms, depth):
    """Return the absorption, CD and LD for Drude baths, from a hierarchy with so many Matsubara `terms`.

    The higher terms are taken as Markovian. A quantum of one of the `terms` counts for three of the `depth`.
    """
    aggregate, frequencies = tables["aggregate"], frequencies_of(tables)
    hamiltonian, thermal = np.array(aggregate["hamiltonian"]), tables["bath"]["temperature"] * oracles.KELVIN
    sites, matsubara = len(hamiltonian), 2 * np.pi * thermal * np.arange(1, terms + 1)
    origin = np.trace(hamiltonian) / sites
    electronic, modes = -1j * (hamiltonian - origin * np.eye(sites)), []
    for part in _parts(tables, "drude"):
        strength, cutoff = part["reorganization"], part["cutoff"]
        prefactors = [strength * cutoff * (1 / np.tan(cutoff / 2 / thermal) - 1j)]
        prefactors += list(4 * strength * cutoff * thermal * matsubara / (matsubara**2 - cutoff**2))
        rates = [cutoff, *matsubara]
        rest = 2 * strength * thermal / cutoff - np.sum(np.divide(prefactors, rates)).real
        for operator in operators_of(part, sites, aggregate.get("positions")):
            electronic = electronic - rest * operator @ operator
            modes += [(p, w, operator, 3 if j else 1) for j, (p, w) in enumerate(zip(prefactors, rates, strict=True))]
    states = [((), depth)]
    for *_, cost in modes:
        states = [((*k, quanta), left - cost * quanta) for k, left in states for quanta in range(left // cost + 1)]
    number = {k: i for i, (k, _) in enumerate(states)}
    decays = np.array(list(number)) @ np.array([w for _, w, _, _ in modes])
    matrix = sparse.kron(sparse.identity(len(number)), electronic) - sparse.diags(np.repeat(decays, sites))
    for j, (p, _, operator, _) in enumerate(modes):
        links = [(i, number[(*k[:j], k[j] - 1, *k[j + 1 :])], k[j]) for k, i in number.items() if k[j]]
        children, parents, quanta = np.array(links).T
        lowering = sparse.coo_matrix((np.sqrt(quanta * p + 0j), (children, parents)), (len(number),) * 2)
        matrix = matrix - 1j * sparse.kron(lowering + lowering.T, sparse.coo_matrix(operator))
    points = tables["spectrum"]["lorentzian_fwhm"] / 2 - 1j * (frequencies - origin)
    return signals(_resolvent(matrix, sites, points, 12 * depth), frequencies, aggregate)


def _resolvent(matrix, sites, points, steps):
    """Return (s − matrix)⁻¹ among the first rows, by Arnoldi's method on its value at one s amid the `points`."""
    middle, steps = points.mean() + np.ptp(points.imag) / 8, min(steps, matrix.shape[0] - 1)
    factors = splu((middle * sparse.identity(matrix.shape[0]) - matrix).tocsc(), "MMD_AT_PLUS_A", 0.01)
    green = np.zeros((len(points), sites, sites), complex)
    for site in range(sites):
        basis, small = np.zeros((steps + 1, matrix.shape[0]), complex), np.zeros((steps + 1, steps), complex)
        basis[0, site] = 1
        for j in range(steps):
            vector = factors.solve(basis[j])
            for _ in range(2):
                overlaps = (basis[: j + 1] @ vector.conj()).conj()
                vector, small[: j + 1, j] = vector - overlaps @ basis[: j + 1], small[: j + 1, j] + overlaps
            small[j + 1, j] = np.linalg.norm(vector)
            basis[j + 1] = vector / small[j + 1, j]
        for line, point in zip(green, points, strict=True):
            line[:, site] = (
                np.linalg.solve(np.eye(steps) + (point - middle) * small[:-1], small[:-1, 0]) @ basis[:-1, :sites]
            )
    return green
