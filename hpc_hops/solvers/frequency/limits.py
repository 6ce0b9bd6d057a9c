"""How long a linear solve may take, and where its preconditioner is built."""

FIRST_ITERATIONS, MOST_ITERATIONS = 300, 20_000  # Before a stronger preconditioner is taken, and with the last one.
# The preconditioner is built at least this far above the real axis, in units of the width of the spectrum. That keeps
# its pivots from vanishing when γ = 0 and a frequency lies on a site energy.
INCOMPLETE_LIFT = 0.02
LAST_LIFT = 10 * INCOMPLETE_LIFT  # The same as a last resort, where the matrix is too large to be factorised.
DIRECT_LIFT = 1e-6  # The same for a full factorisation, which should be nearly exact.
