// From the coefficients of one Lanczos recurrence to all frequencies: y(z) = (z − T)⁻¹ e_0.
// The continued fraction f_j = 1/(z − a_j − b_j c_(j+1) f_(j+1)) is summed from its far end, where a zero pivot does no
// harm. Then y_0 = f_0 and y_(j+1) = b_j f_(j+1) y_j.
#include "common.hpp"

namespace {

constexpr int LANES = 32;  // Points that descend together: enough to hide the latency of the division.

struct Lanes {
    double re[LANES], im[LANES];
};

INLINE void descend(const Lanes &z, Complex a, Complex link, double tiny, Lanes &f) {
    for (int i = 0; i < LANES; ++i) {
        double re = z.re[i] - a.real() - (link.real() * f.re[i] - link.imag() * f.im[i]);
        double im = z.im[i] - a.imag() - (link.real() * f.im[i] + link.imag() * f.re[i]) + tiny;
        double inverse = 1 / (re * re + im * im);
        f.re[i] = re * inverse, f.im[i] = -im * inverse;
    }
}

INLINE Lanes gather(const Complex *points, Int first, Int count) {
    Lanes z;
    for (int i = 0; i < LANES; ++i) {
        Complex point = points[std::min(first + i, count - 1)];
        z.re[i] = point.real(), z.im[i] = point.imag();
    }
    return z;
}

// For each point: `first` = y_0, `read` = Σ_j readings_j y_j, `last` = |b y|² at the last step, and
// `noise` = Σ_j roundings_j |y_j|². `links` holds b_j c_(j+1).
void fraction(const List<const Complex> &a, const List<const double> &b, const List<const Complex> &links, double tiny,
              const List<const Complex> &readings, const List<const double> &roundings, const List<const Complex> &points,
              const List<Complex> &first, const List<Complex> &read, const List<double> &last, const List<double> &noise) {
    Int steps = length(a), count = length(points);
    require_length(steps, "the coefficients, readings and roundings need one entry for each step", b, links, readings, roundings);
    require_length(count, "the outputs need one entry for each point", first, read, last, noise);
    vectorised([&]() INLINED {
        for (Int begin = 0; begin < count; begin += LANES) {
            Lanes z = gather(points.data(), begin, count), f{}, sum{};
            double tail[LANES], error[LANES] = {};
            std::fill_n(tail, LANES, 1.0);
            for (Int j = steps; j--;) {
                descend(z, a(j), links(j), tiny, f);
                double step = b(j), rounding = roundings(j);
                Complex reading = readings(j);
                for (int i = 0; i < LANES; ++i) {
                    double re = reading.real() + step * sum.re[i], im = reading.imag() + step * sum.im[i];
                    double size = f.re[i] * f.re[i] + f.im[i] * f.im[i];
                    sum.re[i] = f.re[i] * re - f.im[i] * im, sum.im[i] = f.re[i] * im + f.im[i] * re;
                    tail[i] = std::max(tail[i] * step * step * size, 1e-200);
                    error[i] = size * (rounding + step * step * error[i]);
                }
            }
            for (Int i = 0; i < std::min<Int>(LANES, count - begin); ++i) {
                first(begin + i) = {f.re[i], f.im[i]}, read(begin + i) = {sum.re[i], sum.im[i]};
                last(begin + i) = tail[i], noise(begin + i) = error[i];
            }
        }
    });
}

// All of y, as `steps` × `count`.
void fraction_solutions(const List<const Complex> &a, const List<const double> &b, const List<const Complex> &links, double tiny,
                        const List<const Complex> &points, const Table<Complex> &solutions) {
    Int steps = length(a), count = length(points);
    require_length(steps, "the coefficients and the solutions need one entry for each step", b, links, solutions);
    require(length(solutions, 1) == count, "the solutions need one column for each point");
    Complex *y = solutions.data();
    vectorised([&]() INLINED {
        for (Int begin = 0; begin < count; begin += LANES) {
            Lanes z = gather(points.data(), begin, count), f{};
            for (Int j = steps; j--;) {
                descend(z, a(j), links(j), tiny, f);
                for (Int i = 0; i < std::min<Int>(LANES, count - begin); ++i) y[j * count + begin + i] = {f.re[i], f.im[i]};
            }
        }
        for (Int j = 1; j < steps; ++j)
            for (Int i = 0; i < count; ++i) y[j * count + i] *= b(j - 1) * y[(j - 1) * count + i];
    });
}

// sums[line, f] = Σ_k weights[f, k] values[line, firsts[f] + k].
void convolve(const Table<const Complex> &values, const List<const Int> &firsts, const Table<const Complex> &weights,
              const Table<Complex> &sums) {
    Int lines = length(values), count = length(firsts), taps = length(weights, 1);
    require(length(weights) == count && length(sums) == lines && length(sums, 1) == count, "sums must be lines × firsts");
    require_below(firsts, std::max<Int>(length(values, 1) - taps + 1, 0), "the weights reach beyond the values");
    typedef double Quad __attribute__((vector_size(32), aligned(8)));
    vectorised([&]() INLINED {
        for (Int line = 0; line < lines; ++line)
            for (Int f = 0; f < count; ++f) {
                const Complex *value = &values(line, firsts(f)), *weight = &weights(f, 0);
                Quad straight{}, crossed{};
                for (Int k = 0; k + 1 < taps; k += 2) {
                    Quad v = *(const Quad *)(value + k), w = *(const Quad *)(weight + k);
                    straight += v * w, crossed += v * Quad{w[1], w[0], w[3], w[2]};
                }
                Complex sum = {straight[0] - straight[1] + straight[2] - straight[3], crossed[0] + crossed[1] + crossed[2] + crossed[3]};
                sums(line, f) = taps % 2 ? sum + value[taps - 1] * weight[taps - 1] : sum;
            }
    });
}

// amplitudes[row, x, :] += Σ_j vectors[j, row, x] · factors[j, x, :], where the last two axes hold BINS real parts and
// then BINS imaginary parts.
void combine(const Array<const std::complex<float>, ANY, ANY, ANY> &vectors, const Array<const float, ANY, ANY, 2, BINS> &factors,
             const Array<float, ANY, ANY, 2, BINS> &amplitudes) {
    static_assert(BINS == 16, "the sums are kept in two registers of eight");
    Int steps = length(vectors), rows = length(vectors, 1), starts = length(vectors, 2);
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
                    std::complex<float> v = vector[(j * rows + row) * starts + x];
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
    require_below(firsts, length(left), "left lacks a row"), require_below(seconds, length(right), "right lacks a row");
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

void define_fraction(nb::module_ &module) {
    define(module, "fraction", fraction, "a", "b", "links", "tiny", "readings", "roundings", "points", "first", "read", "last", "noise");
    define(module, "fraction_solutions", fraction_solutions, "a", "b", "links", "tiny", "points", "solutions");
    define(module, "convolve", convolve, "values", "firsts", "weights", "sums");
    define(module, "combine", combine, "vectors", "factors", "amplitudes");
    define(module, "add_products", add_products, "left", "right", "firsts", "seconds", "bins", "sums");
}
