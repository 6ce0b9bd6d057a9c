"""A picture of J(ω), α(t) and the monomer's spectrum, each against its fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.bath.channels import channels_of
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.fit.baths import FittedBaths
from hpc_hops.bath.fit.problem import BathProblem
from hpc_hops.bath.grid import extent_of
from hpc_hops.bath.report import name_of, shared_exponents
from hpc_hops.bath.surrogate.spectra import Surrogate
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.bath import Bath, BathPart
from hpc_hops.model.densities import Density
from hpc_hops.model.disorder import Disorder
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Job
from hpc_hops.model.readout import Readout
from hpc_hops.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_BATHS = 6  # More rows of panels would not fit on a page.
POINTS = 2000  # So many points resolve the narrow peaks of J in print.
ROW_INCHES = 2.3  # The height of a row of panels, without its title and legend.
NAME_LETTERS = 80  # The name of a bath may list many sites, and is cut off after about two lines.
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶"  # The powers of ten by which a difference may be magnified.
EXACT = {"color": "0.7", "linewidth": 2.2}


def draw_baths(job: Job, baths: FittedBaths) -> Figure:
    """Draw a row of three panels for each of the first distinct baths. Call it inside `style.styled()`."""
    distinct, channels = shared_exponents(job, baths)[:MOST_BATHS], channels_of(job)
    unit = style.typeset(job.units.energy)
    energy, squared, time = ("", "", "") if job.units.natural else (f" ({unit})", f" (({unit})$^2$)", " (fs)")
    height = ROW_INCHES * len(distinct)
    figure = style.new_figure(3 * style.COLUMN_INCHES, height)
    rows = figure.subplots(len(distinct), 3, squeeze=False)
    for panels, (fit, sites) in zip(rows, distinct, strict=True):
        site = channel = sites[0]
        densities = channels.densities[channel]
        if channel >= channels.sites:  # A general bath is shown on the site to which it couples most.
            site = int(channels.operators[channel - channels.sites].strengths.argmax())
        exact, fitted = (_monomer(job, site, parts) for parts in (densities, (fit.as_density(),)))
        _draw_density(panels[0], densities, fit, job.bath.temperature)
        _draw_correlation(panels[1], densities, fit, exact)
        _draw_spectrum(panels[2], exact, fitted)
        panels[0].set(xlabel=f"ω{energy}", ylabel=f"J{energy}")
        panels[1].set(xlabel=f"t{time}", ylabel=f"α{squared}")
        panels[2].set(xlabel=f"ω{energy}", ylabel="Monomer absorption")
        title = f"{style.shortened(name_of(channels, sites), NAME_LETTERS).capitalize()}, exponents: {len(fit)}"
        legends = []
        for panel, heading in zip(panels, (title, "", ""), strict=True):
            style.number_axes(panel)
            legends.append(style.add_legend(panel, list(zip(*panel.get_legend_handles_labels(), strict=True)), heading))
        height += max(legends)
    figure.set_figheight(height)
    return figure


def _monomer(job: Job, site: int, densities: tuple[Density, ...]) -> Surrogate:
    """Return the surrogate of this site alone, whose spectrum is the exact one."""
    aggregate = Aggregate(job.aggregate.hamiltonian[site : site + 1, site : site + 1], np.array([[1.0, 0.0, 0.0]]))
    bath = Bath(job.bath.temperature, tuple(BathPart(density, (0,)) for density in densities))
    spectrum = replace(job.spectrum, signals=("absorption",), frequencies=np.sort(job.spectrum.frequencies))
    disorder = job.disorder and Disorder(job.disorder.effective_fwhm[[site]])
    alone = replace(job, aggregate=aggregate, bath=bath, spectrum=spectrum, disorder=disorder)
    readout = Readout(("absorption",), starts=np.ones((1, 1)), probes=np.ones((1, 1, 1)), floors=np.zeros(1))
    return BathProblem(alone, readout).surrogate()


def _draw_density(panel: Axes, densities: tuple[Density, ...], fit: Exponents, temperature: float) -> None:
    """A line across the panel marks an undamped mode, whose J is a delta peak."""
    modes = [mode for density in densities for mode in density.oscillators() if mode.reorganization]
    top = max([extent_of(densities, temperature).high, *(1.1 * mode.frequency for mode in modes)]) or 1.0
    omega = np.union1d(np.linspace(0, top, POINTS)[1:], [mode.frequency for mode in modes])
    exact = sum(density.J(omega) for density in densities)
    panel.plot(omega, exact, label="exact", **EXACT)
    panel.plot(omega, fit.as_density().J(omega), label="fit", color=style.COLOURS[0], linewidth=0.8)
    for mode in modes:
        if not mode.damping:
            panel.axvline(mode.frequency, color=EXACT["color"], linewidth=0.8, zorder=0)
    for rate in fit.rates[(fit.rates.real == 0) & (fit.rates.imag > 0)]:
        panel.axvline(rate.imag, color=style.COLOURS[0], linewidth=0.8, linestyle=style.DASHES[1])
    panel.set_xlim(0, top)


def _draw_correlation(panel: Axes, densities: tuple[Density, ...], fit: Exponents, monomer: Surrogate) -> None:
    """Draw α(t) until the monomer's c(t) has fallen to 1e-3. The origin, where α may diverge, is left out."""
    alive = np.flatnonzero(monomer.monomers.cumulants[0].real < 7)
    end = monomer.times[int(np.clip(alive[-1], 16, POINTS // 2))]
    times = np.linspace(monomer.step / 4, end, POINTS)
    exact = exact_exponents(densities, monomer.job.bath.temperature, end).correlation(times)
    fitted, shown = fit.correlation(times), times / monomer.job.units.femtosecond
    for number, (name, part) in enumerate((("Re", np.real), ("Im", np.imag))):
        panel.plot(shown, part(exact), label=None if number else "exact", **EXACT)
        panel.plot(shown, part(fitted), label=f"fit, {name}", linewidth=0.8, zorder=3, **style.stroke(number))
    panel.set_xlim(0, shown[-1])


def _draw_spectrum(panel: Axes, exact: Surrogate, fitted: Surrogate) -> None:
    frequencies = exact.job.spectrum.frequencies
    expected, found = (surrogate.spectra[1][surrogate.readout.lead].real for surrogate in (exact, fitted))
    height = np.abs(expected).max() or 1.0
    marker = "o" if len(frequencies) < 10 else ""
    panel.plot(frequencies, expected / height, label="exact", marker=marker, **EXACT)
    panel.plot(frequencies, found / height, label="fit", marker=marker, color=style.COLOURS[0], linewidth=0.8)
    difference = (found - expected) / height
    power = int(np.clip(-np.log10(max(np.abs(difference).max(), 1e-9) / 0.3), 0, len(SUPERSCRIPTS) - 1))
    label = f"difference × 10{SUPERSCRIPTS[power]}"
    panel.plot(frequencies, difference * 10**power, label=label, linewidth=0.8, **style.stroke(1))
