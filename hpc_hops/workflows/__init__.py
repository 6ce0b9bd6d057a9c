"""What users call: run, prepare, scan, fit, resonances and transform."""
