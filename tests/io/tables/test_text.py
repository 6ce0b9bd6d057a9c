"""Text comes back as it was written, whatever its encoding and its line ends."""

import itertools

import pytest

from hpc_hops.io.tables.reader import read_table
from hpc_hops.io.tables.text import read_text

NUMBERS = [[12410.5, -87.7], [0.25, 1300.0], [-3.0, 7.5]]
PLAIN = "12410.5 -87.7\n0.25 1300\n-3 7.5\n"
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
WESTERN_HEADINGS = ["Wavelength (Å),Abs", "nm,CD (m°)", "nm;Irradiance (µW/cm²/nm)", "E (×10³ cm-1)", "°", ""]
GREEK_HEADINGS = ["nm,ε", "λ (nm);Δε / 10³ M⁻¹ cm⁻¹"]
# Detectors that are made for prose take these for another encoding, because they are short or full of signs.
ROWS = ["1.5\n", "1.\t0.\t0.\n", "+0.0;+1.0\n–6.4;+1.0\n", 300 * "0.0,1.0\n"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_short_files_keep_the_symbols_of_their_units(saved, encoding):
    headings = WESTERN_HEADINGS if encoding == "cp1252" else WESTERN_HEADINGS + GREEK_HEADINGS
    for heading, rows in itertools.product(headings, ROWS):
        text = f"{heading}\n{rows}".lstrip()
        assert read_text(saved(text.encode(encoding)), 10**6) == text


def test_the_header_of_a_japanese_instrument(saved):
    text = "[コメント情報]\nnm,ε\n500,0.5\n"
    assert read_text(saved(text.encode("cp932")), 10**6) == text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252", "cp850"])
def test_encodings_and_line_ends(saved, encoding, end):
    table = read_table(saved(("Å µ²\n\n" + PLAIN).replace("\n", end).encode(encoding)))
    assert table.values.tolist() == NUMBERS
    assert table.lines.tolist() == [3, 4, 5]


@pytest.mark.parametrize(("minus", "encoding"), [("\u2013", "cp1252"), ("\u2212", "utf-8")])
def test_a_typographic_dash_is_a_minus(saved, minus, encoding):
    assert read_table(saved(PLAIN.replace("-", minus).encode(encoding))).values.tolist() == NUMBERS
