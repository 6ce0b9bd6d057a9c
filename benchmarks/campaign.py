"""A hunt for results that are converged and wrong, among small models that are chosen to break the error estimate.

Each run counts with the worst of its numbers: the signals, the dispersion, the sites' shares, the dipole strength and
the populations. Then a search starts from the worst models without noise, and keeps each random change of a model that
raises its true error over its claim. With sampling it would find nothing but bad luck.
"""

from __future__ import annotations

import argparse
import multiprocessing
import pickle
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from awkward_aggregates import DRAWS, KINDS, Outcome, judged, numbers_of, with_reference

MODELS = dict(zip(KINDS, (250, 150, 60, 60, 130), strict=True))
MOST_SECONDS = 60  # A run that takes longer counts as not converged.
CHANGED = 0.15  # A step of the search changes this share of a model's numbers.
STEP = 0.1  # It changes each of them by about so much.


def tried(tables: dict, exact: dict, uncertainty: float) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        outcome = judged(tables, exact, uncertainty, output=Path(folder) / "result.h5", max_seconds=MOST_SECONDS)
    return replace(outcome, result=None)


def measure(kind: str, seed: int, cache: Path | None) -> Outcome:
    stored = cache and cache / f"{kind}-{seed}.pickle"
    if stored and stored.exists():
        reference = pickle.loads(stored.read_bytes())
    else:
        reference = with_reference(kind, numbers_of(kind, seed))
        if stored:
            stored.write_bytes(pickle.dumps(reference))
    began = time.perf_counter()
    outcome = tried(*reference)
    print(f"{kind:17} {seed:5} {time.perf_counter() - began:5.1f} s  {described(outcome)}", file=sys.stderr, flush=True)
    return outcome


def described(outcome: Outcome) -> str:
    if not outcome.ratios:
        return outcome.status
    name = max(outcome.ratios, key=outcome.ratios.get)
    return f"{outcome.status:13} {name:18} {outcome.errors[name]:.1e} = {outcome.ratios[name]:.2f} × its claim"


def search(kind: str, seed: int, worst: float, steps: int) -> list[Outcome]:
    """Return the outcomes of all steps of a search from this model, whose true error is `worst` times its claim."""
    rng, numbers, outcomes = np.random.default_rng(seed), numbers_of(kind, seed), []
    for step in range(steps):
        moved = np.abs(numbers + STEP * rng.normal(size=DRAWS) * (rng.random(DRAWS) < CHANGED))
        moved = 1 - np.abs(1 - moved)
        outcomes.append(outcome := tried(*with_reference(kind, moved)))
        if outcome.worst > worst:
            numbers, worst = moved, outcome.worst
            print(f"{kind:17} {seed:5} step {step:3} {described(outcome)}", file=sys.stderr, flush=True)
            if worst > 1:
                print(numbers.tolist(), file=sys.stderr, flush=True)
    return outcomes


def line(name: str, outcomes: list[Outcome]) -> str:
    outcomes = [each for each in outcomes if each.status != "no reference"]
    ratios = np.array([each.worst for each in outcomes if each.status == "converged"])
    over = 1 / np.median([each.worst_as_claimed for each in outcomes if each.status == "converged"])
    return f"| {name} | {len(outcomes)} | {len(ratios)} | {np.sum(ratios > 1)} | {ratios.max():.2f} | {over:.1f} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, help="models of each kind")
    parser.add_argument("--first", type=int, default=11000, help="the first seed; lower ones served to set the rules")
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS)
    parser.add_argument("--starts", type=int, default=12, help="starts of the search for each kind without noise")
    parser.add_argument("--steps", type=int, default=25, help="steps from each start")
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side")
    parser.add_argument("--cache", type=Path, help="a folder of your own that keeps the exact results")
    options = parser.parse_args()
    print("| kind | models | converged | beyond their claim | worst true / claimed | median claimed / true |")
    print("|---|---|---|---|---|---|")
    seeded, searched = {}, []
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for kind in options.kinds:
            seeds = range(options.first, options.first + (options.each or MODELS[kind]))
            seeded[kind] = outcomes = list(pool.map(partial(measure, kind, cache=options.cache), seeds))
            print(line(kind, outcomes), flush=True)
            if options.starts and not kind.startswith("sampled"):
                starts = sorted(zip((each.worst for each in outcomes), seeds, strict=True))[-options.starts :]
                climbs = [pool.submit(search, kind, seed, worst, options.steps) for worst, seed in starts]
                searched += [each for climb in climbs for each in climb.result()]
    everything = [each for outcomes in seeded.values() for each in outcomes]
    print(line("all seeded models", everything))
    if searched:
        print(line("the search, without noise", searched))
    noisy = [each for kind in seeded if kind.startswith("sampled") for each in seeded[kind]]
    beyond = [each for each in everything + searched if each.worst > 1]
    unlucky = [each for each in beyond if each in noisy and each.worst < 2]
    return int(len(beyond) > len(unlucky) or len(unlucky) > len(noisy) / 100)


if __name__ == "__main__":
    sys.exit(main())
