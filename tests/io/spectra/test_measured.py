"""One band, exported in the manner of each instrument, must come back as the same absorbance."""

import numpy as np
import pytest

from hpc_hops import InputError
from hpc_hops.io.spectra.measured import read_spectrum

NM = np.arange(700.0, 639, -2)
BAND = np.round(0.02 + 0.9 * np.exp(-(((NM - 668) / 11) ** 2)), 4)


def rows(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(NM, *(columns or [BAND]), strict=True))


def jasco(mark, units, body, more=""):
    records = f"TITLE,dimer 2\nDATA TYPE,ULTRAVIOLET SPECTRUM\nORIGIN,JASCO\nDATE,24/03/05\nTIME,10:12:40\n{units}"
    records += f"FIRSTX,  700.0000\nLASTX,  640.0000\nNPOINTS,      {len(NM)}\nDELTAX,-2\nXYDATA\n"
    footer = "\n##### Extended Information\n[Measurement Information]\nModel name,V-760\nBandwidth,2.0 nm\nCycles,1\n"
    return records.replace(",", mark) + body + (footer + more).replace(",", mark)


ABS = "XUNITS,NANOMETERS\nYUNITS,ABSORBANCE\n"
CARY_FOOTER = (
    "\ndimer\nCollection Time: 3/5/2024 10:12:40 AM\nInstrument  Cary 60\nStart (nm)  700.0\nStop (nm)  640.0\n"
)
EXPORTS = {
    "JASCO text": jasco("\t", ABS, rows("{:.4f}\t{}")),
    "JASCO CSV": jasco(",", ABS, rows("{:.4f},{}")),
    "JASCO, decimal commas": jasco("\t", ABS, rows("{:.4f}\t{}").replace(".", ",")),
    "JASCO, %T": jasco(",", ABS.replace("ABSORBANCE", "TRANSMITTANCE"), rows("{},{:.9g}", 100 * 10**-BAND)),
    "Cary": "dimer,,\nWavelength (nm),Abs,\n" + rows("{},{},") + CARY_FOOTER,
    "Shimadzu": '"dimer_101240 - RawData"\n"Wavelength nm.","Abs."\n' + rows("{:.2f},{}"),
    "Shimadzu, T%": '"dimer - RawData"\n"Wavelength nm."\t"T%"\n' + rows("{:.2f}\t{:.9g}", 100 * 10**-BAND),
    "PerkinElmer CSV": "nm, %T\n" + rows("{:.2f}, {:.9g}", 100 * 10**-BAND),
    "PerkinElmer ASCII": "PE UV       SUBTECH     SPECTRUM    ASCII       PEDS        4.00\n   -1\ndimer.sp\n24/03/05\n"
    f"700.000000\n1\n#HDR\n-1\n-1\n#GR\nnm\nA\n1.0\n0.0\n700.0\n-2.0\n{len(NM)}\n8\n0.92\n0.02\n#DATA\n"
    + rows("{}\t{}"),
    "Cary, named after a concentration": "1e-5M,,\nWavelength (nm),Abs,\n"
    + rows("{},{},")
    + CARY_FOOTER.replace("dimer", "1e-5M,\n1e-5M"),
    "Cary, with a short axis": "2.5e-6 M in water,,\nnm,%T,\n" + rows("{},{:.9g},", 100 * 10**-BAND),
    "Avantes, with units": "dimer\nAveraging Nr. [scans]: 9\nWave ;Sample ;Dark ;Transmittance\n"
    "[nm] ;[counts] ;[counts] ;[%]\n\n" + rows("{0:.2f};{1:.3f};700.000;{1:.9g}", 100 * 10**-BAND),
    "Avantes, with NUL": "Spectrometer [name]: 17U1" + 60 * "\0" + "\nWavelength;Absorbance\n" + rows("{};{}"),
    "Edinburgh": "Labels\tdimer\nXAxis\tWavelength\nYAxis\tAbsorbance\n\n" + rows("{}\t{}"),
    "Origin": "Wavelength\tAbsorbance\nnm\ta.u.\n\tdimer at 77 K\n" + rows("{}\t{}"),
    "swapped": "Absorbance;Wavelength (nm)\n" + rows("{1};{0}"),
    "no unit": "Wavelength,Absorbance\n" + rows("{},{}"),
    "fractions": "lambda (nm),Transmittance\n" + rows("{},{:.9g}", 10**-BAND),
    "log ε": "Wavelength (nm),log ε\n" + rows("{},{:.9g}", np.log10(BAND)),
    "mOD": "Wavelength (Å),Abs (mOD)\n" + rows("{:.0f}0,{:.9g}", 1000 * BAND),
}


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_exports_are_read_as_they_stand(saved, name, line_end):
    found = read_spectrum(saved(EXPORTS[name].replace("\n", line_end)))
    assert (found.unit, found.warnings, list(found.columns)) == ("nm", (), ["absorption"])
    assert found.places == pytest.approx(NM) and found.columns["absorption"] == pytest.approx(BAND, rel=1e-6)


def test_a_spectropolarimeter_gives_cd_and_absorbance_and_its_voltage_is_named(saved):
    units = "XUNITS,NANOMETERS\nYUNITS,CD[mdeg]\nY2UNITS,HT[V]\nY3UNITS,ABSORBANCE\n"
    found = read_spectrum(saved(jasco(",", units, rows("{},{},{},{}", 32.982 * (NM - 668), 300 + BAND, BAND))))
    assert found.columns["cd"] == pytest.approx(1e-3 * (NM - 668), rel=1e-5)
    assert found.columns["absorption"] == pytest.approx(BAND) and "'HT[V]'" in found.reading[-1]


def test_rows_that_the_header_counts_but_the_file_lacks(saved):
    found = read_spectrum(saved(EXPORTS["JASCO CSV"].partition("650.0000")[0]))
    assert "has 25 points, but its header says 31" in found.warnings[0]


def test_spectra_side_by_side_are_never_mixed(saved):
    lines = rows("{0},{1},{0},{2},", BAND, 2 * BAND).splitlines()
    lines[-3:] = [",".join(line.split(",")[:2]) + ",,," for line in lines[-3:]]
    path = saved("one,,two,,\nWavelength (nm),Abs,Wavelength (nm),Abs,\n" + "\n".join(lines) + "\n" + CARY_FOOTER)
    with pytest.raises(InputError, match="2 spectra side by side"):
        read_spectrum(path)
    assert read_spectrum(path, block=1).columns["absorption"] == pytest.approx(BAND)
    assert read_spectrum(path, block=2).columns["absorption"] == pytest.approx(2 * BAND[:-3])
    assert read_spectrum(path, [3, 4]).columns["absorption"] == pytest.approx(2 * BAND[:-3])


def test_the_quantity_can_be_given_and_opaque_points_are_reported(saved):
    found = read_spectrum(saved("650 10\n660 0\n670 1\n"), quantity="percent-transmittance")
    assert found.places.tolist() == [650, 670] and found.columns["absorption"] == pytest.approx([1, 2])
    assert "line 2: 1 points that let no light through" in found.warnings[0]


def test_a_reflectance_is_no_absorption(saved):
    with pytest.raises(InputError, match="reflectance"):
        read_spectrum(saved("nm,%R\n" + rows("{},{}")))


def test_scans_that_follow_each_other_get_a_warning(saved):
    assert "line 33: the axis turns back" in read_spectrum(saved("nm,Abs\n" + 2 * rows("{},{}"))).warnings[0]


def test_unlike_spectra_that_follow_each_other_are_refused(saved):
    with pytest.raises(InputError, match=r"line 33: .* another spectrum begins"):
        read_spectrum(saved("nm,Abs\n" + rows("{},{}") + rows("{},{}", 3 * BAND)))


def test_nul_bytes_among_the_numbers_are_damage(saved):
    with pytest.raises(InputError, match="damaged"):
        read_spectrum(saved("nm,Abs\n" + rows("{},{}").replace("680.0", 5 * "\0")))


@pytest.mark.parametrize(
    "text",
    [
        "Labels,dye,\nType,Emission Scan,\nXaxis,Wavelength,\nYaxis,Counts,\nDetector,Red PMT,\n\n" + rows("{},{},"),
        "Labels\tdye\nType\tEmission Scan\nXAxis\tWavelength\nYAxis\tCounts\n\n" + rows("{}\t{}"),
        jasco("\t", "XUNITS,NANOMETERS\nYUNITS,INTENSITY\n", rows("{}\t{}"), "Mode,Emission\nVertical axis,Int.\n"),
        "dye,,\nWavelength (nm),Intensity (a.u.),\n" + rows("{},{},") + "\ndye\nData mode      Fluorescence\n",
    ],
    ids=["Edinburgh CSV", "Edinburgh text", "JASCO", "Cary Eclipse"],
)
def test_fluorimeters_say_in_their_headers_that_they_measured_emission(saved, text):
    found = read_spectrum(saved(text))
    assert (found.unit, found.warnings, found.places.tolist()) == ("nm", (), NM.tolist())
    assert found.columns["fluorescence"].tolist() == BAND.tolist()


@pytest.mark.parametrize(
    ("head", "form", "shares"),
    [("{}\nWavelength,Repeat\n,0,1\n", "{},{},{}", (0.5, 1.5)), ("Wavelength,\n{}\n", "{},{}", (1,))],
)
@pytest.mark.parametrize("block", [None, 1])
def test_chirascan_gives_the_mean_of_its_repeats(saved, head, form, shares, block):
    tables = {"CircularDichroism": 32.982 * BAND, "HV": 300 + BAND, "Absorbance": BAND}
    data = "\n".join(head.format(name) + rows(form, *np.outer(shares, values)) for name, values in tables.items())
    text = f"ProDataCSV\n\nAvailable Properties: ,3\nHV,HV\n\nData:\n\n{data}\nHistory:\n12 March\n"
    found = read_spectrum(saved(text), block=block)
    assert found.unit == "nm" and found.columns["cd"] == pytest.approx(1e-3 * BAND, rel=1e-5)
    assert block or found.columns["absorption"] == pytest.approx(BAND)


@pytest.mark.parametrize(
    ("head", "medium", "vacuum"),
    [
        ("Wavelength in air (nm),Abs", None, True),
        ("lambda_air / nm,Abs", None, True),
        ("# Wavelengths are in air\nnm,Abs", None, True),
        ("WavelengthAir,Abs", None, True),
        ("Luftwellenlänge (nm),Abs", None, True),
        ("Longitud de onda en aire (nm),Abs", None, True),
        ("#XAxisUnit;nm_air\nnm,Abs", None, True),
        ("# excited at 400 nm in air\nnm,Abs", None, False),
        ("# wavelength (nm), air-saturated solution\nnm,Abs", None, False),
        ("", "air", True),
        ("# measured in air\nnm,Abs", None, False),
        ("Wavelength (nm; air),Abs", "vacuum", False),
    ],
)
def test_wavelengths_in_air_are_brought_to_vacuum(saved, head, medium, vacuum):
    """Hα, sodium's D₂ and Hβ, as the tables of atomic lines give them in either medium."""
    found = read_spectrum(saved(f"{head}\n656.280,0.1\n588.995,0.2\n486.133,0.3\n"), medium=medium)
    expected = [656.461, 589.158, 486.269] if vacuum else [656.280, 588.995, 486.133]
    assert found.unit == "nm" and found.places == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "head", ["# wavelengths measured in air\nnm", "# Medium: air\nnm", "Wavelength (nm) from air to vacuum"]
)
def test_air_that_may_or_may_not_be_that_of_the_wavelengths_is_refused(saved, head):
    path = saved(f"{head},Abs\n" + rows("{},{}"))
    with pytest.raises(InputError, match="`medium`"):
        read_spectrum(path)
    assert read_spectrum(path, medium="vacuum").places.tolist() == NM.tolist()


def test_an_inverse_length_is_no_wavelength(saved):
    with pytest.raises(InputError, match="`unit`"):
        read_spectrum(saved("ν (1/µm),Abs\n1.5,0.1\n1.6,0.2\n1.7,0.1\n"))


def test_an_axis_whose_points_may_separate_thousands_is_refused(saved):
    path = saved("cm-1\tCounts\n12.410\t88\n12.420\t95\n12.430\t70\n")
    with pytest.raises(InputError, match="decimal ="):
        read_spectrum(path)
    assert read_spectrum(path, decimal=",").places.tolist() == [12410, 12420, 12430]


@pytest.mark.parametrize("nothing", ["", "NaN", "nan", "#N/A", "NA", "--", "inf", "#DIV/0!"])
@pytest.mark.parametrize("mark", [",", "\t", " ", ";"])
@pytest.mark.parametrize("gap", [slice(0, 2), slice(9, 14), slice(-2, None)])
def test_points_without_a_value_are_left_out_with_a_warning(saved, nothing, mark, gap):
    cells = BAND.astype(object)
    cells[gap] = nothing
    found = read_spectrum(saved(f"nm{mark}Abs\n" + rows("{}" + mark + "{}", cells)))
    assert found.places.tolist() == np.delete(NM, gap).tolist()
    assert found.columns["absorption"].tolist() == np.delete(BAND, gap).tolist()
    assert len(found.warnings) == 1 and f"{len(NM[gap])} points with no value" in found.warnings[0]


def test_two_spectra_of_different_lengths_on_one_axis(saved):
    first, second = BAND.astype(object), BAND.astype(object)
    first[20:], second[:8] = "", ""
    path = saved("wavelength,dye ex,wavelength,dye em\n" + rows("{0},{1},{0},{2}", first, second))
    assert read_spectrum(path, [1, 2]).places.tolist() == NM[:20].tolist()
    assert read_spectrum(path, [3, 4]).places.tolist() == NM[8:].tolist()


@pytest.mark.parametrize("columns", [None, [1, 2]])
def test_between_blanks_a_short_row_does_not_say_which_cell_it_lacks(saved, columns):
    with pytest.raises(InputError, match="line 3"):
        read_spectrum(saved("nm CD Abs\n500 1.5 0.1\n510 0.2\n520 3.5 0.3\n530 2.5 0.4\n"), columns)


def test_nan_in_a_binary_file_is_a_gap(tmp_path):
    np.save(tmp_path / "band.npy", np.column_stack([NM, np.where(NM == 670, np.nan, BAND)]))
    assert read_spectrum(tmp_path / "band.npy").places.tolist() == NM[NM != 670].tolist()
