// Eight samples of the disorder in one pass over the matrix. They differ only by shifts of the sites and of some couplings,
// so each takes one lane of the vector registers through the Lanczos recurrence of lanczos.cpp and its continued fractions.
//
// Here the fractions are summed forwards, by the LU factors of z − T, so that no step is kept and a look at the
// spectrum costs next to nothing. With d_0 = z − a_0 and ζ_0 = 1:
//
//     d_j = z − a_j − b_(j−1) c_j / d_(j−1),     ζ_(j+1) = b_j ζ_j / d_j,     s_j = r_j + c_j s_(j−1) / d_(j−1),
//
// and Σ_j r_j y_j = Σ_j s_j ζ_j / d_j for any readings r. The vectors have unit length, so |ζ| is the residual.
#include "lanes.hpp"

namespace {

constexpr double EXHAUSTED = 1e-13;   // Of the new vector over the old coefficients: only rounding is left of it.
constexpr double BREAKDOWN = 1e-13;   // Of vᵀv: dividing by less leaves fewer than three digits.
constexpr double SLIP = 4e-16;        // The rounding error of one step, relative to its terms.
constexpr double LEAST_PIVOT = 1e-60;  // Of its square. A point on the real axis may hit a zero of the fraction.
// The lines of `sums`: vᵀAv, then vᵀv, |v|² and each reading of the next vector. The complex ones take two.
constexpr Int PRODUCT = 0, SQUARE = 2, NORM = 4, READINGS = 5;

// How a lane is judged: on a few frequencies, each a weighted sum over the points that stands for `counts` of the job's.
struct Check {
    Int frequencies, taps;
    const Int *firsts;
    const Complex *weights;
    const double *counts;
};

struct Lanes {
    Int rows, site_count, first_ground, ground_rows, point_count;
    Entries<double> real;
    Entries<Complex> complex;
    const Complex *diagonal, *points;
    const int32_t *sites;
    Number *vectors[2];
    Real *sums;
    Int lines;
    Check check;
    Keeper keeper;

    Varied varied{};
    Int shift_count = site_count;
    std::vector<Real> shifts{};
    std::vector<double> readers{};
    std::vector<Number> long_readers{};  // In their place, if the start vectors fill all rows.
    std::vector<Number> pivots{}, residuals{}, carried{}, totals{}, seen{}, readings{};
    Int step = 0;
    // vectors[step % 2] is v over `scale`, and the other is the v before it over `old_scale`.
    Real scale{}, old_scale{}, b{}, rounding{}, running{};
    Number square{}, a{}, c{};
    // What `keep` has asked for: the rows from `first_kept` on of the first lanes' vectors, and a, b and b c of each step.
    Array<std::complex<float>, ANY, ANY, ANY> kept{};
    Int first_kept = 0, kept_since = 0;
    std::vector<Number> coefficients{};

    // Before a start: these entries take shifts too, so that there are `count` in all.
    void vary(const List<const Int> &offsets, const List<const uint32_t> &columns, const List<const uint32_t> &numbers, Int count) {
        require(count >= site_count && shifts.empty(), "the sites' shifts come first, and no run may have begun");
        varied = make_varied(offsets, columns, numbers, rows, count), shift_count = count;
    }

    // Line 0 reads the start vector itself, and the others `across`. Collective steps follow: see `run`.
    void start(const Table<const double> &by_site, const List<const double> &unit, const Table<const double> &across) {
        require(length(unit) == site_count && length(across) == lines - 1 && length(across, 1) == site_count,
                "the start vector and each reader need one entry for each site");
        begin(by_site);
        readers.assign(across.data(), across.data() + across.size());
        for (Int row = 0; row < ground_rows; ++row) vectors[0][first_ground + row].re = Real{} + unit(row);
    }

    // The same from vectors over all rows, one in each lane, with vᵀv = 1. `across` has the rows of each reader in turn.
    void start_from(const Table<const double> &by_site, const Side<const double> &units, const Side<const double> &across) {
        require(length(units) == rows && length(across) == (lines - 1) * rows, "the start vectors and each reader need the rank's rows");
        begin(by_site);
        long_readers.assign((const Number *)across.data(), (const Number *)across.data() + length(across));
        std::copy_n((const Number *)units.data(), rows, vectors[0]);
    }

    void begin(const Table<const double> &by_site) {
        require(length(by_site) == shift_count && length(by_site, 1) == LANES, "shifts must be sites and pairs × lanes");
        shifts.assign((const Real *)by_site.data(), (const Real *)by_site.data() + shift_count);
        readers.clear(), long_readers.clear(), coefficients.clear(), kept = {};
        for (Number *vector : vectors) std::fill_n(vector, rows, Number{});
        Real one = Real{} + 1;
        pivots.assign(point_count, Number{}), residuals.assign(point_count, Number{one, {}});
        carried.assign(point_count * lines, Number{}), totals = carried, seen.assign(check.frequencies * lines, Number{});
        readings.assign(lines, Number{}), readings[0].re = one;
        step = 0, scale = running = one, old_scale = b = rounding = Real{}, square = {one, {}}, c = Number{};
    }

    // From this step on, write each v to the next of `vectors`, which is lanes × rows, for as long as it has room.
    void keep(const Array<std::complex<float>, ANY, ANY, ANY> &vectors, Int first) {
        require(length(vectors, 1) <= LANES && first >= 0 && first + length(vectors, 2) <= rows, "only the rank's rows of eight lanes can be kept");
        kept = vectors, first_kept = first, kept_since = step;
    }

    void keep_vector() const {
        constexpr Int RUN = 64;  // Rows. They stay in the cache while each lane takes its turn.
        Int lanes = length(kept, 1), count = length(kept, 2);
        const Number *v = vectors[step % 2] + first_kept;
        vectorised([&]() INLINED {
            for (Int begin = 0; begin < count; begin += RUN)
                for (int lane = 0; lane < lanes; ++lane) {
                    std::complex<float> *line = kept.data() + ((step - kept_since) * lanes + lane) * count;
                    for (Int row = begin; row < std::min(begin + RUN, count); ++row) line[row] = std::complex<float>(v[row].get(lane) * scale[lane]);
                }
        });
    }

    // a_j, b_j and b_j c_(j+1) of a run that keeps its vectors, as lanes × 3 × steps.
    void read_coefficients(const Array<Complex, LANES, 3, ANY> &values) const {
        require(3 * length(values, 2) == Int(coefficients.size()), "values needs one entry for each step since `keep`");
        for (int lane = 0; lane < LANES; ++lane)
            for (Int i = 0; i < Int(coefficients.size()); ++i) values(lane, i % 3, i / 3) = coefficients[i].get(lane);
    }

    // u ← A v − c u, and this rank's part of vᵀu.
    void multiply() {
        if (kept.is_valid() && step - kept_since < length(kept)) keep_vector();
        vectorised([&]() INLINED {
            const Number *v = vectors[step % 2], back = c * old_scale;
            Number *u = vectors[1 - step % 2], product{};
            for (Int row = 0; row < rows; ++row) {
                Number sum{};
                real.add_row(row, v, sum), complex.add_row(row, v, sum), varied.add_row(row, v, shifts.data(), sum);
                sum.add(v[row], diagonal[row]);
                u[row] = sum = (sum + v[row] * shifts[sites[row]]) * scale - back * u[row];
                product = product + v[row] * sum;
            }
            *(Number *)(sums + PRODUCT) = product * scale;
        });
    }

    // u ← u − a v, and this rank's part of the other sums.
    void update() {
        for (int lane = 0; lane < LANES; ++lane) a.set(lane, ((Number *)(sums + PRODUCT))->get(lane) / square.get(lane));
        vectorised([&]() INLINED {
            const Number *v = vectors[step % 2], along = a * scale;
            Number *u = vectors[1 - step % 2];
            Real straight{}, imaginary{}, crossed{};
            for (Int row = 0; row < rows; ++row) {
                Number next = u[row] = u[row] - along * v[row];
                straight = straight + next.re * next.re, imaginary = imaginary + next.im * next.im, crossed = crossed + next.re * next.im;
            }
            *(Number *)(sums + SQUARE) = {straight - imaginary, crossed * 2}, sums[NORM] = straight + imaginary;
            for (Int line = 0; line + 1 < lines; ++line) {
                Number sum{};
                if (readers.empty())
                    for (Int row = 0; row < rows; ++row) sum = sum + u[row] * long_readers[line * rows + row];
                else
                    for (Int row = 0; row < ground_rows; ++row) sum.add(u[first_ground + row], readers[line * site_count + row]);
                ((Number *)(sums + READINGS))[line] = sum;
            }
        });
    }

    // Take the step into the fractions, and find the coefficients of the next. A lane that has ended gets zero vectors,
    // and one that has broken down an infinite rounding error.
    void advance() {
        Real length, sizes{};
        for (int lane = 0; lane < LANES; ++lane) length[lane] = std::sqrt(sums[NORM][lane]);
        vectorised([&]() INLINED {
            const Number link = c * b;
            for (Int point = 0; point < point_count; ++point) {
                Number before = pivots[point], pivot = Number{} - a - link * before, back = c * before;
                pivot = {pivot.re + points[point].real(), pivot.im + points[point].imag()};
                Real inverse = (pivot.norm() + LEAST_PIVOT).inverse();
                pivots[point] = {pivot.re * inverse, pivot.im * inverse * -1};
                Number y = residuals[point] * pivots[point] * running;
                residuals[point] = y * length, sizes = sizes + y.norm();
                for (Int line = 0; line < lines; ++line) {
                    Int place = line * point_count + point;
                    carried[place] = readings[line] + back * carried[place];
                    totals[place] = totals[place] + carried[place] * y;
                }
            }
        });
        old_scale = scale, b = length, ++step, readings[0] = Number{};
        for (int lane = 0; lane < LANES; ++lane) {
            double size = std::abs(a.get(lane)), terms = size + std::abs(c.get(lane)) + b[lane];
            Complex next = ((Number *)(sums + SQUARE))->get(lane) / sums[NORM][lane];
            if (running[lane]) rounding[lane] += SLIP * terms * std::min(1 + size / b[lane], 1 / std::abs(square.get(lane))) * sizes[lane];
            bool exhausted = b[lane] <= EXHAUSTED * terms, broken = !exhausted && !(std::abs(next) > BREAKDOWN);
            if (running[lane] && broken) rounding[lane] = INFINITY;
            if (exhausted || broken) running[lane] = 0;
            scale[lane] = running[lane] ? 1 / b[lane] : 0;
            c.set(lane, running[lane] ? b[lane] * next / square.get(lane) : 0);
            square.set(lane, running[lane] ? next : 1);
        }
        for (Int line = 1; line < lines; ++line) readings[line] = ((Number *)(sums + READINGS))[line - 1] * scale;
        if (kept.is_valid()) coefficients.insert(coefficients.end(), {a, Number{b, {}}, c * b});
    }

    // So many steps on one rank. With more, each `multiply` follows an exchange of ghosts, and both it and `update` are
    // followed by the sum of their lines over the ranks.
    void run(Int count) {
        for (Int i = 0; i < count; ++i) multiply(), update(), advance();
    }

    // For each line and lane, Σ_ω |change| since the last look. Then, for each lane, the rounding error summed over the
    // points, and the sums of |response| and of residual² × |response| over them.
    void look(const Array<double, ANY, LANES> &changes, const Array<double, 3, LANES> &doubts) {
        require(length(changes) == lines && !totals.empty(), "changes needs one row for each line of a started run");
        vectorised([&]() INLINED {
            for (Int line = 0; line < lines; ++line) {
                Real total{};
                for (Int f = 0; f < check.frequencies; ++f) {
                    Number sum{};
                    const Number *values = totals.data() + line * point_count + check.firsts[f];
                    for (Int k = 0; k < check.taps; ++k) sum.add(values[k], check.weights[f * check.taps + k]);
                    Real moved = (sum - seen[line * check.frequencies + f]).norm();
                    for (int lane = 0; lane < LANES; ++lane) total[lane] += check.counts[f] * std::sqrt(moved[lane]);
                    seen[line * check.frequencies + f] = sum;
                }
                ((Real *)changes.data())[line] = total * running;
            }
            Real response{}, unsolved{};
            for (Int point = 0; point < point_count; ++point) {
                Real size = totals[point].im, squared = residuals[point].norm();
                for (int lane = 0; lane < LANES; ++lane) size[lane] = std::abs(size[lane]);
                response = response + size, unsolved = unsolved + size * squared;
            }
            Real *out = (Real *)doubts.data();
            out[0] = rounding, out[1] = response, out[2] = unsolved * running;
        });
    }

    // Each line's reading of (z − A)⁻¹ v_0 so far, as lanes × lines × points.
    void read(const Array<Complex, LANES, ANY, ANY> &values) const {
        require(length(values, 1) == lines && length(values, 2) == point_count && !totals.empty(), "values must be lanes × lines × points of a started run");
        for (int lane = 0; lane < LANES; ++lane)
            for (Int place = 0; place < lines * point_count; ++place) values.data()[lane * lines * point_count + place] = totals[place].get(lane);
    }
};

Lanes make_lanes(const List<const Int> &real_offsets, const List<const uint32_t> &real_columns, const List<const double> &real_values,
                 const List<const Int> &offsets, const List<const uint32_t> &columns, const List<const Complex> &values,
                 const List<const Complex> &diagonal, const List<const int32_t> &sites, Int site_count, Int first_ground, Int ground_rows,
                 const Side<double> &even, const Side<double> &odd, const Array<double, ANY, LANES> &sums,
                 const List<const Complex> &points, const List<const Int> &firsts, const Table<const Complex> &weights,
                 const List<const double> &counts) {
    Int rows = length(diagonal), lines = (length(sums) - READINGS) / 2 + 1;
    require_length(rows, "every row needs a site", sites);
    require_below(sites, site_count, "a row has a site that does not exist");
    require(length(even) >= rows && length(odd) == length(even), "both vectors need the rank's rows and then its ghosts");
    require(first_ground >= 0 && ground_rows >= 0 && ground_rows <= site_count && first_ground + ground_rows <= rows, "the rows with k = 0 lie outside");
    require(length(sums) >= READINGS && (length(sums) - READINGS) % 2 == 0, "sums needs five lines, and two for each reader");
    require_length(length(firsts), "every frequency of the check needs weights and a count", weights, counts);
    require_below(firsts, std::max<Int>(length(points) - length(weights, 1) + 1, 0), "the weights reach beyond the points");
    Keeper keep;
    return {rows, site_count, first_ground, ground_rows, length(points),
            make_entries(real_offsets, real_columns, real_values, rows, length(even), keep),
            make_entries(offsets, columns, values, rows, length(even), keep), keep(diagonal), keep(points), keep(sites),
            {(Number *)keep(even), (Number *)keep(odd)}, (Real *)keep(sums), lines,
            {length(firsts), length(weights, 1), keep(firsts), keep(weights), keep(counts)}, std::move(keep)};
}

}  // namespace

void define_lanes(nb::module_ &module) {
    module.attr("LANES") = LANES, module.attr("LANE_SQUARE") = SQUARE, module.attr("LANE_READINGS") = READINGS;
    nb::class_<Lanes> type(module, "Lanes");
    define_init(type, make_lanes, "real_offsets", "real_columns", "real_values", "offsets", "columns", "values", "diagonal", "sites",
                "site_count", "first_ground", "ground_rows", "even", "odd", "sums", "points", "firsts", "weights", "counts");
    nb::call_guard<nb::gil_scoped_release> unlocked;
    type.def("start", &Lanes::start, nb::arg("shifts").noconvert(), nb::arg("unit").noconvert(), nb::arg("across").noconvert())
        .def("start_from", &Lanes::start_from, nb::arg("shifts").noconvert(), nb::arg("units").noconvert(), nb::arg("across").noconvert())
        .def("vary", &Lanes::vary, nb::arg("offsets").noconvert(), nb::arg("columns").noconvert(), nb::arg("shifts").noconvert(), nb::arg("count"))
        .def("keep", &Lanes::keep, nb::arg("vectors").noconvert(), nb::arg("first"))
        .def("read_coefficients", &Lanes::read_coefficients, nb::arg("values").noconvert())
        .def("multiply", &Lanes::multiply, unlocked)
        .def("update", &Lanes::update, unlocked)
        .def("advance", &Lanes::advance)
        .def("run", &Lanes::run, nb::arg("count"), unlocked)
        .def("look", &Lanes::look, nb::arg("changes").noconvert(), nb::arg("doubts").noconvert())
        .def("read", &Lanes::read, nb::arg("values").noconvert());
}
