"""Runs on three private nodes are killed at random moments, and resumed on other counts of ranks and nodes."""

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

KILLS = 20
SHAPES = [(1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (2, 4), (3, 5), (1, 6)]  # Nodes and ranks.
RING = ("bath.temperature=77", "spectrum.signals=['absorption', 'cd']", "spectrum.points=201")
CASES = {
    "an ensemble on levels": ("double-ring", *RING, "disorder.site_fwhm=400", "spectrum.tolerance=0.02"),
    "a growing hierarchy": ("double-ring", "spectrum.tolerance=1e-3"),
    "emission": ("emission", "bath.temperature=30"),
    "a fit": ("fit",),
}
WAYS = ("all ranks", "one rank", "a node")


def kill(cluster, way: str, job: str, nodes: int, chance: random.Random) -> None:
    """With no warning."""
    node = f"node{chance.randint(1, nodes)}"
    if way == "one rank":
        subprocess.run([*cluster.hosts.on(node), "pkill", "-KILL", "--newest", "-f", "python.*hpc-hops"], check=False)
    elif way == "a node":
        cluster.lose(node)
    else:
        cluster.call("scancel", "--signal=KILL", job, check=False)


def main() -> None:
    from private_hosts import obstacle
    from private_slurm import ENDED, private_cluster, wait_until

    if reason := obstacle():
        print(f"Left out: {reason}.")
        return
    chance, lines, turns = random.Random(17), [], itertools.count()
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

        def battered(case: str, output: Path, seconds: float, most: int) -> tuple[list[str], list[tuple[int, int]]]:
            """Run the case to its end with at most so many kills. Returns the jobs that were hit, and all sizes."""
            killed, shapes = [], []
            while not output.exists():
                shapes.append(chance.choice([each for each in SHAPES if not shapes or each[1] != shapes[-1][1]]))
                expected, job = Path(f"{output}.checkpoint").exists(), launch(case, output.name, *shapes[-1])
                if len(killed) < most:
                    wait_until(lambda job=job: re.search("sites with|parameters to fit", log(job)), "the run to begin")
                    time.sleep(chance.uniform(0, seconds / 2))
                    if cluster.show(job)[0]["JobState"] not in ENDED and not output.exists():
                        kill(cluster, WAYS[next(turns) % len(WAYS)], job, shapes[-1][0], chance)
                        killed.append(job)
                cluster.finish(job)
                cluster.restore()
                assert ("resuming from" in log(job)) == expected and "Traceback" not in log(job), log(job)
            return killed, shapes

        for number, case in enumerate(CASES):
            cluster.finish(launch(case, "whole.h5", 1, 2))
            whole, left = hpc_hops.load_result(folder / "whole.h5"), len(range(number, KILLS, len(CASES)))
            while left:
                output = folder / f"killed{len(lines)}.h5"
                killed, shapes = battered(case, output, whole.timings["total"], left)
                result, left = hpc_hops.load_result(output), left - len(killed)
                apart = max(error(result.signals[name], values) for name, values in whole.signals.items())
                ran = " ".join(f"{nodes}/{ranks}" for nodes, ranks in shapes)
                claim = f"{max(result.error_estimates.values()):.1e}"
                lines.append([case, len(killed), ran, result.status, claim, f"{apart:.1e}"])
    table(["job", "kills", "nodes/ranks in turn", "status", "estimate", "off an unbroken run by"], lines)


if __name__ == "__main__":
    main()
