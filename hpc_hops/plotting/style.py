"""The look of the figures, and saving them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpc_hops.errors import InputError
from hpc_hops.runtime.storage.atomic import PathLike, check_writable
from hpc_hops.runtime.storage.outputs import writing_derived
from hpc_hops.wording import listed, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg", "eps", "tif", "tiff", "jpg", "jpeg")
COLUMN_INCHES = 3.4
FONT, SMALL_FONT = 8, 7  # In points. Journals ask for no less than 7.
# Okabe and Ito's colours, which readers with a colour deficiency can tell apart; the dashes serve a print in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.2)))
# For an ordered family. It grows lighter all the way, so its order needs no sense of hue; its yellow end would not
# show on white.
SCALE, SCALE_END = "plasma", 0.78
QUANTITIES = {"cm-1": "Wavenumber", "nm": "Wavelength", "THz": "Frequency", "natural": "Frequency"}
SYMBOLS = {"cm-1": "cm$^{-1}$", "debye": "D", "au": "au", "angstrom": "Å"}
SETTINGS = {
    "font.size": FONT,
    "axes.titlesize": FONT,
    "legend.fontsize": SMALL_FONT,
    "legend.frameon": False,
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
    """Matplotlib's settings inside the block. The caller's own settings and backend stay as they are."""
    try:
        import matplotlib
    except ImportError as error:
        raise InputError(f"Plots need matplotlib, which cannot be loaded ({error}). Install it, or export.") from None
    with matplotlib.rc_context(SETTINGS):
        yield


def new_figure(width: float, height: float) -> Figure:
    """Of so many inches. It keeps our settings wherever it is drawn or saved. Call it inside `styled()`."""
    from hpc_hops.plotting.figure import SCREEN_DPI, StyledFigure

    return StyledFigure((width, height), dpi=SCREEN_DPI, layout="constrained", settings=SETTINGS)


def png_of(figure: Figure) -> bytes:
    """The picture at a resolution for screens."""
    with styled():
        from hpc_hops.plotting.figure import screen_png

        return screen_png(figure)


def colour_scale(count: int) -> list[str]:
    """From dark to light."""
    from matplotlib import colormaps, colors

    return [colors.to_hex(colormaps[SCALE](SCALE_END * number / max(count - 1, 1))) for number in range(count)]


def stroke(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


def abscissa(unit: str) -> str:
    return QUANTITIES.get(unit, "Energy") + ("" if unit == "natural" else f" ({SYMBOLS.get(unit, unit)})")


def legend(owner: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> Any:
    """A legend whose labels are shown as they are, whatever $, \\ or leading _ they hold."""
    box = owner.legend(handles, ["label"] * len(labels), **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(printable(label))
        text.set_parse_math(False)
    return box


def check_picture(path: PathLike, inputs: Sequence[PathLike]) -> None:
    if _format(path) not in FORMATS:
        raise InputError(f"{path}: the ending chooses the format. Use {listed('.' + name for name in FORMATS)}.")
    check_writable(path, inputs)


def save(figure: Figure, path: PathLike) -> None:
    with writing_derived(path) as temporary:
        figure.savefig(temporary, format=_format(path))


def _format(path: PathLike) -> str:
    return Path(path).suffix[1:].lower()
