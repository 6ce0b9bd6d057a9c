"""Absorption, CD and LD, with the dispersion that comes with the absorption."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Numbers, Reals
from hpc_hops.bath.fit.baths import FittedBaths
from hpc_hops.model.budget import Errors
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES, Job
from hpc_hops.model.readout import Readout
from hpc_hops.observables.observable import Observable
from hpc_hops.solvers.interface import Response

# Every result has the absorption, but a range that is meant for other signals may hold next to none of it. Its error is
# then measured against this share of its whole band.
UNWANTED_SHARE = 0.1


class Absorption(Observable):
    """The light meets the aggregate in its electronic ground state, as the defaults of `Observable` assume."""

    name = "absorption"
    derived_names = ("dispersion",)
    adjoint_parameters = (SITE_ENERGIES, COUPLINGS, DIPOLES)

    @classmethod
    def make_readout(cls, job: Job) -> Readout:
        readout, frequencies = super().make_readout(job), job.spectrum.frequencies
        if cls.requested_in(job) or not np.ptp(frequencies):
            return readout
        whole_band = math.pi * np.sum(readout.starts**2) * (len(frequencies) - 1) / np.ptp(frequencies)
        return replace(readout, least=float(UNWANTED_SHARE * whole_band))

    def derived(self, values: Numbers, expectations: Numbers) -> list[Reals]:
        return [np.asarray(values[..., 0, :].imag, float)]

    def sizes(self, values: Numbers, expectations: Reals) -> Reals:
        """The dispersion passes through zero where the absorption is largest, so it is measured against the larger."""
        sizes = super().sizes(values, expectations)
        sizes[-1] = max(sizes[-1], sizes[0])
        return sizes

    def derived_errors(self, errors: Errors, response: Response, baths: FittedBaths) -> dict[str, Reals]:
        """The absorption's errors are all measured by the modulus of the response, so the dispersion has them too."""
        sizes = self.sizes(response.values, response.expectations)
        return {name: part[:1] * sizes[0] / sizes[-1] for name, part in errors.items()}
