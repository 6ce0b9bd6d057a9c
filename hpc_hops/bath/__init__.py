"""Spectral densities and their exponents."""
