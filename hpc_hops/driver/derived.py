"""The quantities that come with the signals: the dispersion, or in emission the dipole strength and the populations.

Each is held to the tolerance as a signal is, by Σ|δx| / Σ|x|. The dispersion passes through zero where the absorption
is largest, so its error is measured against the larger of the two. Needs no MPI.
"""

from __future__ import annotations

import numpy as np

from hpc_hops.arrays import TINY, Numbers, Reals
from hpc_hops.model.readout import Readout


def derived_names(readout: Readout) -> tuple[str, ...]:
    """As a result file has them."""
    return ("emission/dipole_strength", "emission/populations") if readout.emits else ("dispersion",)


def derived_values(readout: Readout, values: Numbers, equilibrium: Numbers | None) -> list[Reals]:
    """From the S × F responses and the equilibrium, each of which may have further axes in front."""
    if not readout.emits:
        return [np.asarray(values[..., readout.lead, :].imag, float)]
    assert equilibrium is not None
    return [np.asarray(part, float) for part in np.split(equilibrium, [1], axis=-1)]


def derived_sizes(readout: Readout, values: Numbers, equilibrium: Reals | None) -> Reals:
    """What their summed errors are divided by."""
    sizes = np.array([np.abs(each).sum() for each in derived_values(readout, values, equilibrium)])
    return np.asarray(np.maximum(sizes, TINY if readout.emits else readout.sizes(values)[readout.lead]))
