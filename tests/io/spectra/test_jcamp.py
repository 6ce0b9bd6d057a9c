"""JCAMP-DX files, written here from the rules of the standard, give their values or fail their own checks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_hops import InputError
from hpc_hops.io.spectra.measured import read_spectrum


def letter(number, zero, positive, negative):
    digits = str(abs(number))
    return (zero + (negative if number < 0 else positive))[int(digits[0])] + digits[1:]


def jcamp_lines(values, form):
    """Five values to a line, plain or in the compressed forms of the standard."""
    step = 4 if form == "differences" else 5
    for start in range(0, len(values), step):
        part = values[start : start + 5]
        words = [letter(value, "@", "ABCDEFGHI", "abcdefghi") for value in part]
        if form == "differences":
            steps = [letter(change, "%", "JKLMNOPQR", "jklmnopqr") for change in np.diff(part).tolist()]
            words[1:] = [steps[0] + "STUV"[len(steps) - 1]] if len(steps) > 1 == len(set(steps)) else steps
        plain = {"plain": "".join(f" {value}" for value in part), "packed": "".join(f"{value:+d}" for value in part)}
        yield f"{600 + 2 * start}{plain.get(form, ''.join(words))}\n"


def jcamp(values, form="plain", ordinate="ABSORBANCE", title="dimer"):
    head = f"##TITLE= {title}\n##JCAMP-DX= 4.24 $$ a remark\n##XUNITS= NANOMETERS\n##YUNITS= {ordinate}\n##XFACTOR= 1\n"
    head += f"##YFACTOR= 0.001\n##FIRSTX= 600\n##LASTX= {598 + 2 * len(values)}\n##NPOINTS= {len(values)}\n"
    return f"{head}##XYDATA= (X++(Y..Y))\n{''.join(jcamp_lines(values, form))}##END=\n"


@settings(max_examples=80)
@given(
    st.lists(st.one_of(st.just(7), st.integers(-999, 4999)), min_size=6, max_size=40),
    st.sampled_from(["plain", "packed", "squeezed", "differences"]),
)
def test_jcamp_in_every_form(tmp_path_factory, values, form):
    (path := tmp_path_factory.getbasetemp() / "band.jdx").write_text(jcamp(values, form))
    found = read_spectrum(path)
    assert found.unit == "nm" and found.places == pytest.approx(600 + 2 * np.arange(len(values)))
    assert found.columns["absorption"] == pytest.approx(np.array(values) / 1000)


VALUES = [20, 35, 90, 260, 640, 905, 700, 310, 120, 44, 21, 20]


def test_jcamp_pairs_of_log_epsilon(saved):
    head = "##TITLE=dye\n##JCAMP-DX=4.24\n##XUNITS=Wavelength (nm)\n##YUNITS=Logarithm epsilon\n##NPOINTS=3\n"
    found = read_spectrum(saved(f"{head}##XYPOINTS=(XY..XY)\n650.5,3\n655,4.5\n661,2\n##END=\n"))
    assert found.places.tolist() == [650.5, 655, 661] and found.columns["absorption"] == pytest.approx(
        [1e3, 10**4.5, 100]
    )


@pytest.mark.parametrize(
    "data",
    [
        "XYPOINTS=(XY..XY)\n600,0, 0,25\n602,0, -1,5E-1\n604,0, 2",
        "XYPOINTS=(XY..XY)\n600,0 0,25; 602,0 -0,15; 604,0 2,0",
        "XYPOINTS=(XY..XY)\n600,0.25 602,-0.15 604,2",
        "XYDATA=(X++(Y..Y))\n600,0 0,25 -0,15\n604,0 2,00",
    ],
)
def test_jcamp_with_decimal_commas(saved, data):
    head = "##TITLE=dye\n##JCAMP-DX=5\n##XUNITS=NANOMETERS\n##YUNITS=A\n##FIRSTX=600,0\n##LASTX=604,0\n##NPOINTS=3\n"
    found = read_spectrum(saved(f"{head}##{data}\n##END=\n"))
    assert found.places.tolist() == [600, 602, 604] and found.columns["absorption"].tolist() == [0.25, -0.15, 2]


@pytest.mark.parametrize("columns", [None, [1, 2]])
def test_jcamp_blocks_are_kept_apart(saved, columns):
    blocks = "".join(jcamp([n * value for value in VALUES], title=f"after {n} h") for n in (1, 2, 3))
    path = saved(f"##TITLE= series\n##JCAMP-DX= 4.24\n##DATA TYPE= LINK\n##BLOCKS= 3\n{blocks}##END=\n")
    with pytest.raises(InputError, match=r"3 spectra.*`block`.*2 \('after 2 h'\)"):
        read_spectrum(path, columns)
    first, last = read_spectrum(path, columns, block=1), read_spectrum(path, columns, block=3)
    assert not first.warnings + last.warnings
    for found, factor in ((first, 1e-3), (last, 3e-3)):
        assert next(iter(found.columns.values())) == pytest.approx(factor * np.array(VALUES))


@pytest.mark.parametrize(
    ("form", "old", "new", "words"),
    [
        ("differences", "N5J70", "N5J71", "check value"),
        ("plain", " 90 260 640\n", "\n", "line 12: the line starts at 610"),
        ("plain", " 21 20\n", " 21\n", "11 points, but ##NPOINTS= says 12"),
        ("plain", "##END=\n", "", "cut off"),
        ("plain", "905", "?", "not a number"),
    ],
)
def test_jcamp_that_fails_its_own_checks_is_refused(saved, form, old, new, words):
    assert old in jcamp(VALUES, form)
    with pytest.raises(InputError, match=words):
        read_spectrum(saved(jcamp(VALUES, form).replace(old, new)))
