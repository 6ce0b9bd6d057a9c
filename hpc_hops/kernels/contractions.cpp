// Sums of products that NumPy could form only with large temporary arrays.
#include "common.hpp"

namespace {

// Several lines at a time share the loads of the weights, and keep more sums in flight.
template <int LINES>
INLINE void convolve_lines(const Table<const Complex> &values, const List<const Int> &firsts, const Table<const Complex> &weights,
                           const Table<Complex> &sums, Int first_line) {
    const Int taps = length(weights, 1), points = length(values, 1);
    for (Int f = 0; f < length(firsts); ++f) {
        const Complex *value = &values(first_line, firsts(f)), *weight = &weights(f, 0);
        Quad straight[LINES] = {}, crossed[LINES] = {};
        for (Int k = 0; k + 1 < taps; k += 2) {
            const Quad w = *(const Quad *)(weight + k), swapped = {w[1], w[0], w[3], w[2]};
            for (int line = 0; line < LINES; ++line) {
                const Quad v = *(const Quad *)(value + line * points + k);
                straight[line] += v * w;
                crossed[line] += v * swapped;
            }
        }
        for (int line = 0; line < LINES; ++line) {
            const Quad s = straight[line], c = crossed[line];
            const Complex odd = taps % 2 ? value[line * points + taps - 1] * weight[taps - 1] : 0;
            sums(first_line + line, f) = Complex(s[0] - s[1] + s[2] - s[3], c[0] + c[1] + c[2] + c[3]) + odd;
        }
    }
}

// sums[line, f] = Σ_k weights[f, k] values[line, firsts[f] + k].
void convolve(const Table<const Complex> &values, const List<const Int> &firsts, const Table<const Complex> &weights,
              const Table<Complex> &sums) {
    Int lines = length(values), count = length(firsts), taps = length(weights, 1);
    require(length(weights) == count && length(sums) == lines && length(sums, 1) == count, "sums must be lines × firsts");
    require_below(firsts, std::max<Int>(length(values, 1) - taps + 1, 0), "the weights reach beyond the values");
    vectorised([&]() INLINED {
        Int line = 0;
        for (; line + 4 <= lines; line += 4) convolve_lines<4>(values, firsts, weights, sums, line);
        for (; line < lines; ++line) convolve_lines<1>(values, firsts, weights, sums, line);
    });
}

// amplitudes[row, x, :] += Σ_j vectors[j, x, row] · factors[j, x, :], where the last two axes hold BINS real parts and
// then BINS imaginary parts.
void combine(const Array<const std::complex<float>, ANY, ANY, ANY> &vectors, const Array<const float, ANY, ANY, 2, BINS> &factors,
             const Array<float, ANY, ANY, 2, BINS> &amplitudes) {
    static_assert(BINS == 16, "the sums are kept in two registers of eight");
    Int steps = length(vectors), starts = length(vectors, 1), rows = length(vectors, 2);
    require(length(factors) == steps && length(factors, 1) == starts, "factors must be steps × start vectors");
    require(length(amplitudes) == rows && length(amplitudes, 1) == starts, "amplitudes must be rows × start vectors");
    const std::complex<float> *vector = vectors.data();
    const float *first_factor = factors.data();
    float *amplitude = amplitudes.data();
    typedef float Eight __attribute__((vector_size(32), aligned(4)));
    vectorised([&]() INLINED {
        for (Int row = 0; row < rows; ++row)
            for (Int x = 0; x < starts; ++x) {
                Eight *sum = (Eight *)(amplitude + (row * starts + x) * 2 * BINS);
                Eight s0 = sum[0], s1 = sum[1], s2 = sum[2], s3 = sum[3], t0{}, t1{}, t2{}, t3{};
                for (Int j = 0; j < steps; ++j) {
                    std::complex<float> v = vector[(j * starts + x) * rows + row];
                    const Eight *factor = (const Eight *)(first_factor + (j * starts + x) * 2 * BINS);
                    s0 += v.real() * factor[0], s1 += v.real() * factor[1], s2 += v.real() * factor[2], s3 += v.real() * factor[3];
                    t0 += v.imag() * factor[2], t1 += v.imag() * factor[3], t2 += v.imag() * factor[0], t3 += v.imag() * factor[1];
                }
                sum[0] = s0 - t0, sum[1] = s1 - t1, sum[2] = s2 + t2, sum[3] = s3 + t3;
            }
    });
}

// sums[bins[i], :] += left[firsts[i], :] × right[seconds[i], :], entry by entry.
void add_products(const Table<const std::complex<float>> &left, const Table<const std::complex<float>> &right, const List<const Int> &firsts,
                  const List<const Int> &seconds, const List<const Int> &bins, const Table<Complex> &sums) {
    Int points = length(sums, 1);
    require(length(left, 1) == points && length(right, 1) == points, "all three tables need one column for each point");
    require_length(length(bins), "every product needs two rows and a bin", firsts, seconds);
    require_below(firsts, length(left), "left lacks a row");
    require_below(seconds, length(right), "right lacks a row");
    require_below(bins, length(sums), "sums lacks a bin");
    vectorised([&]() INLINED {
        for (Int i = 0; i < length(bins); ++i) {
            const std::complex<float> *__restrict a = left.data() + firsts(i) * points, *__restrict b = right.data() + seconds(i) * points;
            Complex *__restrict sum = sums.data() + bins(i) * points;
            for (Int point = 0; point < points; ++point) sum[point] += Complex(a[point]) * Complex(b[point]);
        }
    });
}

}  // namespace

void define_contractions(nb::module_ &module) {
    define(module, "convolve", convolve, "values", "firsts", "weights", "sums");
    define(module, "combine", combine, "vectors", "factors", "amplitudes");
    define(module, "add_products", add_products, "left", "right", "firsts", "seconds", "bins", "sums");
}
