// The complex-symmetric Lanczos recurrence A v_j = c_j v_(j−1) + a_j v_j + b_j v_(j+1), for up to three start vectors
// that are interleaved row by row, so that one pass over the matrix serves them all.
#include <cstring>

#include "common.hpp"

namespace {

constexpr Int AHEAD = 24;  // rows

struct Block {
    const void *offsets, *columns;
    const Complex *values;
};

// `other` has columns that count the ghost rows, which follow the rank's own rows in each vector.
struct Matrix {
    Int rows, index_bytes, starts, earlier_ghosts;
    Block own, other;
};

// What is kept of one step and start vector; solvers/lanczos.py has the same layout.
struct Step {
    Complex a, b, c, square, norm;
};

typedef double Pair __attribute__((vector_size(16), aligned(8)));
typedef double Quad __attribute__((vector_size(32), aligned(8)));

// K complex numbers, held as a Quad, a Pair or both.
template <int K> struct Pack {
    Quad quad{};
    Pair pair{};

    static INLINE Pack load(const Complex *from) {
        Pack pack;
        if (K >= 2) std::memcpy(&pack.quad, from, 32);
        if (K != 2) std::memcpy(&pack.pair, from + K - 1, 16);
        return pack;
    }
    INLINE void store(Complex *to) const {
        if (K >= 2) std::memcpy((void *)to, &quad, 32);
        if (K != 2) std::memcpy((void *)(to + K - 1), &pair, 16);
    }
    INLINE Pack swapped() const { return {Quad{quad[1], quad[0], quad[3], quad[2]}, Pair{pair[1], pair[0]}}; }
    INLINE Pack operator+(const Pack &other) const { return {quad + other.quad, pair + other.pair}; }
    INLINE Pack operator*(const Pack &other) const { return {quad * other.quad, pair * other.pair}; }
    INLINE Pack operator*(double factor) const { return {quad * factor, pair * factor}; }
};

// Multiplication of each member of a Pack by a complex number of its own.
template <int K> struct Factor {
    Pack<K> real, imaginary;

    INLINE explicit Factor(const Complex *numbers) {
        Complex parts[2][3];
        for (int x = 0; x < K; ++x)
            parts[0][x] = {numbers[x].real(), numbers[x].real()}, parts[1][x] = {-numbers[x].imag(), numbers[x].imag()};
        real = Pack<K>::load(parts[0]), imaginary = Pack<K>::load(parts[1]);
    }
    INLINE Pack<K> operator()(const Pack<K> &pack) const { return real * pack + imaginary * pack.swapped(); }
};

// The unconjugated product Σ uv.
template <int K> struct Product {
    Pack<K> straight, crossed;

    INLINE void add(const Pack<K> &u, const Pack<K> &v) { straight = straight + u * v, crossed = crossed + u * v.swapped(); }
    INLINE void write(Complex *products, Complex *norms = nullptr) const {
        Complex s[3], c[3];
        straight.store(s), crossed.store(c);
        for (int x = 0; x < K; ++x) {
            products[x] = {s[x].real() - s[x].imag(), c[x].real() + c[x].imag()};
            if (norms) norms[x] = s[x].real() + s[x].imag();
        }
    }
};

template <int K, class Index>
INLINE void add_entries(const Block &block, Int begin, Int end, const Complex *vector, Pack<K> &real, Pack<K> &imaginary) {
    for (Int i = begin; i < end; ++i) {
        Pack<K> entry = Pack<K>::load(vector + Int(((const Index *)block.columns)[i]) * K);
        real = real + entry * block.values[i].real(), imaginary = imaginary + entry * block.values[i].imag();
    }
}

// The entries are added in the order of their global columns, so that the rounding does not depend on the ranks.
// A recurrence can only be repeated from its coefficients if it is the same to the last bit.
template <int K, class Index> INLINE void add_row(const Matrix &matrix, Int row, const Complex *v, Pack<K> &real, Pack<K> &imaginary) {
    const Index *own = (const Index *)matrix.own.offsets + row, *other = (const Index *)matrix.other.offsets + row;
    if (__builtin_expect(other[0] == other[1], true)) return add_entries<K, Index>(matrix.own, own[0], own[1], v, real, imaginary);
    Int middle = other[0];
    while (middle < other[1] && ((const Index *)matrix.other.columns)[middle] < matrix.earlier_ghosts) ++middle;
    add_entries<K, Index>(matrix.other, other[0], middle, v + matrix.rows * K, real, imaginary);
    add_entries<K, Index>(matrix.own, own[0], own[1], v, real, imaginary);
    add_entries<K, Index>(matrix.other, middle, other[1], v + matrix.rows * K, real, imaginary);
}

// Links lead far away in the vector, along too many paths for the processor to foresee. They stand at the two ends of a
// row, around the hops.
template <int K, class Index> INLINE void prefetch_row(const Block &block, Int row, const Complex *vector) {
    const Index *offsets = (const Index *)block.offsets, *columns = (const Index *)block.columns;
    Int first = offsets[row], last = offsets[row + 1] - 1;
    for (Int i : {first, last - 1, last}) {
        const char *entry = (const char *)(vector + Int(columns[i]) * K);
        __builtin_prefetch(entry);
        if (K == 3) __builtin_prefetch(entry + 47);
    }
    for (Int line : {0, 4, 8}) __builtin_prefetch(block.values + last + 32 + line);
}

template <int K, class Index> INLINE void multiply(Matrix matrix, const Step *step, const Complex *v, Complex *u, Complex *sums) {
    Complex numbers[3], units[3] = {{-1, 1}, {-1, 1}, {-1, 1}};
    for (int x = 0; x < K; ++x) numbers[x] = -step[x].c;
    Factor<K> minus_c(numbers);
    Pack<K> times_i = Pack<K>::load(units);
    Product<K> vu, uu;
    for (Int row = 0; row < matrix.rows; ++row) {
        if (row + AHEAD < matrix.rows) prefetch_row<K, Index>(matrix.own, row + AHEAD, v);
        Pack<K> real = minus_c(Pack<K>::load(u + row * K)), imaginary;
        add_row<K, Index>(matrix, row, v, real, imaginary);
        Pack<K> result = real + times_i * imaginary.swapped();
        result.store(u + row * K);
        vu.add(Pack<K>::load(v + row * K), result), uu.add(result, result);
    }
    vu.write(sums + 2 * K), uu.write(sums + 3 * K, sums + 4 * K);
}

template <int K> INLINE void update(Int rows, const Step *step, const Complex *v, Complex *u, Complex *sums) {
    Complex numbers[2][3];
    for (int x = 0; x < K; ++x) numbers[0][x] = 1 / step[x].b.real(), numbers[1][x] = -step[x].a / step[x].b.real();
    Factor<K> of_u(numbers[0]), of_v(numbers[1]);
    Product<K> square;
    for (Int row = 0; row < rows; ++row) {
        Pack<K> result = of_u.real * Pack<K>::load(u + row * K) + of_v(Pack<K>::load(v + row * K));
        result.store(u + row * K);
        square.add(result, result);
    }
    square.write(sums, sums + K);
}

template <class Loop> void with_starts(Int starts, Loop loop) {
    if (starts == 1) vectorised([&]() INLINED { loop(std::integral_constant<int, 1>()); });
    else if (starts == 2) vectorised([&]() INLINED { loop(std::integral_constant<int, 2>()); });
    else vectorised([&]() INLINED { loop(std::integral_constant<int, 3>()); });
}

}  // namespace

// `sums` has five lines of one number for each start vector: vᵀv, |v|², vᵀu, uᵀu and |u|², over this rank's rows.

// u ← A v − c u, where u holds the vector before v. Writes the last three lines of `sums`.
KERNEL hops_lanczos_multiply(const Matrix *matrix, const Step *steps, const Complex *v, Complex *u, Complex *sums, int j) {
    with_starts(matrix->starts, [&](auto k) INLINED {
        if (matrix->index_bytes == 4) multiply<k(), int32_t>(*matrix, steps + j * k(), v, u, sums);
        else multiply<k(), int64_t>(*matrix, steps + j * k(), v, u, sums);
    });
    return 0;
}

// u ← (u − a v)/b, the next vector. Writes the first two lines of `sums`.
KERNEL hops_lanczos_update(const Matrix *matrix, const Step *steps, const Complex *v, Complex *u, Complex *sums, int j) {
    with_starts(matrix->starts, [&](auto k) INLINED { update<k()>(matrix->rows, steps + j * k(), v, u, sums); });
    return 0;
}

// The projections of the vector of step j, which is `even` or `odd`, on two sets of real vectors over its first rows.
KERNEL hops_lanczos_read(Int rows, Int starts, const double *readers, const Complex *even, const Complex *odd, Complex *sums, int j) {
    std::fill_n(sums, 2 * starts, 0);
    for (Int line = 0; line < 2; ++line)
        for (Int row = 0; row < rows; ++row)
            for (Int x = 0; x < starts; ++x)
                sums[line * starts + x] += readers[(line * rows + row) * starts + x] * (j % 2 ? odd : even)[row * starts + x];
    return 0;
}

// The coefficients of step j from the `sums` of all ranks. The square of the next vector follows from them too, which
// saves a second reduction. A recurrence that cannot go on gets b = ∞, which makes all its later vectors zero, and
// `ends` gets 1 if its space is complete or 2 if it broke down. Returns the number of those that still run.
KERNEL hops_lanczos_coefficients(Int starts, Step *steps, const Complex *sums, Int *lengths, Int *ends, int j) {
    Int running = 0;
    for (Int x = 0; x < starts; ++x) {
        Step &step = steps[j * starts + x], &next = steps[(j + 1) * starts + x];
        Complex square = sums[x], vu = sums[2 * starts + x], uu = sums[3 * starts + x];
        double norm = sums[starts + x].real(), size = std::sqrt(sums[4 * starts + x].real());
        if (!ends[x]) {
            step.square = square, step.norm = norm;
            if (j > 0 && norm < 1e-10) ends[x] = 1;
            else if (!(std::abs(square) > 1e-13 * norm) || !std::isfinite(size)) ends[x] = 2;
        }
        if (ends[x]) {
            step.a = 0, step.b = INFINITY, next.c = 0;
            continue;
        }
        step.a = vu / square;
        Complex rest = uu - step.a * vu;
        double b = std::max({std::sqrt(std::abs(rest)), 1e-7 * size, 1e-100});
        step.b = b, next.c = rest / (b * square);
        lengths[x] = j + 1, ++running;
    }
    return running;
}
