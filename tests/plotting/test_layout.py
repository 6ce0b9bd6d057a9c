"""No picture has texts that run into each other or over its edge, and a figure keeps its look in a user's hands."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from made_pictures import KINDS, LONG, faults_of, fitted
from made_results import chiral_dimer
from matplotlib.image import imread

from hpc_hops import plot
from hpc_hops.plotting import style


@pytest.mark.parametrize("kind", KINDS)
def test_no_text_overlaps_or_is_cut_off_and_no_legend_covers_a_panel(kind):
    assert faults_of(KINDS[kind]()) == []


def test_such_faults_are_found():
    figure = plot(chiral_dimer(), signals="absorption", labels=["dimer"])
    figure.axes[0].legend(figure.axes[0].lines, ["inside"], loc="center")
    for place, text in ((0.3, "one"), (0.31, "two"), (0.99, "three")):
        figure.text(place, 0.8, text)
    assert faults_of(figure) == ["'one' overlaps 'two'", "'three' is cut off", "a legend covers a panel"]


@pytest.mark.parametrize("text", [LONG, "W" * 90, r"$\broken{$ " * 9])
def test_a_wrapped_text_fits_and_loses_no_letter(text):
    with style.styled():
        lines = style.wrapped(text, 1.5)
        assert style.width_of(lines, style.SMALL_FONT) <= 1.5 and "".join(lines.split()) == "".join(text.split())


def test_a_long_table_of_parameters_fits_and_is_not_covered():
    figure = plot(fitted(1, [f"site_energies.{n}" for n in range(1, 70)], poor=True))
    assert faults_of(figure) == []
    pixels = imread(io.BytesIO(figure._repr_png_()))
    assert pixels[:, -100:].min() < 0.5


def test_a_notebook_gets_a_picture():
    figure = plot(chiral_dimer(), signals="absorption")
    pixels = imread(io.BytesIO(figure._repr_png_()))
    assert pixels.shape[1] == 510 and pixels.min() < 0.1


def test_a_figure_saved_later_looks_like_ours(tmp_path):
    plot(chiral_dimer(), tmp_path / "ours.png", signals="cd")
    figure = plot(chiral_dimer(), signals="cd")
    with matplotlib.rc_context({"savefig.dpi": 50, "xtick.direction": "out", "pdf.fonttype": 3}):
        figure.savefig(tmp_path / "later.png")
        figure.savefig(tmp_path / "later.pdf")
    np.testing.assert_array_equal(imread(tmp_path / "later.png"), imread(tmp_path / "ours.png"))
    assert b"/Type3" not in (tmp_path / "later.pdf").read_bytes()


def test_matplotlib_is_loaded_only_to_draw():
    code = "import sys, hpc_hops.plotting.spectra, hpc_hops.plotting.bath; print('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
