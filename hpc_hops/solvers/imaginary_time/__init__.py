"""The excited state in equilibrium with its baths, from which the other solvers go on to its emission."""
