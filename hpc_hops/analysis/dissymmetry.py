"""The dissymmetry factors g_abs = Δε/ε and g_lum = 2(I_L − I_R)/(I_L + I_R)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpc_hops.analysis.conversions import true_wavenumbers
from hpc_hops.arrays import Reals
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.spectra.measured import Measured
from hpc_hops.model.signals import ABSORPTION, CD, CPL, FLUORESCENCE, Signal
from hpc_hops.model.units import Units


class Ratio(NamedTuple):
    numerator: Signal
    denominator: Signal


G_FACTORS = {"g_abs": Ratio(CD, ABSORPTION), "g_lum": Ratio(CPL, FLUORESCENCE)}
MARGIN = 10.0  # A ratio has one good digit where its denominator is this many times its own error.
HIGHEST_CUTOFF = 0.1  # However large the error is, the ratio is shown above this share of the highest band.
MEASURED_CUTOFF = 0.02  # This share of the highest absorbance is about ten times the drift of a baseline.


def dissymmetry(result: ResultData, name: str) -> Reals:
    """One of the G_FACTORS on the result's frequencies. It is NaN where the denominator is negligible."""
    above, below = G_FACTORS[name]
    units = result.job.units
    wavenumbers = true_wavenumbers(result.frequency, units, result.job.source, "dissymmetry factors")
    scale = above.molar_factor * above.rescaling(units, Units()) / below.rescaling(units, Units())
    return scale * wavenumbers * _ratio(result.signals[above.name], result.signals[below.name], _cutoff(result, name))


def measured_g_abs(data: Measured) -> Reals | None:
    """ΔA/A, if the file has an ellipticity and an absorbance. No other pair of columns is known to share a scale."""
    if data.quantities.get(CD.name) != "mdeg" or ABSORPTION.name not in data.columns:
        return None
    return _ratio(data.columns[CD.name], data.columns[ABSORPTION.name], MEASURED_CUTOFF)


def gap_warnings(spectrum: ResultData | Measured, name: str, values: Reals) -> list[str]:
    """A warning if these values of a dissymmetry factor are undefined anywhere."""
    count = int(np.isnan(values).sum())
    if not count:
        return []
    undefined = f"{name} is undefined at {count:,} of {len(values):,}"
    if isinstance(spectrum, Measured):
        return [f"{spectrum.source}: {undefined} points."]
    return [
        f"{spectrum.job.source}: {undefined} frequencies, where the {G_FACTORS[name].denominator.name} is below "
        f"{100 * _cutoff(spectrum, name):.2g} % of its maximum. A run with a lower spectrum.tolerance reaches further."
    ]


def _cutoff(result: ResultData, name: str) -> float:
    """The share of its maximum below which the denominator is negligible."""
    estimate = result.error_estimates.get(G_FACTORS[name].denominator.name, 0.0)
    return min(MARGIN * float(np.fmax(result.job.spectrum.tolerance, estimate)), HIGHEST_CUTOFF)


def _ratio(above: Reals, below: Reals, cutoff: float) -> Reals:
    return above / np.where(below > cutoff * np.nanmax(below, initial=0.0), below, np.nan)
