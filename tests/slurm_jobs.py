"""Jobs for the private cluster whose spectra are known, and what its tests share."""

import json
import math
import re
from pathlib import Path

import h5py
import numpy as np
import oracles
from private_slurm import wait_until

TEMPLATES = Path(__file__).parents[1] / "slurm"
SMALL = "--mem-per-cpu=500M"
JOB = """
[aggregate]
hamiltonian = [[12000]]
dipoles = [[1, 0, 0]]
[bath]
temperature = 0
[[bath.brownian]]
frequency = 1000
huang_rhys = 0.5
damping = 0
[spectrum]
range = [10500, 16500]
points = 301
lorentzian_fwhm = 100
"""
ENSEMBLE = """
[aggregate]
hamiltonian = [[12000, 80], [80, 12100]]
dipoles = [[1, 0, 0], [0.6, 0.8, 0]]
[spectrum]
range = [11500, 12600]
points = 111
lorentzian_fwhm = 100
[disorder]
site_fwhm = 120
method = "sampling"
"""
SAMPLES = 160_000
# With these options a run lasts long enough to be stopped on the way, and has checkpoints to go back to.
SLOW = ("--set", f"disorder.samples={SAMPLES}")
OFTEN = "--checkpoint-seconds=0.5"


def logs(folder):
    return "".join(log.read_text(errors="replace") for log in sorted(folder.glob("*.out")))


def _read(path):
    with open(path, "rb") as stream, h5py.File(stream) as file:
        assert file.attrs["status"] == "converged"
        return file["frequency"][:], file["absorption"][:], dict(file.attrs)


def checked(path, fwhm=100):
    """Check a result of `JOB` against the Poisson progression, and return its attributes."""
    omega, absorption, attributes = _read(path)
    weights = [math.exp(-0.5) * 0.5**n / math.factorial(n) for n in range(20)]
    exact = sum(w * (fwhm / 2) / ((omega - 11500 - 1000 * n) ** 2 + (fwhm / 2) ** 2) for n, w in enumerate(weights))
    assert oracles.error(absorption, exact) < 1e-3
    return attributes


def checked_ensemble(path):
    """Check a result of `ENSEMBLE` against a quadrature over both site energies, and return its attributes."""
    omega, absorption, attributes = _read(path)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    shifts, exact = 120 / oracles.FWHM * nodes, 0
    for first, second in np.ndindex(40, 40):
        energies, vectors = np.linalg.eigh([[12000 + shifts[first], 80], [80, 12100 + shifts[second]]])
        strengths = np.sum((vectors.T @ [[1, 0], [0.6, 0.8]]) ** 2, axis=1)
        exact += weights[first] * weights[second] * (50 / ((omega[:, None] - energies) ** 2 + 50**2)) @ strengths
    assert oracles.error(absorption, exact / weights.sum() ** 2) < 1e-3
    return attributes


def samples_in(checkpoint):
    """Return the number of finished samples in a checkpoint, or zero if there is no such file."""
    try:
        with open(checkpoint, "rb") as stream, h5py.File(stream) as file:
            names = [entry["name"] for entry in json.loads(file["manifest"][()].tobytes())["arrays"]]
            return int(file[f"arrays/{names.index('samples/done')}"][0].sum()) if "samples/done" in names else 0
    except FileNotFoundError:
        return 0


def succeed(cluster, job):
    tasks = cluster.finish(job)
    assert {(task["JobState"], task["ExitCode"]) for task in tasks} == {("COMPLETED", "0:0")}
    return tasks


def submit(cluster, folder, *words, env=None):
    answer = cluster.call("hpc-hops", "submit", *words, cwd=folder, env=env)
    return re.search(r"Submitted batch job (\d+)", answer.stdout)[1]


def see_through(cluster, job, folder, checkpoints):
    """Wait for a job that was requeued. It must have gone on from the best of the `checkpoints`, and not gone back."""
    seen = [max(map(samples_in, checkpoints))]
    assert seen[0] > 0

    def has_ended():
        seen.extend(filter(None, [max(map(samples_in, checkpoints))]))
        return cluster.show(job)[0]["JobState"] in ("COMPLETED", "FAILED")

    wait_until(has_ended, f"the end of job {job}")
    (task,) = succeed(cluster, job)
    assert seen == sorted(seen) and "resuming from" in logs(folder) and "superseded" not in logs(folder)
    return task
