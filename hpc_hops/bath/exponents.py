"""A bath correlation function as a sum of exponentials."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Exponents:
    """α(t) = Σ_j p_j exp(−w_j t), with the complex `prefactors` p and `rates` w = γ − iΩ, Re w ≥ 0. May be empty."""

    prefactors: np.ndarray
    rates: np.ndarray

    def __len__(self) -> int:
        return len(self.rates)
