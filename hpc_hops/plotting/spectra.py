"""A figure of spectra, one journal column wide."""

from __future__ import annotations

import base64
import html
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.analysis.conversions import axis_unit, counts_along, presentation_for
from hpc_hops.analysis.curves import curve_of
from hpc_hops.analysis.family import family_warnings
from hpc_hops.analysis.inputs import Group, Groups, Results, Source, as_results, groups_of, input_paths
from hpc_hops.errors import HopsError, InputError, JobWarning
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.summary import summary
from hpc_hops.io.spectra.measured import Measured
from hpc_hops.model.quantities import COUNTS, POWERS
from hpc_hops.plotting import style
from hpc_hops.plotting.convergence import draw_convergence
from hpc_hops.plotting.fit import fit_figure
from hpc_hops.plotting.legend import Legend, in_drawing_order
from hpc_hops.plotting.panels import Panels, emits, signals_to_draw, with_data
from hpc_hops.runtime.storage.filesystem import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANEL_INCHES = 1.25  # The height of a panel with the gap below it.
SPARE_INCHES = 0.6  # The panels share this further height, so that a single one is not a narrow band.
GAP_INCHES = 0.25  # The gap between two panels is at most this high, when a power of ten stands in it.
ABSCISSA_INCHES = 0.5  # The height of the numbers and the label of the abscissa.
MOST_HISTORIES = 60  # Matplotlib draws at most 2¹⁶ pixels in a row.
MOST_CIRCLES = 150  # More measured points than this would merge, and are drawn as a line.
# Paul Tol's muted colours for the sites' shares, which readers with a colour deficiency can tell apart.
FILLS = ("#CC6677", "#332288", "#DDCC77", "#117733", "#88CCEE", "#882255", "#44AA99", "#999933", "#AA4499", "#BBBBBB")
HATCHES = ("", "////", "....")  # One for each time that the colours are used.


def plot(
    results: Results,
    output: PathLike | None = None,
    *,
    signals: Sequence[str] | None = None,
    unit: str | None = None,
    range: tuple[float, float] | None = None,
    molar: bool = False,
    quantity: str | None = None,
    normalize: bool = False,
    convergence: bool = False,
    labels: Sequence[str] | None = None,
    data: Source | list[Source] | None = None,
    sites: Groups | bool | None = None,
    **reading: Any,
) -> Figure:
    """Draw spectra in a figure that is one journal column (86 mm) wide, with a panel for each signal.

    Fluorescence is drawn dashed in the panel of the absorption, CPL in that of CD, and "g_lum" in that of "g_abs". The
    legend marks any result that is not converged or is approximate. A single fit is drawn with its data, residuals and
    parameters, unless anything but `unit` and `range` is asked for. No display is needed.

    Args:
        results: A `Result`, the path of a result file, or a list of them. The results of one scan are named by their
            values, and without `labels` numbers are sorted. Results in other units are brought to those of the first.
        output: The file to save the figure in, if any. Its ending chooses PNG, PDF, SVG, EPS, TIFF or JPEG.
        signals: The signals to draw, by default those that were computed. The list may hold "dispersion" and the
            dissymmetry factors "g_abs" and "g_lum".
        unit: The unit of the axis: "cm-1", "eV", "meV", "hartree", "THz" or "nm" (in vacuum). The default is the job's.
        range: The two ends of the axis, in that unit.
        molar: Whether to draw ε and Δε in M⁻¹ cm⁻¹, for a mole of aggregates, and emission as counts.
        quantity: As what emission is drawn: "lineshape", "counts-per-energy" or "counts-per-nm". The default is a line
            shape, or counts along the axis with `molar` or beside measured counts. Counts are scaled, by one factor
            for all results.
        normalize: Whether to bring every curve to a maximum of 1.
        convergence: Whether to add a column for each of up to 60 results, with its error at each refinement step and
            the parts of its final error.
        labels: Names for the results and then for the data. They are shown as plain text.
        data: Measured data to overlay: a path, a pair `(axis, values)`, a DataFrame, or a list of them. They are scaled
            to the first result's maximum, unless both they and the figure are molar. Emission is always scaled, and a
            dissymmetry factor never.
        sites: The groups of sites whose shares are stacked under the signals, such as `["B850=1-18", "B800=19-27"]`.
            The other sites form one more group. By default a single result with `spectrum.by_site` shows each site,
            and False shows none.
        **reading: How the data are read, such as `data_unit="nm"`. The keywords are those of `compare`.

    Returns:
        A matplotlib figure. A notebook shows it as a picture, and its `savefig` gives 300 dpi and TrueType fonts.

    Raises:
        InputError: If no result has one of the signals, if a curve lies outside the range, or if `output` must not be
            replaced.
    """
    computed = as_results(results)
    if not isinstance(data, list):
        data = [] if data is None else [data]
    labels = [] if labels is None else [str(label) for label in ([labels] if isinstance(labels, str) else labels)]
    if output is not None:
        style.check_picture(output, input_paths(*computed, *data))
    if convergence and len(computed) > MOST_HISTORIES:
        raise InputError(
            f"convergence: a picture has room for {MOST_HISTORIES} results, not {len(computed)}. Give fewer."
        )
    if not labels:
        computed = in_drawing_order(computed)
        _warn(family_warnings(computed))
    first = computed[0]
    unit = axis_unit(unit, first.job.units.energy)
    has_options = data or signals or molar or quantity or normalize or convergence or labels or sites is not None
    with style.styled():
        if len(computed) == 1 and first.fit is not None and not has_options:
            figure = fit_figure(first, first.fit, unit, range)
        else:
            with_shares = len(computed) == 1 and bool(first.sites) if sites is None else sites is not False
            groups = groups_of(first, sites, most=len(FILLS)) if with_shares else []
            names = signals_to_draw(computed, signals)
            spectra = with_data(computed, data, names, reading)
            measured = [each for each in spectra if isinstance(each, Measured)]
            _warn([text for each in measured for text in each.warnings])
            counted = any(each.quantities.get(name) in (*COUNTS, *POWERS) for each in measured for name in names)
            counts = counts_along(unit) if counted else None
            presentation = presentation_for(names, unit, first.job.units, molar, quantity, counts)
            panels = Panels(spectra, names, presentation, range, normalize=normalize, separate=with_shares)
            figure = _spectra_figure(panels, Legend(panels, labels), groups, computed if convergence else [])
        if output is not None:
            style.save(figure, output)
    return figure


def _warn(texts: list[str]) -> None:
    """A figure has no list of warnings, so these are issued even when the command line is the caller."""
    for text in texts:
        warnings.warn(text, JobWarning, stacklevel=3)


def _spectra_figure(panels: Panels, legend: Legend, groups: list[Group], histories: list[ResultData]) -> Figure:
    """A stack of panels on one abscissa, and a further column for each result whose convergence is shown.

    The figure is as high as its panels, legends and labels need.
    """
    from matplotlib.patches import Patch

    figure = style.new_figure(style.COLUMN_INCHES * (1 + len(histories)), style.COLUMN_INCHES)
    columns = figure.subfigures(1, 1 + len(histories)) if histories else [figure]
    stack = list(columns[0].subplots(len(panels.stack), sharex=True, squeeze=False)[:, 0])
    handles: dict[int, Any] = {}
    for panel, names in zip(stack, panels.stack, strict=True):
        if groups and names[0] in groups[0].result.signals:
            _draw_shares(panel, panels, names[0], groups)
        handles = _draw_curves(panel, panels, legend, names) | handles
    stack[-1].set_xlabel(style.abscissa_label(panels.presentation.axis))
    entries = legend.entries(handles) + [(Patch(**_fill(number)), group.name) for number, group in enumerate(groups)]
    longest = style.width_of("\n".join(panel.get_ylabel() for panel in stack), formulas=True)
    height = max(len(stack) * PANEL_INCHES + SPARE_INCHES, len(stack) * (longest + GAP_INCHES))
    height += style.add_legend(stack[0], entries, legend.title) + ABSCISSA_INCHES
    for number, result in enumerate(histories):
        upper, lower = columns[1 + number].subplots(2)
        height = max(height, draw_convergence(upper, lower, result, legend.label(number) if len(histories) > 1 else ""))
    figure.set_figheight(height)
    columns[0].align_ylabels(stack)
    return figure


def _draw_curves(panel: Axes, panels: Panels, legend: Legend, names: list[str]) -> dict[int, Any]:
    """Draw these signals of all spectra, and return the first line of each spectrum under its number."""
    handles: dict[int, Any] = {}
    low, high = panels.ends
    for name in names:
        for number, curve in panels.curves[name].items():
            # One point beyond each end lets the line reach the frame. What is further out must not set the scale.
            first = max(np.searchsorted(curve.places, low, "right") - 1, 0)
            last = np.searchsorted(curve.places, high) + 1
            places, values = curve.places[first:last], curve.values[first:last]
            look = legend.look(number, emits(name))
            if isinstance(panels.spectra[number], ResultData):
                look = {"marker": "o" if np.isfinite(values).sum() < 10 else "", "markersize": 2.5} | look
            elif len(places) <= MOST_CIRCLES:
                look |= {"linestyle": "", "marker": "o", "markersize": 2.5, "fillstyle": "none", "markeredgewidth": 0.5}
            handles.setdefault(number, panel.plot(places, values, **look)[0])
    if all(np.isnan(np.asarray(line.get_ydata())).all() for line in panel.lines):
        panel.text(0.5, 0.6, "undefined in this range", ha="center", color="0.4", transform=panel.transAxes)
    bottom, top = panel.dataLim.intervaly
    if bottom < -0.005 * top or top <= 0:  # The curves have a visible negative part.
        panel.axhline(0, color="0.7", linewidth=0.5, zorder=1)
    else:
        panel.set_ylim(0, 1.06 * top)
    if low < high:
        panel.set_xlim(low, high)
    panel.set_ylabel(panels.ordinate_label(names))
    style.number_axes(panel)
    return handles


def _draw_shares(panel: Axes, panels: Panels, name: str, groups: list[Group]) -> None:
    """Stack the groups' shares of the first result's signal: what is positive above zero, and the rest below."""
    scale = panels.curves[name][0].height / (curve_of(panels.results[0], name, panels.presentation).height or 1.0)
    shares = [curve_of(group.result, name, panels.presentation).within(*panels.ends) for group in groups]
    values = scale * np.array([share.values for share in shares])
    for parts in (np.maximum(values, 0), np.minimum(values, 0)):
        for number, (top, part) in enumerate(zip(parts.cumsum(axis=0), parts, strict=True)):
            if part.any():
                panel.fill_between(shares[0].places, top - part, top, **_fill(number))


def _fill(number: int) -> dict[str, Any]:
    turn, place = divmod(number, len(FILLS))
    hatch = HATCHES[turn % len(HATCHES)]
    return {"facecolor": FILLS[place], "hatch": hatch, "edgecolor": "white", "linewidth": 0, "alpha": 0.85}


def as_html(result: ResultData) -> str:
    """The result's picture, summary and warnings. Within <pre>, a notebook takes no $ for a formula."""
    heading = f"{result.job.source}, {result.scan}" if result.scan else result.job.source
    lines = [heading, *summary(result), *(f"warning: {text}" for text in result.warnings)]
    try:
        figure = plot(result)
    except HopsError as error:
        image = ""
        lines.append(f"There is no picture: {error}")
    else:
        from hpc_hops.plotting.figure import screen_png

        image = f'<img src="data:image/png;base64,{base64.b64encode(screen_png(figure)).decode()}" alt="The spectra">'
    words = html.escape("\n".join(lines))
    return f'<div>{image}<pre style="white-space: pre-wrap">{words}</pre></div>'
