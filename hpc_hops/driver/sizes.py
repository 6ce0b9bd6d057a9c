"""How much memory a hierarchy needs, what fits, and into how many groups the ranks are split. Needs no MPI."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.bath.channels import channels_of
from hpc_hops.bath.fit import Baths
from hpc_hops.driver.plan import Plan, gains_by_window, make_plan
from hpc_hops.driver.samples import REPLICAS
from hpc_hops.driver.session import FREQUENCY_BYTES
from hpc_hops.driver.share_bytes import bytes_of_shares
from hpc_hops.errors import InputError
from hpc_hops.hierarchy.rows import MAX_QUANTA
from hpc_hops.hierarchy.rules import Size, count, is_fixed, most_quanta
from hpc_hops.model.job import Job
from hpc_hops.model.methods import method_of
from hpc_hops.model.readout import readout_of
from hpc_hops.model.signals import ABSORPTION, FLUORESCENCE, wants_emission
from hpc_hops.runtime.memory import PAIR_BYTES, TRIFLE, amount
from hpc_hops.runtime.nodes import group_sizes, most_groups

# Peak bytes, measured with benchmarks/memory.py and rounded up.
ROW_BYTES = 60  # The row, its state, and what PETSc keeps for it.
ASSEMBLY_ROW_BYTES = 80
ASSEMBLY_LINK_BYTES = 80
SELECTION_ROW_BYTES = 260
NEIGHBOUR_BYTES = 40  # For each coupling, on every rank: the sorted lists that scoring uses.
WEIGHING_BYTES = 230  # For each row and start vector.
LANE_ROW_BYTES, LANE_ENTRY_BYTES = 330, 70  # The vectors of eight samples, and their copy of the entries as it is made.
COOLING_ROW_BYTES, COOLED_BYTES = 700, 52  # The eight vectors that are stepped, and each that has been cooled.
COOLED_VECTORS = (32, 16)  # So many nearly always give the partition function of a complex, and of a sample.
EMITTING_PAIR_BYTES = 100  # For each pair of sites: the excitons that guide the cooling, and their overlaps.
VARIED_ENTRY_BYTES = 44  # Where samples shift the couplings: the place, value, column and shift of each entry.
LOWER_LEVELS = 1.6  # The smaller hierarchies on which disorder is sampled too, with the last.
DICHROIC_PAIR_BYTES = 64  # For each pair of sites, beyond PAIR_BYTES: the complex inverses that CD and LD need.
GAUSSIAN_POINT_BYTES = 3000  # For each frequency: the weights of a Gaussian broadening.
WINDOW_POINT_BYTES = 16_000  # The same for a window and its edges, with the sums over samples.
VALUE_BYTES = 16  # A complex number.
# A selected row typically has this many links and entries, and is never counted with fewer than the second pair.
LINKS_PER_ROW, ENTRIES_PER_ROW = 3, 10
FEWEST_LINKS, FEWEST_ENTRIES = 2, 4
TYPICAL_ROW = Size(1, 1, LINKS_PER_ROW, ENTRIES_PER_ROW)
DENSER = 1.3  # The rows of the next level have up to this many times the entries of those before.
SPLIT_COST, MOST_SPLIT_COST = 0.12, 1.8  # On a rank's share of a copy: for each doubling of the ranks, and at most.
UNEVEN = 1.2  # A rank may have this many times the mean share of a matrix.
MOST_UNEVEN = 1.5  # More is seen only in a set too small to be shared out, and says nothing of a large one.
KEY_COPIES = 6  # Those of the level, of the earlier ones that are kept, and of a set that is being joined and moved.
INDEX_SHARE = 0.7  # The mean share must leave room below the largest index for the fullest rank, which has k = 0 too.
POINTS_PER_GROUP = 8  # With fewer frequencies, a group has too few solutions to guess the next from.
# The sweep's start vectors share a pass over the matrix. They are split only to keep each group on a node of its own,
# and only for so many ranks, from which the network takes half of a step.
SPLIT_SWEEP_RANKS = 32
RANKS_PER_START = 4  # With so many for each start vector, groups of unequal size lose little.
COUNTED_ROWS = 1e8  # `check` stops counting here, to stay quick.


@dataclass(frozen=True)
class Machine:
    """The ranks on each of its `nodes`, the `spare` bytes of each rank, and the width of PETSc's indices."""

    nodes: tuple[int, ...]
    spare: float
    index_bytes: int = 4

    @property
    def ranks(self) -> int:
        return sum(self.nodes)

    def ranks_of_group(self, groups: int | None) -> int:
        """Those of the smallest, if there are so many."""
        return min(group_sizes(self.nodes, min(groups or 1, self.ranks)))

    @property
    def largest_index(self) -> int:
        return int(2 ** (8 * self.index_bytes - 1) - 1)


def bytes_needed(plan: Plan, size: Size, index_bytes: int = 4, selecting: bool = False, vectors: int = 0) -> float:
    """The peak for one copy of the hierarchy, over all its ranks. Emission has needed so many cooled `vectors`."""
    method, starts = method_of(plan.job.solver.method), len(plan.readout.starts)
    links = size.links * (1 + plan.job.hierarchy.terminator * plan.model.rungs.most / 2)
    matrix = (size.nonzeros - size.links + links) * (VALUE_BYTES + index_bytes)
    phases = [size.rows * ASSEMBLY_ROW_BYTES + links * ASSEMBLY_LINK_BYTES * (1 + plan.job.hierarchy.terminator)]
    phases.append(
        method.matrix_copies * matrix + size.rows * VALUE_BYTES * (method.vectors + method.vectors_per_start * starts)
    )
    if selecting:
        phases.append(size.rows * (SELECTION_ROW_BYTES + WEIGHING_BYTES * starts))
    if plan.readout.emits:  # What the cooling holds lasts through the phases that follow it.
        matrix += size.rows * _cooling_bytes(plan, vectors) + size.nonzeros * LANE_ENTRY_BYTES
    if plan.channels.operators:  # Their many rungs lengthen each row's mask beyond its first byte.
        matrix += size.rows * (plan.model.rungs.for_kernels.mask_bytes - 1)
    matrix += size.nonzeros * VARIED_ENTRY_BYTES * bool(len(plan.model.pairs))
    if plan.deviations is None:
        return matrix + size.rows * ROW_BYTES + max(phases)
    phases.append(size.rows * LANE_ROW_BYTES + size.nonzeros * LANE_ENTRY_BYTES)
    return (matrix + size.rows * ROW_BYTES + max(phases)) * (1 if is_fixed(plan.job.hierarchy) else LOWER_LEVELS)


def fullest_share(ranks: int) -> float:
    """Of a copy's bytes, what the fullest of its ranks holds: it has ghosts of its neighbours' rows, buffers for them,
    and more rows than the mean."""
    return min(1 + SPLIT_COST * math.log2(ranks), MOST_SPLIT_COST) / ranks


def _cooling_bytes(plan: Plan, vectors: int) -> float:
    """For each row. The next level may need twice the vectors, and the samples of one pass are all cooled first."""
    readout, sampled = plan.readout, plan.deviations is not None
    vectors = min(plan.model.sites, max(2 * vectors, COOLED_VECTORS[sampled]))
    vectors += len(readout.starts) * (1 + len(readout.names))
    return COOLING_ROW_BYTES + COOLED_BYTES * vectors * (REPLICAS if sampled else 1)


def most_rows(
    plan: Plan, like: Size, machine: Machine, key_bytes: int, fullest: float, vectors: int = 0
) -> tuple[int, str]:
    """How many rows can be selected and solved, if new rows have somewhat more entries each than these; and whether
    the "memory" or the "indices" set that limit.

    A state's key takes `key_bytes`, and one rank has `fullest` times the mean number of rows.
    The rows with k = 0, which may be far denser than the others and lie on one rank, are paid for separately.
    """
    ranks, sites = machine.ranks_of_group(plan.job.solver.groups), plan.model.sites
    ground = sites + np.count_nonzero(plan.model.couplings)
    adaptive = plan.job.hierarchy.truncation == "adaptive"
    fewest = FEWEST_ENTRIES if adaptive else ground / sites
    entries = DENSER * max((like.nonzeros - ground) / max(like.rows - sites, 1), fewest)
    links = DENSER * max(like.links / like.rows, FEWEST_LINKS)
    each = bytes_needed(plan, Size(1, 1, links, entries), machine.index_bytes, True, vectors)
    each += KEY_COPIES * key_bytes * like.states / like.rows
    each *= max(min(fullest, MOST_UNEVEN) / ranks, fullest_share(ranks))
    spare = machine.spare - ground * (VALUE_BYTES + machine.index_bytes + NEIGHBOUR_BYTES)
    spare -= EMITTING_PAIR_BYTES * sites**2 * plan.readout.emits
    by_index = machine.largest_index * min(1 / _numbers_per_row(plan), INDEX_SHARE * ranks / entries)
    return min((int(spare / each), "memory"), (int(by_index), "indices"))


def _numbers_per_row(plan: Plan) -> int:
    """In one of PETSc's vectors, whose length is an index too. Samples and cooled vectors go eight abreast."""
    return REPLICAS if plan.deviations is not None or plan.readout.emits else len(plan.readout.starts)


def refuse_unpreparable(job: Job, spare: float) -> None:
    """Before there is any hierarchy, H is diagonalised and the frequencies are laid out, both as dense arrays.

    Room for the sites' shares has been taken from `spare` already.
    """
    sites, points = job.aggregate.sites, len(job.spectrum.frequencies)
    each = PAIR_BYTES + DICHROIC_PAIR_BYTES * bool(set(job.spectrum.signals) - {ABSORPTION.name, FLUORESCENCE.name})
    each += EMITTING_PAIR_BYTES * wants_emission(job.spectrum)
    dense, gaussian = each * sites**2, GAUSSIAN_POINT_BYTES * points * bool(job.spectrum.gaussian_fwhm or job.disorder)
    gaussian = WINDOW_POINT_BYTES * points if gains_by_window(job) or channels_of(job).common else gaussian
    if dense + gaussian > spare and (shares := bytes_of_shares(job)) > max(dense, gaussian, TRIFLE):
        raise InputError(
            f"{job.source}: spectrum.by_site needs {amount(shares)} on each rank for {sites:,} sites at {points:,} "
            f"frequencies, which is {amount(dense + gaussian - spare)} more than is free. Lower spectrum.points, leave "
            "out spectrum.by_site, or give the run more memory."
        )
    if dense + gaussian > spare and max(dense, gaussian + FREQUENCY_BYTES * points) > TRIFLE:
        many = dense > gaussian + FREQUENCY_BYTES * points
        what = f"{sites:,} sites" if many else f"{points:,} frequencies"
        raise InputError(
            f"{job.source}: its {what} need {amount(dense + gaussian - spare)} more memory on each rank than is free. "
            f"{'Use a smaller aggregate' if many else 'Lower spectrum.points'}, or give the run more memory."
        )


def refuse_oversize(plan: Plan, machine: Machine) -> Size:
    """The size of the job's fixed hierarchy, if it fits."""
    settings, source = plan.job.hierarchy, plan.job.source
    key = "hierarchy.depth" if settings.depth is not None else "hierarchy.max_energy"
    ranks = machine.ranks_of_group(plan.job.solver.groups)
    size = count(plan.model, settings, max(ranks * machine.spare, 0) / (ROW_BYTES + ASSEMBLY_ROW_BYTES))
    whole = bytes_needed(plan, size, machine.index_bytes)
    needed = whole * fullest_share(ranks)
    start = f"{source}: {key} gives {_describe(size)}"
    remedy = f'Lower it, add hierarchy.max_particles, or use truncation = "adaptive" without {key}'
    if _overflows(plan, size, machine, ranks):
        bits = 8 * machine.index_bytes
        raise InputError(
            f"{start}, which overflows the {bits}-bit indices of this PETSc and would need {amount(whole)}. "
            f"{remedy}" + (". A PETSc with 64-bit indices lifts the first limit." if bits == 32 else ".")
        )
    if needed > machine.spare or not size.exact:
        raise InputError(
            f"{start}, which needs about {amount(needed)} on each of {ranks} rank{'s' * (ranks > 1)} where "
            f"{amount(max(machine.spare, 0))} are free. {remedy}; or give the run more memory."
        )
    return size


def refuse_recoupling(plan: Plan, size: Size, machine: Machine, groups: int) -> None:
    """New couplings need a second matrix beside the one that is kept, and it may have more entries."""
    ranks = machine.ranks_of_group(groups)
    needed = bytes_needed(plan, size, machine.index_bytes) * fullest_share(ranks)
    if _overflows(plan, size, machine, ranks):
        raise InputError(
            f"{plan.job.source}: with these couplings the model has {_describe(size)}, which overflows the "
            f"{8 * machine.index_bytes}-bit indices of this PETSc. Use more ranks or a PETSc with 64-bit indices, or "
            "set the weakest couplings to zero."
        )
    if needed > max(machine.spare, TRIFLE):
        raise InputError(
            f"{plan.job.source}: with these couplings the model has {_describe(size)}, which needs about "
            f"{amount(needed)} more on each rank where {amount(max(machine.spare, 0))} are free. Give it more memory "
            "or ranks, or set the weakest couplings to zero."
        )


def _overflows(plan: Plan, size: Size, machine: Machine, ranks: int) -> bool:
    on_fullest = size.nonzeros * min(UNEVEN / ranks, 1)
    return max(size.rows * _numbers_per_row(plan), on_fullest) > machine.largest_index


def refuse_endless(plan: Plan) -> None:
    """A rule must bound the quanta of every mode."""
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


def choose_groups(plan: Plan, size: Size, machine: Machine) -> int:
    """Samples, and whatever the method shares out, need no communication, so they get as many groups as fit."""
    if plan.job.solver.groups is not None:
        return min(plan.job.solver.groups, machine.ranks)
    whole, ranks = bytes_needed(plan, size, machine.index_bytes), 1
    while ranks < machine.ranks and (
        whole * max(fullest_share(ranks), UNEVEN / ranks) > machine.spare or _overflows(plan, size, machine, ranks)
    ):
        ranks += 1
    wanted = _useful_groups(plan, machine)
    count = most_groups(machine.nodes, ranks, wanted)
    shares_a_pass = plan.deviations is None and method_of(plan.job.solver.method).groups_share == "nothing"
    return 1 if shares_a_pass and count < wanted else count


def _useful_groups(plan: Plan, machine: Machine) -> int:
    shared, starts = method_of(plan.job.solver.method).groups_share, len(plan.readout.starts)
    if plan.deviations is not None:
        return machine.ranks
    if shared == "frequencies":
        return min(machine.ranks, max(len(plan.spectrum.frequencies) // POINTS_PER_GROUP, 1))
    if shared == "start vectors":
        return starts if machine.ranks >= RANKS_PER_START * starts else math.gcd(starts, machine.ranks)
    return len(machine.nodes) if len(machine.nodes) <= starts and machine.ranks >= SPLIT_SWEEP_RANKS else 1


def describe_size(job: Job, baths: Baths) -> list[str]:
    """For `check`: what can be known of the hierarchy before a run."""
    plan = make_plan(job, readout_of(job), baths)
    model = plan.model
    refuse_endless(plan)
    lines = [f"{len(model.rates):,} exponents, at most {model.rungs.most} on a site"]
    if is_fixed(job.hierarchy):
        size = count(model, job.hierarchy, COUNTED_ROWS)
        lines += [_describe(size), f"about {amount(bytes_needed(plan, size))} for each group, shared by its ranks"]
        if size.rows * _numbers_per_row(plan) > Machine((1,), 0).largest_index:
            lines.append("this needs a PETSc with 64-bit indices")
    else:
        lines.append("the rows are chosen during the run, to meet the tolerance")
        lines.append(f"about {amount(1e6 * bytes_needed(plan, TYPICAL_ROW, selecting=True))} for each million rows")
    if job.spectrum.by_site:
        lines.append(f"about {amount(bytes_of_shares(job))} on each rank for spectrum.by_site")
    return lines


def _describe(size: Size) -> str:
    rows, nonzeros = (f"{number:,.0f}" if number < 1e15 else f"{number:.2g}" for number in (size.rows, size.nonzeros))
    return f"{'' if size.exact else 'more than '}{rows} rows with {nonzeros} nonzeros"
