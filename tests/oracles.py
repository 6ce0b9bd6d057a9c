"""Exact answers that share no code with the package. Energies are in cm⁻¹ and times in their inverse."""

import itertools

import numpy as np
from scipy import constants, sparse

KELVIN = constants.k / (constants.h * constants.c * 100)
FWHM = np.sqrt(8 * np.log(2))


def error(values, exact):
    return np.abs(values - exact).sum() / np.abs(exact).sum()


def line_shape(temperature, drude=(), brownian=()):
    """Return g(t) for Drude parts (λ, γ) and underdamped modes (λ, ω₀, γ), from J's poles and Matsubara's series."""
    thermal = temperature * KELVIN
    matsubara = 2 * np.pi * thermal * np.arange(1, 1500)
    prefactors, rates, slope = [], [], 0
    for strength, cutoff in drude:
        prefactors += [strength * cutoff * (1 / np.tan(cutoff / 2 / thermal) - 1j)]
        prefactors += list(4 * strength * cutoff * thermal * matsubara / (matsubara**2 - cutoff**2))
        rates += [cutoff, *matsubara]
        slope += 2 * strength * thermal / cutoff - 1j * strength
    for strength, frequency, damping in brownian:
        ringing = np.sqrt(frequency**2 - damping**2 / 4)
        for sign in (1, -1):
            pole = sign * ringing - 0.5j * damping
            prefactors += [sign * strength * frequency**2 / (2 * ringing) * (1 / np.tanh(pole / 2 / thermal) + 1)]
            rates += [1j * pole]
        denominators = (frequency**2 + matsubara**2) ** 2 - (damping * matsubara) ** 2
        prefactors += list(-4 * strength * frequency**2 * damping * thermal * matsubara / denominators)
        rates += list(matsubara)
        slope += 2 * strength * damping * thermal / frequency**2 - 1j * strength
    return exponential_line_shape(prefactors, rates, slope)


def exponential_line_shape(prefactors, rates, slope=None):
    """Return g(t) = ∫∫α for α = Σ p exp(−wt). `slope` is ∫₀^∞ α, if the sum is only the beginning of a series."""
    prefactors, rates = np.array(prefactors, complex), np.array(rates, complex)

    def g(time):
        values = time * (np.sum(prefactors / rates) if slope is None else slope) - np.sum(prefactors / rates**2)
        for p, w in zip(prefactors, rates, strict=True):
            alive = np.searchsorted(time, 35 / w.real) if w.real else len(time)
            values[:alive] += p / w**2 * np.exp(-w * time[:alive])
        return values

    return g


def transform(correlation, frequencies, step=1e-4):
    """Return ∫₀^∞ exp(iωt) c(t) dt by Simpson's rule, for a function c that decays and whose frame is ω = 0."""
    end = 0.01
    while np.abs(correlation(np.linspace(end / 2, end, 49))).max() > 1e-8:
        end *= 1.3
    side = 2 * int(np.sqrt(end / step) / 2) + 2
    time = step * np.arange(side**2)
    weights = np.where(np.arange(side**2) % 2, 4.0, 2.0) - (time == 0)
    coarse, fine = waves(-frequencies, time)
    return step / 3 * np.sum((coarse @ (weights * correlation(time)).reshape(side, side)) * fine, axis=1)


def waves(energies, time):
    """Return two tables whose products are exp(−iEt) at evenly spaced times, taken as a square array."""
    side = round(np.sqrt(len(time)))
    return np.exp(-1j * np.outer(energies, time[::side])), np.exp(-1j * np.outer(energies, time[:side] - time[0]))


def monomer(energy, g, frequencies, lorentzian_fwhm=0.0, gaussian_fwhm=0.0):
    """Return the absorption of a unit dipole, whose c(t) = exp(−iεt − g(t))."""

    def correlation(time):
        return np.exp(-g(time) - lorentzian_fwhm * time / 2 - (gaussian_fwhm / FWHM * time) ** 2 / 2)

    return transform(correlation, frequencies - energy, 3e-5).real


def states(modes, depth):
    return [k for k in itertools.product(range(depth + 1), repeat=modes) if sum(k) <= depth]


def paper_matrix(hamiltonian, exponents, allowed, terminator=False):
    """Return the paper's unscaled equations ∂t Ψ = L Ψ as a dense matrix, term by term, on the states `allowed`.

    `exponents` lists (site, p, w). Row N·i + n belongs to state i and site n.
    """
    sites, number = len(hamiltonian), {k: i for i, k in enumerate(allowed)}
    matrix = np.kron(np.eye(len(allowed)), -1j * np.array(hamiltonian))

    def moved(k, j, step):
        return (*k[:j], k[j] + step, *k[j + 1 :])

    def rate(k):
        return sum(quanta * w for quanta, (_, _, w) in zip(k, exponents, strict=True))

    for k, i in number.items():
        matrix[sites * i : sites * (i + 1), sites * i : sites * (i + 1)] -= rate(k) * np.eye(sites)
        for j, (n, p, _) in enumerate(exponents):
            if moved(k, j, -1) in number:
                matrix[sites * i + n, sites * number[moved(k, j, -1)] + n] += k[j] * p
            outer = moved(k, j, 1)
            if outer in number:
                matrix[sites * i + n, sites * number[outer] + n] -= 1
            elif terminator:
                for other, (m, q, _) in enumerate(exponents):
                    if m == n and moved(outer, other, -1) in number:
                        column = sites * number[moved(outer, other, -1)] + n
                        matrix[sites * i + n, column] -= outer[other] * q / rate(outer)
    return matrix


def green_function(matrix, sites, frequencies, damping=0.0):
    """Return G_nm(ω) = ∫₀^∞ exp(iωt − γt) C_nm(t) dt for a matrix L whose first rows have k = 0."""
    identity = np.eye(len(matrix))
    return np.array(
        [np.linalg.solve((damping - 1j * w) * identity - matrix, identity[:, :sites])[:sites] for w in frequencies]
    )


def signals(green, dipoles, positions=None, axis=(0, 0, 1)):
    """Return the absorption, LD and CD as double sums over the sites."""
    dipoles = np.array(dipoles, float)
    along = dipoles @ np.array(axis, float)
    weights = {"absorption": dipoles @ dipoles.T, "ld": 1.5 * np.outer(along, along) - 0.5 * dipoles @ dipoles.T}
    if positions is not None:
        apart = np.array(positions)[:, None] - np.array(positions)[None, :]
        weights["cd"] = np.sum(apart * np.cross(dipoles[:, None], dipoles[None, :]), axis=2)
    return {name: np.einsum("fnm,nm->f", green.real, weight) for name, weight in weights.items()}


def dimer_green_function(hamiltonian, prefactors, rates, frequencies, lorentzian_fwhm, depth, steps=350):
    """Return G_nm of two sites with equal baths.

    The sum of the baths commutes with H and gives the factor exp(−g/2). Their difference is one bath that couples to
    σ_z with α/2, whose hierarchy of this depth is reduced by Arnoldi's method.
    """
    origin, allowed = np.trace(hamiltonian) / 2, states(len(rates), depth)
    number = {k: i for i, k in enumerate(allowed)}
    links = sparse.lil_matrix((len(allowed), len(allowed)), dtype=complex)
    for k, i in number.items():
        for j in np.flatnonzero(k):
            parent = number[(*k[:j], k[j] - 1, *k[j + 1 :])]
            links[i, parent] = links[parent, i] = np.sqrt(k[j] * prefactors[j] / 2 + 0j)
    matrix = sparse.kron(sparse.identity(len(allowed)), hamiltonian - origin * np.eye(2))
    matrix += sparse.kron(links, np.diag([1, -1])) - 1j * sparse.diags(np.repeat(np.array(allowed) @ rates, 2))
    matrix, steps = matrix.tocsr(), min(steps, matrix.shape[0] - 1)
    g, green = exponential_line_shape(prefactors, rates), np.zeros((len(frequencies), 2, 2), complex)
    for m in range(2):
        basis, small = np.zeros((steps + 1, matrix.shape[0]), complex), np.zeros((steps + 1, steps), complex)
        basis[0, m] = 1
        for j in range(steps):
            vector = matrix @ basis[j]
            for _ in range(2):
                overlaps = (basis[: j + 1] @ vector.conj()).conj()
                vector, small[: j + 1, j] = vector - overlaps @ basis[: j + 1], small[: j + 1, j] + overlaps
            small[j + 1, j] = np.linalg.norm(vector)
            basis[j + 1] = vector / small[j + 1, j]
        poles, modes = np.linalg.eig(small[:-1])
        amplitudes = (basis[:-1, :2].T @ modes) * np.linalg.solve(modes, np.eye(steps)[0])
        for n in range(m, 2):
            # Growing poles without weight are artefacts of the cut, and would overflow.
            kept = (poles.imag < 0) | (np.abs(amplitudes[n]) > 1e-7)

            def correlation(time, weights=amplitudes[n][kept], poles=poles[kept]):
                coarse, fine = waves(poles, time)
                return ((coarse.T * weights) @ fine).ravel() * np.exp(-g(time) / 2 - lorentzian_fwhm * time / 2)

            green[:, n, m] = green[:, m, n] = transform(correlation, frequencies - origin)
    return green
