"""Hamiltonian, geometry, and the start vectors of each signal."""
