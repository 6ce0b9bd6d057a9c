// The Taylor series of exp(−hB) on a batch of eight vectors, for B = P (A + the shifts of each member's sites and
// couplings). solvers/imaginary_time/stepper.py explains the diagonal matrix P and the scaling of the rows.
#include "batch.hpp"

namespace {

struct Series {
    BatchMatrix matrix;
    Int site_count;
    const Batch *shifts;
    const Complex *preconditioner;  // The diagonal of P, or null for the identity.
    const double *importances;
    Batch *terms[2], *total;
    RealBatch *squares;
    Keeper keeper;

    // Find term j + 1 from term j, which is terms[j % 2], and add it to the total. `squares` gets the squared lengths of
    // the new term and of the total, over this rank's rows and weighted with their importances.
    void add_term(Int j, double step) const {
        matrix.specialised([&](auto has_varied) INLINED {
            const Batch *v = terms[j & 1];
            Batch *u = terms[1 - (j & 1)];
            const double factor = -step / double(j + 1);
            RealBatch of_term{}, of_total{};
            for (Int row = 0; row < matrix.rows; ++row) {
                Batch term = matrix.times<decltype(has_varied)::value>(row, v, shifts) * factor;
                if (preconditioner) term = term * preconditioner[row];
                Batch sum = total[row] + term;
                u[row] = term;
                total[row] = sum;
                of_term = of_term + term.norm() * importances[row];
                of_total = of_total + sum.norm() * importances[row];
            }
            squares[0] = of_term;
            squares[1] = of_total;
        });
    }

    // Add term j of each row, times its weight, to the sum of its site.
    void project(Int j, const List<const Complex> &weights, const BatchArray<double> &sums) const {
        require(length(weights) == matrix.rows && length(sums) >= site_count, "there is a weight for each row, and a sum for each site");
        vectorised([&]() INLINED {
            for (Int row = 0; row < matrix.rows; ++row) ((Batch *)sums.data())[matrix.sites[row]].add(terms[j & 1][row], weights(row));
        });
    }

    // The largest share that the last term has of its total, once `squares` has been summed over the ranks.
    double share() const {
        double most = 0;
        for (int x = 0; x < BATCH; ++x) {
            double ratio = squares[0][x] == 0 ? 0 : squares[0][x] / squares[1][x];
            if (!std::isfinite(ratio)) return INFINITY;
            most = std::max(most, ratio);
        }
        return std::sqrt(most);
    }
};

// Python may change the shifts and the importances between the steps.
Series make_series(const KeptBatchMatrix &kept, const List<const Complex> &preconditioner, const BatchArray<const double> &shifts,
                   const List<const double> &importances, const BatchArray<double> &even, const BatchArray<double> &odd,
                   const BatchArray<double> &total, const Array<double, 2, BATCH> &squares) {
    const BatchMatrix &matrix = kept.matrix;
    kept.require_fitting(length(shifts), length(even), length(odd));
    require_length(matrix.rows, "every row needs an importance and a total", importances, total);
    require(length(preconditioner) == matrix.rows || length(preconditioner) == 0, "the preconditioner has all rows, or none");
    Keeper keep = kept.keeper;
    Int site_count = matrix.rows ? 1 + *std::max_element(matrix.sites, matrix.sites + matrix.rows) : 0;
    return {matrix, site_count, (const Batch *)keep(shifts), length(preconditioner) ? keep(preconditioner) : nullptr, keep(importances),
            {(Batch *)keep(even), (Batch *)keep(odd)}, (Batch *)keep(total), (RealBatch *)keep(squares), std::move(keep)};
}

}  // namespace

void define_series(nb::module_ &module) {
    nb::class_<Series> type(module, "Series");
    define_init(type, make_series, "matrix", "preconditioner", "shifts", "importances", "even", "odd", "total", "squares");
    define_method(type, "add_term", &Series::add_term, "j", "step");
    define_method(type, "project", &Series::project, "j", "weights", "sums");
    define_method(type, "share", &Series::share);
}
