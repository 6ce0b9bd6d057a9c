// The complex-symmetric Lanczos recurrence, in which all inner products are unconjugated:
//
//     A v_j = c_j v_(j−1) + a_j v_j + b_j v_(j+1)
//
// Several recurrences run together, so that one pass over the matrix serves them all. lanczos.cpp takes their steps,
// layouts.cpp has the loops over the rows, and fraction.cpp turns the coefficients into spectra.
#pragma once
#include "common.hpp"

// What is recorded of one step of one recurrence: its coefficients, vᵀv and |v|². b and the norm are real.
struct Step {
    Complex a, b, c, square, norm;
};

enum Status : Int { RUNNING, COMPLETE, BROKEN };

// All that has been recorded of `width` recurrences. The arrays belong to solvers/lanczos/recurrence.py.
struct Record {
    Int capacity, width, readers;
    Step *steps;
    Complex *readings;  // readerᵀ v_j, as steps × readers × recurrences
    Int *lengths;       // The number of steps that each recurrence has completed.
    Int *statuses;
    Keeper keeper;

    Step &step(Int j, Int x) const { return steps[j * width + x]; }
    Complex &reading(Int j, Int reader, Int x) const { return readings[(j * readers + reader) * width + x]; }
};

// The sums over the rows that a step needs, with u = A v_j − c_j v_(j−1). Each line has a number for each recurrence,
// and the readings of v follow the last.
enum SumLine : Int { V_SQUARE, V_NORM, V_TIMES_U, U_SQUARE, U_NORM, READINGS };

// The matrix, and two Lanczos vectors of each of `width` recurrences. v_j lies in vectors[j % 2], and the other holds
// v_(j−1), then u, and then v_(j+1). In each row, the real part of recurrence x is at x × `stride`, and its imaginary
// part `imaginary_offset` further on.
struct Layout {
    Int rows, width, stride, imaginary_offset;
    double *vectors[2] = {};
    Keeper keeper;

    Layout(Int rows, Int width, Int stride, Int imaginary_offset) : rows(rows), width(width), stride(stride), imaginary_offset(imaginary_offset) {}
    virtual ~Layout() = default;
    // u ← A v − c u. Writes this rank's part of the sums that have u.
    virtual void multiply(const Step *step, const double *v, double *u, Complex *sums) const = 0;
    // u ← (u − a v)/b, which is the next v. Writes this rank's part of its square and its norm.
    virtual void update(const Step *step, const double *v, double *u, Complex *sums) const = 0;
    // Writes readerᵀv over `count` rows.
    virtual void project(Int count, const double *reader, const double *v, Complex *readings) const = 0;
};
