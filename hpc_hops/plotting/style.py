"""The look of the figures, and saving them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpc_hops.errors import InputError
from hpc_hops.runtime.storage.filesystem import PathLike, check_writable
from hpc_hops.runtime.storage.publish import writing_derived
from hpc_hops.wording import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg", "eps", "tif", "tiff", "jpg", "jpeg")
COLUMN_INCHES = 3.4  # A journal's column is 86 mm wide.
FONT = 8  # In points.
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
    "legend.borderaxespad": 0,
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


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Apply SETTINGS inside the block. The caller's own settings and backend stay as they are."""
    try:
        import matplotlib
    except ImportError as error:
        raise InputError(f"Plots need matplotlib, which cannot be loaded ({error}). Install it, or export.") from None
    with matplotlib.rc_context(SETTINGS):
        yield


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches, which keeps SETTINGS wherever it is drawn or saved. Call it in `styled()`."""
    from hpc_hops.plotting.figure import SCREEN_DPI, StyledFigure

    return StyledFigure((width, height), dpi=SCREEN_DPI, layout="constrained", settings=SETTINGS)


def png_of(figure: Figure) -> bytes:
    """The picture at a resolution for screens."""
    with styled():
        from hpc_hops.plotting.figure import screen_png

        return screen_png(figure)


def colour_scale(count: int) -> list[str]:
    """Colours that grow lighter all the way, so that their order can be seen without a sense of hue."""
    from matplotlib import colormaps, colors

    # The yellow end of the map would not show on white.
    return [colors.to_hex(colormaps["plasma"](0.78 * number / max(count - 1, 1))) for number in range(count)]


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
