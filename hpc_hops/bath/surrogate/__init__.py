"""Cheap surrogate spectra, on which a fit of the bath and the length of the window are judged."""
