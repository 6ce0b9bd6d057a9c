"""Redfield theory of the excitons: approximate spectra that need no hierarchy."""
