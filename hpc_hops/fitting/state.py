"""How far a fit has come. Each stage takes a `FitState` and returns a new one, and a checkpoint holds nothing else."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.fitting.setup import Setup
from hpc_hops.runtime.task import Arrays, Saved


@dataclass(frozen=True, eq=False)
class Minimum:
    """A minimum of χ² on the exact theory, at the parameters `x`.

    For each measured spectrum it has the computed curve, its slopes (parameters × points) and its estimated error.
    `rows` is the size of the largest hierarchy, and `flaws` are any reasons why the minimum is not converged.
    """

    x: Reals
    curves: list[Reals]
    slopes: list[Reals]
    errors: Reals
    rows: int = 0
    flaws: tuple[str, ...] = ()

    def save(self) -> Arrays:
        text = np.frombuffer("\n".join(self.flaws).encode(errors="replace"), np.uint8)
        joined = {"curves": np.hstack(self.curves), "slopes": np.hstack(self.slopes)}
        return {"x": self.x, **joined, "errors": self.errors, "rows": np.array(self.rows), "flaws": text}

    @classmethod
    def restore(cls, saved: Saved, prefix: str, setup: Setup) -> Minimum:
        x, curves, slopes, errors, rows, text = (saved.read(f"{prefix}/{each.name}") for each in fields(cls))
        cuts = np.cumsum([len(data.values) for data in setup.data])[:-1]
        flaws = tuple(text.tobytes().decode().splitlines())
        return cls(x, np.split(curves, cuts), np.split(slopes, cuts, axis=1), errors, int(rows), flaws)


def no_entries() -> Reals:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class FitState:
    """An array of points has the parameters of one point in each row. Minima are listed best first."""

    stage: int = 0  # So many stages are complete.

    # On Redfield theory
    found: Reals = field(default_factory=no_entries)  # The minima.
    costs: Reals = field(default_factory=no_entries)  # Their χ².
    starts: int = 0  # The search has descended from so many points.
    fruitless: int = 0  # Its last so many rounds have found no better minimum.
    reached: Reals = field(default_factory=no_entries)  # The points to which the present descents have come.
    ends: Reals = field(default_factory=no_entries)  # Their final χ², which is NaN for those that are not over.

    # On the exact theory
    minima: tuple[Minimum, ...] = ()
    waiting: Reals = field(default_factory=no_entries)  # The points from which it has yet to descend.
    rounds: int = 0  # The descent from the first of them has already made so many rounds.
    failures: int = 0  # The last so many descents have ended at a known or a far worse minimum.
    unexamined: int = 0  # So many minima of Redfield theory were left although they could not be ruled out.

    def save(self) -> Arrays:
        arrays: dict[str, Any] = {f"fit/{name}": np.asarray(getattr(self, name)) for name in PLAIN_FIELDS}
        for number, minimum in enumerate(self.minima):
            arrays |= {f"fit/minimum{number}/{name}": each for name, each in minimum.save().items()}
        return arrays

    @classmethod
    def restore(cls, saved: Saved, setup: Setup) -> FitState:
        minima: list[Minimum] = []
        while f"fit/minimum{len(minima)}/x" in saved:
            minima.append(Minimum.restore(saved, f"fit/minimum{len(minima)}", setup))
        arrays = {name: saved.read(f"fit/{name}") for name in PLAIN_FIELDS}
        values: dict[str, Any] = {name: each if each.ndim else int(each) for name, each in arrays.items()}
        return cls(minima=tuple(minima), **values)


PLAIN_FIELDS = [each.name for each in fields(FitState) if each.name != "minima"]
