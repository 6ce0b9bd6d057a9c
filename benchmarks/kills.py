"""Kill runs on three private nodes at random moments, and resume them on other numbers of ranks and nodes."""

from __future__ import annotations

import contextlib
import itertools
import random
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

from models import JOBS, error, table

import hpc_hops

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

KILLS_PER_CASE = 5
SIZES = [(1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (2, 4), (3, 5), (1, 6)]  # The numbers of nodes and of ranks.
RING = ("bath.temperature=77", "spectrum.signals=['absorption', 'cd']", "spectrum.points=201")
CASES = {
    "multilevel Monte Carlo": ("double-ring", *RING, "disorder.site_fwhm=400", "spectrum.tolerance=0.02"),
    "refinement": ("double-ring", "spectrum.tolerance=1e-3"),
    "emission": ("emission", "bath.temperature=30"),
    "a fit": ("fit",),
}
VICTIMS = ("all ranks", "one rank", "a node")


def kill(cluster, victim: str, job: str, nodes: int, generator: random.Random) -> None:
    """Kill one rank, a node or all ranks, with no warning."""
    node = f"node{generator.randint(1, nodes)}"
    if victim == "one rank":
        on_node = cluster.hosts.on(node)
        listed = subprocess.run([*on_node, "scontrol", "listpids", f"{job}.0"], env=cluster.env, capture_output=True)
        # The columns are the process, its job, its step and its local rank, which a process that is no rank lacks.
        if ranks := re.findall(rb"^(\d+) +\d+ +0 +\d", listed.stdout, re.MULTILINE):
            subprocess.run([*on_node, "kill", "-KILL", generator.choice(ranks)], check=False)
    elif victim == "a node":
        cluster.lose(node)
    else:
        cluster.call("scancel", "--signal=KILL", job, check=False)


def main() -> None:
    from private_hosts import obstacle
    from private_slurm import ENDED, private_cluster, wait_until

    if reason := obstacle():
        print(f"Left out: {reason}.")
        return
    generator = random.Random(17)
    victims = itertools.cycle(VICTIMS)
    lines = []
    with private_cluster(several=True) as cluster:
        folder = cluster.folder
        for name, *_ in CASES.values():
            shutil.copy(JOBS / f"{name}.toml", folder)
        subprocess.run([sys.executable, shutil.copy(JOBS / "fit-data.py", folder)], check=True, capture_output=True)

        def launch(case: str, output: str, nodes: int, ranks: int) -> str:
            name, *settings = CASES[case]
            srun = ("srun", "--kill-on-bad-exit=0", "--wait=30", "hpc-hops", "fit" if name == "fit" else "run")
            words = (f"{name}.toml", "-o", output, "--resume", "--checkpoint-seconds=0.3")
            script = shlex.join([*srun, *words, *(f"--set={setting}" for setting in settings)])
            size = (f"--nodelist=node[1-{nodes}]", f"--nodes={nodes}", f"--ntasks={ranks}", "--ntasks-per-node=6")
            return cluster.sbatch(*size, "--mem-per-cpu=1G", "--no-requeue", f"--wrap={script}", cwd=folder)

        def log(job: str) -> str:
            with contextlib.suppress(FileNotFoundError):
                return (folder / f"slurm-{job}.out").read_text()
            return ""

        def run_with_kills(
            case: str, output: Path, seconds: float, most: int
        ) -> tuple[list[str], list[tuple[int, int]]]:
            """Run the case to its end with at most so many kills. Return the jobs that were hit, and all sizes."""
            killed, sizes = [], []
            while not output.exists():
                sizes.append(generator.choice([each for each in SIZES if not sizes or each[1] != sizes[-1][1]]))
                must_resume = Path(f"{output}.checkpoint").exists()
                job = launch(case, output.name, *sizes[-1])
                if len(killed) < most:
                    wait_until(lambda job=job: re.search("frequencies|to fit", log(job)), "the run to begin")
                    time.sleep(generator.uniform(0, seconds / 2))
                    if cluster.show(job)[0]["JobState"] not in ENDED and not output.exists():
                        kill(cluster, next(victims), job, sizes[-1][0], generator)
                        killed.append(job)
                cluster.finish(job)
                cluster.restore()
                assert ("resuming from" in log(job)) == must_resume and "Traceback" not in log(job), log(job)
            return killed, sizes

        for case in CASES:
            cluster.finish(launch(case, "whole.h5", 1, 2))
            whole = hpc_hops.load_result(folder / "whole.h5")
            left = KILLS_PER_CASE
            while left:
                output = folder / f"killed{len(lines)}.h5"
                killed, sizes = run_with_kills(case, output, whole.timings["total"], left)
                result = hpc_hops.load_result(output)
                left -= len(killed)
                deviation = max(error(result.signals[name], values) for name, values in whole.signals.items())
                ran = " ".join(f"{nodes}/{ranks}" for nodes, ranks in sizes)
                estimate = f"{max(result.error_estimates.values()):.1e}"
                lines.append([case, len(killed), ran, result.status, estimate, f"{deviation:.1e}"])
    table(["job", "kills", "nodes/ranks in turn", "status", "estimate", "off an unbroken run by"], lines)


if __name__ == "__main__":
    main()
