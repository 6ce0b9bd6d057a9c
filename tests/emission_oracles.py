"""Exact emission that shares no code with the package. Energies are in cm⁻¹ and temperatures in K."""

import itertools

import numpy as np
import oracles
from scipy import integrate


def weights_of(dipoles, positions=None):
    """Return the weights with which each signal is Σ_nm weight_nm G_nm."""
    dipoles = np.array(dipoles, float)
    weights = {"fluorescence": dipoles @ dipoles.T}
    if positions is not None:
        apart = np.array(positions)[:, None] - np.array(positions)[None, :]
        weights["cpl"] = np.sum(apart * np.cross(dipoles[:, None], dipoles[None, :]), axis=2)
    return weights


def boltzmann(energies, temperature):
    above = np.array(energies) - np.min(energies)
    weights = np.exp(-above / (temperature * oracles.KELVIN)) if temperature else (above < 1e-7).astype(float)
    return weights / weights.sum()


def drude(strength, cutoff):
    return lambda omega: 2 / np.pi * strength * cutoff * omega / (omega**2 + cutoff**2)


def brownian(strength, frequency, damping):
    height = 2 / np.pi * strength * frequency**2 * damping
    return lambda omega: height * omega / ((frequency**2 - omega**2) ** 2 + (damping * omega) ** 2)


def line_shape(density, temperature, step, end):
    """Return times up to `end`, and the g(t) of emission about the 0-0 line, by quadrature over any J."""
    count = 1 << int(np.ceil(np.log2(16 * end / step)))
    spacing = 2 * np.pi / (count * step)
    omega = spacing * (np.arange(count) + 0.5)
    factors = density(omega) / omega**2 * spacing
    thermal = 1 / np.tanh(omega / (2 * temperature * oracles.KELVIN)) if temperature else 1.0
    time = step * np.arange(int(end / step) // 2 * 2 + 1)

    def waves(values):
        return (np.fft.fft(values)[: len(time)] * np.exp(-0.5j * spacing * time)).conj()

    g = np.sum(factors * thermal) - waves(factors * thermal).real - 1j * waves(factors).imag
    if not temperature:  # The midpoint rule's leading error, where J/ω has a kink at zero.
        g -= density(omega[0]) / omega[0] * (spacing * time) ** 2 / 48
    return time, g


def monomer(line, density, temperature, frequencies, lorentzian_fwhm):
    """Return the emission of a unit dipole whose 0-0 line lies at `line`.

    It is the mirror image of the absorption: each quantum that the bath takes up is lost to the photon.
    """
    step = 5e-5
    time, g = line_shape(density, temperature, step, 2 * 14 / lorentzian_fwhm)
    signal = np.exp(-g - lorentzian_fwhm * time / 2) * np.where(np.arange(len(time)) % 2, 4.0, 2.0) * step / 3
    signal[0] /= 2
    return np.array([(signal @ np.exp(1j * (frequency - line) * time)).real for frequency in frequencies])


def vibronic(hamiltonian, modes, temperature, levels):
    """Diagonalise sites with the same undamped `modes` (frequency, Huang-Rhys factor), each cut at so many `levels`.

    Return the photon energies of all transitions, their amplitudes on the sites (with √P), and the populations.
    """
    sites = len(hamiltonian)
    each = [(site, *mode) for site in range(sites) for mode in modes]
    states = [k for k in itertools.product(range(levels), repeat=len(each)) if sum(k) < levels]
    number = {k: i for i, k in enumerate(states)}
    quanta = np.array(states) @ np.array([frequency for _, frequency, _ in each])
    matrix = np.kron(np.eye(len(states)), hamiltonian) + np.diag(np.repeat(quanta, sites))
    for k, i in number.items():
        for j, (site, frequency, factor) in enumerate(each):
            if k[j]:
                parent = sites * number[(*k[:j], k[j] - 1, *k[j + 1 :])] + site
                matrix[sites * i + site, parent] = matrix[parent, sites * i + site] = frequency * np.sqrt(factor * k[j])
    energies, vectors = np.linalg.eigh(matrix)
    weights = boltzmann(energies, temperature)
    used = weights > 1e-12
    amplitudes = (vectors[:, used] * np.sqrt(weights[used])).T.reshape(-1, sites)
    return np.subtract.outer(energies[used], quanta).ravel(), amplitudes, np.sum(amplitudes**2, axis=0)


def vibronic_signals(lines, amplitudes, dipoles, positions, frequencies, lorentzian_fwhm):
    used = np.sum(amplitudes**2, axis=1) > 1e-16
    shapes = lorentzian_fwhm / 2 / (np.subtract.outer(frequencies, lines[used]) ** 2 + lorentzian_fwhm**2 / 4)
    weights = weights_of(dipoles, positions)
    return {name: shapes @ np.sum(amplitudes[used] @ w * amplitudes[used], axis=1) for name, w in weights.items()}


def thermal_matrix(hamiltonian, density, temperature, slices):
    """Return ⟨n| Tr_bath exp(−βH) |m⟩ over the bath's partition function, as a sum over paths in imaginary time.

    Each site has its own bath with this J. The error falls as 1/slices².
    """
    beta, sites = 1 / (temperature * oracles.KELVIN), len(hamiltonian)
    step = beta / slices

    def twice(u):  # ∫∫α over 0 < u″ < u′ < u.
        def term(omega):
            shape = (
                np.expm1(-omega * u) + omega * u + np.exp(-omega * (beta - u)) - np.exp(-omega * beta) * (1 + omega * u)
            )
            return density(omega) / omega**2 * shape / -np.expm1(-beta * omega)

        edges = [1e-3, *np.geomspace(10, 1e10, 19)]
        return sum(integrate.quad(term, a, b, limit=200)[0] for a, b in itertools.pairwise(edges)) + 1e-3 * term(1e-3)

    # A path is on one site from half a slice before each point to half a slice after it.
    table = np.array([0.0, *(twice(step / 2 * i) for i in range(1, 2 * slices + 1))])
    edges = np.array([0, *range(1, 2 * slices, 2), 2 * slices])
    corners = table[np.abs(np.subtract.outer(edges, edges))]
    influence = -np.diff(np.diff(corners, axis=0), axis=1) / 2
    energies, vectors = np.linalg.eigh(hamiltonian)
    hop = vectors * np.exp(-step * energies) @ vectors.T
    paths = np.indices((sites,) * (slices + 1), np.int8).reshape(slices + 1, -1).T
    phases = sum(np.sum((paths == site) @ influence * (paths == site), axis=1) for site in range(sites))
    matrix = np.zeros((sites, sites))
    np.add.at(matrix, (paths[:, 0], paths[:, -1]), np.prod(hop[paths[:, :-1], paths[:, 1:]], axis=1) * np.exp(phases))
    return matrix


def extrapolated_thermal_matrix(hamiltonian, density, temperature):
    """Extrapolate the thermal matrix of two or three sites to infinitely many slices. Return its uncertainty too."""
    counts = np.array((8, 12, 16) if len(hamiltonian) == 2 else (6, 8, 10))
    matrices = np.array([thermal_matrix(hamiltonian, density, temperature, count) for count in counts])
    best, rough = (
        np.tensordot(np.linalg.inv(np.power.outer(1.0 / counts[skip:], [0, 2, 3][: 3 - skip]))[0], matrices[skip:], 1)
        for skip in (0, 1)
    )
    return best, abs(best.trace() / rough.trace() - 1)


def disordered_dimer(hamiltonian, dipoles, density, temperature, site_fwhm, frequencies, modes=9, quanta=4, nodes=13):
    """Return the fluorescence of two cold sites that each have the smooth, super-Ohmic bath `density`.

    The sum of the two baths, and that of the two shifts, act as on a monomer. The baths' difference is replaced by so
    many `modes`, Gauss's for J/ω in √ω, and diagonalised at so many `nodes` of the shifts' difference.
    """
    root = np.linspace(0, 60, 6001)[1:]
    omega, mass = root**2, density(root**2) / root * (root[1] - root[0])  # Half of J/ω dω.
    basis = np.linalg.qr(np.sqrt(mass)[:, None] * np.polynomial.chebyshev.chebvander(root / 30 - 1, modes - 1))[0]
    roots, vectors = np.linalg.eigh(basis.T * root @ basis)
    own, couplings = roots**2, np.abs(vectors[0]) * np.sqrt(mass.sum()) * roots
    states = [k for total in range(quanta + 1) for k in itertools.combinations_with_replacement(range(modes), total)]
    number, bath = {k: i for i, k in enumerate(states)}, np.zeros((len(states), len(states)))
    for k, i in number.items():
        for place, mode in enumerate(k):
            parent = number[k[:place] + k[place + 1 :]]
            bath[i, parent] = bath[parent, i] = couplings[mode] * np.sqrt(k.count(mode))
    energies = np.array([own[list(k)].sum() for k in states])
    sigma, origin = site_fwhm / oracles.FWHM / np.sqrt(2), np.trace(hamiltonian) / 2
    time, signal = np.linspace(0, 5 / sigma, 400), 0.0
    # Evenly spaced nodes smooth the lines between them as well as Gauss's would, and need no polynomial.
    for node in np.linspace(-3.6, 3.6, nodes):
        electronic = hamiltonian + np.diag([node * sigma - origin, -node * sigma - origin])
        matrix = (
            np.kron(np.eye(len(states)), electronic) + np.kron(bath, np.diag([1, -1])) + np.diag(np.repeat(energies, 2))
        )
        levels, vectors = np.linalg.eigh(matrix)
        weights = boltzmann(levels, temperature)
        used = weights > 1e-6
        strengths = np.sum((vectors[:, used].T.reshape(used.sum(), -1, 2) @ dipoles) ** 2, axis=2) * weights[used, None]
        waves = np.exp(-1j * np.outer(levels[used], time)) * (strengths @ np.exp(1j * np.outer(energies, time)))
        signal = signal + np.exp(-(node**2) / 2) / np.sqrt(2 * np.pi) * 7.2 / (nodes - 1) * waves.sum(axis=0)
    turns, thermal = np.outer(time, omega), 1 / np.tanh(omega / (2 * temperature * oracles.KELVIN))
    g = ((1 - np.cos(turns)) * thermal - 1j * np.sin(turns)) @ (mass / omega) - 1j * mass.sum() * time
    signal = signal * np.exp(-g - (sigma * time) ** 2 / 2) * np.where(time > 0, 1, 0.5) * time[1]
    return (np.exp(1j * np.outer(frequencies - origin, time)) @ signal).real
