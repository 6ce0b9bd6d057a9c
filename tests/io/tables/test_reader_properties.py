"""Whatever mixture of habits a file was saved with, it is read exactly; whatever is in it, there is no traceback."""

from __future__ import annotations

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_hops.errors import InputError
from hpc_hops.io.job.load import make_job
from hpc_hops.io.tables.reader import read_table


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("reader") / "table.txt"


@st.composite
def saved_matrices(draw):
    """A symmetric matrix, and the bytes of a file that holds it."""
    size = draw(st.sampled_from([2, 3, 4, 7, 20]))
    random = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    matrix = np.triu(np.round(random.normal(0, 80, (size, size)), draw(st.sampled_from([0, 1, 2, 6]))), 1)
    matrix = matrix + matrix.T + np.diag(np.round(random.normal(12000, 300, size), 1))
    delimiter = draw(st.sampled_from([" ", "   ", "\t", ",", ", ", ";", "; "]))
    decimal = "." if "," in delimiter else draw(st.sampled_from(".,"))
    style, exponent = draw(st.sampled_from([("{:.12g}", "e"), ("{:.6f}", "e"), ("{:+.12e}", "E"), ("{:.12e}", "D")]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    minus = draw(st.sampled_from("-\u2013" if encoding == "cp1252" else "-\u2212"))
    rows = [
        [style.format(x).replace("e", exponent).replace(".", decimal).replace("-", minus) for x in r] for r in matrix
    ]
    shape = draw(st.sampled_from(["full", "full", "lower", "upper"]))
    if shape == "lower":
        rows = [row[: n + 1] for n, row in enumerate(rows)]
    elif shape == "upper":
        rows = [[""] * n * bool(delimiter.strip(" ")) + row[n:] for n, row in enumerate(rows)]
    names = [f"Chl{n}" for n in range(size)]
    if shape == "full":
        names = draw(st.sampled_from([names, [str(n) for n in range(size)], [str(n + 1) for n in range(size)]]))
    left, top = draw(st.booleans()), draw(st.booleans())
    rows = [[name] * left + row for name, row in zip(names, rows, strict=True)]
    rows = [[draw(st.sampled_from(["", "site"]))] * left + names] * top + rows
    tail = draw(st.sampled_from(["", delimiter]))
    lines = [delimiter.join(row) + tail for row in rows]
    lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from(["", "  ", "# Å 1 2", delimiter * size])))
    lines = draw(st.sampled_from([[], ["Hamiltonian in 1/cm"], ["Fit number 3 of 2021", ""]])) + lines
    end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    return matrix, (end.join(lines) + draw(st.sampled_from(["", end]))).encode(encoding)


def hamiltonian(path, sites):
    aggregate = {"hamiltonian": path, "dipoles": np.ones((sites, 3))}
    return make_job(aggregate=aggregate, spectrum={"range": [0, 30000], "points": 2}).aggregate.hamiltonian


@settings(derandomize=True, deadline=None, max_examples=400)
@given(saved_matrices())
def test_a_saved_hamiltonian_is_read_exactly(path, case):
    matrix, content = case
    path.write_bytes(content)
    assert np.array_equal(hamiltonian(path, len(matrix)), matrix)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.integers(2, 6),
    st.integers(2, 3),
    st.sampled_from([" ", "\t", ",", ";"]),
    st.sampled_from(["", "nan", "-inf", "n/a", "#REF!", "1.2.3", "5e", "****", "l2.5", "3.5+1j", "?"]),
    st.booleans(),
    st.data(),
)
def test_one_spoilt_cell_is_never_passed_over(path, rows, columns, delimiter, spoilt, header, data):
    cells = [[f"{10 * row + column + 3}.5" for column in range(columns)] for row in range(rows)]
    cells[data.draw(st.integers(0, rows - 1))][data.draw(st.integers(0, columns - 1))] = spoilt
    path.write_text("\n".join(delimiter.join(row) for row in [list("abc")[:columns]] * header + cells))
    with pytest.raises(InputError, match="line"):
        read_table(path)


PIECES = st.sampled_from([*'012,;.- \t\n\n"#[]{}()eDjx|&:', "1.5", "nan", "site", "\r", "\u2212", "1,000", "1e400"])


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.lists(PIECES, max_size=30).map("".join).map(str.encode) | st.binary(max_size=30), st.integers(1, 3))
def test_any_content_gives_finite_numbers_or_an_input_error(path, content, sites):
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        assert np.isfinite(read_table(path).values).all()
    with contextlib.suppress(InputError):
        matrix = hamiltonian(path, sites)
        assert np.isfinite(matrix).all() and np.array_equal(matrix, matrix.T) and len(matrix) == sites
