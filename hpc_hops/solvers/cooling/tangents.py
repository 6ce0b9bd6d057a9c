"""What the emitting state adds to a derivative or to a site's share.

A signal of emission is χᵀ(z − A)⁻¹χ/Z with χ = exp(−βA/2)μ. A site energy moves χ and Z as well as the resolvent.
∂ ln Z/∂ε_n is −β times the site's population. ∂χ/∂ε_n comes from cooling χ with that site moved a little, a lane each.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.model.arrays import TINY, Complexes, Reals
from hpc_hops.solvers.abreast import LANES, apart
from hpc_hops.solvers.cooling.solver import resolvent_of
from hpc_hops.solvers.cooling.state import Poles, State, accuracy_of
from hpc_hops.solvers.cooling.stepper import Stepper
from hpc_hops.solvers.interface import Problem

# Over β: how far a site is moved. The quotient's error is about a quarter of that, and the second over it.
MOVE, ACCURACY = 1e-4, 1e-9


@dataclass(frozen=True, eq=False)
class Cooled:
    """On the local rows and over √Z: the `vectors` (X × J × rows), the cooled |n, 0⟩ of all `sites`, and the
    `tangents` ∂χ/∂ε_n (X × J × N × rows). `fading` is ∂ ln Z/∂ε_n. What was not asked for is empty."""

    vectors: Complexes
    sites: Complexes
    tangents: Complexes
    fading: Complexes


def cooled(
    problem: Problem, stepper: Stepper, shifts: Reals, state: State, vectors: Reals, sites: bool, tangents: bool
) -> Cooled:
    """From `vectors` over the sites (X × J × N), of which those with j = 0 are the dipoles. Collective."""
    assert problem.thermal is not None
    beta, count, comm = problem.thermal.length, len(shifts), problem.operator.comm
    flat, unit = vectors.reshape(-1, count), np.eye(count)
    moves = shifts - comm.bcast(problem.thermal.excitons(shifts)[0][0])
    starts = np.vstack([flat, unit[: count * sites]])
    plain, logarithms = _cool(stepper, starts, moves + 0 * starts, beta, ACCURACY if tangents else accuracy_of(problem))
    scale = logarithms[: len(flat)].max()
    plain *= np.exp(logarithms - scale)[:, None]
    own = plain[: len(flat)].reshape(*vectors.shape[:2], -1)
    strength = comm.allreduce(np.sum(own[:, 0] ** 2))
    factor = np.sqrt(state.equilibrium[0] / (strength + TINY))
    slopes = np.zeros((len(flat), count * tangents, plain.shape[1]), np.complex64)
    pairs = np.argwhere(flat.any(axis=1)[:, None] & np.ones(count * tangents, bool))
    for first in range(0, len(pairs), LANES):
        lines, moved = pairs[first : first + LANES].T
        there, logarithms = _cool(stepper, flat[lines], moves + MOVE / beta * unit[moved], beta, ACCURACY)
        slopes[lines, moved] = (there * np.exp(logarithms - scale)[:, None] - plain[lines]) * (factor * beta / MOVE)
    slopes = slopes.reshape(*vectors.shape[:2], *slopes.shape[1:])
    # Z is given the phase of the dipole strength.
    turning = comm.allreduce(2 * np.einsum("xnr,xr->n", slopes[:, 0], own[:, 0])) / (factor * strength + TINY)
    fading = 1j * turning.imag - beta * state.equilibrium[1 : 1 + len(turning)]
    return Cooled(own * factor, np.asarray(plain[len(flat) :] * factor, np.complex64), slopes, fading)


def poles_at_sites(problem: Problem, poles: Poles, vectors: Reals, points: Complexes) -> Complexes:
    """At T = 0: the response between each site and each of the `vectors`, as X × J × N × points. Collective."""
    assert poles.amplitudes is not None
    members, flat = problem.operator.members, vectors.reshape(-1, vectors.shape[-1])
    sums = flat[:, None, members.sites] * poles.amplitudes
    sums = np.add.reduceat(sums, members.offsets[:-1], axis=-1) if len(members) else sums
    states, energies = members.states(), poles.energies.reshape(len(poles.amplitudes), -1)
    responses = []
    for site in range(flat.shape[1]):
        mine = members.sites == site
        strengths = (sums[:, :, states[mine]] * poles.amplitudes[:, mine]).conj().reshape(len(flat), -1)
        responses.append(resolvent_of(problem, Poles(strengths, energies[:, states[mine]].ravel()), points))
    return np.stack(responses, axis=1).reshape(*vectors.shape, len(points))


def _cool(stepper: Stepper, vectors: Reals, moves: Reals, beta: float, accuracy: float) -> tuple[Complexes, Reals]:
    """Each to β/2 under its line of `moves`: as a unit vector, and the logarithm of its length."""
    lengths = np.linalg.norm(vectors, axis=1) + TINY
    units, logarithms = [], np.log(lengths)
    for first in range(0, len(vectors), LANES):
        lanes = slice(first, first + LANES)
        count = len(vectors[lanes])
        stepper.start(vectors[lanes] / lengths[lanes, None])
        stepper.shift_sites(moves[lanes])
        while stepper.time < beta / 2:
            logarithms[lanes] += stepper.advance(beta / 2, accuracy)[1][:count]
        units.append(apart(stepper.state)[:count])
    return np.vstack(units), logarithms
