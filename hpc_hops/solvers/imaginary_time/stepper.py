"""Steps in imaginary time, ψ ← exp(−hA) ψ, by a Taylor series, for a batch of eight vectors.

A row with quanta in partners grows as exp(σu), where σ = −Σ k Im w over them, from a start that is as much smaller.
So the vectors are kept as φ = ψ exp(σ(β/2 − u)), in which every row has the size that it will count with at u = β/2.
A link that adds a partner's quantum then has the factor exp(−Ωu), and the link back has exp(−Ω(β − u)).
Nothing overflows at any β, and the errors of a step are measured where they matter.

At T = 0 only the lowest eigenvectors are wanted. A − E is then multiplied by the diagonal P = 1/(1 − i k·w/Δ), where Δ
is the range of the excitons. That keeps those vectors, and lets the rows with many quanta take long steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Complexes, Numbers, Reals
from hpc_hops.bath.balance import inverse_of, partner_suppression
from hpc_hops.errors import HopsError
from hpc_hops.hierarchy.links import lacks_child
from hpc_hops.hierarchy.operator import Operator
from hpc_hops.hierarchy.rows import total_rates
from hpc_hops.hierarchy.thermal import ThermalModel
from hpc_hops.kernels.library import native
from hpc_hops.solvers.batch import BATCH_SIZE, BatchPair, batch_matrix, entries_of, pack_batch, unpack_batch, zero_batch

TERMS = 28  # Steps are steered to so many terms. A longer series reaches further for each term, but loses more digits.
MOST_TERMS = 60  # A step that needs more terms than this fails.
MOST_CANCELLATION = 1e5  # So does a step whose largest term is so many times the sum.
MOST_FAILURES = 80  # A step that fails is halved, and after so many failures it is shorter than any clock could add.
FINEST = 1e-15  # No smaller term changes the sum.


class Stepper:
    """Holds three batches of vectors and a second copy of the entries of A. Collective on the operator's ranks.

    `state` is the packed batch at the imaginary `time`, in which each vector has the length 1. `preconditioner` is P,
    and is empty above T = 0. `products` counts the passes over the matrix.
    """

    def __init__(self, operator: Operator, thermal: ThermalModel) -> None:
        model, members = thermal.model, operator.members
        self._operator, self._beta, self._sites = operator, inverse_of(thermal.temperature), model.sites
        of_quanta = members.for_each_row(-1j * total_rates(members.keys, model.rates))
        energies = np.diag(thermal.current) + thermal.reorganizations
        diagonal = of_quanta + energies[operator.row_sites] + _closure(operator, thermal)
        self._sigma = members.for_each_row(total_rates(members.keys, np.maximum(-model.rates.imag, 0) + 0j).real)
        if thermal.temperature:
            self.preconditioner: Complexes = np.zeros(0, complex)
            self._first_step = 1 / (model.scale + float(np.abs(model.rates).max(initial=0)))
        else:
            self.preconditioner = 1 / (1 + of_quanta / thermal.exciton_range)
            self._first_step = 1 / model.scale
        self.time, self.step, self.products = 0.0, self._first_step, 0

        # The kernel keeps pointers to all these arrays, which are therefore changed only in place.
        self._pair, self.state = BatchPair(operator), zero_batch(len(members))
        self._shifts = zero_batch(operator.varied.count)
        self._importances, self._squares = np.ones(len(members)), np.zeros((2, BATCH_SIZE))
        entries = entries_of(operator)
        self._links = [self._partner_links(*block, thermal.temperature) for block in entries]
        matrix = batch_matrix(operator, entries, diagonal), self.preconditioner
        even, odd = self._pair.arrays
        self._kernel = native.Series(*matrix, self._shifts, self._importances, even, odd, self.state, self._squares)

    def start(self, vectors: Reals) -> None:
        """Start from at most eight unit vectors over the sites."""
        self.state[:] = 0
        if self._operator.vacuum_rows.stop:
            self.state[self._operator.vacuum_rows] = pack_batch(vectors)
        self.time, self.step = 0.0, self._first_step

    def shift_sites(self, shifts: Numbers, lowest: Numbers | complex = 0.0) -> None:
        """Give each vector its line of `shifts`, and subtract its `lowest` energy, which keeps the series short."""
        is_site = np.arange(self._operator.varied.count) < self._sites
        self._shifts[:] = pack_batch(self._operator.whole_shifts(shifts) - np.reshape(lowest, (-1, 1)) * is_site)

    def advance(
        self, until: float, accuracy: float, watch: Callable[[int, float], None] | None = None
    ) -> tuple[float, Reals, Reals]:
        """Take one step that ends no later than `until`. All steps up to there have the relative error `accuracy`.

        Returns its length, the logarithm of each vector's growth, and each one's error. `watch` is called with the
        number of each term and the step, and may read that term. A step that fails begins again at term 0.
        """
        for values, places, strengths, frequencies, rising in self._links:
            times = np.where(rising, self.time, self._beta - self.time)
            values[places] = strengths * np.exp(-frequencies * times)
        before = self.state.copy()
        for _ in range(MOST_FAILURES):
            step = min(self.step, until - self.time)
            fading = self.fading(step)
            np.square(fading, out=self._importances)
            if terms := self._sum_series(before, step, max(accuracy * step / until, FINEST), watch):
                break
            self.state[:], self.step = before, step / 2
        else:
            raise HopsError(
                "the propagation in imaginary time overflowed. Enlarge the hierarchy, or check bath.temperature"
            )
        if step == self.step:
            self.step *= min(TERMS / terms, 2)
        self.time = until if step == until - self.time else self.time + step
        lengths = np.sqrt(self._squares[1]) + TINY
        self.state *= np.outer(fading, 1 / lengths)[:, None]
        return step, np.log(lengths), np.sqrt(self._squares[0]) / lengths

    def term(self, number: int, vectors: Sequence[int]) -> Complexes:
        """Return the current term of the series of these vectors, one to a line."""
        return unpack_batch(self._pair.arrays[number % 2][: len(self.state), :, vectors])

    def project(self, number: int, weights: Complexes, sums: Reals) -> None:
        """Add the current term, times a weight for each row, to the `sums` of the sites (a packed batch)."""
        self._kernel.project(number, weights, sums)

    def fading(self, time: float) -> Reals:
        """Return the factor by which the scale of each row shrinks in this time."""
        return np.asarray(np.exp(-self._sigma * time))

    def times(self, vectors: Complexes) -> Complexes:
        """Multiply vectors (rows × 8) with A and the shifts. This is for T = 0 alone."""
        even, odd = (each[: len(vectors)] for each in self._pair.arrays)
        even[:, 0], even[:, 1] = vectors.real, vectors.imag
        state, images = self.state.copy(), np.empty_like(vectors)
        self._add_term(0, -1.0)
        self.state[:] = state
        images.real, images.imag = odd[:, 0], odd[:, 1]
        images *= 1 / self.preconditioner[:, None]
        return images

    def destroy(self) -> None:
        vars(self).pop("_kernel", None)  # This frees its arrays, and may be done twice.
        self._pair.destroy()

    def _sum_series(
        self, start: Reals, step: float, accuracy: float, watch: Callable[[int, float], None] | None
    ) -> int:
        """Sum the series into the state. Return the number of terms, or zero if the step is too long."""
        self._pair.arrays[0][: len(start)] = start
        sizes = []
        if watch is not None:
            watch(0, step)
        for term in range(MOST_TERMS):
            share = self._add_term(term, step)
            if watch is not None:
                watch(term + 1, step)
            sizes.append(self._squares[0].copy())
            if share <= accuracy:
                return term + 1 if np.all(np.max(sizes, axis=0) <= MOST_CANCELLATION**2 * self._squares[1]) else 0
        return 0

    def _add_term(self, term: int, step: float) -> float:
        self._pair.exchange(term % 2)
        self._kernel.add_term(term, step)
        if self._operator.comm.size > 1:
            self._operator.comm.Allreduce(MPI.IN_PLACE, self._squares)
        self.products += 1
        return self._kernel.share()

    def _partner_links(
        self, offsets: Numbers, columns: Numbers, values: Numbers, temperature: float
    ) -> tuple[Numbers, ...]:
        """Return `values`, and for those that change σ their places, their full size, Ω, and whether σ rises."""
        known = self._pair.arrays[0]
        known[: len(self._sigma), 0, 0] = self._sigma
        self._pair.exchange(0)
        changes = np.repeat(self._sigma, np.diff(offsets)) - known[columns, 0, 0]
        places = np.flatnonzero(changes)
        frequencies = np.abs(changes[places])
        strengths = values[places] * np.exp(partner_suppression(frequencies, temperature) / 2)
        return values, places, strengths, frequencies, changes[places] > 0


def _closure(operator: Operator, thermal: ThermalModel) -> Complexes:
    """Sum for each row the closures of the children that it lacks."""
    terms, total = thermal.model.ladder_terms, np.zeros(operator.local_rows, complex)
    table = np.zeros((terms.most, thermal.model.sites), complex)
    table[terms.places, terms.sites] = thermal.closures
    for place, closures in enumerate(table if table.any() else ()):
        total += closures[operator.row_sites] * lacks_child(operator.mask, place)
    return total
