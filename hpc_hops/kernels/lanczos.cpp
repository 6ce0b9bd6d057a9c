// The steps of the Lanczos recurrence. Each costs one exchange of ghost rows and one sum over the ranks.
#include "lanczos.hpp"

#include <nanobind/stl/function.h>

namespace {

// b is found from a difference of squares, which resolves no less than this share of |u|.
constexpr double LEAST_B = 1e-7;
// If the squared norm of a new vector is below this, only rounding is left of it, and the Krylov space is complete.
constexpr double EXHAUSTED = 1e-10;
// If vᵀv is below this share of |v|², dividing by it leaves fewer than three digits, and the recurrence breaks down.
constexpr double BREAKDOWN = 1e-13;

struct Recurrence {
    const Layout &layout;
    nb::object layout_owner;  // It keeps the layout alive.
    Int first_read_row, read_rows, reader_count;
    const double *readers;
    Complex *sums;
    std::function<void(Int)> exchange_ghosts;  // Both are empty on one rank.
    std::function<void()> sum_over_ranks;
    Keeper keeper;

    Array<std::complex<float>, ANY, ANY, ANY> kept{};
    List<const int32_t> kept_rows{};
    Int first_kept_step = 0;

    // Take the steps from `first` to `stop`, or fewer if all recurrences end. Returns the number of the next step.
    Int run(const Record &record, Int first, Int stop) const {
        check(record, first, stop);
        for (Int j = first; j < stop; ++j) {
            multiply(record, j);
            read(j);
            if (sum_over_ranks) sum_over_ranks();
            std::copy_n(sums + READINGS * layout.width, reader_count * layout.width, &record.reading(j, 0, 0));
            bool any_runs = false;
            for (Int x = 0; x < layout.width; ++x) any_runs |= find_coefficients(record, j, x);
            update(record, j);
            if (!any_runs) return j + 1;
        }
        return stop;
    }

    // Take steps again whose coefficients have been recorded, which needs no sum over the ranks.
    void repeat(const Record &record, Int first, Int stop) const {
        check(record, first, stop);
        for (Int j = first; j < stop; ++j) {
            multiply(record, j);
            update(record, j);
        }
    }

    // From step `first` on, copy these rows of each v_j to `vectors` (steps × recurrences × rows), until that is full.
    void keep(const Array<std::complex<float>, ANY, ANY, ANY> &vectors, const List<const int32_t> &rows, Int first) {
        require(length(vectors, 1) <= layout.width && length(vectors, 2) == length(rows), "vectors must be steps × recurrences × rows");
        require_below(rows, layout.rows, "only the rank's own rows can be kept");
        kept = vectors;
        kept_rows = rows;
        first_kept_step = first;
    }

private:
    void check(const Record &record, Int first, Int stop) const {
        require(record.width == layout.width && record.readers == reader_count, "the record is of other recurrences");
        require(first >= 0 && stop < record.capacity, "the record has no room for these steps");
    }

    void multiply(const Record &record, Int j) const {
        if (kept.is_valid() && j >= first_kept_step && j - first_kept_step < length(kept)) copy_to_kept(j);
        if (exchange_ghosts) exchange_ghosts(j % 2);
        layout.multiply(&record.step(j, 0), layout.vectors[j % 2], layout.vectors[1 - j % 2], sums);
    }

    void update(const Record &record, Int j) const {
        layout.update(&record.step(j, 0), layout.vectors[j % 2], layout.vectors[1 - j % 2], sums);
    }

    void read(Int j) const {
        Int row_size = 2 * layout.width;
        const double *v = layout.vectors[j % 2] + first_read_row * row_size;
        for (Int reader = 0; reader < reader_count; ++reader)
            layout.project(read_rows, readers + reader * read_rows * row_size, v, sums + (READINGS + reader) * layout.width);
    }

    // Record a_j, b_j and c_(j+1) of recurrence x, and return whether it goes on. The square of the next vector follows
    // from the same sums, which saves a second sum over the ranks. A recurrence that has ended gets b = ∞, which makes
    // all its later vectors zero.
    bool find_coefficients(const Record &record, Int j, Int x) const {
        auto sum = [&](SumLine line) { return sums[line * layout.width + x]; };
        Step &step = record.step(j, x), &next = record.step(j + 1, x);
        Int &status = record.statuses[x];
        double norm = sum(V_NORM).real(), u_length = std::sqrt(sum(U_NORM).real());
        if (status == RUNNING) {
            step.square = sum(V_SQUARE);
            step.norm = norm;
            if (j > 0 && norm < EXHAUSTED) status = COMPLETE;
            else if (!(std::abs(step.square) > BREAKDOWN * norm) || !std::isfinite(u_length)) status = BROKEN;
        }
        if (status != RUNNING) {
            step.a = next.c = 0;
            step.b = INFINITY;
            return false;
        }
        step.a = sum(V_TIMES_U) / step.square;
        Complex rest = sum(U_SQUARE) - step.a * sum(V_TIMES_U);  // The square of u − a v.
        double b = std::max({std::sqrt(std::abs(rest)), LEAST_B * u_length, 1e-100});
        step.b = b;
        next.c = rest / (b * step.square);
        record.lengths[x] = j + 1;
        return true;
    }

    void copy_to_kept(Int j) const {
        constexpr Int BLOCK = 64;  // So many rows stay in the cache while each recurrence takes its turn.
        const Int recurrences = length(kept, 1), count = length(kept_rows), row_size = 2 * layout.width;
        const int32_t *rows = kept_rows.data();
        vectorised([&]() INLINED {
            for (Int begin = 0; begin < count; begin += BLOCK)
                for (Int x = 0; x < recurrences; ++x) {
                    const double *real = layout.vectors[j % 2] + x * layout.stride, *imaginary = real + layout.imaginary_offset;
                    std::complex<float> *line = kept.data() + ((j - first_kept_step) * recurrences + x) * count;
                    for (Int i = begin, end = std::min(begin + BLOCK, count); i < end; ++i)
                        line[i] = {float(real[rows[i] * row_size]), float(imaginary[rows[i] * row_size])};
                }
        });
    }
};

// The `readers` have the layout of the vectors, and act on the rows from `first_read_row` on.
Recurrence make_recurrence(const Layout &layout, const Array<const double, ANY, ANY, ANY> &readers, Int first_read_row,
                           const Table<Complex> &sums) {
    require(length(readers, 2) == 2 * layout.width && length(sums, 1) == layout.width, "the arrays differ in their number of recurrences");
    require(first_read_row >= 0 && first_read_row + length(readers, 1) <= layout.rows, "the readers reach beyond the rank's rows");
    require(length(sums) == READINGS + length(readers), "sums needs five lines, and one for each reader");
    Keeper keep;
    return {layout, nb::find(layout), first_read_row, length(readers, 1), length(readers), keep(readers), keep(sums), {}, {}, std::move(keep)};
}

Record make_record(const Array<Complex, ANY, ANY, sizeof(Step) / sizeof(Complex)> &steps, const Array<Complex, ANY, ANY, ANY> &readings,
                   const List<Int> &lengths, const List<Int> &statuses) {
    Int width = length(steps, 1);
    require(length(readings) == length(steps) && length(readings, 2) == width, "readings must be steps × readers × recurrences");
    require_length(width, "every recurrence needs a length and a status", lengths, statuses);
    require_below(lengths, length(steps), "a recurrence is longer than its record");
    Keeper keep;
    return {length(steps), width, length(readings, 1), (Step *)keep(steps), keep(readings), keep(lengths), keep(statuses), std::move(keep)};
}

}  // namespace

void define_lanczos(nb::module_ &module) {
    module.attr("SUM_LINES") = Int(READINGS);
    module.attr("RUNNING") = Int(RUNNING);
    module.attr("BROKEN") = Int(BROKEN);
    define_struct(module, "Record", make_record, "steps", "readings", "lengths", "statuses");
    nb::class_<Recurrence> type(module, "Recurrence");
    define_init(type, make_recurrence, "layout", "readers", "first_read_row", "sums");
    define_method(type, "run", &Recurrence::run, "record", "first", "stop");
    define_method(type, "repeat", &Recurrence::repeat, "record", "first", "stop");
    type.def("keep", &Recurrence::keep, nb::arg("vectors").noconvert(), nb::arg("rows").noconvert(), nb::arg("first"));
    type.def_rw("exchange_ghosts", &Recurrence::exchange_ghosts);
    type.def_rw("sum_over_ranks", &Recurrence::sum_over_ranks);
}
