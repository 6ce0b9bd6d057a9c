// The continued fraction of a Lanczos recurrence, which gives ψ(z) = (z − A)⁻¹ v_0 at all points z.
//
// After n steps ψ = Σ_j y_j v_j, where y = (z − T)⁻¹ e_0 and T is the tridiagonal matrix of the coefficients. For any
// readings r_j = readerᵀ v_j, the sum Σ_j r_j y_j is a ratio q_n(z)/p_n(z) of polynomials that obey the recurrence too:
//
//     b_j p_(j+1) = (z − a_j) p_j − c_j p_(j−1),          p_0 = 1,
//     b_j q_(j+1) = (z − a_j) q_j − c_j q_(j−1) + r_j,    q_0 = 0.
//
// The residual of ψ is v_n/p_n. So each step is taken into the fraction only once, and nothing is divided by a pivot,
// which would vanish where a frequency lies on a site energy.
#include "batch.hpp"
#include "lanczos.hpp"

namespace {

constexpr double STEP_ROUNDING = 4e-16;  // The rounding error of a step relative to its terms: two units in the last place.
constexpr double SOLUTION_SIZE = 10;     // A generous guess at |ψ| over |v_0ᵀψ|.
constexpr double OFF_POLE = 1e-40;       // This is added to Im z, so that the response right on a real pole is finite.
constexpr Int STEPS_PER_RESCALING = 12;  // In so many steps a polynomial cannot grow enough for its square to overflow.
constexpr Int UNIT_READINGS = -1;        // In place of a reader: r = (1, 0, 0, …), as exact arithmetic would give for v_0.

// A step divided by b_j, so that a polynomial f goes on as (z × slope + offset) f + back × f_before.
struct ScaledStep {
    double slope;
    Complex offset, back;
    double rounding;  // The step adds this times |y_j|² to the sum behind the rounding error.

    // With UNIT_READINGS the error goes straight into v_0ᵀψ, because those rest on v_0ᵀv_j = 0. With recorded readings
    // only the errors of ψ itself count, whose squares add up.
    ScaledStep(const Step &step, bool has_unit_readings)
        : slope(1 / step.b.real()), offset((Complex(0, OFF_POLE) - step.a) * slope), back(-step.c * slope) {
        double a = std::sqrt(std::norm(step.a)), b = step.b.real(), norm = step.norm.real();
        double error = STEP_ROUNDING * (a + b + std::sqrt(std::norm(step.c)));
        rounding = (has_unit_readings ? error * std::min(1 + a / b, norm) : error * error) * norm * slope * slope;
    }

    INLINE Batch factor(const Batch &z) const { return {z.re * slope + offset.real(), z.im * slope + offset.imag()}; }
};

// A polynomial of the current degree and of the one before, at eight points.
struct Polynomial {
    Batch now{}, before{};

    INLINE void advance(const ScaledStep &step, const Batch &z, Batch next) {
        next.add(before, step.back);
        next.add(now, step.factor(z));
        *this = {next, now};
    }
    INLINE void rescale(const RealBatch &factor) { *this = {now * factor, before * factor}; }
};

// Each p_n y_j is a q with readings at step j alone. The rounding error needs a weighted sum over j of their squared
// moduli, which is carried along with the same sum for the degree before, and with that of their mixed products.
struct SquaredPolynomials {
    RealBatch now{}, before{};
    Batch mixed{};

    INLINE void advance(const ScaledStep &step, const Batch &z, const RealBatch &added) {
        const Batch factor = step.factor(z);
        Batch with_now = factor * now;
        with_now.add(mixed.conj(), step.back);
        const Batch turned = factor * mixed;
        const RealBatch next = added + before * std::norm(step.back) + turned.re * step.back.real() + turned.im * step.back.imag() +
                               factor.re * with_now.re + factor.im * with_now.im;
        *this = {next, now, with_now};
    }
    INLINE void rescale(const RealBatch &factor) { *this = {now * factor * factor, before * factor * factor, mixed * (factor * factor)}; }
};

// What one recurrence has at eight points. p grows as the residual falls, so all polynomials carry a factor `scale`.
struct Denominator {
    Polynomial p{{RealBatch::filled(1), {}}, {}};
    SquaredPolynomials squares;
    RealBatch scale = RealBatch::filled(1);
};

// What it has there for one reader. The value is `sum` + q/p.
struct Numerator {
    Polynomial q;
    Batch sum{};
};

// The fractions of the first `count` recurrences of a record. Each has a line of values for each of the `readers`, of
// which the first must stand for v_0. The points are cut into blocks of eight, and spare places have no gain.
struct Fractions {
    Int count, point_count, lines;
    const Int *readers;
    std::vector<Batch> points;
    std::vector<RealBatch> gains;
    Complex *values;
    double *squared_residuals, *sums;
    Keeper keeper;

    Int blocks = points.size();
    std::vector<Int> steps_taken = std::vector<Int>(count);
    std::vector<Denominator> denominators = std::vector<Denominator>(count * blocks);
    std::vector<Numerator> numerators = std::vector<Numerator>(count * blocks * lines);

    // Take in the new steps of the `wanted` recurrences, and write their values and residuals. `sums` gets three sums
    // over the points, each weighted with the gains: of the rounding error, of the response |Im v_0ᵀψ|, and of that
    // response times the squared residual.
    void extend(const Record &record, const List<const bool> &wanted) {
        require(count <= record.width && length(wanted) == count, "the record or the flags lack some recurrences");
        for (Int line = 0; line < lines; ++line)
            require(readers[line] >= UNIT_READINGS && readers[line] < record.readers, "the record lacks a reader");
        for (Int x = 0; x < count; ++x) {
            if (!wanted(x)) continue;
            for (Int &j = steps_taken[x]; j < record.lengths[x];) {
                Int stop = std::min(j + STEPS_PER_RESCALING, record.lengths[x]);
                vectorised([&]() INLINED { take_steps(record, x, j, stop); });
                j = stop;
            }
            vectorised([&]() INLINED { write(record, x); });
        }
    }

private:
    INLINE void take_steps(const Record &record, Int x, Int first, Int stop) {
        std::vector<ScaledStep> steps;
        std::vector<Complex> readings;
        steps.reserve(stop - first);
        readings.reserve((stop - first) * lines);
        for (Int j = first; j < stop; ++j) steps.emplace_back(record.step(j, x), readers[0] == UNIT_READINGS);
        for (Int line = 0; line < lines; ++line)
            for (Int j = first; j < stop; ++j)
                readings.push_back((readers[line] == UNIT_READINGS ? Complex(j == 0) : record.reading(j, readers[line], x)) * steps[j - first].slope);
        for (Int block = 0; block < blocks; ++block) {
            Denominator &state = denominators[x * blocks + block];
            const Batch z = points[block];
            const RealBatch scale = state.scale;
            Polynomial p = state.p;
            for (const ScaledStep &step : steps) p.advance(step, z, {});
            const RealBatch factor = (p.now.size() + p.before.size()).inverse();
            p.rescale(factor);
            SquaredPolynomials squares = state.squares;
            for (const ScaledStep &step : steps) squares.advance(step, z, scale * scale * step.rounding);
            squares.rescale(factor);
            state = {p, squares, scale * factor};
            const Complex *reading = readings.data();
            for (Int line = 0; line < lines; ++line) {
                Polynomial &saved = numerators[(x * blocks + block) * lines + line].q, q = saved;
                for (const ScaledStep &step : steps) {
                    q.advance(step, z, {scale * reading->real(), scale * reading->imag()});
                    ++reading;
                }
                q.rescale(factor);
                saved = q;
            }
        }
    }

    INLINE void write(const Record &record, Int x) {
        // The newest vector of a running recurrence is measured only with the next step, so the one before is taken.
        const Int newest = std::max<Int>(record.lengths[x] - (record.statuses[x] == RUNNING), 0);
        const double norm = record.step(newest, x).norm.real();
        RealBatch rounding{}, response{}, unsolved{};
        for (Int block = 0; block < blocks; ++block) {
            const Int begin = block * BATCH, width = std::min<Int>(BATCH, point_count - begin);
            const Denominator &state = denominators[x * blocks + block];
            const RealBatch inverse_norm = state.p.now.norm().inverse();
            Numerator *numerator = &numerators[(x * blocks + block) * lines];
            for (Int line = 0; line < lines; ++line) {
                // q/p moves into the sum, so that q holds only later changes, and its rounding errors shrink with them.
                auto &[q, sum] = numerator[line];
                const Batch change = q.now * state.p.now.conj() * inverse_norm;
                sum = sum + change;
                q = {{}, q.before - change * state.p.before};
                sum.store(values + (x * lines + line) * point_count + begin, width);
            }
            const Batch own = numerator[0].sum;
            const RealBatch residuals = state.scale * state.scale * inverse_norm * norm;
            for (int i = 0; i < width; ++i) squared_residuals[x * point_count + begin + i] = residuals[i];
            RealBatch errors = state.squares.now.abs() * inverse_norm;
            if (readers[0] != UNIT_READINGS)
                for (int i = 0; i < BATCH; ++i) errors[i] = SOLUTION_SIZE * std::sqrt(std::norm(own.get(i)) * errors[i]);
            rounding = rounding + gains[block] * (errors + own.size() * STEP_ROUNDING);
            response = response + gains[block] * own.im.abs();
            unsolved = unsolved + gains[block] * own.im.abs() * residuals;
        }
        sums[x] = rounding.total();
        sums[count + x] = response.total();
        sums[2 * count + x] = unsolved.total();
    }
};

// `values` is recurrences × readers × points.
Fractions make_fractions(const List<const Int> &readers, const List<const Complex> &points, const List<const double> &gains,
                         const Array<Complex, ANY, ANY, ANY> &values, const Table<double> &squared_residuals, const Array<double, 3, ANY> &sums) {
    Int count = length(values), point_count = length(points), blocks = (point_count + BATCH - 1) / BATCH;
    require(length(readers) > 0 && length(values, 1) == length(readers), "values needs a line for each of at least one reader");
    require(length(gains) == point_count && length(values, 2) == point_count && length(squared_residuals, 1) == point_count,
            "the arrays differ in their number of points");
    require(length(squared_residuals) == count && length(sums, 1) == count, "the arrays differ in their number of recurrences");
    std::vector<Batch> point_blocks(blocks);
    std::vector<RealBatch> gain_blocks(blocks);
    for (Int i = 0; i < blocks * BATCH; ++i) {
        point_blocks[i / BATCH].set(i % BATCH, points(std::min(i, point_count - 1)));
        gain_blocks[i / BATCH][i % BATCH] = i < point_count ? gains(i) : 0;
    }
    Keeper keep;
    return {count, point_count, length(readers), keep(readers), std::move(point_blocks), std::move(gain_blocks), keep(values),
            keep(squared_residuals), keep(sums), std::move(keep)};
}

// y = (z − T)⁻¹ e_0 itself, as steps × points, for as many steps of recurrence x as y has lines. The tridiagonal system
// is eliminated from its far end, which gives f_j = 1/(z − a_j − b_j c_(j+1) f_(j+1)) and y_(j+1) = b_j f_(j+1) y_j.
void solve_tridiagonal(const Record &record, Int x, const List<const Complex> &points, const Table<Complex> &y) {
    const Int steps = length(y), count = length(points);
    require(x >= 0 && x < record.width && steps <= record.lengths[x], "the record lacks these steps");
    require(length(y, 1) == count, "y needs one column for each point");
    const Complex *z = points.data();
    const std::vector<Complex> zeros(count);
    vectorised([&]() INLINED {
        for (Int j = steps; j--;) {
            const Complex a = record.step(j, x).a, link = record.step(j, x).b.real() * record.step(j + 1, x).c;
            Complex *f = y.data() + j * count;
            const Complex *deeper = j + 1 < steps ? f + count : zeros.data();
            for (Int i = 0; i < count; ++i) {
                const Complex pivot = z[i] - a - link * deeper[i] + Complex(0, OFF_POLE);
                f[i] = std::conj(pivot) * (1 / (pivot.real() * pivot.real() + pivot.imag() * pivot.imag()));
            }
        }
        for (Int j = 1; j < steps; ++j) {
            const double b = record.step(j - 1, x).b.real();
            Complex *line = y.data() + j * count;
            for (Int i = 0; i < count; ++i) line[i] *= b * line[i - count];
        }
    });
}

}  // namespace

void define_fraction(nb::module_ &module) {
    module.attr("UNIT_READINGS") = UNIT_READINGS;
    nb::class_<Fractions> type(module, "Fractions");
    define_init(type, make_fractions, "readers", "points", "gains", "values", "squared_residuals", "sums");
    type.def("extend", &Fractions::extend, nb::arg("record"), nb::arg("wanted").noconvert(), nb::call_guard<nb::gil_scoped_release>());
    define(module, "solve_tridiagonal", solve_tridiagonal, "record", "x", "points", "y");
}
