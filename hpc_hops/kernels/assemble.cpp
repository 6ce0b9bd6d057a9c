// Lay out a rank's rows of A as the two CSR blocks of PETSc's MPIAIJ format.
#include "common.hpp"

namespace {

// The couplings V_nm, both as a dense matrix and as each site's list of neighbours in rising order.
struct Couplings {
    Int sites;
    const double *dense;
    const Int *offsets;
    const int32_t *neighbours;
};

// Entries that join different states: local rows, global columns.
struct Links {
    Int count;
    const Int *rows, *columns;
    const Complex *values;
};

template <class Index> struct Block {
    const Index *offsets;
    Index *columns;
    Complex *values;
};

// Calls entry(row, column, V) for the rows of each state in turn, columns rising, with V = 0 on the diagonal.
template <class Entry> void for_each_hop(const Rows &rows, const Couplings &couplings, Entry entry) {
    std::vector<Int> row_of(couplings.sites, -1);
    for (Int state = 0; state < rows.states; ++state) {
        Int begin = rows.offsets[state], end = rows.offsets[state + 1];
        for (Int row = begin; row < end; ++row) row_of[rows.sites[row]] = row;
        for (Int row = begin; row < end; ++row) {
            Int site = rows.sites[row], first = couplings.offsets[site], last = couplings.offsets[site + 1];
            const double *line = couplings.dense + site * couplings.sites;
            if (last - first < end - begin) {
                for (Int i = first; i < last; ++i)
                    if (Int column = row_of[couplings.neighbours[i]]; column >= begin) entry(row, column, line[couplings.neighbours[i]]);
            } else {
                for (Int column = begin; column < end; ++column)
                    if (double value = line[rows.sites[column]]; value != 0 || column == row) entry(row, column, value);
            }
        }
    }
}

template <class Index>
void fill(const Rows &rows, const Couplings &couplings, const Links &links, const Complex *diagonal, Int first_row,
          Block<Index> own, Block<Index> other) {
    Int size = rows.offsets[rows.states];
    std::vector<Index> own_end(own.offsets, own.offsets + size), other_end(other.offsets, other.offsets + size);
    auto insert = [](Block<Index> &block, Int row, Index &end, Int column, Complex value) {
        Int place = end++;
        for (; place > block.offsets[row] && block.columns[place - 1] > column; --place)
            block.columns[place] = block.columns[place - 1], block.values[place] = block.values[place - 1];
        block.columns[place] = Index(column), block.values[place] = value;
    };
    for_each_hop(rows, couplings, [&](Int row, Int column, double value) {
        insert(own, row, own_end[row], column, column == row ? diagonal[row] : value);
    });
    for (Int i = 0; i < links.count; ++i) {
        Int row = links.rows[i], column = links.columns[i];
        if (column >= first_row && column < first_row + size) insert(own, row, own_end[row], column - first_row, links.values[i]);
        else insert(other, row, other_end[row], column, links.values[i]);
    }
}

}  // namespace

// Add to `counts` each row's entries inside its own state, the diagonal among them. A site is its own neighbour.
KERNEL hops_count_hops(const Rows *rows, const Couplings *couplings, Int *counts) {
    for_each_hop(*rows, *couplings, [&](Int row, Int, double) { ++counts[row]; });
    return 0;
}

// `own` gets the rank's own columns, counted from its first row, and `other` the rest, as global columns.
KERNEL hops_fill(const Rows *rows, const Couplings *couplings, const Links *links, const Complex *diagonal, Int first_row,
                 Int index_bytes, const void *own, const void *other) {
    if (index_bytes == 4)
        fill(*rows, *couplings, *links, diagonal, first_row, *(const Block<int32_t> *)own, *(const Block<int32_t> *)other);
    else
        fill(*rows, *couplings, *links, diagonal, first_row, *(const Block<int64_t> *)own, *(const Block<int64_t> *)other);
    return 0;
}
