"""Transforms, line lists, comparisons and plots. Nothing here needs PETSc or MPI."""
