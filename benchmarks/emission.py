"""Whole commands for the fluorescence with its absorption on two ranks, and how their time grows with the sites."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from models import answer, antenna, error, example, peak_bytes, table, worker
from proteins import estimate_of, fmo, model, modes, phonons, sites_of

import hpc_hops
from hpc_hops.runtime.start import start

ANTENNAS = (100, 300, 1000)
MOST_SECONDS = 600  # A run is given up after so long.


def emitting(job: hpc_hops.Job, ends: tuple[float, float], tolerance: float) -> hpc_hops.Job:
    spectrum = replace(
        job.spectrum, signals=("fluorescence",), frequencies=np.linspace(*ends, 651), tolerance=tolerance
    )
    return replace(job, spectrum=spectrum)


def disordered(aggregate: dict, bath: dict, fwhm: float, ends: list[float]) -> hpc_hops.Job:
    return hpc_hops.make_job(**model(aggregate, bath, fwhm, ends, "fluorescence"))


def dyes(dipole: list[float], temperature: float) -> hpc_hops.Job:
    return example("emission", {"aggregate.helix.dipole": dipole, "bath.temperature": temperature})


MODELS: dict[str, Callable[[], hpc_hops.Job]] = {
    "FMO, Drude bath, 77 K, 1e-3": lambda: emitting(example("fmo"), (11200, 12800), 1e-3),
    "FMO with phonons and disorder, 77 K": lambda: disordered(fmo(), phonons(77), 100, [11300, 12700]),
    "the same at 4 K": lambda: disordered(fmo(), phonons(4), 100, [11300, 12700]),
    "the same at 0 K": lambda: disordered(fmo(), phonons(0), 100, [11300, 12700]),
    "the same with 62 modes, 77 K": lambda: disordered(
        fmo(), phonons(77, 0.29) | {"modes": modes(62, 10)}, 100, [10300, 12700]
    ),
    "double ring of 27, 300 K": lambda: emitting(
        example("double-ring", {"bath.drude": [{"reorganization": 100, "cutoff": 53}]}), (10400, 13000), 1e-2
    ),
    "antenna of 42 with disorder, 77 K": lambda: disordered(sites_of(antenna(42)), phonons(77), 140, [13400, 15600]),
    "H-aggregate of 4 dyes, 77 K": lambda: dyes([6, 0, 0], 77),
    "J-aggregate of 4 dyes, 10 K": lambda: dyes([2, 0, 5.66], 10),
}


def measure(name: str, folder: str) -> None:
    comm = start()
    job = MODELS[name]() if name in MODELS else emitting(antenna(int(name)), (13500, 16000), 1e-3)
    alone = (
        hpc_hops.run(replace(job, spectrum=replace(job.spectrum, signals=("absorption",))), comm)
        if name.isdigit()
        else None
    )
    try:
        result = hpc_hops.run(job, comm, max_memory="3G", output=f"{folder}/result.h5", max_seconds=MOST_SECONDS)
    except hpc_hops.Stopped:
        answer({})
        return
    emission = result.emission
    estimate = estimate_of(result, result.error_estimates["fluorescence"])
    figures = {
        "size": [max(map(len, emission.exponents)), f"{emission.rows:,}", estimate],
        "memory": f"{max(comm.allgather(peak_bytes())) / 2**20:.0f} MB",
        "vectors": emission.counts.get("cooled_vectors"),
        "seconds": [alone.timings["total"] if alone else 0, result.timings["total"]],
        "fluorescence": result.signals["fluorescence"].tolist(),
    }
    answer(figures)


def measured(name: object) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        return worker(__file__, 2, name, folder)


def model_row(name: str) -> list[object]:
    run, job = measured(name), MODELS[name]()
    if "size" not in run:
        return [name, "", "", "", "", f"over {MOST_SECONDS} s", ""]
    theory = hpc_hops.run(replace(job, solver=replace(job.solver, method="excitons"))).signals["fluorescence"]
    return [
        name,
        *run["size"],
        run["memory"],
        f"{run['wall']:.1f} s",
        f"{error(theory, np.array(run['fluorescence'])):.0%}",
    ]


def antenna_row(sites: int) -> list[object]:
    run = measured(sites)
    alone, both = run["seconds"]
    return [
        f"{sites:,}",
        run["vectors"],
        *run["size"][1:],
        run["memory"],
        f"{alone:.1f} s",
        f"{both:.1f} s",
        f"{both / alone:.1f}",
    ]


def main() -> None:
    table(
        ["model", "exponents", "rows", "estimate", "memory a rank", "time", "Redfield theory is off by"],
        map(model_row, MODELS),
    )
    columns = [
        "sites",
        "thermal states",
        "rows",
        "estimate",
        "memory a rank",
        "absorption",
        "with fluorescence",
        "ratio",
    ]
    table(columns, map(antenna_row, ANTENNAS))


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
