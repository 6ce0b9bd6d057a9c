"""What each eigenvector of A gives to the signals, and where it lives."""

from __future__ import annotations

import numpy as np

from hpc_hops.arrays import Complexes, Indices, Reals
from hpc_hops.model.readout import Readout
from hpc_hops.solvers.symmetric import SymmetricView

INDEPENDENT = 1e-12  # A smaller squared part of a vector outside the others is rounding.


def degenerate_sets(values: Complexes, resolution: float) -> list[Indices]:
    """The indices of the eigenvalues, in sets of those that cannot be told apart."""
    left, sets = np.arange(len(values)), []
    while len(left):
        near = np.abs(values[left] - values[left[0]]) <= resolution
        sets.append(left[near])
        left = left[~near]
    return sets


def describe_space(view: SymmetricView, vectors: Complexes, readout: Readout) -> tuple[Complexes, Reals, float]:
    """The residue of each signal, the share of each site, and the share of k = 0, for the vectors of one eigenvalue.

    A is symmetric, so the projector on their space is X (XᵀX)⁻¹ Xᵀ, without conjugation. The shares come from |x|² of
    an orthonormal basis. All three are means over the vectors, so no choice of basis shows in them. Collective.
    """
    sites = readout.starts.shape[1]
    sizes, mixtures = view.operator.comm.bcast(np.linalg.eigh(view.total(vectors.conj() @ vectors.T)))
    kept = sizes > INDEPENDENT * sizes.max()
    basis = (mixtures[:, kept] / np.sqrt(sizes[kept])).T @ vectors
    ground = np.zeros((len(basis), sites), dtype=complex)
    own = basis[:, view.operator.ground]
    ground[:, : own.shape[1]] = own
    ground = view.total(ground)
    amplitudes = np.linalg.pinv(view.total(basis @ basis.T)) @ ground @ readout.starts.T
    residues = np.einsum("sxj,jx->s", readout.probes @ ground.T, amplitudes) / len(vectors)
    weights = np.bincount(view.operator.row_sites, np.mean(np.abs(basis) ** 2, axis=0), sites).astype(float)
    return residues, view.total(weights), float(np.sum(np.abs(ground) ** 2) / len(basis))
