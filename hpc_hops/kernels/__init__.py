"""The loops over rows, compiled. They know nothing of MPI, PETSc or Python: NumPy arrays go in and come out."""
