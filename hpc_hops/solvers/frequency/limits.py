"""The limits that the linear solvers with and without PETSc share.

A preconditioner is built for a point that is lifted above the real axis, by a share of the width of the spectrum. That
keeps its pivots from vanishing when γ = 0 and a frequency lies on a site energy.
"""

FIRST_ITERATIONS = 300  # After so many, a stronger preconditioner is likely to be quicker.
MOST_ITERATIONS = 20_000  # After so many with the strongest preconditioner, the solve is given up.
INCOMPLETE_LIFT = 0.02  # This keeps an incomplete factorisation stable, and still close to the matrix.
LAST_LIFT = 0.2  # If that has failed and the matrix is too large for a full LU, stability matters more.
DIRECT_LIFT = 1e-6  # A full LU should be nearly exact.
