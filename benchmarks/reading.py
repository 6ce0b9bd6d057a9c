"""Time the reading of a Hamiltonian saved as text, beside numpy.loadtxt on its plain form.

Usage: python benchmarks/reading.py [SITES...]
"""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hpc_hops.io.spectra.instruments  # noqa: F401  The first file would otherwise be timed with the import.
from hpc_hops import make_job


def measure(sites: int, path: Path) -> None:
    matrix = np.triu(np.random.default_rng(0).normal(0, 20, (sites, sites)).round(2), 1)
    matrix += matrix.T + 12000 * np.eye(sites)
    rows = [",".join(map(repr, row.tolist())) for row in matrix]
    header = "".join(f",site{n}" for n in range(sites))
    forms = {"plain": rows, "labelled": [header, *(f"site{n},{row}" for n, row in enumerate(rows))]}
    path.write_text("\n".join(rows))
    start = time.process_time()
    np.loadtxt(path, delimiter=",")
    reference = time.process_time() - start
    for name, lines in forms.items():
        path.write_text("\n".join(lines))
        start = time.process_time()
        job = make_job(aggregate={"hamiltonian": path, "dipoles": np.ones((sites, 3))}, spectrum={"range": [0, 3e4]})
        seconds = time.process_time() - start
        assert np.array_equal(job.aggregate.hamiltonian, matrix)
        size = path.stat().st_size / 1e6
        print(f"{sites:>6} sites {name:<9} {size:6.0f} MB {seconds:6.2f} s of CPU {seconds / reference:5.1f} × loadtxt")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for count in map(int, sys.argv[1:] or ("1000", "5000")):
            measure(count, Path(folder, "hamiltonian.csv"))
