"""How much memory a hierarchy needs, how many rows fit, and the refusal of a job that does not."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.bath.channels import channels_of
from hpc_hops.errors import InputError
from hpc_hops.hierarchy.rows import MAX_QUANTA
from hpc_hops.hierarchy.rules import Size, is_fixed, most_quanta
from hpc_hops.model.job import Job
from hpc_hops.model.limits import PAIR_BYTES
from hpc_hops.model.methods import method_of
from hpc_hops.model.signals import with_magnetic_part
from hpc_hops.observables.registry import kinds_of
from hpc_hops.planning.plan import Plan, gains_by_window
from hpc_hops.runtime.groups import group_sizes, most_groups, ranks_by_node
from hpc_hops.runtime.memory import NEGLIGIBLE_BYTES, format_bytes
from hpc_hops.runtime.petsc import index_type
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.solvers.interface import Hints

# These are peak bytes, as benchmarks/memory.py measures them, rounded up.
VALUE_BYTES = 16  # A complex number.
ROW_BYTES = 60  # A row, its state, and what PETSc keeps for it.
ASSEMBLY_BYTES = 80  # What the assembly needs for a row, and for a link.
SELECTION_BYTES = 260  # What the selection needs for a row.
WEIGHING_BYTES = 230  # What the weighing needs for a row and a start vector.
NEIGHBOUR_BYTES = 40  # What every rank needs for a coupling, in the sorted lists that the selection uses.
BATCH_ROW_BYTES = 330  # The entries of one row in the vectors of a batch of samples.
BATCH_ENTRY_BYTES = 70  # An entry of the matrix in a batch's own copy, while that is made.
SHIFTED_ENTRY_BYTES = 44  # An entry of the matrix, where samples shift the couplings.
DICHROIC_PAIR_BYTES = 64  # A pair of sites in the complex inverses that show whether a signal vanishes by symmetry.
FREQUENCY_BYTES = 1500  # A frequency in the results of all steps.
GAUSSIAN_BYTES = 3000  # A frequency in the weights of a Gaussian broadening.
WINDOW_BYTES = 16_000  # A frequency in the weights of a window and its edges, and in the sums over samples.
DERIVATIVE_BYTES = 24  # A site and a frequency in the derivative of a signal by one component of the dipoles.
RESOLVENT_BYTES = 200  # A site and a frequency in the resolvent, unless a Gaussian makes a few points do.

LINKS_PER_ROW = 3  # A selected row typically has so many links to rows with one quantum more or less.
ENTRIES_PER_ROW = 10  # It typically has so many entries in all.
FEWEST_LINKS = 2  # A row that is still to be selected is never counted with fewer links.
FEWEST_ENTRIES = 4  # Nor is it counted with fewer entries.
DENSER = 1.3  # The rows of the next step have up to this many times the entries of those before.
LOWER_LEVELS = 1.6  # With its lower levels, multilevel Monte Carlo needs so many times the memory of the highest.
KEY_COPIES = 6  # A key is held for the step, for earlier steps, and in a set that is being joined and moved.
SPLIT_COST = 0.12  # For each doubling of the ranks, ghost rows and buffers add this much to a rank's share.
MOST_SPLIT_COST = 1.8  # They never raise it by more than this factor.
UNEVEN = 1.2  # A rank may have this many times the mean share of a matrix.
MOST_UNEVEN = 1.5  # More is seen only in a set too small to be shared out, and says nothing of a large one.
INDEX_SHARE = 0.7  # The mean rank may use this share of the indices, since the fullest also has the dense block.
COUNTED_ROWS = 1e8  # `check` stops counting here, to stay quick.


@dataclass(frozen=True)
class Machine:
    """The number of ranks on each of the `nodes`, the `spare` bytes of each rank, and the width of PETSc's indices."""

    nodes: tuple[int, ...]
    spare: float
    index_bytes: int = 4

    @classmethod
    def of(cls, runtime: Runtime) -> Machine:
        """Collective."""
        return cls(tuple(ranks_by_node(runtime.comm)[1]), runtime.spare_memory(), index_type().itemsize)

    @property
    def ranks(self) -> int:
        return sum(self.nodes)

    @property
    def largest_index(self) -> int:
        return int(2 ** (8 * self.index_bytes - 1) - 1)

    def ranks_of_group(self, groups: int | None) -> int:
        """Return the ranks of the smallest group, if there are so many groups."""
        return min(group_sizes(self.nodes, min(groups or 1, self.ranks)))


def typical_size(rows: int, nonzeros: int) -> Size:
    """Return the size of a selected set whose links have not been counted."""
    return Size(rows, rows, min(LINKS_PER_ROW * rows, nonzeros), nonzeros)


def bytes_needed(plan: Plan, size: Size, index_bytes: int = 4, refining: Hints | None = None) -> float:
    """Return the peak for one copy of the hierarchy, over all its ranks.

    With the hints of a refinement that is under way, the selection of further rows is counted too.
    """
    method, starts, settings = method_of(plan.job.solver.method), len(plan.readout.starts), plan.job.hierarchy
    links = size.links * (1 + plan.model.ladder_terms.most / 2) if settings.terminator else size.links
    matrix = (size.nonzeros - size.links + links) * (VALUE_BYTES + index_bytes)
    vectors = method.vectors + method.vectors_per_start * starts
    phases = [
        ASSEMBLY_BYTES * (size.rows + (2 * links if settings.terminator else links)),
        method.matrix_copies * matrix + size.rows * VALUE_BYTES * vectors,
    ]
    if refining is not None:
        phases.append(size.rows * (SELECTION_BYTES + WEIGHING_BYTES * starts))
    if plan.batch_size > 1:
        phases.append(size.rows * BATCH_ROW_BYTES + size.nonzeros * BATCH_ENTRY_BYTES)

    lasting = matrix + size.rows * ROW_BYTES + plan.observable.held_bytes(size, plan.batch_size, refining or Hints())
    if plan.channels.operators:  # Their many links lengthen the mask of each row beyond its first byte.
        lasting += size.rows * (plan.model.ladder_terms.for_kernels.mask_bytes - 1)
    if len(plan.model.pairs):
        lasting += size.nonzeros * SHIFTED_ENTRY_BYTES
    return (lasting + max(phases)) * (LOWER_LEVELS if plan.batch_size > 1 and not is_fixed(settings) else 1)


def bytes_per_row(plan: Plan, index_bytes: int, hints: Hints) -> float:
    """Return the peak for a typical row in a refinement."""
    return bytes_needed(plan, typical_size(1, ENTRIES_PER_ROW), index_bytes, hints)


def bytes_of_shares(job: Job) -> int:
    """Return what spectrum.by_site needs on each rank. The observables are solved in turn, so the largest counts."""
    aggregate, spectrum = job.aggregate, job.spectrum
    if not spectrum.by_site:
        return 0
    solved = max(len(with_magnetic_part(kind.requested_in(job), aggregate)) for kind in kinds_of(job))
    components = 3 if aggregate.magnetic_dipoles is None else 6
    each = DERIVATIVE_BYTES * solved * components + np.dtype(float).itemsize * len(spectrum.signals)
    if not spectrum.gaussian_fwhm:
        each += RESOLVENT_BYTES
    return each * aggregate.sites * len(spectrum.frequencies)


def bytes_of_results(job: Job) -> int:
    """Return what each rank must keep free for arrays over the frequencies."""
    return FREQUENCY_BYTES * len(job.spectrum.frequencies) + bytes_of_shares(job)


def fullest_share(ranks: int) -> float:
    """Return the share of a copy's bytes that the fullest of its ranks holds."""
    return min(1 + SPLIT_COST * math.log2(ranks), MOST_SPLIT_COST) / ranks


def most_rows(
    plan: Plan, like: Size, machine: Machine, key_bytes: int, fullest: float, hints: Hints
) -> tuple[int, int]:
    """Return how many rows fit into the memory, and how many PETSc's indices can number, in a set `like` this one.

    A state's key takes `key_bytes`, and one rank has `fullest` times the mean number of rows. The rows without quanta
    may be far denser than the others and lie on one rank, so they are counted separately.
    """
    ranks, sites = machine.ranks_of_group(plan.job.solver.groups), plan.model.sites
    dense_block = sites + np.count_nonzero(plan.model.couplings)
    fewest = FEWEST_ENTRIES if plan.job.hierarchy.truncation == "adaptive" else dense_block / sites
    entries = DENSER * max((like.nonzeros - dense_block) / max(like.rows - sites, 1), fewest)
    links = DENSER * max(like.links / like.rows, FEWEST_LINKS)
    each = bytes_needed(plan, Size(1, 1, links, entries), machine.index_bytes, hints)
    each += KEY_COPIES * key_bytes * like.states / like.rows
    each *= max(min(fullest, MOST_UNEVEN) / ranks, fullest_share(ranks))
    spare = machine.spare - dense_block * (VALUE_BYTES + machine.index_bytes + NEIGHBOUR_BYTES)
    spare -= plan.observable.pair_bytes * sites**2
    by_indices = machine.largest_index * min(1 / _numbers_per_row(plan), INDEX_SHARE * ranks / entries)
    return int(spare / each), int(by_indices)


def groups_that_fit(plan: Plan, size: Size, machine: Machine, wanted: int) -> int:
    """Return how many of the `wanted` groups of ranks can each hold a copy of the hierarchy."""
    whole, ranks = bytes_needed(plan, size, machine.index_bytes), 1
    while ranks < machine.ranks and (
        whole * max(fullest_share(ranks), UNEVEN / ranks) > machine.spare or _overflows(plan, size, machine, ranks)
    ):
        ranks += 1
    return most_groups(machine.nodes, ranks, wanted)


def refuse_unpreparable(job: Job, spare: float) -> None:
    """Refuse a job whose dense arrays over the sites and the frequencies do not fit, before there is any hierarchy.

    The `bytes_of_results` have been taken from `spare` already.
    """
    sites, points, kinds = job.aggregate.sites, len(job.spectrum.frequencies), kinds_of(job)
    each = PAIR_BYTES + sum(kind.pair_bytes for kind in kinds)
    if set(job.spectrum.signals) - {kind.signal_names(job)[0] for kind in kinds}:
        each += DICHROIC_PAIR_BYTES
    dense, broadening = each * sites**2, 0
    if gains_by_window(job) or channels_of(job).common:
        broadening = WINDOW_BYTES * points
    elif job.spectrum.gaussian_fwhm or job.disorder:
        broadening = GAUSSIAN_BYTES * points
    if dense + broadening <= spare:
        return
    lacking, shares = format_bytes(dense + broadening - spare), bytes_of_shares(job)
    if shares > max(dense, broadening, NEGLIGIBLE_BYTES):
        raise InputError(
            f"{job.source}: spectrum.by_site needs {format_bytes(shares)} on each rank for {sites:,} sites at "
            f"{points:,} frequencies, which is {lacking} more than is free. Lower spectrum.points, leave out "
            "spectrum.by_site, or give the run more memory."
        )
    of_points = broadening + FREQUENCY_BYTES * points
    if max(dense, of_points) > NEGLIGIBLE_BYTES:
        what, remedy = f"{sites:,} sites", "Use a smaller aggregate"
        if of_points >= dense:
            what, remedy = f"{points:,} frequencies", "Lower spectrum.points"
        raise InputError(
            f"{job.source}: its {what} need {lacking} more memory on each rank than is free. {remedy}, or give the "
            "run more memory."
        )


def fixed_size(plan: Plan, machine: Machine) -> Size:
    """Return the size of the job's fixed hierarchy, or refuse it if it does not fit."""
    settings = plan.job.hierarchy
    key = "hierarchy.depth" if settings.depth is not None else "hierarchy.max_energy"
    ranks = machine.ranks_of_group(plan.job.solver.groups)
    size = plan.basis.count(settings, max(ranks * machine.spare, 0) / (ROW_BYTES + ASSEMBLY_BYTES))
    whole = bytes_needed(plan, size, machine.index_bytes)
    needed = whole * fullest_share(ranks)
    start = f"{plan.job.source}: {key} gives {_in_words(size)}"
    remedy = f'Lower it, add hierarchy.max_particles, or use truncation = "adaptive" without {key}'
    if _overflows(plan, size, machine, ranks):
        bits = 8 * machine.index_bytes
        wider = " A PETSc with 64-bit indices lifts the first limit." if bits == 32 else ""
        raise InputError(
            f"{start}, which overflows the {bits}-bit indices of this PETSc and would need {format_bytes(whole)}. "
            f"{remedy}.{wider}"
        )
    if needed > machine.spare or not size.exact:
        raise InputError(
            f"{start}, which needs about {format_bytes(needed)} on each of {ranks} rank{'s' if ranks > 1 else ''} "
            f"where {format_bytes(max(machine.spare, 0))} are free. {remedy}; or give the run more memory."
        )
    return size


def refuse_recoupling(plan: Plan, size: Size, machine: Machine, groups: int) -> None:
    """New couplings need a second matrix beside the one that is kept, and it may have more entries."""
    ranks = machine.ranks_of_group(groups)
    needed = bytes_needed(plan, size, machine.index_bytes) * fullest_share(ranks)
    start = f"{plan.job.source}: with these couplings the model has {_in_words(size)}"
    if _overflows(plan, size, machine, ranks):
        raise InputError(
            f"{start}, which overflows the {8 * machine.index_bytes}-bit indices of this PETSc. Use more ranks or a "
            "PETSc with 64-bit indices, or set the weakest couplings to zero."
        )
    if needed > max(machine.spare, NEGLIGIBLE_BYTES):
        raise InputError(
            f"{start}, which needs about {format_bytes(needed)} more on each rank where "
            f"{format_bytes(max(machine.spare, 0))} are free. Give it more memory or ranks, or set the weakest "
            "couplings to zero."
        )


def refuse_endless(plan: Plan) -> None:
    """A rule must bound the quanta of every exponent."""
    settings = plan.job.hierarchy
    if settings.truncation == "energy" and settings.max_quanta is None and (plan.model.rates == 0).any():
        raise InputError(
            f'{plan.job.source}: hierarchy.truncation = "energy" puts no bound on an exponent of zero frequency and '
            'damping. Add hierarchy.max_quanta, or for static disorder use disorder.method = "sampling".'
        )
    if is_fixed(settings) and most_quanta(plan.model, settings) > MAX_QUANTA:
        raise InputError(
            f"{plan.job.source}: [hierarchy] allows more than {MAX_QUANTA} quanta in one exponent, which is the limit. "
            "Lower hierarchy.depth or hierarchy.max_energy, or add hierarchy.max_quanta."
        )


def describe_size(plan: Plan) -> list[str]:
    """Return what can be known of the hierarchy before a run, for the command `check`."""
    job, model = plan.job, plan.model
    refuse_endless(plan)
    lines = [f"{len(model.rates):,} exponents, at most {model.ladder_terms.most} on a site"]
    if is_fixed(job.hierarchy):
        size = plan.basis.count(job.hierarchy, COUNTED_ROWS)
        lines += [
            _in_words(size),
            f"about {format_bytes(bytes_needed(plan, size))} for each group, shared by its ranks",
        ]
        if size.rows * _numbers_per_row(plan) > Machine((1,), 0).largest_index:
            lines.append("this needs a PETSc with 64-bit indices")
    else:
        lines.append("the rows are chosen during the run, to meet the tolerance")
        lines.append(f"about {format_bytes(1e6 * bytes_per_row(plan, 4, Hints()))} for each million rows")
    if job.spectrum.by_site:
        lines.append(f"about {format_bytes(bytes_of_shares(job))} on each rank for spectrum.by_site")
    return lines


def _numbers_per_row(plan: Plan) -> int:
    """The length of a PETSc vector is an index too, and one vector holds all that share a pass over the matrix."""
    return max(plan.batch_size, plan.observable.vectors_at_once)


def _overflows(plan: Plan, size: Size, machine: Machine, ranks: int) -> bool:
    on_fullest = size.nonzeros * min(UNEVEN / ranks, 1)
    return max(size.rows * _numbers_per_row(plan), on_fullest) > machine.largest_index


def _in_words(size: Size) -> str:
    rows, nonzeros = (f"{number:,.0f}" if number < 1e15 else f"{number:.2g}" for number in (size.rows, size.nonzeros))
    return f"{'' if size.exact else 'more than '}{rows} rows with {nonzeros} nonzeros"
