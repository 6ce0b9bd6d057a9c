"""The results of a scan, drawn together."""

from pathlib import Path

import numpy as np
import pytest
from made_pictures import named, scan
from made_results import chiral_dimer, emitting_dimer
from matplotlib.colors import to_rgb

from hpc_hops import InputError, plot
from hpc_hops.analysis.family import in_order, is_family, stem_of
from hpc_hops.cli.main import main

GLOBBED = scan([150, 300, 77])
PLAIN = named(chiral_dimer(), "plain.h5")


def drawn(results, signals="absorption", **options):
    """The title of the legend, its entries, and the lines."""
    panel = plot(results, signals=signals, **options).axes[0]
    legend = panel.get_legend()
    return legend.get_title().get_text(), [text.get_text() for text in legend.get_texts()], list(panel.lines)


def luminance(line):
    """As the Web Content Accessibility Guidelines define it."""
    rgb = np.array(to_rgb(line.get_color()))
    return np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4) @ [0.2126, 0.7152, 0.0722]


@pytest.mark.parametrize(
    "results",
    [
        GLOBBED[:1],
        [*GLOBBED, PLAIN],
        [*GLOBBED, *scan(["77.0"])],
        [*GLOBBED, *scan([1], key="other")],
        [*GLOBBED, *scan([1], unit="eV")],
    ],
    ids=["alone", "with a plain one", "a value twice", "two keys", "two units"],
)
def test_what_is_no_family_keeps_its_order_and_its_first_name(results):
    assert not is_family(results) and in_order(results) == results
    assert stem_of(results) == Path("dimer-temperature-150")


@pytest.mark.parametrize("values", [[150, 100], [-100, -150], ["1e-3", "1e-4"], [0.25, 0.2], ["point-a", "point-b"]])
def test_the_stem_is_what_stands_before_the_values(values):
    assert stem_of(scan(values, stem="runs/fmo-couplings.1.2")) == Path("runs/fmo-couplings.1.2")


def test_numbers_are_sorted_and_each_curve_stays_with_its_value():
    title, entries, lines = drawn(GLOBBED)
    assert (title, entries) == ("bath.temperature (K)", ["77", "150", "300"])
    for line, place in zip(lines, (2, 0, 1), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), GLOBBED[place].absorption)


def test_labels_follow_the_given_order_and_the_colours_the_values():
    title, entries, lines = drawn(GLOBBED, labels=["cool", "warm", "cold"])
    assert (title, entries) == ("", ["cool", "warm", "cold"])
    assert drawn(GLOBBED, labels=np.array([150, 300, 77]))[1] == ["150", "300", "77"]
    np.testing.assert_array_equal(lines[0].get_ydata(), GLOBBED[0].absorption)
    assert luminance(lines[2]) < luminance(lines[0]) < luminance(lines[1])


def test_words_keep_their_order_and_stay_text():
    values = ["time", r"$\broken{$", "_sweep"]
    figure = plot(scan(values, key=r"_$\key{$", unit=""), signals="absorption")
    legend = figure.axes[0].get_legend()
    texts = [legend.get_title(), *legend.get_texts()]
    assert [text.get_text() for text in texts] == [r"_$\key{$", *values]
    assert not any(text.get_parse_math() for text in texts)


def test_emission_has_the_colour_of_its_absorption_and_data_follow_the_values():
    results = scan([300, 77], base=emitting_dimer(), statuses={0: "approximate"})
    data = (results[0].frequency, results[0].absorption)
    _, entries, lines = drawn(results, ["absorption", "fluorescence"], data=data, molar=True, unit="nm")
    assert entries == ["77", "300 (approximate)", "data (scaled)", "absorption", "emission"]
    assert [line.get_color() for line in lines[:2]] == [line.get_color() for line in lines[3:]]
    assert [line.get_linestyle() for line in lines] == ["-", "-", "-", "--", "--"]


def test_a_large_family_has_a_short_legend_that_hides_no_status():
    statuses = dict.fromkeys([7, 197, 198, 199], "not converged") | dict.fromkeys(range(10, 100, 10), "approximate")
    title, entries, lines = drawn(scan(range(200), statuses=statuses))
    assert "6 of 200" in title and (entries[0], entries[5]) == ("0", "199")
    assert entries[6:] == ["not converged: 7, 197, 198, 199", "approximate: 9 curves"]
    assert {place for place, line in enumerate(lines) if line.get_marker()} == set(statuses)
    lightness = np.array(list(map(luminance, lines)))
    assert (np.diff(lightness[::10]) > 0).all() and 1.05 / (lightness.max() + 0.05) > 2
    assert drawn(scan(range(13), statuses=dict.fromkeys(range(13), "approximate")))[1][-1] == "all approximate"
    with pytest.raises(InputError, match="Give fewer"):
        plot(scan(range(200)), convergence=True)


@pytest.mark.parametrize(
    ("results", "title", "entries"),
    [
        (
            scan([300, 77], stem="J") + scan([300, 77], stem="H"),
            "bath.temperature (K)",
            ["J: 77", "J: 300", "H: 77", "H: 300"],
        ),
        (scan([77], stem="a/J") + scan([77], stem="b/J"), "bath.temperature (K)", ["a/J: 77", "b/J: 77"]),
        (scan([77]) + scan([77]), "bath.temperature (K)", ["77 #1", "77 #2"]),
        ([*scan([300, 77]), PLAIN], "", ["bath.temperature = 77 K", "bath.temperature = 300 K", "plain"]),
        (scan([7], stem="a") + scan([7], "x", "cm-1", "b"), "", ["a: bath.temperature = 7 K", "b: x = 7 cm⁻¹"]),
    ],
    ids=["two scans", "two folders", "one name", "beside a plain result", "two keys"],
)
def test_scans_that_are_no_family_are_told_apart(results, title, entries):
    assert drawn(results)[:2] == (title, entries)


def test_the_picture_of_a_family_is_named_after_its_scan(tmp_path):
    results = scan([-100, 50], "aggregate.couplings.1.2", "cm-1", tmp_path / "fmo-couplings.1.2")
    for result in results:
        result.save(result.job.source)
    assert main(["plot", *(result.job.source for result in results), "--signals", "cd"]) == 0
    assert [path.name for path in tmp_path.glob("*.png")] == ["fmo-couplings.1.2.png"]
