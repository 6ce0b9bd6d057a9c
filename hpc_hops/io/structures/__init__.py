"""The pigments of a protein structure or of a simulation."""
