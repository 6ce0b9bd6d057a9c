// The size of a sparse factorisation, known before any memory is taken for it.
#include "common.hpp"

namespace {

// The entries below the diagonal of L, for a symmetric pattern whose row order[i] is eliminated i-th. Row i of L is the
// part of the elimination tree that leads from the entries of row i of the matrix up to i. Stops counting at `most`.
Int factor_entries(const List<const Int> &offsets, const List<const Int> &columns, const List<const Int> &order, Int most) {
    Int rows = length(order);
    require_offsets(offsets, rows, length(columns), "offsets must share the columns out among the rows");
    require_below(columns, rows, "a column lies outside the matrix");
    require_below(order, rows, "order names a row that does not exist");
    std::vector<Int> place(rows), parent(rows, -1), visitor(rows, -1);
    for (Int i = 0; i < rows; ++i) place[order(i)] = i;
    Int entries = 0;
    for (Int i = 0; i < rows && entries < most; ++i) {
        for (Int entry = offsets(order(i)); entry < offsets(order(i) + 1); ++entry) {
            for (Int j = place[columns(entry)]; j < i && visitor[j] != i; j = parent[j]) {
                visitor[j] = i;
                ++entries;
                if (parent[j] < 0) parent[j] = i;
            }
        }
    }
    return entries;
}

}  // namespace

void define_factor(nb::module_ &module) { define(module, "factor_entries", factor_entries, "offsets", "columns", "order", "most"); }
