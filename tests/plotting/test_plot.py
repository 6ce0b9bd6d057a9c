"""What a figure holds."""

import dataclasses

import matplotlib
import numpy as np
import pytest
from made_results import chiral_dimer, full_result

from hpc_hops import InputError, export, plot


def legend_of(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_one_panel_for_each_signal_and_the_callers_settings_are_kept():
    result, settings = chiral_dimer(), matplotlib.rcParams["font.size"]
    figure = plot(result)
    assert [panel.get_ylabel().split()[0] for panel in figure.axes] == ["Absorption", "CD", "LD"]
    for panel, values in zip(figure.axes, result.signals.values(), strict=True):
        np.testing.assert_array_equal(panel.lines[0].get_data(), (result.frequency, values))
    assert matplotlib.rcParams["font.size"] == settings


def test_molar_curves_in_nm_are_those_exported():
    result = chiral_dimer()
    wavelength, _, difference, _, dispersion = export(result, unit="nm", molar=True).values()
    figure = plot(result, signals=["cd", "dispersion"], unit="nm", molar=True)
    for panel, values in zip(figure.axes, (difference, dispersion), strict=True):
        np.testing.assert_allclose(panel.lines[0].get_data(), (wavelength[::-1], values[::-1]))
    assert figure.axes[1].get_xlabel() == "Wavelength (nm)"


def test_measured_data_is_scaled_in_the_range_and_says_so():
    result = chiral_dimer()
    data = (1e7 / result.frequency, result.frequency / 24 * result.absorption)
    figure = plot(result, data=data, data_unit="nm", range=(12201, 12601))
    places, values = figure.axes[0].lines[1].get_data()
    np.testing.assert_allclose(values, np.interp(places, result.frequency, result.absorption))
    assert legend_of(figure) == ["job", "data (scaled)"]
    assert figure.axes[0].get_xlim() == (12201, 12601)
    assert all(line.get_color() != "0.25" for line in figure.axes[1].lines)
    molar = (data[0], 1000 * data[1])
    assert plot(result, data=molar, data_unit="nm", molar=True).axes[0].lines[1].get_ydata().max() == molar[1].max()
    assert plot(result, normalize=True).axes[0].lines[0].get_ydata().max() == pytest.approx(1)


@pytest.mark.parametrize(
    ("heading", "share", "options", "kept"),
    [
        ("Abs", 1e-5, {}, None),
        ("Counts", 0.5, {}, None),
        ("y", 1e-5, {}, None),
        ("y", 1e3, {}, None),
        ("y", 0.5, {}, 0.5),
        ("y", 0.5, {"range": (12600, 12800)}, 0.5),
        ("epsilon", 1e-3, {}, 1e-3),
        ("Abs", 1e-5, {"data_factor": 200}, 2e-3),
    ],
)
def test_beside_a_molar_result_data_keep_their_values_only_if_they_are_molar(saved, heading, share, options, kept):
    result = chiral_dimer()
    wavenumber, epsilon = list(export(result, molar=True).values())[:2]
    path = saved(f"cm-1,{heading}\n" + "".join(f"{x},{share * y}\n" for x, y in zip(wavenumber, epsilon, strict=True)))
    figure = plot(result, signals="absorption", data=path, molar=True, labels=["theory", "mine"], **options)
    computed, measured = (line.get_ydata() for line in figure.axes[0].lines)
    np.testing.assert_allclose(measured, (kept or 1) * computed)
    assert legend_of(figure) == ["theory", "mine" if kept else "mine (scaled)"]


def test_the_legend_names_the_signal_that_is_scaled_if_another_is_not(saved):
    path = saved("cm-1,epsilon,CD (mdeg)\n11900,2e5,30\n12100,1e4,2\n12400,2e5,-20\n")
    figure = plot(chiral_dimer(), signals=["absorption", "cd"], data=path, molar=True)
    assert legend_of(figure) == ["job", "data (CD scaled)"]
    assert figure.axes[0].lines[1].get_ydata().max() == 2e5
    computed, measured = (np.abs(line.get_ydata()).max() for line in figure.axes[1].lines[:2])
    assert measured == pytest.approx(computed)


def test_an_unconverged_result_is_marked_even_alone():
    assert legend_of(plot(dataclasses.replace(chiral_dimer(), status="not converged"))) == ["job (not converged)"]


def test_convergence_shows_the_history_and_the_parts():
    result = full_result()
    history, parts = plot(result, convergence=True).axes[3:]
    np.testing.assert_array_equal(history.lines[0].get_data(), (result.history["rows"], [4e-2, 3e-3, 2e-4]))
    assert [label.get_text() for label in parts.get_yticklabels()] == ["bath", "hierarchy", "solver", "total"]
    ends = [bar.get_x() + bar.get_width() for bar in parts.containers[0]]
    np.testing.assert_allclose(np.take(ends, [0, 1, 3]), [5e-5, 1.5e-4, 2e-4])


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")])
def test_labels_stay_text_in_every_format(tmp_path, name, start):
    labels = [r"$\broken{$", "_hidden"]
    figure = plot(
        [full_result(), chiral_dimer()], tmp_path / name, signals=["cd"], labels=labels, convergence=name == "a.png"
    )
    assert legend_of(figure) == labels
    assert (tmp_path / name).read_bytes().startswith(start)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "a.docx"}, r"\.png"),
        ({"signals": ["cd"]}, "spectrum.signals"),
        ({"labels": ["a", "b"]}, "labels"),
        ({"range": (800, 900)}, "outside"),
        ({"data": ([800, 900], [1, 2])}, "--data-unit nm"),
    ],
)
def test_refusals(options, message):
    result = chiral_dimer()
    with pytest.raises(InputError, match=message):
        plot(dataclasses.replace(result, signals={"absorption": result.absorption}), **options)
