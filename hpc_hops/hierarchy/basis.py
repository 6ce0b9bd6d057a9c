"""The basis of the hierarchy: which rows there can be, how they are stored, and the matrix A on any set of them.

All that lies above this package reaches the rows through a `Basis` alone. A symmetry is one more subclass.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from hpc_hops.arrays import Indices, Masks
from hpc_hops.hierarchy import build, rules, selection
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.outside import Weights
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.hierarchy.rules import Size
from hpc_hops.hierarchy.selection import Frontier
from hpc_hops.model.job import Hierarchy

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.runtime.groups import Groups


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    """The rows of the hierarchy of a `model`, within the limits and in the form that the job's `settings` give.

    A *rule* is a `Hierarchy` with a depth or a greatest energy. Every method that takes a communicator is collective.
    """

    model: Model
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
    def matrix(self, comm: MPI.Intracomm, rows: Rows, closure_of: Model | None = None) -> Matrix:
        """Assemble A on these rows. The links that lead out of the set may be closed as for another model."""

    @abstractmethod
    def size(self, comm: MPI.Intracomm, matrix: Matrix, recoupled: bool = False) -> Size:
        """Return the size of a matrix, as it is or as it would be if it were `recoupled` by this basis's model."""

    @abstractmethod
    def frontier(
        self, comm: MPI.Intracomm, rows: Rows, mask: Masks, weights: Weights, floor: float, stride: int = 1
    ) -> Frontier:
        """Score the rows just outside the set, from the `weights` of the solution on the rows inside.

        Scores below `floor` are only summed. Each of the given states stands for `stride` states of the set.
        """

    @abstractmethod
    def grown(
        self, comm: MPI.Intracomm, rows: Rows, mask: Masks, weights: Weights, threshold: float, most: int
    ) -> Rows:
        """Add the outer rows that score at least `threshold`, or the best `most` of them."""

    def matrix_for_group(self, groups: Groups, rows: Rows) -> Matrix:
        """Give each group its own copy of A, on rows that are spread over all groups."""
        return self.matrix(groups.comm, build.copy_for_group(groups, rows, self.balanced))


class SiteBasis(Basis):
    """A row is a site n with the quanta k of every exponent of every bath. It uses no symmetry."""

    def smallest_rule(self) -> Hierarchy:
        return rules.smallest(self.model, self.settings)

    def larger_rule(self, rule: Hierarchy, factor: float, most_rows: float) -> Hierarchy | None:
        return rules.enlarged(self.model, rule, factor, most_rows)

    def count(self, rule: Hierarchy, most_rows: float) -> Size:
        return rules.count(self.model, rule, most_rows)

    def rows_by_rule(self, comm: MPI.Intracomm, rule: Hierarchy) -> Rows:
        return build.fixed_rows(comm, self.model, rule)

    def balanced(self, comm: MPI.Intracomm, rows: Rows, ranks: Indices | None = None) -> Rows:
        return build.spread(comm, self.model, rows, ranks)

    def matrix(self, comm: MPI.Intracomm, rows: Rows, closure_of: Model | None = None) -> Matrix:
        return build.build_matrix(comm, self.model, rows, self.settings, closure_of)

    def size(self, comm: MPI.Intracomm, matrix: Matrix, recoupled: bool = False) -> Size:
        return build.size_of(comm, matrix, self.model if recoupled else None)

    def frontier(
        self, comm: MPI.Intracomm, rows: Rows, mask: Masks, weights: Weights, floor: float, stride: int = 1
    ) -> Frontier:
        return selection.frontier_of(comm, self.model, self.settings, rows, mask, weights, floor, stride)

    def grown(
        self, comm: MPI.Intracomm, rows: Rows, mask: Masks, weights: Weights, threshold: float, most: int
    ) -> Rows:
        return selection.grow(comm, self.model, self.settings, rows, mask, weights, threshold, most)
