"""Spectra as CSV."""

from __future__ import annotations

import numpy as np

from hpc_hops.aggregate.signals import shown_signals
from hpc_hops.analysis import axes
from hpc_hops.analysis.arguments import as_result, paths_among
from hpc_hops.analysis.curves import values_of
from hpc_hops.model.arrays import Reals
from hpc_hops.results.atomic import PathLike, check_writable, replacing
from hpc_hops.results.result import Result


def export(
    result: Result | PathLike, output: PathLike | None = None, *, unit: str | None = None, molar: bool = False
) -> dict[str, Reals]:
    """The columns of a result or result file under their headings, written as CSV if `output` is given.

    They are the axis, each signal and the dispersion, in the order of the job's frequencies. `unit`, such as "eV" or
    "nm", changes only the axis. `molar` gives ε and Δε in M⁻¹ cm⁻¹ for a mole of aggregates.
    """
    result = as_result(result)
    units = result.job.units
    unit = axes.axis_unit(unit, units.energy)
    places = axes.convert(result.frequency, units.energy, unit, result.job.source)
    exists = np.isfinite(places)
    columns = {f"{'wavelength' if unit == 'nm' else 'frequency'} ({unit})": places[exists]}
    for name in (*result.signals, "dispersion"):
        signal = shown_signals()[name]
        heading = f"{signal.molar_name} ({axes.MOLAR_UNIT})" if molar else f"{name} ({signal.unit(units)})"
        columns[heading] = values_of(result, name, molar)[exists]
    if output is not None:
        check_writable(output, paths_among(result))
        # No text of the user's goes into the file, and repr is the shortest form that reads back exactly.
        rows = (map(repr, row) for row in np.column_stack(list(columns.values())).tolist())
        with replacing(output) as temporary:
            temporary.write_text("".join(",".join(row) + "\n" for row in (columns, *rows)), encoding="ascii")
    return columns
