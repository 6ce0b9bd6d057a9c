// A batch of eight numbers that go through the vector registers together, and the matrix that acts on eight vectors.
#pragma once
#include "common.hpp"

constexpr int BATCH = 8;  // Eight real numbers fill two AVX2 registers, and eight complex ones two cache lines.

struct RealBatch {
    Quad half[2];

    static INLINE RealBatch filled(double y) { return {{Quad{y, y, y, y}, Quad{y, y, y, y}}}; }
    INLINE double &operator[](int x) { return ((double *)half)[x]; }
    INLINE double operator[](int x) const { return ((const double *)half)[x]; }
    INLINE RealBatch operator+(const RealBatch &y) const { return {{half[0] + y.half[0], half[1] + y.half[1]}}; }
    INLINE RealBatch operator-(const RealBatch &y) const { return {{half[0] - y.half[0], half[1] - y.half[1]}}; }
    INLINE RealBatch operator*(const RealBatch &y) const { return {{half[0] * y.half[0], half[1] * y.half[1]}}; }
    INLINE RealBatch operator+(double y) const { return {{half[0] + y, half[1] + y}}; }
    INLINE RealBatch operator*(double y) const { return {{half[0] * y, half[1] * y}}; }
    INLINE RealBatch inverse() const { return {{1 / half[0], 1 / half[1]}}; }
    INLINE double total() const {
        Quad sum = half[0] + half[1];
        return sum[0] + sum[1] + sum[2] + sum[3];
    }
    INLINE RealBatch abs() const {
        typedef Int Bits __attribute__((vector_size(32)));
        return {{Quad(Bits(half[0]) & INT64_MAX), Quad(Bits(half[1]) & INT64_MAX)}};
    }
};

struct Batch {
    RealBatch re, im;

    INLINE Complex get(int x) const { return {re[x], im[x]}; }
    INLINE void set(int x, Complex y) { re[x] = y.real(), im[x] = y.imag(); }
    INLINE void store(Complex *numbers, int count = BATCH) const {
        for (int x = 0; x < count; ++x) numbers[x] = get(x);
    }
    INLINE Batch operator+(const Batch &y) const { return {re + y.re, im + y.im}; }
    INLINE Batch operator-(const Batch &y) const { return {re - y.re, im - y.im}; }
    INLINE Batch operator*(const Batch &y) const { return {re * y.re - im * y.im, re * y.im + im * y.re}; }
    INLINE Batch operator*(const RealBatch &y) const { return {re * y, im * y}; }
    INLINE Batch operator*(double y) const { return {re * y, im * y}; }
    INLINE Batch operator*(Complex y) const { return {re * y.real() - im * y.imag(), re * y.imag() + im * y.real()}; }
    INLINE Batch conj() const { return {re, im * -1}; }
    INLINE RealBatch norm() const { return re * re + im * im; }
    INLINE RealBatch size() const { return re.abs() + im.abs(); }  // The modulus within a factor of √2, with no root.
    // Add y × factor.
    INLINE void add(const Batch &y, double factor) { *this = {re + y.re * factor, im + y.im * factor}; }
    INLINE void add(const Batch &y, const Batch &factor) {
        *this = {re + y.re * factor.re - y.im * factor.im, im + y.im * factor.re + y.re * factor.im};
    }
    INLINE void add(const Batch &y, Complex factor) {
        *this = {re + y.re * factor.real() - y.im * factor.imag(), im + y.im * factor.real() + y.re * factor.imag()};
    }
};

// A vector of batches in NumPy: each row has the eight real parts, and then the eight imaginary ones.
template <class T> using BatchArray = Array<T, ANY, 2, BATCH>;

// Some entries off the diagonal, in CSR format. The columns count the ghosts after the rank's own rows.
template <class Value> struct Entries {
    const Int *offsets;
    const uint32_t *columns;
    const Value *values;

    INLINE void add_row(Int row, const Batch *vector, Batch &sum) const {
        for (Int i = offsets[row], end = offsets[row + 1]; i < end; ++i) sum.add(vector[columns[i]], values[i]);
    }
};

// A rank's rows of A for eight samples of the disorder. Each sample shifts the energy of each site, and may shift some
// couplings. The real entries are kept apart, because they cost half as much as the others.
struct BatchMatrix {
    Int rows;
    Entries<double> real;
    Entries<Complex> complex;
    const Complex *diagonal;
    const int32_t *sites;
    Entries<uint32_t> varied;  // The couplings that are shifted, if any. Their values are the numbers of their shifts.

    // One row of the product with v. The shifts of the sites come first, and may be real or complex.
    template <bool HAS_VARIED, class Shift> INLINE Batch times(Int row, const Batch *v, const Shift *shifts) const {
        Batch sum{};
        real.add_row(row, v, sum);
        complex.add_row(row, v, sum);
        if constexpr (HAS_VARIED)
            for (Int i = varied.offsets[row]; i < varied.offsets[row + 1]; ++i) sum = sum + v[varied.columns[i]] * shifts[varied.values[i]];
        sum.add(v[row], diagonal[row]);
        return sum + v[row] * shifts[sites[row]];
    }

    // Run a loop that is compiled both with and without varied couplings, since most jobs have none.
    template <class Loop> void specialised(Loop loop) const {
        if (varied.offsets) vectorised([&]() INLINED { loop(std::true_type()); });
        else vectorised([&]() INLINED { loop(std::false_type()); });
    }
};

// The same as Python holds it, with the numbers of its columns and of the shifts that it reads.
struct KeptBatchMatrix {
    BatchMatrix matrix;
    Int column_count, shift_count;
    Keeper keeper;

    void require_fitting(Int shifts, Int even, Int odd) const {
        require(shifts == shift_count, "every site and every varied coupling needs a shift");
        require(even == column_count && odd == column_count, "both vectors need the rank's rows and then its ghosts");
    }
};
