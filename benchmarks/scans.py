"""The time of a scan against that of a shell's loop of runs.

An argument may name the Python of an environment that was installed with pip alone. Its scans are then timed too.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from models import ENVIRONMENT, JOBS, table

REPEATS = 3  # The ways take turns, and the fastest run of each counts.
KEY = "bath.temperature"
VALUES = ["4", "20", "50", "77", "120", "180", "240", "300"]
JOB = str(JOBS / "fmo-structure.toml")


def scan(python: str, ranks: int) -> list[list[str]]:
    own = Path(python).with_name("mpiexec")
    launcher = [str(own) if own.exists() else "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [[*launcher, python, "-m", "hpc_hops", "scan", "-q", JOB, KEY, *VALUES]]


def loop() -> list[list[str]]:
    start = ["mpiexec", "-n", "2", sys.executable, "-m", "hpc_hops", "run", "-q", JOB]
    return [[*start, "-o", f"{value}.h5", "--set", f"{KEY}={value}"] for value in VALUES]


def seconds(commands: list[list[str]]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        for command in commands:
            subprocess.run(command, cwd=folder, env=ENVIRONMENT, check=True, timeout=300)
        return time.perf_counter() - began


def main() -> None:
    ways = {"a loop of `run` on two ranks": loop()}
    for python, name in zip([sys.executable, *sys.argv[1:2]], ["", ", with pip alone"], strict=False):
        ways |= {f"`scan` on {words}{name}": scan(python, n) for n, words in ((1, "one rank"), (2, "two ranks"))}
    times = [min(each) for each in zip(*([*map(seconds, ways.values())] for _ in range(REPEATS)), strict=True)]
    table(
        ["way", "time", "ratio"],
        ([way, f"{t:.1f} s", f"{t / times[0]:.2f}"] for way, t in zip(ways, times, strict=True)),
    )


if __name__ == "__main__":
    main()
