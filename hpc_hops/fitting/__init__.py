"""Fitting a job to measured spectra. `run` is the place to start reading."""
