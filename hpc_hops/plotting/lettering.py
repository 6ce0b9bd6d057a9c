"""Texts that fit. Matplotlib's constrained layout makes margins for them, but lets a long one run into the next.

Lengths are in inches and font sizes in points. Call all of this inside `style.styled()`.
"""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.plotting.style import FONT, SETTINGS, SMALL_FONT
from hpc_hops.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Entry = tuple[Any, str]  # A handle and its text in a legend.

POINTS_PER_INCH = 72
NARROWEST_PANEL = 2.35  # The widest labels of an ordinate leave this much of a column.
WIDEST_LEGEND = 3.0  # A legend that ends with its panel may reach this far, over those labels.


def width_of(text: str, size: float = FONT, math: bool = False) -> float:
    """The width of the text's longest line. With `math`, what stands between two $ is a formula."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size)
    widths = [
        text_to_path.get_text_width_height_descent(line, font, ismath=math and "$" in line)[0]
        for line in text.splitlines()
        if line
    ]
    return float(max(widths, default=0.0)) / POINTS_PER_INCH


def wrapped(text: str, width: float, size: float = FONT) -> str:
    """Plain text in lines of at most this width."""
    text = lines = printable(text)
    letters = len(text)
    while letters > 1 and (actual := width_of(lines, size)) > width:
        letters = max(int(letters * width / actual), 1)
        lines = textwrap.fill(text, letters)
    return lines


def shortened(text: str, width: float, size: float = FONT) -> str:
    """Plain text without as much of its middle as does not fit, since names differ at either end."""
    text = short = printable(text)
    letters = len(text) // 2
    while letters > 1 and (actual := width_of(short, size)) > width:
        letters = max(int(letters * width / actual), 1)
        short = f"{text[:letters]}…{text[-letters:]}"
    return short


def add_legend(panel: Axes, entries: Sequence[Entry], title: str = "", gap: float | None = None) -> float:
    """Put a legend of plain text above a panel whose limits are set, and return the height that this takes.

    It gets as many columns as fit. The `gap` to the panel is by default what the numbers of the ordinate need.
    """
    from matplotlib.transforms import ScaledTranslation

    gap = _headroom(panel) if gap is None else gap
    if not entries and not title:
        return gap
    texts = [
        wrapped(text, WIDEST_LEGEND - _spacing("handlelength", "handletextpad"), SMALL_FONT) for _, text in entries
    ]
    title = wrapped(title, WIDEST_LEGEND, SMALL_FONT)
    columns, width = _columns(texts)
    is_wide = max(width, width_of(title, SMALL_FONT)) > NARROWEST_PANEL
    figure = panel.figure
    legend = panel.legend(
        [handle for handle, _ in entries],
        ["label"] * len(texts),  # Matplotlib would leave out a text that starts with "_".
        title=title,
        ncol=columns,
        alignment="left",
        loc="lower right" if is_wide else "lower left",
        bbox_to_anchor=(1 if is_wide else 0, 1),
        bbox_transform=panel.transAxes + ScaledTranslation(0, gap, figure.dpi_scale_trans),
    )
    legend.get_title().set_parse_math(False)
    for shown, text in zip(legend.get_texts(), texts, strict=True):
        shown.set(text=text, parse_math=False)
    return gap + float(legend.get_window_extent(figure.canvas.get_renderer()).height / figure.dpi)


def _columns(texts: list[str]) -> tuple[int, float]:
    """The number of columns with which a legend of these texts has the fewest rows and still fits, and its width."""
    widths = np.array([width_of(text, SMALL_FONT) + _spacing("handlelength", "handletextpad") for text in texts])
    for rows in range(1, len(texts)):
        columns = np.array_split(widths, ceil(len(texts) / rows))
        width = sum(column.max() for column in columns) + (len(columns) - 1) * _spacing("columnspacing")
        if width <= WIDEST_LEGEND:
            return len(columns), width
    return 1, widths.max(initial=0.0)


def _spacing(*names: str) -> float:
    """The sum of these lengths in a legend, which matplotlib counts in font sizes."""
    return sum(SETTINGS[f"legend.{name}"] for name in names) * SMALL_FONT / POINTS_PER_INCH


def _headroom(panel: Axes) -> float:
    """The height above a panel that is taken by a "×10⁵", or else by the upper half of the highest number."""
    formatter = panel.yaxis.get_major_formatter()
    formatter.set_locs(panel.yaxis.get_majorticklocs())
    return (1.7 if formatter.get_offset() else 0.65) * FONT / POINTS_PER_INCH


def number_ordinate(panel: Axes, intervals: int = 5) -> None:
    """Give the ordinate few and short numbers. Long ones, which would narrow the panel, get a common power of ten."""
    panel.locator_params(axis="y", nbins=intervals)
    panel.ticklabel_format(axis="y", scilimits=(-3, 5))


def space_ticks(panel: Axes) -> None:
    """Give the abscissa, whose limits are set, up to six numbers, with at least the width of a letter between them."""
    low, high = panel.get_xlim()
    for intervals in range(5, 0, -1):
        panel.locator_params(axis="x", nbins=intervals)
        ticks = panel.xaxis.get_majorticklocs()
        longest = max(panel.xaxis.get_major_formatter().format_ticks(ticks), key=len)
        if width_of(longest + "M", math=True) <= NARROWEST_PANEL * (ticks[1] - ticks[0]) / abs(high - low):
            return


headroom = _headroom  # TRANSITIONAL


def legend_above(panel: Axes, entries: Sequence[Entry], start: float) -> float:  # TRANSITIONAL: use `add_legend`.
    return add_legend(panel, entries, gap=start)


def title_above(panel: Axes, text: str, start: float) -> float:  # TRANSITIONAL: give `add_legend` a title.
    lines = wrapped(text, NARROWEST_PANEL)
    panel.set_title(lines, loc="left", y=1, va="bottom", pad=start * POINTS_PER_INCH + 5, parse_math=False)
    return start + 0.07 + 0.135 * len(lines.splitlines())
