"""Files as people and programs save them give the numbers that were written, or a refusal that names the place."""

from __future__ import annotations

import codecs
import io
import json
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from hpc_hops.errors import InputError
from hpc_hops.io.tables.reader import read_table
from hpc_hops.model.limits import MAX_DATA_BYTES

NUMBERS = [[12410.5, -87.7], [0.25, 1300.0], [-3.0, 7.5]]
PLAIN = "12410.5 -87.7\n0.25 1300\n-3 7.5\n"

SAME = {
    "spaces": PLAIN,
    "no final line end": PLAIN.rstrip(),
    "tabs ending each line": "12410.5\t-87.7\t\n0.25\t1300\t\n-3\t7.5\t\n",
    "tabs that only align": "12410.5\t-87.7\n0.25\t\t1300\n-3\t\t7.5\n",
    "tabs and spaces mixed": "12410.5\t-87.7\n0.25  1300\n-3 \t7.5\n",
    "commas with spaces": "12410.5, -87.7,\n0.25, 1300,\n-3, 7.5\n",
    "semicolons and decimal commas": "a;b;\n12410,5;-87,7;\n0,25;1300;\n;;\n-3;7,5;\n",
    "spaces and decimal commas": PLAIN.replace(".", ","),
    "tabs and decimal commas": PLAIN.replace(".", ",").replace(" ", "\t"),
    "quoted decimal commas": '"12410,5","-87,7"\n"0,25",1300\n-3,"7,5"\n',
    "grouped with commas": '"12,410.5",-87.7\n0.25,"1,300"\n-3,7.5\n',
    "grouped with points": "12.410,5;-87,7\n0,25;1.300\n-3;7,5\n",
    "grouped with narrow spaces": "12\u202f410,5;-87,7\n0,25;1\u202f300\n-3;7,5\n",
    "Fortran": " 1.24105D+04 -8.77d1\n 2.5D-01 0.13D+04\n-3.0E+000 .75E1\n",
    "Fortran with full fields": "12410.5-87.7\n   0.25 1300.\n-3.0 7.5\n",
    "Unicode minus and dash": "12410.5 \u221287.7\n2.5e\u22121\u00a01300\n\u20133 7.5\n",
    "comments": "# 3 rows\n% of 2\n12410.5 -87.7 # first\n\n! 5 6\n0.25 1300 ! 2nd row\n-3 7.5\n@ 1 2\n",
    "titles with numbers": "Table 2\nFMO at 77 K, fit of 2006\n2024-01-05\n\nE V\n" + PLAIN,
    "a count first": "3\n" + PLAIN,
    "remarks after rows": "12410.5 -87.7 (a weak mode)\n0.25 1300\n-3 7.5 not so sure\n",
    "MATLAB": "H = [\n12410.5 -87.7;\n0.25 1300;\n-3 7.5;\n];\n",
    "a shape first": "3\nx y\n" + PLAIN,
    "a footer": PLAIN + "END\nSource: our fit of 2006\n",
    "labels": "name,a,b\nBChl a1,12410.5,-87.7\nBChl a2,0.25,1300\nBChl a3,-3,7.5\n",
    "names of several words": "wag 12410.5 -87.7\nout of plane 0.25 1300\nring breathing -3 7.5\n",
    "labels last": "12410.5 -87.7 first\n0.25 1300 second\n-3 7.5 third\n",
    "labels that start with digits": "1A,12410.5,-87.7\n1B,0.25,1300\n2A,-3,7.5\n",
    "title over labelled rows": "Table 1\nA 12410.5 -87.7\nB 0.25 1300\nC -3 7.5\n",
    "pandas": ",0,1\n0,12410.5,-87.7\n1,0.25,1300.0\n2,-3.0,7.5\n",
    "pandas with names": ",a,b\n0,12410.5,-87.7\n1,0.25,1300.0\n2,-3.0,7.5\n",
    "pandas printed": "         0       1\n0  12410.5   -87.7\n1     0.25  1300.0\n2     -3.0     7.5\n",
    "R": '"V1" "V2"\n"1" 12410.5 -87.7\n"2" 0.25 1300\n"3" -3 7.5\n',
    "residue numbers": "site,a,b\n601,12410.5,-87.7\n602,0.25,1300\n610,-3,7.5\n",
    "empty first column": ",,\n,12410.5,-87.7\n,0.25,1300\n,-3,7.5\n",
    "NumPy printed": "[[ 1.24105e+04 -8.77e+01]\n [ 2.5e-01  1300.]\n [-3.  7.5]]\n",
    "Markdown": "| a | b |\n|---|---|\n| 12410.5 | -87.7 |\n| 0.25 | 1300 |\n| -3 | 7.5 |\n",
    "LaTeX": "12410.5 & $-87.7$ \\\\\n0.25 & 1300 \\\\\n$-3$ & 7.5 \\\\\n",
    "complex type, real values": "(12410.5+0j) (-87.7+0j)\n(0.25+0j) (1300+0j)\n(-3+0j) (7.5+0j)\n",
    "JSON rows": json.dumps(NUMBERS),
    "JSON columns": '{"a": [12410.5, 0.25, -3], "b": [-87.7, 1300, 7.5], "note": "x"}',
    "JSON records": json.dumps([{"a": a, "b": b} for a, b in NUMBERS]),
    "JSON split": json.dumps({"columns": ["a", "b"], "index": [0, 1, 2], "data": NUMBERS}),
}


@pytest.mark.parametrize("form", SAME)
def test_ordinary_forms_give_the_same_numbers(saved, form):
    assert read_table(saved(SAME[form])).values.tolist() == NUMBERS


REFUSED = {
    "": "no numbers",
    "site,1,2\n1O\n2O\n": "line [123]",
    "1.5 2\n3 nan\n": r"line 2, column 2: 'nan' is not a finite",
    "1.5 2\n3 1e999\n": r"line 2, column 2: '1e999' is not a finite",
    "1.5 2\n3 4\n5\n": r"line 3: .* cut off",
    "1.5,2,3\n4,,6\n7,8,9\n": "line 2: a cell is empty",
    "w,J\n,0\n50,2.5\n70,3\n": "line 2: a cell is empty",
    ",3,10\n138,6.5,10\n213,11.5,10\n": "line 1: a cell is empty",
    "1OO 0.2\n175 0.1\n250 0.3\n": r"line 1, column 1: '1OO'",
    "100 0.2\n175 0.1\n250 O.3\n": r"line 3, column 2: 'O.3'",
    "100 0.2\n175 0.1\n250 1.5e\n": r"line 3, column 2: '1.5e'",
    "w,S\n#DIV/0!,0.2\n175,0.1\n250,0.3\n": r"line 2, column 1: '#DIV/0!'",
    "w,S\n100,0.2\n#N/A,#N/A\n250,0.3\n": r"line 3, column 1: '#N/A'",
    "100 0.2\n175 0.1\n****** 0.3\n": r"line 3, column 1: '\*+'",
    "~100 ~0.2\n175 0.1\n200 0.3\n": "line 1, column 1",
    "100cm-1 0.2\n175cm-1 0.1\n": "line 1, column 1",
    "1.5 \u2212 2\n3 \u2212 4\n": "line 1: a minus stands apart",
    "100 0.2\n1_75 0.1\n250 0.3\n": "line 2, column 1",
    "a,100,0.2\nb,175,0.1\nTotal,275,0.3\n": "line 3: the row 'Total' is not data",
    "1.5 2\n3 4\nsecond table\n5 6\n7 8\n": "line 3: 'second table' stands among",
    "1.5 2+1j\n2-1j 4\n": r"line 1, column 2: '2\+1j' is complex",
    "1.5,2+1i\n2-1i,4\n": "complex",
    "(1.0,0.0) (2.0,0.5)\n(2.0,-0.5) (4.0,0.0)\n": "complex",
    "(1+1j) (2+1j)\n(2-1j) (4+1j)\n": "complex",
    "12,410\t-88\n-88\t12,530\n": "12,410 could be 12.410 or 12410.*decimal",
    "12.410;-88\n-88;12.530\n": "12.410 could be.*decimal",
    "0.5;1.25\n2.5;3,5\n": "line 2, column 2: '3,5'",
    "1 2\n3 \0\0\0": "line 2: the file is damaged",
    "[[1.5, 2], [3, 4": "not valid JSON",
    '{"columns": ["a", "b"], "data": [[1, 2], [3, 4, 5], [6, 7]]}': "row 2: other rows have 2 numbers, but this has 3",
    '{"columns": ["a", "b"], "data": [[1, [2, 3]]]}': r"row 1: \[2, 3\] is not a number",
    "[[1.5, 2], [3, null]]": "row 2, column 2: nan is not a finite number",
}


@pytest.mark.parametrize("content", REFUSED)
def test_damaged_and_ambiguous_files_are_refused_with_the_place(saved, content):
    path = saved(content)
    with pytest.raises(InputError, match=REFUSED[content]) as caught:
        read_table(path)
    assert str(path) in str(caught.value)


def test_labelled_whole_numbers_are_not_a_header(saved):
    assert read_table(saved("A,12000\nB,12200\n")).values.tolist() == [[12000], [12200]]
    assert len(read_table(saved("m1,10,100\nm2,20,300\nm3,5,700\n")).values) == 3


def test_a_comment_that_numbers_the_columns_is_no_lost_row(saved):
    assert not read_table(saved("# 1 2\n" + PLAIN)).warnings
    assert "could be a row" in read_table(saved("# 1.5 2\n" + PLAIN)).warnings[0]


def test_options_settle_what_is_ambiguous(saved):
    path = saved("12,410\t-88\n")
    assert read_table(path, decimal=",").values.tolist() == [[12.41, -88]]
    assert read_table(path, decimal=".").values.tolist() == [[12410, -88]]
    path = saved("12410,5\n12530,25\n")
    assert "decimal" in read_table(path).hint
    assert read_table(path, decimal=",").values.tolist() == [[12410.5], [12530.25]]
    assert read_table(saved("7 77\n" + PLAIN), skip_rows=1).lines.tolist() == [2, 3, 4]


def test_columns_count_as_they_stand_in_the_file(saved):
    path = saved("name,x,y,z,remark\nA,1.5,2,3,fine\nB,4,5,6,\n")
    assert read_table(path, "2-4").values.tolist() == [[1.5, 2, 3], [4, 5, 6]]
    table = read_table(path, ["Z", 2])
    assert (table.values.tolist(), table.labels) == ([[3, 1.5], [6, 4]], ("z", "x"))
    for columns, message in (
        (9, "no column 9"),
        ("w", "no column is labelled 'w'"),
        (1, "'A' is not"),
        ([2, 2], "once"),
    ):
        with pytest.raises(InputError, match=message):
            read_table(path, columns)


@pytest.mark.parametrize(
    "header", ["# omega (eV)  J (eV)\n", "omega (eV) J (eV)\n", "omega J\n(eV) (eV)\n", '"omega (eV)" "J (eV)"\n']
)
def test_labels_keep_their_units(saved, header):
    assert read_table(saved(header + PLAIN)).labels == ("omega (eV)", "J (eV)")


def test_a_long_file_keeps_its_line_numbers(saved):
    lines = [f"{n} {n / 7!r}" for n in range(2, 40_000)]
    lines[30_000] = "# a remark"
    table = read_table(saved("w J\n" + "\n".join(lines)))
    assert np.array_equal(table.values[:, 0], table.lines)
    assert np.array_equal(table.values[:, 1], table.lines / 7)
    lines[35_000] = "35002 0.5x"
    with pytest.raises(InputError, match=r"line 35002, column 2: '0\.5x'"):
        read_table(saved("w J\n" + "\n".join(lines)))


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
def test_a_wide_matrix_with_names_and_one_with_a_damaged_cell(saved, delimiter, decimal):
    matrix = np.random.default_rng(0).normal(0, 50, (60, 60)).round(3)
    rows = [[f"site{n}", *(f"{x:.3f}".replace(".", decimal) for x in row), ""] for n, row in enumerate(matrix)]
    table = read_table(saved("\n".join(map(delimiter.join, rows))))
    assert np.array_equal(table.values, matrix) and table.names[-1] == "site59"
    rows[20][30] = "1x5"
    with pytest.raises(InputError, match="line 21, column 31: '1x5'"):
        read_table(saved("\n".join(map(delimiter.join, rows))))


def test_binary_formats(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(NUMBERS))
    np.savez_compressed(tmp_path / "one.npz", h=NUMBERS)
    np.savez(tmp_path / "two.npz", h=NUMBERS, mu=np.eye(3))
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file["model/h"], file["mu"] = NUMBERS, np.eye(3)
    (tmp_path / "two.json").write_text(json.dumps({"h": NUMBERS, "mu": np.eye(3).tolist()}))
    for name, dataset in (
        ("a.npy", None),
        ("one.npz", None),
        ("two.npz", "h"),
        ("two.h5", "/model/h"),
        ("two.json", "h"),
    ):
        assert read_table(tmp_path / name, dataset=dataset).values.tolist() == NUMBERS
        if dataset:
            with pytest.raises(InputError, match=r"several arrays.*dataset.*'mu'"):
                read_table(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.h5"])
def test_binary_files_that_are_cut_off(tmp_path, name):
    path, data = tmp_path / name, np.ones((40, 40))
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file["a"] = data
    else:
        (np.save if name == "a.npy" else np.savez)(path, data)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="cut off"):
        read_table(path)


def test_the_numeric_fields_of_records_are_columns(tmp_path):
    np.save(
        tmp_path / "a.npy", np.array([("a", 100, 0.1), ("b", 250, 0.2)], [("mode", "U4"), ("w", int), ("S", float)])
    )
    table = read_table(tmp_path / "a.npy", ["S", "w"])
    assert table.values.tolist() == [[0.1, 100], [0.2, 250]] and "mode" in table.notes[-1]
    np.save(tmp_path / "b.npy", np.zeros(3, [("energy", float), ("dipole", float, 3)]))
    with pytest.raises(InputError, match=r"nested arrays.*plain array"):
        read_table(tmp_path / "b.npy")


class Trap:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "a.npy", np.array([trap]))
    np.savez(tmp_path / "a.npz", h=np.array([trap]))
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(InputError, match="pickle"):
            read_table(tmp_path / name)
    assert not trap.path.exists()


def test_sizes_past_the_limits_are_refused_before_reading(saved):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(InputError, match="over the limit"):
        read_table(saved(header.getvalue()))
    with (path := saved("1 2\n")).open("ab") as file:
        file.truncate(MAX_DATA_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 2,048 MiB"):
        read_table(path)


def test_what_is_not_a_table_says_what_it_is(saved, tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    saved("1", "hamiltonian.dat")
    cases = {
        tmp_path / "book.xlsx": "workbook is damaged",
        tmp_path: "not an ordinary file",
        tmp_path / "Hamiltonian.txt": "Did you mean hamiltonian.dat|Check the path",
        tmp_path / "hamiltonain.dat": "Did you mean hamiltonian.dat",
        saved(codecs.BOM_UTF16_LE + b"1\x00 ", "odd.txt"): "cut off",
    }
    for path, message in cases.items():
        with pytest.raises(InputError, match=message):
            read_table(path)
