// The complex-symmetric Lanczos recurrence A v_j = c_j v_(j−1) + a_j v_j + b_j v_(j+1), for up to three start vectors
// that are interleaved row by row, so that one pass over the matrix serves them all.
#include <cstring>

#include "common.hpp"

namespace {

constexpr Int MOST_STARTS = 3;  // A Pack holds no more.
constexpr Int AHEAD = 24;       // Rows by which the prefetch leads: about the latency of the memory.
// The new vector is a difference of two. If its squared norm falls below this, only rounding is left of it.
constexpr double EXHAUSTED = 1e-10;
constexpr double BREAKDOWN = 1e-13;  // Of vᵀv over |v|²: dividing by less leaves fewer than three digits.
constexpr double LEAST_B = 1e-7;     // Of |u|. b comes from a difference of squares, which resolves no less.

enum End : Int { RUNNING, COMPLETE, BROKEN };

struct Block {
    const void *offsets, *columns;
    const Complex *values;
};

// `other` has columns that count the ghost rows, which follow the rank's own rows in each vector.
struct Matrix {
    Int rows, index_bytes, starts, earlier_ghosts;
    Block own, other;
};

// What is kept of one step and start vector; solvers/lanczos/recurrence.py has the same layout.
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

template <int K> INLINE void project(Int rows, const Complex *reader, const Complex *v, Complex *readings) {
    Product<K> product;
    for (Int row = 0; row < rows; ++row) product.add(Pack<K>::load(reader + row * K), Pack<K>::load(v + row * K));
    product.write(readings);
}

template <class Loop> void with_starts(Int starts, Loop loop) {
    if (starts == 1) vectorised([&]() INLINED { loop(std::integral_constant<int, 1>()); });
    else if (starts == 2) vectorised([&]() INLINED { loop(std::integral_constant<int, 2>()); });
    else vectorised([&]() INLINED { loop(std::integral_constant<int, 3>()); });
}

// `sums` has lines of one number for each start vector, over this rank's rows: vᵀv, |v|², vᵀu, uᵀu, |u|², and then the
// projection of v on each line of `readers`.
constexpr Int SUMS = 5;

// The arrays of K recurrences. The vector of step j is vectors[j % 2]; the other holds that of the step before.
struct Recurrence {
    Matrix matrix;
    Complex *vectors[2];
    Int first_read, read_lines, read_rows;
    const Complex *readers;
    Int capacity;
    Step *steps;
    Complex *sums;
    Int *lengths, *ends;
    Keeper keeper;

    // u ← A v − c u. Writes lines 2 to 4 of `sums`.
    void multiply(Int j) const {
        const Step *step = at(j);
        with_starts(matrix.starts, [&](auto k) INLINED {
            if (matrix.index_bytes == 4) ::multiply<k(), int32_t>(matrix, step, vectors[j % 2], vectors[1 - j % 2], sums);
            else ::multiply<k(), int64_t>(matrix, step, vectors[j % 2], vectors[1 - j % 2], sums);
        });
    }

    // u ← (u − a v)/b, the next vector. Writes lines 0 and 1 of `sums`.
    void update(Int j) const {
        const Step *step = at(j);
        with_starts(matrix.starts, [&](auto k) INLINED { ::update<k()>(matrix.rows, step, vectors[j % 2], vectors[1 - j % 2], sums); });
    }

    // Writes the lines of `sums` from 5 on.
    void read(Int j) const {
        Int starts = matrix.starts;
        const Complex *v = vectors[j & 1] + first_read * starts;
        with_starts(starts, [&](auto k) INLINED {
            for (Int line = 0; line < read_lines; ++line)
                project<k()>(read_rows, readers + line * read_rows * starts, v, sums + (SUMS + line) * starts);
        });
    }

    // The coefficients of step j from the `sums` of all ranks. The square of the next vector follows from them too, which
    // saves a second reduction. A recurrence that cannot go on gets b = ∞, which makes all its later vectors zero, and
    // `ends` says why. Returns the number of those that still run.
    Int coefficients(Int j) const {
        Int starts = matrix.starts, running = 0;
        for (Int x = 0; x < starts; ++x) {
            Step &step = at(j)[x], &next = at(j + 1)[x];
            Complex square = sums[x], vu = sums[2 * starts + x], uu = sums[3 * starts + x];
            double norm = sums[starts + x].real(), size = std::sqrt(sums[4 * starts + x].real());
            if (ends[x] == RUNNING) {
                step.square = square, step.norm = norm;
                if (j > 0 && norm < EXHAUSTED) ends[x] = COMPLETE;
                else if (!(std::abs(square) > BREAKDOWN * norm) || !std::isfinite(size)) ends[x] = BROKEN;
            }
            if (ends[x] != RUNNING) {
                step.a = 0, step.b = INFINITY, next.c = 0;
                continue;
            }
            step.a = vu / square;
            Complex rest = uu - step.a * vu;
            double b = std::max({std::sqrt(std::abs(rest)), LEAST_B * size, 1e-100});
            step.b = b, next.c = rest / (b * square);
            lengths[x] = j + 1, ++running;
        }
        return running;
    }

    Step *at(Int j) const {
        require(j >= 0 && j < capacity, "steps has no room for this step");
        return steps + j * matrix.starts;
    }
};

// The first `earlier_ghosts` ghost rows come before this rank's own. `readers` act on the rows from `first_read` on.
template <class Index>
Recurrence make_recurrence(const List<const Index> &own_offsets, const List<const Index> &own_columns, const List<const Complex> &own_values,
                           const List<const Index> &other_offsets, const List<const Index> &other_columns,
                           const List<const Complex> &other_values, Int earlier_ghosts, const Table<Complex> &even,
                           const Table<Complex> &odd, Int first_read, const Array<const Complex, ANY, ANY, ANY> &readers,
                           const Array<Complex, ANY, ANY, sizeof(Step) / sizeof(Complex)> &steps,
                           const Table<Complex> &sums, const List<Int> &lengths, const List<Int> &ends) {
    Int rows = length(own_offsets) - 1, starts = length(even, 1);
    require(starts >= 1 && starts <= MOST_STARTS, "a pass over the matrix serves one to three start vectors");
    for (Int count : {length(odd, 1), length(readers, 2), length(steps, 1), length(sums, 1), length(lengths), length(ends)})
        require(count == starts, "the arrays differ in their number of start vectors");
    require(length(even) >= rows && length(odd) == length(even), "both vectors need the rank's rows and then its ghosts");
    require_below(other_columns, length(even) - rows, "the vectors lack some of the ghosts");
    require(first_read >= 0 && first_read + length(readers, 1) <= rows, "the readers reach beyond the rank's rows");
    require(length(sums) == SUMS + length(readers), "sums needs five lines, and one for each line of readers");
    Keeper keep;
    auto block = [&](auto &offsets, auto &columns, auto &values) {
        require_length(length(columns), "every entry needs a column and a value", values);
        require_offsets(offsets, rows, length(columns), "offsets must share the entries out among the rows");
        return Block{keep(offsets), keep(columns), keep(values)};
    };
    Matrix matrix{rows, sizeof(Index), starts, earlier_ghosts, block(own_offsets, own_columns, own_values),
                  block(other_offsets, other_columns, other_values)};
    return {matrix, {keep(even), keep(odd)}, first_read, length(readers), length(readers, 1), keep(readers), length(steps),
            (Step *)keep(steps), keep(sums), keep(lengths), keep(ends), std::move(keep)};
}

template <class Index> void define_making(nb::class_<Recurrence> &type) {
    define_init(type, make_recurrence<Index>, "own_offsets", "own_columns", "own_values", "other_offsets", "other_columns",
                "other_values", "earlier_ghosts", "even", "odd", "first_read", "readers", "steps", "sums", "lengths", "ends");
}

}  // namespace

void define_lanczos(nb::module_ &module) {
    module.attr("SUMS") = SUMS;
    module.attr("RUNNING") = Int(RUNNING), module.attr("BROKEN") = Int(BROKEN);
    nb::class_<Recurrence> type(module, "Recurrence");
    define_making<int32_t>(type), define_making<int64_t>(type);
    nb::call_guard<nb::gil_scoped_release> unlocked;
    type.def("multiply", &Recurrence::multiply, nb::arg("j"), unlocked)
        .def("update", &Recurrence::update, nb::arg("j"), unlocked)
        .def("read", &Recurrence::read, nb::arg("j"))
        .def("coefficients", &Recurrence::coefficients, nb::arg("j"));
}
