"""`hpc-hops doctor`: check the installation, alone or under the launcher that jobs will use."""

from __future__ import annotations

import argparse
import textwrap

from hpc_hops.runtime.examination import examine
from hpc_hops.runtime.launcher import launch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it under mpiexec or srun as well, in the folder for your results. It exits 1 on a fault."


def main(arguments: argparse.Namespace) -> int:
    launched = launch()
    speaks = launched is None or launched.rank == 0  # MPI's own word on the rank is one of the things in doubt.
    verdicts = []
    for finding in examine():
        verdicts.append(finding.verdict)
        if speaks:
            lines = textwrap.wrap(finding.text, 98, break_long_words=False, break_on_hyphens=False)
            print(f"{finding.verdict:<9}{finding.part:<11}" + ("\n" + " " * 20).join(lines), flush=True)
    if not speaks:  # A launcher ends all ranks at the first bad exit code, perhaps before the report is out.
        return 0
    print("Jobs cannot run until each fault is mended." if "fault" in verdicts else "Jobs can run.", flush=True)
    return int("fault" in verdicts)
