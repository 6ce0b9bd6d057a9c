// The loops over the rows in a Lanczos step, for the two ways in which its vectors can lie in memory.
//
// Up to three vectors are interleaved, and are multiplied with the arrays of PETSc's matrix as they are. A batch of
// eight fills the vector registers and may have eight different diagonals, but needs a second copy of the entries.
#include <cstring>

#include "batch.hpp"
#include "lanczos.hpp"

namespace {

constexpr Int MOST_INTERLEAVED = 3;  // A Row holds no more.
constexpr Int PREFETCH_ROWS = 24;    // The prefetch leads by so many rows, which take about the latency of the memory.

typedef double Pair __attribute__((vector_size(16), aligned(8)));

// One row of K interleaved vectors, held as a Quad, a Pair or both.
template <int K> struct Row {
    Quad quad{};
    Pair pair{};

    static INLINE Row load(const Complex *from) {
        Row row;
        if (K >= 2) std::memcpy(&row.quad, from, 32);
        if (K != 2) std::memcpy(&row.pair, from + K - 1, 16);
        return row;
    }
    INLINE void store(Complex *to) const {
        if (K >= 2) std::memcpy((void *)to, &quad, 32);
        if (K != 2) std::memcpy((void *)(to + K - 1), &pair, 16);
    }
    INLINE Row swapped() const { return {Quad{quad[1], quad[0], quad[3], quad[2]}, Pair{pair[1], pair[0]}}; }
    INLINE Row operator+(const Row &other) const { return {quad + other.quad, pair + other.pair}; }
    INLINE Row operator*(const Row &other) const { return {quad * other.quad, pair * other.pair}; }
    INLINE Row operator*(double factor) const { return {quad * factor, pair * factor}; }
};

// Multiplication of each member of a Row by a complex number of its own.
template <int K> struct Factor {
    Row<K> real, imaginary;

    INLINE explicit Factor(const Complex *numbers) {
        Complex parts[2][3];
        for (int x = 0; x < K; ++x) {
            parts[0][x] = {numbers[x].real(), numbers[x].real()};
            parts[1][x] = {-numbers[x].imag(), numbers[x].imag()};
        }
        real = Row<K>::load(parts[0]);
        imaginary = Row<K>::load(parts[1]);
    }
    INLINE Row<K> operator()(const Row<K> &row) const { return real * row + imaginary * row.swapped(); }
};

// The unconjugated product Σ uv. If u = v, it gives Σ |u|² as well.
template <int K> struct Product {
    Row<K> straight, crossed;

    INLINE void add(const Row<K> &u, const Row<K> &v) {
        straight = straight + u * v;
        crossed = crossed + u * v.swapped();
    }
    INLINE void write(Complex *products, Complex *norms = nullptr) const {
        Complex s[3], c[3];
        straight.store(s);
        crossed.store(c);
        for (int x = 0; x < K; ++x) {
            products[x] = {s[x].real() - s[x].imag(), c[x].real() + c[x].imag()};
            if (norms) norms[x] = s[x].real() + s[x].imag();
        }
    }
};

// One of the two CSR blocks of an MPIAIJ matrix.
template <class Index> struct Block {
    const Index *offsets, *columns;
    const Complex *values;

    // The products with the real and with the imaginary parts of the entries are summed apart.
    template <int K> INLINE void add_entries(Int begin, Int end, const Complex *vector, Row<K> &real, Row<K> &imaginary) const {
        for (Int i = begin; i < end; ++i) {
            Row<K> entry = Row<K>::load(vector + Int(columns[i]) * K);
            real = real + entry * values[i].real();
            imaginary = imaginary + entry * values[i].imag();
        }
    }

    // The links of the hierarchy lead far away in the vector, along too many paths for the processor to foresee. They
    // stand at the two ends of a row, around the couplings.
    template <int K> INLINE void prefetch(Int row, const Complex *vector) const {
        Int first = offsets[row], last = offsets[row + 1] - 1;
        for (Int i : {first, last - 1, last}) {
            const char *entry = (const char *)(vector + Int(columns[i]) * K);
            __builtin_prefetch(entry);
            if (K == 3) __builtin_prefetch(entry + 47);
        }
        for (Int line : {0, 4, 8}) __builtin_prefetch(values + last + 32 + line);
    }
};

// The columns of `other` count the ghost rows, which follow the rank's own rows in a vector. In the global order, the
// first `earlier_ghosts` of them come before the rank's own.
template <class Index> struct SplitMatrix {
    Int rows, earlier_ghosts;
    Block<Index> own, other;

    // The entries are added in the order of their global columns, so that the rounding does not depend on the ranks.
    // A recurrence can only be repeated from its coefficients if it is the same to the last bit.
    template <int K> INLINE void add_row(Int row, const Complex *v, Row<K> &real, Row<K> &imaginary) const {
        Int begin = other.offsets[row], end = other.offsets[row + 1];
        if (__builtin_expect(begin == end, true)) return own.add_entries(own.offsets[row], own.offsets[row + 1], v, real, imaginary);
        Int middle = begin;
        while (middle < end && other.columns[middle] < earlier_ghosts) ++middle;
        other.add_entries(begin, middle, v + rows * K, real, imaginary);
        own.add_entries(own.offsets[row], own.offsets[row + 1], v, real, imaginary);
        other.add_entries(middle, end, v + rows * K, real, imaginary);
    }
};

template <int K, class Index> struct Interleaved : Layout {
    SplitMatrix<Index> matrix;

    Interleaved(const SplitMatrix<Index> &matrix) : Layout(matrix.rows, K, 2, 1), matrix(matrix) {}

    void multiply(const Step *step, const double *current, double *other, Complex *sums) const override {
        vectorised([&]() INLINED {
            const SplitMatrix<Index> A = matrix;  // A local copy can stay in registers.
            const Complex *v = (const Complex *)current, units[3] = {{-1, 1}, {-1, 1}, {-1, 1}};
            Complex *u = (Complex *)other, numbers[3];
            for (int x = 0; x < K; ++x) numbers[x] = -step[x].c;
            const Factor<K> minus_c(numbers);
            const Row<K> times_i = Row<K>::load(units);
            Product<K> vu, uu;
            for (Int row = 0; row < A.rows; ++row) {
                if (row + PREFETCH_ROWS < A.rows) A.own.template prefetch<K>(row + PREFETCH_ROWS, v);
                Row<K> real = minus_c(Row<K>::load(u + row * K)), imaginary;
                A.add_row(row, v, real, imaginary);
                Row<K> result = real + times_i * imaginary.swapped();
                result.store(u + row * K);
                vu.add(Row<K>::load(v + row * K), result);
                uu.add(result, result);
            }
            vu.write(sums + V_TIMES_U * K);
            uu.write(sums + U_SQUARE * K, sums + U_NORM * K);
        });
    }

    void update(const Step *step, const double *current, double *other, Complex *sums) const override {
        vectorised([&]() INLINED {
            const Complex *v = (const Complex *)current;
            Complex *u = (Complex *)other, numbers[2][3];
            for (int x = 0; x < K; ++x) {
                numbers[0][x] = 1 / step[x].b.real();
                numbers[1][x] = -step[x].a / step[x].b.real();
            }
            const Factor<K> of_u(numbers[0]), of_v(numbers[1]);
            Product<K> square;
            for (Int row = 0, count = rows; row < count; ++row) {
                Row<K> result = of_u.real * Row<K>::load(u + row * K) + of_v(Row<K>::load(v + row * K));
                result.store(u + row * K);
                square.add(result, result);
            }
            square.write(sums + V_SQUARE * K, sums + V_NORM * K);
        });
    }

    void project(Int count, const double *reader, const double *v, Complex *readings) const override {
        vectorised([&]() INLINED {
            Product<K> product;
            for (Int row = 0; row < count; ++row)
                product.add(Row<K>::load((const Complex *)reader + row * K), Row<K>::load((const Complex *)v + row * K));
            product.write(readings);
        });
    }
};

// Each member of the batch has its own `shifts` of the site energies and of some couplings.
struct Batched : Layout {
    BatchMatrix matrix;
    const RealBatch *shifts;

    Batched(const BatchMatrix &matrix, const RealBatch *shifts) : Layout(matrix.rows, BATCH, 1, BATCH), matrix(matrix), shifts(shifts) {}

    void multiply(const Step *step, const double *current, double *other, Complex *sums) const override {
        alignas(64) Batch minus_c;
        for (int x = 0; x < BATCH; ++x) minus_c.set(x, -step[x].c);
        matrix.specialised([&](auto has_varied) INLINED {
            const BatchMatrix A = matrix;  // Local copies can stay in registers.
            const RealBatch *own_shifts = shifts;
            const Batch *v = (const Batch *)current;
            Batch *u = (Batch *)other, vu{}, uu{};
            for (Int row = 0, count = rows; row < count; ++row) {
                Batch result = A.times<decltype(has_varied)::value>(row, v, own_shifts) + u[row] * minus_c;
                vu.add(v[row], result);
                uu = {uu.re + result.re * result.re - result.im * result.im, uu.im + result.re * result.im};
                u[row] = result;
            }
            vu.store(sums + V_TIMES_U * BATCH);
            Batch{uu.re, uu.im * 2}.store(sums + U_SQUARE * BATCH);
        });
        // |u|² only sets the least b, for which |uᵀu| serves as well. Summing it would cost an eighth of the step.
        for (int x = 0; x < BATCH; ++x) sums[U_NORM * BATCH + x] = std::abs(sums[U_SQUARE * BATCH + x]);
    }

    void update(const Step *step, const double *current, double *other, Complex *sums) const override {
        alignas(64) RealBatch of_u;
        alignas(64) Batch of_v;
        for (int x = 0; x < BATCH; ++x) {
            of_u[x] = 1 / step[x].b.real();
            of_v.set(x, -step[x].a * of_u[x]);
        }
        vectorised([&]() INLINED {
            const Batch *v = (const Batch *)current;
            Batch *u = (Batch *)other;
            RealBatch real{}, imaginary{}, crossed{};
            for (Int row = rows; row--;) {  // Backwards, since the product has left the last rows in the cache.
                Batch result = u[row] * of_u;
                result.add(v[row], of_v);
                u[row] = result;
                real = real + result.re * result.re;
                imaginary = imaginary + result.im * result.im;
                crossed = crossed + result.re * result.im;
            }
            Batch{real - imaginary, crossed * 2}.store(sums + V_SQUARE * BATCH);
            Batch{real + imaginary, {}}.store(sums + V_NORM * BATCH);
        });
    }

    void project(Int count, const double *reader, const double *v, Complex *readings) const override {
        vectorised([&]() INLINED {
            Batch sum{};
            for (Int row = 0; row < count; ++row) sum.add(((const Batch *)reader)[row], ((const Batch *)v)[row]);
            sum.store(readings);
        });
    }
};

// Give a new layout its two vectors, and the arrays that its matrix points into.
template <class Vector> Layout *completed(Layout *layout, const Vector &even, const Vector &odd, Keeper &keep) {
    layout->vectors[0] = (double *)keep(even);
    layout->vectors[1] = (double *)keep(odd);
    layout->keeper = std::move(keep);
    return layout;
}

template <class Index>
Layout *interleaved_layout(const List<const Index> &own_offsets, const List<const Index> &own_columns, const List<const Complex> &own_values,
                           const List<const Index> &other_offsets, const List<const Index> &other_columns,
                           const List<const Complex> &other_values, Int earlier_ghosts, const Table<Complex> &even,
                           const Table<Complex> &odd) {
    Int rows = length(own_offsets) - 1, width = length(even, 1);
    require(width >= 1 && width <= MOST_INTERLEAVED, "a pass over the matrix serves one to three start vectors");
    require(length(even) >= rows && length(odd) == length(even) && length(odd, 1) == width, "both vectors need the rank's rows and then its ghosts");
    require_below(other_columns, length(even) - rows, "the vectors lack some of the ghosts");
    Keeper keep;
    auto block = [&](auto &offsets, auto &columns, auto &values) {
        require_length(length(columns), "every entry needs a column and a value", values);
        require_offsets(offsets, rows, length(columns), "offsets must share the entries out among the rows");
        return Block<Index>{keep(offsets), keep(columns), keep(values)};
    };
    SplitMatrix<Index> matrix{rows, earlier_ghosts, block(own_offsets, own_columns, own_values), block(other_offsets, other_columns, other_values)};
    if (width == 1) return completed(new Interleaved<1, Index>(matrix), even, odd, keep);
    if (width == 2) return completed(new Interleaved<2, Index>(matrix), even, odd, keep);
    return completed(new Interleaved<3, Index>(matrix), even, odd, keep);
}

// Python may change the values of the entries in place.
KeptBatchMatrix make_batch_matrix(const List<const Int> &real_offsets, const List<const uint32_t> &real_columns, const List<const double> &real_values,
                                  const List<const Int> &offsets, const List<const uint32_t> &columns, const List<const Complex> &values,
                                  const List<const Int> &varied_offsets, const List<const uint32_t> &varied_columns,
                                  const List<const uint32_t> &varied_shifts, const List<const Complex> &diagonal,
                                  const List<const int32_t> &sites, Int ghosts, Int shift_count) {
    Int rows = length(diagonal);
    require(ghosts >= 0, "the number of ghosts cannot be negative");
    require_length(rows, "every row needs a site", sites);
    require_below(sites, shift_count, "a row has a site that does not exist");
    require_below(varied_shifts, shift_count, "an entry has a shift that does not exist");
    Keeper keep;
    auto entries = [&](auto &offsets, auto &columns, auto &values) {
        require_length(length(columns), "every entry needs a column and a value", values);
        require_offsets(offsets, rows, length(columns), "offsets must share the entries out among the rows");
        require_below(columns, rows + ghosts, "an entry lies beyond the ghosts");
        return Entries<std::decay_t<decltype(values(0))>>{keep(offsets), keep(columns), keep(values)};
    };
    BatchMatrix matrix{rows, entries(real_offsets, real_columns, real_values), entries(offsets, columns, values), keep(diagonal), keep(sites), {}};
    if (length(varied_offsets)) matrix.varied = entries(varied_offsets, varied_columns, varied_shifts);
    return {matrix, rows + ghosts, shift_count, std::move(keep)};
}

// Python writes the `shifts` of each batch of samples into the array that it gives here.
Layout *batch_layout(const KeptBatchMatrix &matrix, const Array<const double, ANY, BATCH> &shifts, const BatchArray<double> &even,
                     const BatchArray<double> &odd) {
    matrix.require_fitting(length(shifts), length(even), length(odd));
    Keeper keep = matrix.keeper;
    return completed(new Batched(matrix.matrix, (const RealBatch *)keep(shifts)), even, odd, keep);
}

}  // namespace

void define_layouts(nb::module_ &module) {
    module.attr("BATCH_SIZE") = BATCH;
    module.attr("MOST_INTERLEAVED") = MOST_INTERLEAVED;
    nb::class_<Layout>(module, "Layout");
    auto define_interleaved = [&](auto make) {
        define(module, "interleaved_layout", make, "own_offsets", "own_columns", "own_values", "other_offsets", "other_columns",
               "other_values", "earlier_ghosts", "even", "odd");
    };
    define_interleaved(interleaved_layout<int32_t>);  // PETSc's indices have 32 or 64 bits, as it was built.
    define_interleaved(interleaved_layout<int64_t>);
    define_struct(module, "BatchMatrix", make_batch_matrix, "real_offsets", "real_columns", "real_values", "offsets", "columns", "values",
                  "varied_offsets", "varied_columns", "varied_shifts", "diagonal", "sites", "ghosts", "shift_count");
    define(module, "batch_layout", batch_layout, "matrix", "shifts", "even", "odd");
}
