"""The look of the figures, texts that fit into them, and saving them.

Constrained layout makes margins for texts, but lets a long one run into the next. So long texts are wrapped or
shortened here. Lengths are in inches and font sizes in points. Draw inside `styled()`.
"""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.runtime.storage.filesystem import PathLike, check_writable
from hpc_hops.runtime.storage.publish import writing_derived
from hpc_hops.wording import listed, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Entry = tuple[Any, str]  # A handle and its text in a legend.

FORMATS = ("png", "pdf", "svg", "eps", "tif", "tiff", "jpg", "jpeg")
COLUMN_INCHES = 3.4  # A journal's column is 86 mm wide.
NARROWEST_PANEL = 2.35  # The widest labels of an ordinate leave this much of a column.
WIDEST_LEGEND = 2.75  # A legend may reach a little beyond its panel.
HANDLE_INCHES = 0.34  # The width of a legend's column beside its text.
POINTS_PER_INCH = 72
FONT = 8
SMALL_FONT = 7  # Journals allow no smaller letters.
# Okabe and Ito's colours, which readers with a colour deficiency can tell apart. The dashes serve a print in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.2)))
AXIS_TITLES = {"cm-1": "Wavenumber", "nm": "Wavelength", "THz": "Frequency", "natural": "Frequency"}
SETTINGS: dict[str, Any] = {
    "font.size": FONT,
    "axes.titlesize": FONT,
    "legend.fontsize": SMALL_FONT,
    "legend.title_fontsize": SMALL_FONT,
    "legend.frameon": False,
    "legend.borderpad": 0,
    "legend.borderaxespad": 1.8,  # A legend stands clear of a "×10⁵" above its panel.
    "legend.labelspacing": 0.35,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.8,  # A shorter line would not show its dashes.
    "legend.handletextpad": 0.5,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-4, 6),
    "lines.linewidth": 1.2,
    "mathtext.default": "regular",
    "text.usetex": False,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "ps.fonttype": 42,
    "savefig.dpi": 300,
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
    **{f"{axis}tick.minor.width": 0.4 for axis in "xy"},
    "xtick.major.pad": 5,  # Clear of the lowest number of the ordinate, where the two meet in the corner.
    "xtick.top": True,
    "ytick.right": True,
}


def styled() -> AbstractContextManager[None]:
    """Apply SETTINGS inside the block. The caller's own settings and backend stay as they are."""
    try:
        import matplotlib
    except ImportError as error:
        raise InputError(f"Plots need matplotlib, which cannot be loaded ({error}). Install it, or export.") from None
    context: AbstractContextManager[None] = matplotlib.rc_context(SETTINGS)
    return context


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches, which keeps SETTINGS wherever it is drawn or saved."""
    from hpc_hops.plotting.figure import StyledFigure

    return StyledFigure((width, height), SETTINGS)


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def stroke(number: int) -> dict[str, Any]:
    return {"color": colour(number), "linestyle": DASHES[number % len(DASHES)]}


def typeset(unit: str) -> str:
    """A unit as files spell it, such as "angstrom debye^2 / cm-1", in the symbols and exponents of a journal."""
    unit = unit.replace("debye", "D").replace("angstrom", "Å").replace(" / ", "/")
    return re.sub(r"\^(-?\d+)|(-\d+)", r"$^{\1\2}$", unit)


def abscissa_label(unit: str) -> str:
    title = AXIS_TITLES.get(unit, "Energy")
    return title if unit == "natural" else f"{title} ({typeset(unit)})"


def capitalized(title: str) -> str:
    """Unlike `str.capitalize`, this leaves "CD" as it is."""
    return title[:1].upper() + title[1:]


def width_of(text: str, size: float = FONT, formulas: bool = False) -> float:
    """The width of the text's longest line. With `formulas`, what stands between two $ is a formula."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size)
    widths = [
        text_to_path.get_text_width_height_descent(line, font, ismath=formulas and "$" in line)[0]
        for line in text.splitlines()
        if line
    ]
    return float(max(widths, default=0.0)) / POINTS_PER_INCH


def wrapped(text: str, width: float) -> str:
    """Plain text in small letters, in lines of at most this width."""
    text = lines = printable(text)
    letters = len(text)
    while letters > 1 and (actual := width_of(lines, SMALL_FONT)) > width:
        letters = max(int(letters * width / actual), 1)
        lines = textwrap.fill(text, letters)
    return lines


def shortened(text: str, letters: int) -> str:
    """Plain text of about so many letters. It is the middle that is left out, since names differ at either end."""
    return printable(text if len(text) <= letters else f"{text[: letters // 2]}…{text[-letters // 2 :]}")


def add_legend(panel: Axes, entries: Sequence[Entry], title: str = "") -> float:
    """Put a legend of plain text above a panel, with as many columns as fit. Return the height that it takes."""
    if not entries and not title:
        return 0.0
    texts = [wrapped(text, WIDEST_LEGEND - HANDLE_INCHES) for _, text in entries]
    widths = [width_of(text, SMALL_FONT) + HANDLE_INCHES for text in texts]
    counts = (math.ceil(len(texts) / rows) for rows in range(1, len(texts)))
    columns = next((count for count in counts if sum(map(max, np.array_split(widths, count))) <= WIDEST_LEGEND), 1)
    legend = panel.legend(
        [handle for handle, _ in entries],
        ["label"] * len(texts),  # Matplotlib would leave out a text that starts with "_".
        title=wrapped(title, WIDEST_LEGEND),
        ncol=columns,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
    )
    legend.get_title().set_parse_math(False)
    for shown, text in zip(legend.get_texts(), texts, strict=True):
        shown.set(text=text, parse_math=False)
    return float((legend.get_window_extent().y1 - panel.bbox.y1) / panel.figure.dpi)


def number_axes(panel: Axes, y_intervals: int = 5) -> None:
    """Give a panel whose limits are set few and short numbers, with at least the width of a letter between them."""
    panel.minorticks_on()
    panel.locator_params(axis="y", nbins=y_intervals)
    panel.ticklabel_format(axis="y", scilimits=(-3, 5))  # Long numbers, which narrow the panel, get a power of ten.
    low, high = panel.get_xlim()
    for intervals in range(5, 0, -1):
        panel.locator_params(axis="x", nbins=intervals)
        ticks = panel.xaxis.get_majorticklocs()
        longest = max(panel.xaxis.get_major_formatter().format_ticks(ticks), key=len)
        if width_of(longest + "M", formulas=True) <= NARROWEST_PANEL * (ticks[1] - ticks[0]) / abs(high - low):
            return


def check_picture(path: PathLike, inputs: Sequence[PathLike]) -> None:
    """Refuse an output of an unknown format, or one that cannot be written or is among the `inputs`."""
    if _format(path) not in FORMATS:
        raise InputError(f"{path}: the ending chooses the format. Use {listed('.' + name for name in FORMATS)}.")
    check_writable(path, inputs)


def save(figure: Figure, path: PathLike) -> None:
    with writing_derived(path) as temporary:
        figure.savefig(temporary, format=_format(path))


def _format(path: PathLike) -> str:
    return Path(path).suffix[1:].lower()
