"""`hpc-hops fit`: fit a job to measured spectra."""

from __future__ import annotations

import argparse

from hpc_hops.cli import run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run.add_arguments(parser, "a job file with a [fit] table")


def main(arguments: argparse.Namespace) -> int:
    return run.execute(arguments, "fit")
