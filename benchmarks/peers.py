"""The time that QuTiP's HEOM and the paper's own method take for the same error as this program, on one core."""

from __future__ import annotations

import itertools
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from models import ABSORPTION, JOBS, MODE, error, example, launch, operator_of, table, worker

# isort: split
import numpy as np

import hpc_hops
from hpc_hops.numerics.fourier import half_fourier

FIXED = {"hierarchy.truncation": "depth"}


def cheapest_rule(overrides: dict, exact: np.ndarray, wanted: float) -> tuple[int, int]:
    """Return the depth and Padé terms with the fewest rows that reach the error. This search is not timed."""
    modes = 3 if "bath.brownian" in overrides else 1
    rules = itertools.product(range(2, 7), range(1, 4))
    for depth, terms in sorted(rules, key=lambda rule: np.prod(1 + 7 * (modes + rule[1]) / np.arange(1, rule[0] + 1))):
        job = example("fmo", overrides | FIXED | {"hierarchy.depth": depth, "bath.pade_terms": terms})
        if error(hpc_hops.run(job).absorption, exact) <= wanted:
            return depth, terms
    raise RuntimeError("no fixed hierarchy reaches the error")


def times_for(overrides: dict, wanted: float) -> np.ndarray:
    """Return times whose step just resolves the range, and that end where c(t) has become small against the error."""
    result = hpc_hops.run(example("fmo", overrides | {"solver.method": "time", "spectrum.tolerance": wanted / 3}))
    sizes = np.abs(result.correlation[0])
    return result.time[result.time <= result.time[sizes > wanted / 10 * sizes[0]].max()]


def by_qutip(depth: int, terms: int, step: float, count: int) -> np.ndarray:
    """Propagate |μ⟩⟨0| for each direction, with the ground state and the sites in one Hilbert space, as is usual."""
    import qutip
    from qutip.solver.heom import DrudeLorentzPadeBath, HEOMSolver

    job = example("fmo")
    drude, origin = job.bath.parts[0].density, np.diag(job.aggregate.hamiltonian).mean()
    hamiltonian = qutip.Qobj(np.pad(job.aggregate.hamiltonian - origin * np.eye(7), (1, 0))).to("csr")
    numbers = drude.reorganization, drude.cutoff, job.bath.temperature, terms
    baths = [DrudeLorentzPadeBath(qutip.fock_dm(8, site).to("csr"), *numbers) for site in range(1, 8)]
    options = {"progress_bar": "", "rtol": 1e-4, "atol": 1e-6, "nsteps": 10**5}
    solver, times, correlation = HEOMSolver(hamiltonian, baths, depth, options=options), step * np.arange(count), 0
    for dipoles in job.aggregate.dipoles.T:
        coherence = qutip.Qobj(np.outer(np.append(0, dipoles), np.eye(8)[0]))
        correlation += np.array(solver.run(coherence, times, e_ops=[coherence.dag()]).expect[0])
    return half_fourier(times, correlation, job.spectrum.frequencies - origin, 0.0, 0.0).real


def by_the_paper(depth: int, terms: int, times: np.ndarray) -> tuple[np.ndarray, float]:
    """Integrate the unscaled equations with SciPy's CSR matrix and adaptive Runge-Kutta method.

    Return the spectrum and the seconds. This program assembles the matrix, which is not timed.
    """
    from scipy import integrate, sparse

    rule = {"hierarchy.depth": depth, "bath.pade_terms": terms, "hierarchy.form": "paper", "solver.method": "time"}
    job = example("fmo", MODE | FIXED | rule)
    with operator_of(job) as operator:
        matrix = -1j * sparse.csr_matrix(operator.own[::-1])
        ground, origin = operator.vacuum_rows, operator.origin
    began = time.perf_counter()
    correlation = np.zeros(len(times), complex)
    for dipoles in job.aggregate.dipoles.T:
        state = np.zeros(matrix.shape[0], complex)
        state[ground] = dipoles
        stepper = integrate.RK45(lambda _, psi: matrix @ psi, 0, state, times[-1], rtol=1e-3, atol=1e-5)
        done = 0
        while done < len(times):
            stepper.step()
            reached = np.searchsorted(times, stepper.t, side="right")
            if reached > done:
                correlation[done:reached] += dipoles @ stepper.dense_output()(times[done:reached])[ground]
            done = reached
    spectrum = half_fourier(times, correlation, job.spectrum.frequencies - origin, 0.0, 0.0).real
    return spectrum, time.perf_counter() - began


def ours(settings: list[str], exact: np.ndarray, tolerance: float) -> tuple[float, float]:
    """Return the error of this program, and the median time of three whole commands."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "result.h5"
        keys = [*settings, 'spectrum.signals=["absorption"]', f"spectrum.tolerance={tolerance}"]
        words = ["-m", "hpc_hops", "run", JOBS / "fmo.toml", "-o", path, *(f"--set={key}" for key in keys)]
        seconds = float(np.median([launch(1, *words)[1] for _ in range(3)]))
        return error(hpc_hops.load_result(path).absorption, exact), seconds


def row(name: str, rule: tuple[int, int], theirs: tuple[float, float], own: tuple[float, float]) -> list[str]:
    figures = (text for wrong, seconds in (theirs, own) for text in (f"{wrong:.1e}", f"{seconds:.2f} s"))
    return [f"{name}, depth {rule[0]}, {rule[1]} Padé terms", *figures, f"{theirs[1] / own[1]:.0f}"]


def main() -> None:
    table(["peer", "its error", "its time", "our error", "our time", "ratio"], comparisons())


def comparisons() -> Iterator[list[str]]:
    exact = hpc_hops.run(example("fmo", ABSORPTION | {"spectrum.tolerance": 2e-5})).absorption
    rule, times = cheapest_rule(ABSORPTION, exact, 2e-3), times_for(ABSORPTION, 2e-3)
    run = worker(__file__, 1, *rule, times[1], len(times))
    wrong = error(np.array(run["spectrum"]), exact)
    yield row(f"FMO: QuTiP {run['version']}", rule, (wrong, run["wall"]), ours([], exact, wrong))

    vibronic = ABSORPTION | MODE
    exact = hpc_hops.run(example("fmo", vibronic | {"spectrum.tolerance": 5e-5})).absorption
    rule = cheapest_rule(vibronic, exact, 3e-3)
    spectrum, seconds = by_the_paper(*rule, times_for(vibronic, 3e-3))
    mode = "bath.brownian=[{frequency = 180, reorganization = 39.6, damping = 20}]"
    yield row("FMO with a mode: the paper's method", rule, (error(spectrum, exact), seconds), ours([mode], exact, 3e-3))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        values = by_qutip(int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]), int(sys.argv[5]))
        print(json.dumps({"spectrum": values.tolist(), "version": sys.modules["qutip"].__version__}))
    else:
        main()
