"""Eigenvalues of A and their residues, by SLEPc."""
