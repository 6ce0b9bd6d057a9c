"""Small seeded models, and the dense form of a distributed matrix."""

import numpy as np

from hpc_hops.bath.coupled import CoupledBath, Coupling
from hpc_hops.hierarchy.rows import EMPTY, MAX_QUANTA
from hpc_hops.model.exponents import Exponents


def random_model(seed, counts=(2, 1, 2)):
    """Return a Hamiltonian, the exponents of each site, and the same exponents as a list of (site, p, w)."""
    rng = np.random.default_rng(seed)
    couplings = np.triu(rng.normal(0, 60, (len(counts),) * 2) * (rng.random((len(counts),) * 2) < 0.8), 1)
    hamiltonian = np.diag(rng.normal(12000, 100, len(counts))) + couplings + couplings.T
    exponents = [
        Exponents(
            rng.uniform(1000, 5000, n) - 1j * rng.uniform(0, 900, n),
            rng.uniform(80, 300, n) + 1j * rng.normal(0, 60, n),
        )
        for n in counts
    ]
    listed = [(n, p, w) for n, site in enumerate(exponents) for p, w in zip(site.prefactors, site.rates, strict=True)]
    return hamiltonian, exponents, listed


def on_each_site(exponents):
    """Give site n a bath of its own with `exponents[n]`."""
    return [CoupledBath(Coupling.on_site(site), each) for site, each in enumerate(exponents)]


def tables_of(hamiltonian, exponents, seed=0, **spectrum):
    """Return the tables of a job with these exponents and a random geometry."""
    rng = np.random.default_rng(seed)
    parts = [
        {
            "prefactors": np.column_stack([site.prefactors.real, site.prefactors.imag]),
            "frequencies": np.column_stack([-site.rates.imag, site.rates.real]),
            "sites": [n + 1],
        }
        for n, site in enumerate(exponents)
        if len(site)
    ]
    geometry = {name: rng.normal(0, size, (len(hamiltonian), 3)) for name, size in (("dipoles", 2), ("positions", 9))}
    return {
        "aggregate": {"hamiltonian": hamiltonian, **geometry},
        "bath": {"temperature": 77, "exponentials": parts},
        "spectrum": {"signals": ["absorption", "cd", "ld"], "range": [11400, 12800], "points": 57, **spectrum},
    }


def labels(comm, rows, modes):
    """Return (k, site) for all rows of all ranks, in their global order."""
    mine = []
    for key, site in zip(rows.keys[rows.states()], rows.sites, strict=True):
        quanta = [0] * modes
        for word in key[key != EMPTY].tolist():
            quanta[word >> 12] = MAX_QUANTA - (word & MAX_QUANTA)
        mine.append((tuple(quanta), int(site)))
    return [label for part in comm.allgather(mine) for label in part]


def dense(operator):
    """Return the whole matrix as PETSc holds it."""
    offsets, columns, values = operator.mat.getValuesCSR()
    mine = np.zeros((operator.local_rows, operator.rows), complex)
    mine[np.repeat(np.arange(operator.local_rows), np.diff(offsets)), columns] = values
    return np.concatenate(operator.comm.allgather(mine))


def coupled_to(matrix, exponents):
    """Return a bath with this dense coupling operator."""
    entries = frozenset((int(n), int(m), float(matrix[n, m])) for n, m in np.argwhere(matrix))
    return CoupledBath(Coupling(entries), exponents)
