"""The pigments of a protein structure or of a simulation.

`atoms` parses a file once, with all of its frames. `pigments` then selects the pigments of a frame, with the help of
`rings` (their kind and geometry), `boxes` (periodic images), `assemblies` (symmetry copies) and `residues` (names).
"""
