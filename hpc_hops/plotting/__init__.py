"""Figures of spectra, errors, baths and fits."""
