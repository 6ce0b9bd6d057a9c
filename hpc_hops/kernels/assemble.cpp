// Lay out a rank's rows of A as the two CSR blocks of PETSc's MPIAIJ format.
#include "common.hpp"

namespace {

// The couplings V_nm, both as a dense matrix and as each site's list of neighbours in rising order.
struct Couplings {
    Int sites;
    const double *dense;
    const Int *offsets;
    const int32_t *neighbours;
    Keeper keeper;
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
void fill_blocks(const Rows &rows, const Couplings &couplings, const Links &links, const Complex *diagonal, Int first_row,
          Block<Index> own, Block<Index> other) {
    Int size = rows.size();
    std::vector<Index> own_end(own.offsets, own.offsets + size), other_end(other.offsets, other.offsets + size);
    auto insert = [](Block<Index> &block, Int row, Index &end, Int column, Complex value) {
        Int place = end++;
        require(place < block.offsets[row + 1], "the offsets leave a row too little room");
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

Couplings make_couplings(const Table<const double> &dense, const List<const Int> &offsets, const List<const int32_t> &neighbours) {
    require(length(dense) == length(dense, 1), "the couplings must be square");
    require_offsets(offsets, length(dense), length(neighbours), "offsets must share the neighbours out among the sites");
    require_below(neighbours, length(dense), "a neighbour is no site");
    Keeper keep;
    return {length(dense), keep(dense), keep(offsets), keep(neighbours), std::move(keep)};
}

// Add to `counts` each row's entries inside its own state, the diagonal among them. A site is its own neighbour.
void count_hops(const Rows &rows, const Couplings &couplings, const List<Int> &counts) {
    require_length(rows.size(), "counts needs one entry for each row", counts);
    for_each_hop(rows, couplings, [each = counts.data()](Int row, Int, double) { ++each[row]; });
}

// The `own` block gets the rank's own columns, counted from its first row, and the `other` the rest, as global columns.
template <class Index>
void fill(const Rows &rows, const Couplings &couplings, const List<const Complex> &diagonal, Int first_row,
          const List<const Int> &link_rows, const List<const Int> &link_columns, const List<const Complex> &link_values,
          const List<const Index> &own_offsets, const List<Index> &own_columns, const List<Complex> &own_values,
          const List<const Index> &other_offsets, const List<Index> &other_columns, const List<Complex> &other_values) {
    require_length(rows.size(), "diagonal needs one entry for each row", diagonal);
    require_length(length(link_rows), "every link needs a row, a column and a value", link_columns, link_values);
    require_below(link_rows, rows.size(), "a link starts from a row that this rank does not have");
    auto block = [&](auto &offsets, auto &columns, auto &values) {
        require_length(length(columns), "every entry needs a column and a value", values);
        require_offsets(offsets, rows.size(), length(columns), "offsets must share the entries out among the rows");
        return Block<Index>{offsets.data(), columns.data(), values.data()};
    };
    Links links{length(link_rows), link_rows.data(), link_columns.data(), link_values.data()};
    fill_blocks(rows, couplings, links, diagonal.data(), first_row, block(own_offsets, own_columns, own_values),
                block(other_offsets, other_columns, other_values));
}

template <class Index> void define_fill(nb::module_ &module) {
    define(module, "fill", fill<Index>, "rows", "couplings", "diagonal", "first_row", "link_rows", "link_columns", "link_values",
           "own_offsets", "own_columns", "own_values", "other_offsets", "other_columns", "other_values");
}

}  // namespace

void define_assembly(nb::module_ &module) {
    define_struct(module, "Couplings", make_couplings, "dense", "offsets", "neighbours");
    define(module, "count_hops", count_hops, "rows", "couplings", "counts");
    define_fill<int32_t>(module), define_fill<int64_t>(module);  // PETSc is built with either.
}
