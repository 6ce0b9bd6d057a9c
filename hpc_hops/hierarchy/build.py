"""The operator of a fixed truncation, straight from a Hamiltonian and its baths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from hpc_hops.arrays import Reals
from hpc_hops.bath.coupled import CoupledBath
from hpc_hops.hierarchy.basis import SiteBasis
from hpc_hops.hierarchy.model import make_model
from hpc_hops.hierarchy.operator import Operator, make_operator
from hpc_hops.model.job import Hierarchy

if TYPE_CHECKING:
    from mpi4py import MPI


def fixed_operator(comm: MPI.Intracomm, hamiltonian: Reals, baths: Sequence[CoupledBath], rule: Hierarchy) -> Operator:
    basis = SiteBasis(make_model(hamiltonian, baths), rule)
    return make_operator(comm, basis.matrix(comm, basis.rows_by_rule(comm, rule)))
