"""The compiled module, for mypy. A test holds these signatures against those of the C++."""

from collections.abc import Callable

from hpc_hops.arrays import Complexes, Flags, Indices, Int8s, Int32s, Int64s, Keys, Masks, Reals, Singles

# module.cpp
EMPTY: int
QUANTA_BITS: int
MAX_QUANTA: int
BINS: int

class Rows:
    def __init__(self, keys: Keys, offsets: Int64s, sites: Int32s) -> None: ...

class Baths:
    def __init__(
        self,
        mode_baths: Int32s,
        mode_offsets: Int64s,
        mode_terms: Int32s,
        site_offsets: Int64s,
        sites: Int32s,
        ends: Int32s,
        modes: Int32s,
        squares: Complexes,
    ) -> None: ...
    @property
    def mask_bytes(self) -> int: ...

# assemble.cpp
class Couplings:
    def __init__(self, dense: Reals, offsets: Int64s, neighbours: Int32s) -> None: ...

def count_hops(rows: Rows, couplings: Couplings, counts: Int64s) -> None: ...
def fill(
    rows: Rows,
    couplings: Couplings,
    diagonal: Complexes,
    first_row: int,
    link_rows: Int64s,
    link_columns: Int64s,
    link_values: Complexes,
    own_offsets: Indices,
    own_columns: Indices,
    own_values: Complexes,
    other_offsets: Indices,
    other_columns: Indices,
    other_values: Complexes,
) -> None: ...

# contractions.cpp
def convolve(values: Complexes, firsts: Int64s, weights: Complexes, sums: Complexes) -> None: ...
def combine(vectors: Complexes, factors: Singles, amplitudes: Singles) -> None: ...
def add_products(
    left: Complexes, right: Complexes, firsts: Int64s, seconds: Int64s, bins: Int64s, sums: Complexes
) -> None: ...

# enumerate.cpp
class Rule:
    def __init__(
        self, baths: Baths, costs: Int64s, depth: int, energy: int, occupied: int, particles: int, quanta: int
    ) -> None: ...

def count_states(rule: Rule, ceiling: float) -> tuple[float, float, bool]: ...
def key_width(rule: Rule, first: int, count: int) -> int: ...
def list_states(rule: Rule, first: int, keys: Keys) -> None: ...

# factor.cpp
def factor_entries(offsets: Int64s, columns: Int64s, order: Int64s, most: int) -> int: ...

# fraction.cpp
UNIT_READINGS: int

class Fractions:
    def __init__(
        self, readers: Int64s, points: Complexes, gains: Reals, values: Complexes, squared_residuals: Reals, sums: Reals
    ) -> None: ...
    def extend(self, record: Record, wanted: Flags) -> None: ...

def solve_tridiagonal(record: Record, x: int, points: Complexes, y: Complexes) -> None: ...

# lanczos.cpp
SUM_LINES: int
RUNNING: int
BROKEN: int

class Record:
    def __init__(self, steps: Complexes, readings: Complexes, lengths: Int64s, statuses: Int64s) -> None: ...

class Recurrence:
    exchange_ghosts: Callable[[int], None] | None
    sum_over_ranks: Callable[[], None] | None
    def __init__(self, layout: Layout, readers: Reals, first_read_row: int, sums: Complexes) -> None: ...
    def run(self, record: Record, first: int, stop: int) -> int: ...
    def repeat(self, record: Record, first: int, stop: int) -> None: ...
    def keep(self, vectors: Complexes, rows: Int32s, first: int) -> None: ...

# layouts.cpp
BATCH_SIZE: int
MOST_INTERLEAVED: int

class Layout: ...

class BatchMatrix:
    def __init__(
        self,
        real_offsets: Int64s,
        real_columns: Keys,
        real_values: Reals,
        offsets: Int64s,
        columns: Keys,
        values: Complexes,
        varied_offsets: Int64s,
        varied_columns: Keys,
        varied_shifts: Keys,
        diagonal: Complexes,
        sites: Int32s,
        ghosts: int,
        shift_count: int,
    ) -> None: ...

def interleaved_layout(
    own_offsets: Indices,
    own_columns: Indices,
    own_values: Complexes,
    other_offsets: Indices,
    other_columns: Indices,
    other_values: Complexes,
    earlier_ghosts: int,
    even: Complexes,
    odd: Complexes,
) -> Layout: ...
def batch_layout(matrix: BatchMatrix, shifts: Reals, even: Reals, odd: Reals) -> Layout: ...

# outer_rows.cpp
BUCKETS: int

class Surroundings:
    def __init__(
        self,
        baths: Baths,
        prefactors: Complexes,
        rates: Complexes,
        energies: Reals,
        spreads: Reals,
        offsets: Int64s,
        neighbours: Int32s,
        squares: Singles,
        tails: Singles,
        max_modes: int,
        max_particles: int,
        max_quanta: int,
        kinds: Int32s,
    ) -> None: ...

class Bins:
    def __init__(self, centres: Singles, widths: Singles, damping: float, closed: bool) -> None: ...

class VacuumStart:
    def __init__(self) -> None: ...

class ThermalStart:
    def __init__(
        self,
        strengths: Reals,
        escapes: Reals,
        gains: Reals,
        closure_error: float,
        memory_rate: float,
        log_tail_gain: float,
        tail_distance: float,
        is_ground_state: bool,
    ) -> None: ...

def close_links(model: Surroundings, rows: Rows, mask: Masks, unit: float, diagonal: Complexes) -> None: ...
def count_scores(
    model: Surroundings,
    bins: Bins,
    start: VacuumStart | ThermalStart,
    rows: Rows,
    mask: Masks,
    weights: Singles,
    floor: float,
    totals: Reals,
) -> None: ...
def propose(
    model: Surroundings,
    bins: Bins,
    start: VacuumStart | ThermalStart,
    rows: Rows,
    mask: Masks,
    weights: Singles,
    floor: float,
    threshold: float,
    states: Int64s,
    sites: Int32s,
    modes: Int32s,
    changes: Int8s,
    values: Singles,
) -> int: ...

# rows.cpp
def shift(keys: Keys, modes: Int32s, changes: Int8s, before: Int32s) -> None: ...
def find(rows: Rows, keys: Keys, sites: Int32s, streams: Int32s, found: Int64s) -> None: ...
def bracket(firsts: Keys, keys: Keys, parts: Int32s) -> None: ...
def links_to_parents(rows: Rows, baths: Baths, states: Int64s, sources: Int64s, terms: Int32s) -> int: ...
def merge_proposals(
    keys: Keys, sites: Int32s, values: Singles, chosen: Int64s, firsts: Int64s, sums: Singles
) -> int: ...
def join(a: Rows, b: Rows, keys: Keys, offsets: Int64s, sites: Int32s) -> int: ...
def total_rates(keys: Keys, rates: Complexes, totals: Complexes) -> None: ...
def set_bits(mask: Masks, lines: Int64s, bits: Int64s) -> None: ...

# series.cpp
class Series:
    def __init__(
        self,
        matrix: BatchMatrix,
        preconditioner: Complexes,
        shifts: Reals,
        importances: Reals,
        even: Reals,
        odd: Reals,
        total: Reals,
        squares: Reals,
    ) -> None: ...
    def add_term(self, j: int, step: float) -> None: ...
    def project(self, j: int, weights: Complexes, sums: Reals) -> None: ...
    def share(self) -> float: ...
