"""Fits of a job's parameters to measured spectra. workflows/fit.py lists the stages, and is the place to start."""
