"""The basis of the hierarchy: which rows there can be, how they are stored, and the matrix A on any set of them.

Planning and refinement count, list and grow the rows through a `Basis`. A symmetry is one more subclass.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from hpc_hops.arrays import Indices, Masks, Reals
from hpc_hops.bath.coupled import CoupledBath
from hpc_hops.hierarchy import outer_rows, ownership, rules, selection
from hpc_hops.hierarchy.links import ladder_links, log_scales, terminator
from hpc_hops.hierarchy.matrix import Matrix, assemble, count_hops
from hpc_hops.hierarchy.model import HierarchyModel, make_model
from hpc_hops.hierarchy.operator import Operator, make_operator
from hpc_hops.hierarchy.outer_rows import SolutionWeights
from hpc_hops.hierarchy.rows import Rows, total_rates
from hpc_hops.hierarchy.rules import Size
from hpc_hops.hierarchy.selection import OuterScores
from hpc_hops.model.job import Hierarchy
from hpc_hops.runtime.collective import broadcast

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.runtime.groups import Groups

ROW_COST = 12  # A row's vector entries and links cost a Lanczos step as much as so many entries of the matrix.


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    """The rows of the hierarchy of a `model`, within the limits and in the form that the job's `settings` give.

    A *rule* is a `Hierarchy` with a depth or a greatest energy. Every method that takes a communicator is collective.
    """

    model: HierarchyModel
    settings: Hierarchy

    def symmetric(self) -> Self:
        """Return the same basis in the number-state form, in which A is complex symmetric."""
        return replace(self, settings=replace(self.settings, form="number-state"))

    @abstractmethod
    def smallest_rule(self) -> Hierarchy:
        """Return the rule that allows the rows without quanta alone."""

    @abstractmethod
    def larger_rule(self, rule: Hierarchy, factor: float, most_rows: float) -> Hierarchy | None:
        """Return the next rule with `factor` times the rows, or the largest within `most_rows`, if there is one."""

    @abstractmethod
    def count(self, rule: Hierarchy, most_rows: float) -> Size:
        """Return the size that a rule gives, without listing its rows. Above `most_rows` it may be a lower bound."""

    @abstractmethod
    def rows_by_rule(self, comm: MPI.Intracomm, rule: Hierarchy) -> Rows:
        """Return this rank's share of the rows that a rule allows."""

    @abstractmethod
    def balanced(self, comm: MPI.Intracomm, rows: Rows, ranks: Indices | None = None) -> Rows:
        """Move the rows so that each of these `ranks` has the same work. By default they are all ranks."""

    @abstractmethod
    def matrix(self, comm: MPI.Intracomm, rows: Rows, closure_of: HierarchyModel | None = None) -> Matrix:
        """Assemble A on these rows. The links that lead out of the set may be closed as for another model."""

    @abstractmethod
    def size(self, comm: MPI.Intracomm, matrix: Matrix, recoupled: bool = False) -> Size:
        """Return the size of a matrix, as it is or as it would be if it were `recoupled` by this basis's model."""

    @abstractmethod
    def outer_scores(
        self, comm: MPI.Intracomm, rows: Rows, mask: Masks, weights: SolutionWeights, floor: float, stride: int = 1
    ) -> OuterScores:
        """Score the rows just outside the set, from the `weights` of the solution on the rows inside.

        Scores below `floor` are only summed. Each of the given states stands for `stride` states of the set.
        """

    @abstractmethod
    def grown(
        self, comm: MPI.Intracomm, rows: Rows, mask: Masks, weights: SolutionWeights, threshold: float, most: int
    ) -> Rows:
        """Add the outer rows that score at least `threshold`, or the best `most` of them."""

    def matrix_for_group(self, groups: Groups, rows: Rows) -> Matrix:
        """Give each group its own copy of A, on rows that are spread over all groups."""
        world, comm, own = groups.world, groups.comm, rows
        # The first group of each size gets the rows, and its ranks pass theirs on to the other groups of that size.
        for index in np.unique(np.bincount(groups.of_ranks), return_index=True)[1]:
            copy = self.balanced(world, rows, np.flatnonzero(groups.of_ranks == index))
            if index == groups.index:
                own = copy
        if groups.count > 1:
            peers = world.Split(comm.size * (comm.size - 1) // 2 + comm.rank, groups.index)
            own = broadcast(peers, own)
            peers.Free()
        return self.matrix(comm, own)


class SiteBasis(Basis):
    """A row is a site n with the quanta k of every exponent of every bath. It uses no symmetry."""

    def smallest_rule(self) -> Hierarchy:
        return rules.smallest(self.model, self.settings)

    def larger_rule(self, rule: Hierarchy, factor: float, most_rows: float) -> Hierarchy | None:
        return rules.enlarged(self.model, rule, factor, most_rows)

    def count(self, rule: Hierarchy, most_rows: float) -> Size:
        return rules.count(self.model, rule, most_rows)

    def rows_by_rule(self, comm: MPI.Intracomm, rule: Hierarchy) -> Rows:
        states = int(rules.count(self.model, rule).states)
        first, stop = states * comm.rank // comm.size, states * (comm.rank + 1) // comm.size
        rows = rules.list_rows(self.model, rule, first, stop)
        return rows.widened(max(comm.allgather(rows.width)))

    def balanced(self, comm: MPI.Intracomm, rows: Rows, ranks: Indices | None = None) -> Rows:
        costs = np.append(0, np.cumsum(count_hops(self.model, rows) + ROW_COST))
        return ownership.balanced(comm, rows, np.diff(costs[rows.offsets]), ranks)

    def matrix(self, comm: MPI.Intracomm, rows: Rows, closure_of: HierarchyModel | None = None) -> Matrix:
        model, settings = self.model, self.settings
        if settings.terminator:
            rows = ownership.with_free_word(comm, rows)
        links, mask = ladder_links(comm, model, rows, settings.form)
        diagonal = rows.for_each_row(-1j * total_rates(rows.keys, model.rates))
        diagonal += model.energies[rows.sites]
        if settings.terminator:
            links += terminator(comm, model, rows, mask, settings.form, diagonal)
        elif settings.truncation == "adaptive":
            outer_rows.close_links(closure_of or model, settings, rows, mask, diagonal)
        scales = log_scales(model, rows) if settings.form == "paper" else None
        return assemble(comm, model, rows, diagonal, links, mask, scales)

    def size(self, comm: MPI.Intracomm, matrix: Matrix, recoupled: bool = False) -> Size:
        states = comm.allreduce(len(matrix.members.keys))
        links = comm.allreduce(int(np.unpackbits(matrix.mask).sum()))
        if not recoupled:
            return Size(states, matrix.rows, links, matrix.nonzeros)
        hops = comm.allreduce(int(count_hops(self.model, matrix.members).sum()))
        return Size(states, matrix.rows, links, hops + links)

    def outer_scores(
        self, comm: MPI.Intracomm, rows: Rows, mask: Masks, weights: SolutionWeights, floor: float, stride: int = 1
    ) -> OuterScores:
        totals = outer_rows.count_scores(self.model, self.settings, rows, mask, weights, floor)
        return OuterScores.from_totals(comm.allreduce(stride * totals))

    def grown(
        self, comm: MPI.Intracomm, rows: Rows, mask: Masks, weights: SolutionWeights, threshold: float, most: int
    ) -> Rows:
        propose = partial(outer_rows.propose, self.model, self.settings)
        return selection.grow(comm, propose, rows, mask, weights, threshold, most)


def fixed_operator(comm: MPI.Intracomm, hamiltonian: Reals, baths: Sequence[CoupledBath], rule: Hierarchy) -> Operator:
    basis = SiteBasis(make_model(hamiltonian, baths), rule)
    return make_operator(comm, basis.matrix(comm, basis.rows_by_rule(comm, rule)))
