"""A checkpoint of an earlier format, seen as one of the present format. No other code knows of earlier formats.

Format 1 has had more names from release to release, so what a file lacks is filled in with what its writer meant.
"""

from __future__ import annotations

import io
import math
import re

import numpy as np

from hpc_hops.runtime.storage.checkpoint import Checkpoint
from hpc_hops.runtime.task import Saved

RENAMED = {
    r"^levels/": "steps/",
    r"^level(\d+)/": r"step\1/",
    r"/gap_and_foremost$": "/gap_and_top_score",
    r"^ladder/levels$": "multilevel/steps",
    r"^ladder/": "multilevel/",
    r"^shares/ladder$": "shares/levels",
    r"^survey/first_spectra$": "weights/guide_spectra",
    r"^survey/first_guide$": "weights/guide_profile",
    r"^survey/weights$": "weights/rows",
    r"^survey/values$": "weights/values",
    r"^fit/calm$": "fit/fruitless",
}
FINISHED_ABSORPTION = "absorption/result"


class Upgraded:
    """A `Saved` whose `entries` are arrays, or the names under which the `old` checkpoint holds them."""

    def __init__(self, old: Checkpoint) -> None:
        self._old = old
        self.entries: dict[str, str | np.ndarray] = {_new_name(name): name for name in old.entries}

    def __contains__(self, name: str) -> bool:
        return name in self.entries

    def length(self, name: str) -> int:
        entry = self.entries[name]
        return self._old.length(entry) if isinstance(entry, str) else len(entry)

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> np.ndarray:
        entry = self.entries[name]
        return self._old.read(entry, start, stop) if isinstance(entry, str) else entry[start:stop].copy()

    def fill(self, name: str, values: object) -> None:
        self.entries.setdefault(name, np.asarray(values))


def upgraded(old: Checkpoint) -> Saved:
    """Return what a run should resume from, which is the checkpoint itself if it has the present format."""
    if old.version > 1:
        return old
    new = Upgraded(old)
    if FINISHED_ABSORPTION in new:
        import h5py

        # The rows and samples of an emission could miss the light of dark states and rare complexes, so it begins anew.
        # So does an absorption with the shares of its sites, which could miss the tolerance and have no estimate.
        with h5py.File(io.BytesIO(new.read(FINISHED_ABSORPTION).tobytes())) as absorption:
            new.entries = {} if "sites" in absorption else {FINISHED_ABSORPTION: FINISHED_ABSORPTION}
    if "plan/counts" in new:
        new.fill("plan/window", np.append(math.inf, np.zeros(new.length("plan/errors"))))
        new.fill("plan/strength", [0.0])
    if "steps/state" in new:
        _upgrade_refinement(new)
    if "sweep/errors" in new:
        new.fill("sweep/change", np.nan_to_num(new.read("sweep/errors"), posinf=0.0))
    if "samples/done" in new:
        _upgrade_samples(new)
    if "shares/levels" in new:
        new.fill("shares/factor", [0.0])
        if not new.read("shares/levels").size:  # A single complex had no levels.
            new.entries["shares/levels"] = np.array([[0], [1]])
    if "fit/found" in new:
        new.fill("fit/reached", [])
        new.fill("fit/ends", [])
    return new


def _new_name(name: str) -> str:
    for pattern, replacement in RENAMED.items():
        name = re.sub(pattern, replacement, name)
    return name


def _upgrade_refinement(new: Upgraded) -> None:
    steps = new.length("steps/figures")
    for number in range(steps):
        new.fill(f"step{number}/expectations", [])
        new.fill(f"step{number}/gap_and_top_score", [math.inf, 0.0])
    if not new.read("plan/sampled")[0]:
        return
    has_trials = "steps/fresh_pilots" in new
    if not has_trials and new.read("steps/state")[1]:  # The refinement has ended, and the average has a single level.
        new.fill("multilevel/steps", [steps - 1])
        new.fill("multilevel/costs", [1.0])
    if "survey/index" in new:
        # The first release weighed the rows on other samples, so its half-done solve is of no use.
        new.fill("weights/done", [new.read("survey/index")[0], has_trials and "sweep/checks" in new])
        new.fill("weights/site_gains", [])
        if "weights/rows" in new:  # The next sample sets the bins.
            new.fill("weights/bins", np.zeros((3, new.read("weights/rows", 0, 1).shape[1])))


def _upgrade_samples(new: Upgraded) -> None:
    """The highest level had its sums directly under samples/, and each term had its own counts."""
    lower = sum(f"samples/term{term}/done" in new for term in range(len(new.entries)))
    for name in ("values", "edges", "errors", "counts", "correlation", "equilibria", "done"):
        if f"samples/{name}" in new:
            new.entries[f"samples/term{lower}/{name}"] = new.entries.pop(f"samples/{name}")
    terms = [f"samples/term{term}" for term in range(lower + 1)]
    new.fill("samples/done", np.transpose([new.read(f"{term}/done") for term in terms]))
    for term in terms:
        bins, *shape = new.read(f"{term}/values").shape
        new.fill(f"{term}/edges", np.zeros((bins, 0, *shape), complex))
        new.entries[f"{term}/expectations"] = new.entries.get(f"{term}/equilibria", np.zeros((bins, 0)))
    if "plan/sizes" in new:
        new.entries.setdefault("samples/sizes", new.entries["plan/sizes"])
