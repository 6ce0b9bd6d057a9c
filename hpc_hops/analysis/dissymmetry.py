"""The dissymmetry factors g_abs = Δε/ε and g_lum = 2(I_L − I_R)/(I_L + I_R)."""

from __future__ import annotations

import numpy as np

from hpc_hops.analysis import axes
from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.spectra.measured import Measured
from hpc_hops.model.signals import ABSORPTION, CD, CPL, FLUORESCENCE
from hpc_hops.model.units import Units

FACTORS = {"g_abs": (CD, ABSORPTION), "g_lum": (CPL, FLUORESCENCE)}  # Numerator and denominator.
# A ratio means something where its denominator, as a share of its maximum, is this many times the relative error.
MARGIN = 10.0
HIGHEST_FLOOR = 0.1  # However large the error, the tops of the bands are shown.
MEASURED_FLOOR = 0.02  # About ten times the drift of a spectrometer's baseline.


def floor_of(result: ResultData, name: str) -> float:
    """The share of its maximum below which the denominator is negligible."""
    error = np.fmax(result.job.spectrum.tolerance, result.error_estimates.get(FACTORS[name][1].name, 0.0))
    return min(MARGIN * float(error), HIGHEST_FLOOR)


def dissymmetry(result: ResultData, name: str) -> Reals:
    """One of FACTORS on the result's frequencies. NaN where the denominator is negligible."""
    (above, below), units, source = FACTORS[name], result.job.units, result.job.source
    if above.name not in result.signals:
        raise InputError(
            f'{source} has no {above.name}, which {name} needs. Run it again with "{above.name}" in spectrum.signals.'
        )
    wavenumbers = axes.true_wavenumbers(result.frequency, units, source, "dissymmetry factors")
    scale = above.molar_factor * above.rescaling(units, Units()) / below.rescaling(units, Units())
    return scale * wavenumbers * _ratio(result.signals[above.name], result.signals[below.name], floor_of(result, name))


def measured_g_abs(data: Measured) -> Reals | None:
    """ΔA/A, if the file has an ellipticity and an absorbance. No other pair of columns is known to share a scale."""
    if data.quantities.get(CD.name) != "mdeg" or ABSORPTION.name not in data.columns:
        return None
    return _ratio(data.columns[CD.name], data.columns[ABSORPTION.name], MEASURED_FLOOR)


def gaps(item: ResultData | Measured, name: str, values: Reals) -> tuple[str, ...]:
    """A sentence on where these values of a factor are undefined, if they are anywhere."""
    count = int(np.isnan(values).sum())
    if not count:
        return ()
    if isinstance(item, Measured):
        return (f"{item.source}: {name} is undefined at {count:,} of {len(values):,} points.",)
    return (
        f"{item.job.source}: {name} is undefined at {count:,} of {len(values):,} frequencies, where the "
        f"{FACTORS[name][1].name} is below {100 * floor_of(item, name):.2g} % of its maximum. A run with a lower "
        "spectrum.tolerance reaches further.",
    )


def _ratio(above: Reals, below: Reals, floor: float) -> Reals:
    return above / np.where(below > floor * np.nanmax(below, initial=0.0), below, np.nan)
