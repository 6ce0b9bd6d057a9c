// Eight complex vectors side by side, one in each lane of the vector registers, and the entries that act on them.
#pragma once
#include "common.hpp"

namespace {

constexpr int LANES = 8, HALVES = 2;  // Two AVX2 registers: with their real and imaginary parts, two cache lines a row.

typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

struct Real {
    Quad half[HALVES];

    INLINE double &operator[](int lane) { return ((double *)half)[lane]; }
    INLINE double operator[](int lane) const { return ((const double *)half)[lane]; }
    INLINE Real operator+(const Real &x) const { return {{half[0] + x.half[0], half[1] + x.half[1]}}; }
    INLINE Real operator-(const Real &x) const { return {{half[0] - x.half[0], half[1] - x.half[1]}}; }
    INLINE Real operator*(const Real &x) const { return {{half[0] * x.half[0], half[1] * x.half[1]}}; }
    INLINE Real operator+(double x) const { return {{half[0] + x, half[1] + x}}; }
    INLINE Real operator*(double x) const { return {{half[0] * x, half[1] * x}}; }
    INLINE Real inverse() const { return {{1 / half[0], 1 / half[1]}}; }
};

struct Number {
    Real re, im;

    INLINE Complex get(int lane) const { return {re[lane], im[lane]}; }
    INLINE void set(int lane, Complex x) { re[lane] = x.real(), im[lane] = x.imag(); }
    INLINE Number operator+(const Number &x) const { return {re + x.re, im + x.im}; }
    INLINE Number operator-(const Number &x) const { return {re - x.re, im - x.im}; }
    INLINE Number operator*(const Number &x) const { return {re * x.re - im * x.im, re * x.im + im * x.re}; }
    INLINE Number operator*(const Real &x) const { return {re * x, im * x}; }
    INLINE Real norm() const { return re * re + im * im; }
    INLINE Number operator*(double x) const { return {re * x, im * x}; }
    INLINE void add(const Number &x, double factor) { re = re + x.re * factor, im = im + x.im * factor; }
    INLINE void add(const Number &x, Complex factor) {
        re = re + x.re * factor.real() - x.im * factor.imag(), im = im + x.im * factor.real() + x.re * factor.imag();
    }
};

// Rows of them in NumPy: the real parts of all lanes, and then the imaginary ones.
template <class T> using Side = Array<T, ANY, 2, LANES>;

// The entries off the diagonal that are real, or those that are not. Columns count the ghosts after the rank's rows.
template <class Value> struct Entries {
    const Int *offsets;
    const uint32_t *columns;
    const Value *values;

    INLINE void add_row(Int row, const Number *vector, Number &sum) const {
        for (Int i = offsets[row], end = offsets[row + 1]; i < end; ++i) sum.add(vector[columns[i]], values[i]);
    }
};

// The entries of couplings that each lane shifts: their values are the numbers of their shifts. Mostly there are none.
struct Varied {
    Entries<uint32_t> entries{};
    Keeper keeper{};

    template <class Shift> INLINE void add_row(Int row, const Number *vector, const Shift *shifts, Number &sum) const {
        if (!entries.offsets) return;
        for (Int i = entries.offsets[row], end = entries.offsets[row + 1]; i < end; ++i)
            sum = sum + vector[entries.columns[i]] * shifts[entries.values[i]];
    }
};

template <class Value>
Entries<Value> make_entries(const List<const Int> &offsets, const List<const uint32_t> &columns, const List<const Value> &values, Int rows,
                            Int width, Keeper &keep) {
    require_length(length(columns), "every entry needs a column and a value", values);
    require_offsets(offsets, rows, length(columns), "offsets must share the entries out among the rows");
    require_below(columns, width, "the vectors lack some of the columns");
    return {keep(offsets), keep(columns), keep(values)};
}

inline Varied make_varied(const List<const Int> &offsets, const List<const uint32_t> &columns, const List<const uint32_t> &shifts, Int rows,
                          Int shift_count) {
    Varied varied;
    require_below(shifts, shift_count, "an entry has a shift that does not exist");
    if (length(offsets) || length(columns)) varied.entries = make_entries(offsets, columns, shifts, rows, rows, varied.keeper);
    return varied;
}

}  // namespace
