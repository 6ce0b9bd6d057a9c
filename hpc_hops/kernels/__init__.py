"""The loops over rows, compiled. They know nothing of MPI or PETSc: NumPy arrays go in and come out."""
