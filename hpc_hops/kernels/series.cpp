// The Taylor series of exp(−hB) on eight vectors at once, for B = P (A + the shifts of each lane's sites and couplings).
// solvers/imaginary_time/stepper.py explains the scaling of the rows.
#include "lanes.hpp"

namespace {

struct Series {
    Int rows, shift_count;
    Entries<double> real;
    Entries<Complex> complex;
    const Complex *diagonal, *paces;  // P is the identity if there are no paces.
    const int32_t *sites;
    const Number *shifts;
    const double *importances;
    Number *terms[2], *total;
    Real *squares;
    Keeper keeper;
    Varied varied{};
    Int site_count = shift_count;

    // These entries take the shifts that follow those of the sites.
    void vary(const List<const Int> &offsets, const List<const uint32_t> &columns, const List<const uint32_t> &numbers, Int sites_in_all) {
        require(std::all_of(sites, sites + rows, [=](int32_t site) { return site < sites_in_all; }), "a row has a site that does not exist");
        varied = make_varied(offsets, columns, numbers, rows, shift_count), site_count = sites_in_all;
    }

    // Term j + 1 from term j, which is terms[j % 2]. It is added to the total. Writes the squared lengths of both, over
    // this rank's rows and with their importances.
    void add_term(Int j, double step) const {
        vectorised([&]() INLINED {
            const Number *v = terms[j & 1];
            Number *u = terms[1 - (j & 1)];
            const double factor = -step / double(j + 1);
            Real of_term{}, of_total{};
            for (Int row = 0; row < rows; ++row) {
                Number sum = v[row] * shifts[sites[row]], paced{};
                real.add_row(row, v, sum), complex.add_row(row, v, sum), varied.add_row(row, v, shifts, sum);
                sum.add(v[row], diagonal[row]);
                if (paces) paced.add(sum, paces[row]), sum = paced;
                u[row] = sum = sum * factor;
                Number whole = total[row] = total[row] + sum;
                of_term = of_term + sum.norm() * importances[row], of_total = of_total + whole.norm() * importances[row];
            }
            squares[0] = of_term, squares[1] = of_total;
        });
    }

    // Add term j of each row, times its weight, to the sum of its site.
    void project(Int j, const List<const Complex> &weights, const Side<double> &sums) const {
        require(length(weights) == rows && length(sums) == site_count, "there is a weight for each row, and a sum for each site");
        vectorised([&]() INLINED {
            for (Int row = 0; row < rows; ++row) ((Number *)sums.data())[sites[row]].add(terms[j & 1][row], weights(row));
        });
    }

    // From the squares of all ranks: the largest share that the last term has of a lane's total.
    double share() const {
        double most = 0;
        for (int lane = 0; lane < LANES; ++lane) {
            double ratio = squares[0][lane] == 0 ? 0 : squares[0][lane] / squares[1][lane];
            most = ratio <= most ? most : std::isfinite(ratio) ? ratio : INFINITY;
        }
        return std::sqrt(most);
    }
};

// Python may change the values of the entries, the shifts and the importances between the steps.
Series make_series(const List<const Int> &real_offsets, const List<const uint32_t> &real_columns, const List<const double> &real_values,
                   const List<const Int> &offsets, const List<const uint32_t> &columns, const List<const Complex> &values,
                   const List<const Complex> &diagonal, const List<const Complex> &paces, const List<const int32_t> &sites,
                   const Side<const double> &shifts, const List<const double> &importances, const Side<double> &even,
                   const Side<double> &odd, const Side<double> &total, const Array<double, 2, LANES> &squares) {
    Int rows = length(diagonal);
    require_length(rows, "every row needs a site, an importance and a total", sites, importances, total);
    require(length(paces) == rows || length(paces) == 0, "there is a pace for each row, or none");
    require_below(sites, length(shifts), "a row has a site that does not exist");
    require(length(even) >= rows && length(odd) == length(even), "both terms need the rank's rows and then its ghosts");
    Keeper keep;
    return {rows, length(shifts), make_entries(real_offsets, real_columns, real_values, rows, length(even), keep),
            make_entries(offsets, columns, values, rows, length(even), keep), keep(diagonal), length(paces) ? keep(paces) : nullptr,
            keep(sites), (const Number *)keep(shifts), keep(importances), {(Number *)keep(even), (Number *)keep(odd)},
            (Number *)keep(total), (Real *)keep(squares), std::move(keep)};
}

}  // namespace

void define_series(nb::module_ &module) {
    nb::class_<Series> type(module, "Series");
    define_init(type, make_series, "real_offsets", "real_columns", "real_values", "offsets", "columns", "values", "diagonal", "paces",
                "sites", "shifts", "importances", "even", "odd", "total", "squares");
    type.def("add_term", &Series::add_term, nb::arg("j"), nb::arg("step"), nb::call_guard<nb::gil_scoped_release>())
        .def("vary", &Series::vary, nb::arg("offsets").noconvert(), nb::arg("columns").noconvert(), nb::arg("shifts").noconvert(), nb::arg("sites"))
        .def("project", &Series::project, nb::arg("j"), nb::arg("weights").noconvert(), nb::arg("sums").noconvert())
        .def("share", &Series::share);
}
