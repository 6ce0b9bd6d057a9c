"""Move a set of exponents to the nearest minimum of ln(misfit) + thrift · ln(load) + strain.

The load says what the exponents cost in the hierarchy. With Γ the resolution of the spectrum it is the sum of

- |p| / (|w| + Γ)², about the mean number of quanta: large prefactors that cancel must earn their place;
- (Im √p)² / (Γ Re w), the fastest growth that this exponent can cause in any truncation of A, over Γ.

The strain is the square of the load in units of a few times what a bath of this strength must have. Past that, one
more exponent is cheaper than a deeper hierarchy.

The prefactors follow from the rates by linear least squares (variable projection), in which the load is a quadratic
form that is renewed at each step. The rates take Levenberg-Marquardt steps within Re w ≥ 0.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import SMALL, TINY, Complexes, Flags, Reals
from hpc_hops.bath.misfit import Misfit
from hpc_hops.model.exponents import Exponents

BEARABLE = 3.0  # The load, over the depth that the bath needs anyway, at which the strain is 1.
FASTEST = 10.0  # Times the reach. A faster exponent acts as a constant, and only makes the hierarchy stiff.
SLOWEST = 0.01  # Times the resolution. It keeps the load of an undamped exponent finite.
SHORT = 12  # Fits with fewer exponents are cheap enough to be searched with more care.
MOST_STEPS = 60  # Of one polish. The next exponent brings another.
SETTLED = 0.01  # A smaller fall in the cost, which is a logarithm, ends the polish.
FIRST_DAMPING, LEAST_DAMPING = 1e-2, 1e-6  # Over the squared residual, which makes them independent of the units.
DAMPING_FACTOR, TRIES = 6, 6  # After so many rises the step is too short to matter.
FIRST_PENALTY = 10  # Before any load is known, a quantum costs as much as the misfit over this.
LEAST_LOAD = 1e-9  # The share of the load that each exponent counts for at least, so that a prefactor can leave zero.
RIDGE, LEAST_RIDGE = 2e-13, 1e-150  # Relative and absolute. They keep equal rates from making the system singular.
# A unit step in Re w and in Im w is Re w plus these times the resolution. Widths need the finer one.
UNITS = (0.3, 1.0)


@dataclass(frozen=True, eq=False)
class Basis:
    """The `columns` and `slopes` of the misfit at these `rates`, and the `heights` of the columns.

    `reduced` is the R of the columns and the target: the same least-squares problem in far fewer rows.
    """

    rates: Complexes
    columns: Complexes
    slopes: Complexes
    reduced: Complexes
    heights: Reals
    burdens: Reals


@dataclass(frozen=True, eq=False)
class Trial:
    """The best prefactors in a `basis`, as a real problem for Re p and Im p, whose R is `triangle`.

    Its `residual` ends with their penalties, which have the weights `ridge`.
    """

    exponents: Exponents
    basis: Basis
    triangle: Reals
    ridge: Reals
    residual: Reals
    misfit: float
    load: float
    strain: float
    cost: float


def polish(misfit: Misfit, rates: Complexes, level: float, limit: float | None = None) -> Trial:
    """Start from `rates`, whose misfit is expected to be about `level`. No Re w will exceed `limit`."""
    limit = limit or FASTEST * misfit.reach
    rates = _moved(misfit, rates, np.zeros(2 * len(rates)), limit)
    penalties: Reals = np.zeros((2, 2 * len(rates)))
    penalties[0] = (level / FIRST_PENALTY) ** 2 * np.tile(burdens_of(misfit, rates)[0], 2)
    trial = _solve(misfit, _basis(misfit, rates), penalties)
    best, damping, calm = trial, FIRST_DAMPING, 0
    for _ in range(MOST_STEPS):
        rates, penalties = trial.exponents.rates, _penalties(misfit, trial)
        before, trial = trial.cost, _solve(misfit, trial.basis, penalties)
        curvature, gradient = _linearise(misfit, trial, penalties, limit)
        size = trial.residual @ trial.residual
        for _ in range(TRIES):
            step = np.linalg.solve(curvature + damping * size * np.eye(len(gradient)), gradient)
            there = _solve(misfit, _basis(misfit, _moved(misfit, rates, step, limit)), penalties)
            if there.residual @ there.residual < size:
                trial, damping = there, max(damping / DAMPING_FACTOR, LEAST_DAMPING)
                break
            damping *= DAMPING_FACTOR
        best = min(best, trial, key=lambda each: each.cost)
        calm = calm + 1 if before - trial.cost < SETTLED else 0
        if calm == (2 if len(rates) < SHORT else 1) or trial.misfit < misfit.noise:
            break
    return best


def burdens_of(misfit: Misfit, rates: Complexes) -> Reals:
    """The load for each unit of |p|, and for each unit of (Im √p)²."""
    width = misfit.resolution
    return np.array([1 / (np.abs(rates) + width) ** 2, 1 / (width * (rates.real + SLOWEST * width))])


def load_of(misfit: Misfit, exponents: Exponents) -> float:
    return _load(exponents.prefactors, burdens_of(misfit, exponents.rates))


def _load(p: Complexes, burdens: Reals) -> float:
    quanta, growth = burdens
    return max(float(quanta @ np.abs(p) + growth @ (np.abs(p) - p.real) / 2), SMALL)


def _penalties(misfit: Misfit, trial: Trial) -> Reals:
    """The weights of (Re p)² and (Im p)² for each unit of either burden, at which least squares follows the cost."""
    p = trial.exponents.prefactors
    size = np.abs(p) + LEAST_LOAD * trial.load / trial.basis.burdens[0]
    negative = np.maximum(-p.real, 0) / size
    weights = np.array([1 / size, 1 / size, negative / size, 1 / (size + np.abs(p.real))]).reshape(2, -1)
    return (misfit.thrift + 2 * trial.strain) * trial.misfit**2 / trial.load * weights


def _basis(misfit: Misfit, rates: Complexes) -> Basis:
    columns, slopes = misfit.columns(rates)
    reduced = _triangle(np.concatenate([columns, misfit.target[:, None]], axis=1))
    return Basis(rates, columns, slopes, reduced, np.abs(reduced[:, :-1]).max(axis=0), burdens_of(misfit, rates))


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """The R of its QR factors. On a small matrix, NumPy's own way of cutting it out costs more than finding it."""
    factors = np.linalg.qr(matrix, mode="raw")[0].T[: matrix.shape[1]]
    return np.where(_upper(*factors.shape), factors, 0)


@functools.cache
def _upper(rows: int, columns: int) -> Flags:
    return ~np.tri(rows, columns, -1, dtype=bool)


def _solve(misfit: Misfit, basis: Basis, penalties: Reals) -> Trial:
    rates, columns, target = basis.rates, basis.reduced[:, :-1], basis.reduced[:, -1:]
    half, count = columns.shape
    rows, burdens = 2 * half, basis.burdens
    matrix = np.zeros((rows + 2 * count, 2 * count + 1), order="F")
    both = np.concatenate([columns, 1j * columns, target], axis=1)
    matrix[:half], matrix[half:rows] = both.real, both.imag
    ridge = np.sqrt((penalties.reshape(2, 2, count) * burdens[:, None]).sum(axis=0))
    ridge = (ridge + RIDGE * basis.heights + LEAST_RIDGE).ravel()
    np.fill_diagonal(matrix[rows:], ridge)
    triangle = _triangle(matrix)
    solution = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
    residual = matrix[:, -1] - matrix[:, :-1] @ solution
    exponents = Exponents(solution[:count] + 1j * solution[count:], rates)
    size, load = max(math.sqrt(residual[:rows] @ residual[:rows]), SMALL), _load(exponents.prefactors, burdens)
    strain = (load / (BEARABLE * misfit.depth)) ** 2
    cost = math.log(size) + misfit.thrift * math.log(load) + strain
    return Trial(exponents, basis, triangle[:-1, :-1], ridge, residual, size, load, strain, cost)


def _linearise(misfit: Misfit, trial: Trial, penalties: Reals, limit: float) -> tuple[Reals, Reals]:
    """Kaufman's normal equations for steps in Re w and Im w, in the units of `_scales`.

    The Jacobian has the complex rows `upper` of the misfit, and the real rows `lower` of the penalties.
    """
    p, rates, columns = trial.exponents.prefactors, trial.exponents.rates, trial.basis.columns
    count, width, scales = len(rates), misfit.resolution, _scales(misfit, rates)
    upper = (trial.basis.slopes[:, None] * (p * scales * [[1], [1j]])).reshape(len(columns), -1)
    terms = penalties.reshape(2, 2, count) * trial.basis.burdens[:, None]
    shares = terms / np.maximum(terms.sum(axis=0), TINY)
    outward = -shares[0] * rates / (np.maximum(np.abs(rates), TINY) * (np.abs(rates) + width))
    along = outward.real - shares[1] / (2 * (rates.real + SLOWEST * width))
    rows, places = np.arange(2 * count), np.arange(2 * count) % count
    lower, penalised = np.zeros((2 * count, 2 * count)), trial.residual[-2 * count :]
    lower[rows, places] = -penalised * (along * scales[0]).ravel()
    lower[rows, places + count] = -penalised * (outward.imag * scales[1]).ravel()
    left = (misfit.target - columns @ p).conj()
    pull = ((left @ upper).real + penalised @ lower)[:count]
    stuck = np.flatnonzero(((rates.real <= 0) & (pull < 0)) | ((rates.real >= limit) & (pull > 0)))
    upper[:, stuck] = lower[:, stuck] = 0
    # Take away what a change of the prefactors could do as well.
    overlaps, inverse = columns.conj().T @ upper, np.linalg.inv(trial.triangle)
    changes = inverse @ (inverse.T @ (np.vstack([overlaps.real, overlaps.imag]) + trial.ridge[:, None] * lower))
    upper -= columns @ (changes[:count] + 1j * changes[count:])
    lower -= trial.ridge[:, None] * changes
    jacobian = np.vstack([upper.real, upper.imag, lower])
    return np.asarray(jacobian.T @ jacobian, float), (left @ upper).real + penalised @ lower


def _scales(misfit: Misfit, rates: Complexes) -> Reals:
    return rates.real + misfit.resolution * np.array(UNITS)[:, None]


def _moved(misfit: Misfit, rates: Complexes, step: Reals, limit: float) -> Complexes:
    along, across = (step / max(np.abs(step).max(), 1.0)).reshape(2, -1)
    scales, turn = _scales(misfit, rates), max(limit, FASTEST * misfit.reach)
    # On so few numbers `clip` takes several times as long.
    decay = np.minimum(np.maximum(rates.real + scales[0] * np.expm1(along), 0), limit)
    return decay + 1j * np.minimum(np.maximum(rates.imag + scales[1] * across, -turn), turn)
