"""The compiled module, for mypy. A test holds these signatures against those of the C++."""

from typing import Any

import numpy as np

from hpc_hops.arrays import Complexes, Indices, Int8s, Int32s, Int64s, Keys, Masks, Reals, Singles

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
        mode_rungs: Int32s,
        site_offsets: Int64s,
        sites: Int32s,
        partners: Int32s,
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
def fraction(
    a: Complexes,
    b: Reals,
    links: Complexes,
    tiny: float,
    readings: Complexes,
    roundings: Reals,
    points: Complexes,
    first: Complexes,
    read: Complexes,
    last: Reals,
    noise: Reals,
) -> None: ...
def fraction_solutions(
    a: Complexes, b: Reals, links: Complexes, tiny: float, points: Complexes, solutions: Complexes
) -> None: ...
def convolve(values: Complexes, firsts: Int64s, weights: Complexes, sums: Complexes) -> None: ...
def add_products(
    left: Complexes, right: Complexes, firsts: Int64s, seconds: Int64s, bins: Int64s, sums: Complexes
) -> None: ...
def combine(vectors: np.ndarray[Any, np.dtype[np.complex64]], factors: Singles, amplitudes: Singles) -> None: ...

# lanes.cpp
LANES: int
LANE_SQUARE: int
LANE_READINGS: int

class Lanes:
    def __init__(
        self,
        real_offsets: Int64s,
        real_columns: Keys,
        real_values: Reals,
        offsets: Int64s,
        columns: Keys,
        values: Complexes,
        diagonal: Complexes,
        sites: Int32s,
        site_count: int,
        first_ground: int,
        ground_rows: int,
        even: Reals,
        odd: Reals,
        sums: Reals,
        points: Complexes,
        firsts: Int64s,
        weights: Complexes,
        counts: Reals,
    ) -> None: ...
    def start(self, shifts: Reals, unit: Reals, across: Reals) -> None: ...
    def start_from(self, shifts: Reals, units: Reals, across: Reals) -> None: ...
    def vary(self, offsets: Int64s, columns: Keys, shifts: Keys, count: int) -> None: ...
    def keep(self, vectors: Complexes, first: int) -> None: ...
    def read_coefficients(self, values: Complexes) -> None: ...
    def multiply(self) -> None: ...
    def update(self) -> None: ...
    def advance(self) -> None: ...
    def run(self, count: int) -> None: ...
    def look(self, changes: Reals, doubts: Reals) -> None: ...
    def read(self, values: Complexes) -> None: ...

# lanczos.cpp
SUMS: int
RUNNING: int
BROKEN: int

class Recurrence:
    def __init__(
        self,
        own_offsets: Indices,
        own_columns: Indices,
        own_values: Complexes,
        other_offsets: Indices,
        other_columns: Indices,
        other_values: Complexes,
        earlier_ghosts: int,
        even: Complexes,
        odd: Complexes,
        first_read: int,
        readers: Complexes,
        steps: Complexes,
        sums: Complexes,
        lengths: Int64s,
        ends: Int64s,
    ) -> None: ...
    def multiply(self, j: int) -> None: ...
    def update(self, j: int) -> None: ...
    def read(self, j: int) -> None: ...
    def coefficients(self, j: int) -> int: ...

# outside.cpp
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
    def __init__(
        self,
        centres: Singles,
        widths: Singles,
        damping: float,
        closed: bool,
        strengths: Reals,
        escapes: Reals,
        doubt: float,
        lasting: float,
        gains: Reals,
        tail: float,
        distance: float,
        frozen: bool,
    ) -> None: ...

def close_links(model: Surroundings, rows: Rows, mask: Masks, unit: float, diagonal: Complexes) -> None: ...
def census(
    model: Surroundings, bins: Bins, rows: Rows, mask: Masks, weights: Singles, floor: float, totals: Reals
) -> None: ...
def bucket_edges(edges: Singles) -> None: ...
def propose(
    model: Surroundings,
    bins: Bins,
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
def add_groups(values: Singles, order: Int64s, opens: Int8s, sums: Singles) -> None: ...

# rows.cpp
def shift(keys: Keys, modes: Int32s, changes: Int8s, before: Int32s) -> None: ...
def find(rows: Rows, keys: Keys, sites: Int32s, streams: Int32s, found: Int64s) -> None: ...
def bracket(firsts: Keys, keys: Keys, parts: Int32s) -> None: ...
def links_down(rows: Rows, baths: Baths, states: Int64s, sources: Int64s, rungs: Int32s) -> int: ...
def sort_rows(keys: Keys, sites: Int32s, order: Int64s, opens: Int8s) -> None: ...
def join(a: Rows, b: Rows, keys: Keys, offsets: Int64s, sites: Int32s) -> int: ...
def total_rates(keys: Keys, rates: Complexes, totals: Complexes) -> None: ...
def set_bits(mask: Masks, lines: Int64s, bits: Int64s) -> None: ...

# series.cpp
class Series:
    def __init__(
        self,
        real_offsets: Int64s,
        real_columns: Keys,
        real_values: Reals,
        offsets: Int64s,
        columns: Keys,
        values: Complexes,
        diagonal: Complexes,
        paces: Complexes,
        sites: Int32s,
        shifts: Reals,
        importances: Reals,
        even: Reals,
        odd: Reals,
        total: Reals,
        squares: Reals,
    ) -> None: ...
    def add_term(self, j: int, step: float) -> None: ...
    def vary(self, offsets: Int64s, columns: Keys, shifts: Keys, sites: int) -> None: ...
    def project(self, j: int, weights: Complexes, sums: Reals) -> None: ...
    def share(self) -> float: ...
