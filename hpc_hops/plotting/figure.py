"""The class of all figures. This module imports matplotlib, so only `style.new_figure` imports it."""

from __future__ import annotations

import io
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

SCREEN_DPI = 150  # A journal column is then 510 pixels wide, and its smallest letters can be read.


class StyledFigure(Figure):
    """A figure that keeps matplotlib's `settings`, many of which are read only when it is drawn or saved."""

    def __init__(self, size: tuple[float, float], settings: Any) -> None:
        super().__init__(size, dpi=SCREEN_DPI, layout="constrained")
        self.settings = settings
        FigureCanvasAgg(self)  # It measures texts, and needs no display.

    def draw(self, renderer: Any) -> None:
        with matplotlib.rc_context(self.settings):
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(self.settings):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """The picture that a notebook shows. It would show a plain Figure only once pyplot has been used."""
        return screen_png(self)


def screen_png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=SCREEN_DPI)
    return picture.getvalue()
