"""Room for texts. Matplotlib's layout makes margins for them, but lets one that is too long run into the next.

Lengths are in inches and font sizes in points. Call all of it inside `style.styled()`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.plotting import style
from hpc_hops.plotting.style import FONT, SMALL_FONT
from hpc_hops.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Entry = tuple[Any, str]  # Of a legend: the handle and its text.

POINTS_PER_INCH = 72
LINE_INCHES = 0.135  # From one line of text to the next.
NARROWEST_PANEL = 2.35  # What the widest labels of the ordinate leave of a column.
WIDEST_LEGEND = 3.0  # It ends with the panel, and may reach over those labels.
ABOVE_FRAME = 0.07  # Clear of the upper half of the highest tick label.
ABOVE_POWER = 0.19  # Clear of the "×10⁵" that stands on a panel.
MOST_COLUMNS = 6  # Of a legend: a longer row is hard to read.
HANDLE, HANDLE_GAP, COLUMN_GAP = 1.8, 0.5, 1.2  # In font sizes. A shorter handle would not show its dashes.
MOST_INTERVALS = 5  # Between the labelled ticks of an axis.
PLAIN_POWERS = (-3, 5)  # Beyond these powers of ten, the numbers of an ordinate would take much of the panel's width.
TICK_GAP = 0.1  # Two numbers that are closer read as one.


def width_of(text: str, size: float = FONT, math: bool = False) -> float:
    """That of its longest line. With `math`, what stands between two $ is a formula."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font, measure = FontProperties(size=size), text_to_path.get_text_width_height_descent
    widths = [measure(line, font, math and "$" in line)[0] for line in text.split("\n") if line]
    return float(max(widths, default=0.0)) / POINTS_PER_INCH


def wrapped(text: str, width: float, size: float = FONT) -> str:
    """Plain text in lines of this width. Each ends at a space or a path's punctuation, if its last half has one."""
    lines, rest = [], printable(text)
    while len(rest) > 1 and (whole := width_of(rest, size)) > width:
        end = max(int(len(rest) * width / whole), 1)
        while end > 1 and width_of(rest[:end], size) > width:
            end -= 1
        breaks = (rest.rfind(mark, end // 2, end) + 1 for mark in " /-_.")
        end = next(filter(None, breaks), end)
        lines.append(rest[:end].rstrip())
        rest = rest[end:].lstrip()
    return "\n".join([*lines, rest])


def shortened(text: str, width: float, size: float = FONT) -> str:
    """Plain text without as much of its middle as does not fit, since names differ at either end."""
    text = short = printable(text)
    kept = len(text) // 2
    while kept > 1 and (whole := width_of(short, size)) > width:
        kept = max(min(kept - 1, int(kept * width / whole)), 1)
        short = f"{text[:kept]}…{text[-kept:]}"
    return short


def headroom(panel: Axes) -> float:
    """How far above a panel, whose limits are set, a legend or a title can start."""
    formatter = panel.yaxis.get_major_formatter()
    formatter.set_locs(panel.yaxis.get_majorticklocs())
    return ABOVE_POWER if formatter.get_offset() else ABOVE_FRAME


def legend_above(panel: Axes, entries: Sequence[Entry], start: float, title: str = "") -> float:
    """A legend from `start` above the panel, where it covers no curve. Gives the height above the panel of its top."""
    from matplotlib.transforms import ScaledTranslation

    if not entries:
        return start
    size = SMALL_FONT / POINTS_PER_INCH
    texts = [wrapped(text, WIDEST_LEGEND - (HANDLE + HANDLE_GAP) * size, SMALL_FONT) for _, text in entries]
    widths = [width_of(text, SMALL_FONT) + (HANDLE + HANDLE_GAP + COLUMN_GAP) * size for text in texts]
    title = wrapped(title, WIDEST_LEGEND, SMALL_FONT)
    columns, width = _columns(widths, COLUMN_GAP * size)
    wide = max(width, width_of(title, SMALL_FONT)) > NARROWEST_PANEL
    box = style.legend(
        panel,
        [handle for handle, _ in entries],
        texts,
        ncol=columns,
        loc="lower right" if wide else "lower left",
        bbox_to_anchor=(int(wide), 1),
        bbox_transform=panel.transAxes + ScaledTranslation(0, start, panel.figure.dpi_scale_trans),
        borderaxespad=0,
        borderpad=0,
        labelspacing=0.35,
        handlelength=HANDLE,
        handletextpad=HANDLE_GAP,
        columnspacing=COLUMN_GAP,
        alignment="left",
    )
    for shown, text in zip(box.get_texts(), texts, strict=True):
        shown.set_text(text)  # With its line breaks.
    box.get_title().set_parse_math(False)
    box.set_title(title, {"size": SMALL_FONT})
    return start + float(box.get_window_extent(panel.figure.canvas.get_renderer()).height / panel.figure.dpi)


def _columns(widths: list[float], gap: float) -> tuple[int, float]:
    """The fewest columns that give the fewest rows, and their width. Each of the `widths` includes a `gap`."""
    choices = []
    for count in range(1, min(len(widths), MOST_COLUMNS) + 1):
        columns = np.array_split(np.array(widths), count)
        width = sum(float(column.max()) for column in columns) - gap
        if count == 1 or width <= WIDEST_LEGEND:
            choices.append((len(columns[0]), count, width))
    return min(choices)[1:]


def title_above(panel: Axes, text: str, start: float) -> float:
    """Plain text from `start` above the panel. Gives the height above the panel of its top."""
    if not text:
        return start
    lines, start = wrapped(text, NARROWEST_PANEL), start + ABOVE_FRAME
    panel.set_title(lines, loc="left", y=1, va="bottom", pad=start * POINTS_PER_INCH, parse_math=False)
    return start + LINE_INCHES * len(lines.split("\n"))


def number_ordinate(panel: Axes, intervals: int = MOST_INTERVALS) -> None:
    panel.locator_params(axis="y", nbins=intervals)
    panel.ticklabel_format(axis="y", scilimits=PLAIN_POWERS)


def space_ticks(panel: Axes) -> None:
    """As many ticks on the abscissa, whose limits are set, as leave a gap between their labels."""
    low, high = panel.get_xlim()
    for intervals in range(MOST_INTERVALS, 0, -1):
        panel.locator_params(axis="x", nbins=intervals)
        ticks = panel.xaxis.get_majorticklocs()
        labels = panel.xaxis.get_major_formatter().format_ticks(ticks)
        widest = width_of(max(labels, key=len), math=True)
        if widest + TICK_GAP <= NARROWEST_PANEL * (ticks[1] - ticks[0]) / abs(high - low):
            return
