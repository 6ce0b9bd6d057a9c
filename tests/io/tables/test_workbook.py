"""Excel workbooks, written by other libraries than the one that reads .xls, and read wherever a table is."""

import re
import zipfile

import openpyxl
import pytest
import xlwt

from hpc_hops import InputError, make_job
from hpc_hops.io.spectra.measured import read_spectrum
from hpc_hops.io.tables.reader import read_table

MATRIX = [[15100.25, -45, 8], [-45, 15250, 60], [8, 60, 14900]]
LABELLED = [[None, "a", "b", "c"], *([name, *row] for name, row in zip("abc", MATRIX, strict=True))]


@pytest.fixture(params=["xlsx", "xls"])
def book(request, tmp_path):
    def save(**sheets):
        new = request.param == "xlsx"
        workbook = openpyxl.Workbook(write_only=True) if new else xlwt.Workbook()
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name) if new else workbook.add_sheet(name)
            for number, row in enumerate(rows):
                if new:
                    sheet.append(row)
                for column, value in enumerate(() if new else row):
                    sheet.write(number, column, value)
        workbook.save(path := tmp_path / f"model.{request.param}")
        return path

    return save


def test_the_only_sheet_with_numbers_is_taken(book):
    table = read_table(book(Empty=[], About=[["Model 2, from the thesis"]], H=[["A trimer"], [], *LABELLED]))
    assert (table.values.tolist(), table.names, table.warnings) == (MATRIX, ("a", "b", "c"), ())
    assert "the sheet 'About'" in table.notes


def test_a_sheet_and_its_cells_are_chosen(book):
    beside = [[*row, None, "λ", 35 + n] for n, row in enumerate(LABELLED)]
    path = book(Notes=[["temperature", "77"]], Model=beside)
    with pytest.raises(InputError, match=r"several sheets\. Set `sheet` to 'Notes' or 'Model'"):
        read_table(path)
    for sheet, cells in (("model", "B2:D4"), (2, "$A$1:$D$4"), ("Model", "A:D")):
        table = read_table(path, sheet=sheet, cells=cells)
        assert table.values.tolist() == MATRIX and "the sheet 'Notes'" in table.notes
    for cells in ("D4:B2", "B2:D", "all of them"):
        with pytest.raises(InputError, match="`cells` must run"):
            read_table(path, sheet="Model", cells=cells)


def test_every_kind_of_table_can_be_a_sheet(book):
    path = book(
        H=LABELLED,
        mu=[["x", "y", "z"], [3, 0, 0], [0, 3, 0], [0, 0, 3]],
        modes=[["frequency", "S"], [250, 0.02], [740, 0.05]],
        J=[[0, 0], [100, 30], [200, 0]],
        measured=[["Wavelength (nm)", "%T"], [650, 10], [660, 1], [670, 100]],
    )
    job = make_job(
        aggregate={"hamiltonian": {"file": path, "sheet": "H"}, "dipoles": {"file": path, "sheet": "mu"}},
        bath={
            "temperature": 77,
            "modes": {"file": path, "sheet": "modes", "damping": 5},
            "table": {"file": path, "sheet": "J", "convention": "J"},
        },
    )
    assert job.aggregate.hamiltonian.tolist() == MATRIX and job.aggregate.dipoles.trace() == 9
    assert job.bath.reorganizations(3) == pytest.approx([42 + 60 * 0.69314718] * 3)
    assert read_spectrum(path, sheet="measured").columns["absorption"] == pytest.approx([1, 2, 0])


@pytest.mark.parametrize(("value", "words"), [("6O", "cell C2: '6O'"), (None, "row 2"), (True, "cell C2")])
def test_a_spoilt_cell_is_named_as_excel_names_it(book, value, words):
    with pytest.raises(InputError, match=words):
        read_table(book(H=[MATRIX[0], [-45, 15250, value], MATRIX[2]]))


def test_numbers_that_were_stored_as_text_have_their_own_decimal_mark(book):
    assert read_table(book(H=[["15100,25", -45.5], ["-45,5", 15250]])).values.tolist() == [
        [15100.25, -45.5],
        [-45.5, 15250],
    ]
    assert "15.100" in read_table(book(H=[["15.100", -45.5], [-45.5, "15.250"]])).thousands_error
    assert not read_table(book(H=[[15.125, -45], [-45, 15.375]])).thousands_error


@pytest.mark.parametrize(("number_format", "whole"), [("0.00%", 1), ("0%", 1), ('0.0"%"', 100), ("0.0\\%", 100)])
@pytest.mark.parametrize("ending", ["xlsx", "xls"])
def test_a_percentage_counts_as_it_is_shown(tmp_path, ending, number_format, whole):
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet, style = old.add_sheet("T"), xlwt.easyxf(num_format_str=number_format)
    for row, cells in enumerate([("Wavelength (nm)", "%T"), (650, 0.1 * whole), (660, 0.01 * whole), (670, whole)]):
        new.active.append(cells)
        new.active.cell(row + 1, 2).number_format = number_format
        sheet.write(row, 0, cells[0])
        sheet.write(row, 1, cells[1], style)
    (new if ending == "xlsx" else old).save(path := tmp_path / f"t.{ending}")
    assert read_spectrum(path).columns["absorption"] == pytest.approx([1, 2, 0])


def with_formulas(path, settings, saved, chain=False):
    """A dimer whose couplings are formulas, with these settings of the calculation and this saved value."""
    workbook = openpyxl.Workbook()
    for row in ([15100, "=-90/2"], ["=B1", 15250]):
        workbook.active.append(row)
    workbook.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in (members | ({"xl/calcChain.xml": "<calcChain/>"} if chain else {})).items():
            text = re.sub("<calcPr[^>]*>", f"<calcPr {settings}/>", text)
            archive.writestr(name, re.sub("<v ?/>|<v></v>", f"<v>{saved}</v>", text))
    return path


@pytest.mark.parametrize(
    ("settings", "saved"),
    [
        ('fullCalcOnLoad="1"', ""),  # openpyxl
        ('fullCalcOnLoad="1"', 0),  # XlsxWriter
        ('calcMode="manual" calcOnSave="0"', -30),
        ('fullCalcOnLoad="true"', -30),  # A library has changed the inputs of a calculated workbook.
        ("", 0),
        ("", ""),
    ],
)
def test_a_formula_that_was_never_calculated(tmp_path, settings, saved):
    path = with_formulas(tmp_path / "h.xlsx", settings, saved)
    with pytest.raises(InputError, match=r"cell B1: this formula was saved without being calculated"):
        read_table(path)
    assert read_table(path, cells="A1").values.tolist() == [[15100]]


@pytest.mark.parametrize(("saved", "chain"), [(-45, False), (-45, True), (0, True)])
def test_a_calculated_formula_counts_with_its_value(tmp_path, saved, chain):
    path = with_formulas(tmp_path / "h.xlsx", 'calcId="191029"', saved, chain)
    assert read_table(path).values.tolist() == [[15100, saved], [saved, 15250]]


def test_a_formula_without_its_value_is_not_an_empty_cell_of_an_old_workbook(tmp_path):
    workbook = xlwt.Workbook()
    sheet = workbook.add_sheet("E")
    for row, value in enumerate([xlwt.Formula("A2-150"), 15250, 14900]):
        sheet.write(row, 0, value)
    workbook.save(tmp_path / "e.xls")
    with pytest.raises(InputError, match=r"cell A1: this formula"):
        read_table(tmp_path / "e.xls")


def test_a_workbook_that_is_cut_off(book):
    path = book(H=LABELLED)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)
