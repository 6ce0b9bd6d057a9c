"""Measured spectra, as instruments export them.

`measured.read_spectrum` finds the axis and converts the values. `instruments` and `jcamp` parse the formats that are
more than a table with a title. `headings` works out which quantity a column holds, from the words in `vocabulary`.
"""
