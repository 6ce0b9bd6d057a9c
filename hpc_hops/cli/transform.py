"""`hpc-hops transform`: turn a stored c(t) into a spectrum with another window, grid or method."""

from __future__ import annotations

import argparse

from hpc_hops.cli import options
from hpc_hops.errors import InputError
from hpc_hops.model.limits import MAX_FREQUENCIES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_record(parser)
    parser.add_argument("-o", "--output", required=True, metavar="NEW.h5", help="the new result file")
    parser.add_argument("--method", default="fourier", help="fourier (default), harmonic or compressive")
    options.add_range(parser, "of the new grid, in the job's energy unit (default: the job's)")
    parser.add_argument("--points", type=int, metavar="N", help="of the new grid (default: as many as before)")
    parser.add_argument("--lorentzian-fwhm", type=float, metavar="WIDTH", help="in place of the job's")
    parser.add_argument("--gaussian-fwhm", type=float, metavar="WIDTH", help="in place of the job's")


def main(arguments: argparse.Namespace) -> int:
    import numpy as np

    from hpc_hops.model.ranges import checked_range
    from hpc_hops.result import load_result
    from hpc_hops.runtime.storage.filesystem import check_writable
    from hpc_hops.workflows.transform import transform

    check_writable(arguments.output, [arguments.result])
    old = load_result(arguments.result)
    frequencies = None
    if arguments.range or arguments.points is not None:
        points = max(2, len(old.frequency)) if arguments.points is None else arguments.points
        if not 2 <= points <= MAX_FREQUENCIES:
            raise InputError(f"--points: {points} is not possible. Give a number from 2 to {MAX_FREQUENCIES:,}.")
        frequencies = np.linspace(*checked_range(arguments.range or (old.frequency.min(), old.frequency.max())), points)
    names = ("method", "lorentzian_fwhm", "gaussian_fwhm", "t_max")
    new = transform(old, frequencies=frequencies, **{name: getattr(arguments, name) for name in names})
    new.save(arguments.output)
    errors = ", ".join(f"{name} {parts['transform']:.1e}" for name, parts in new.error_parts.items())
    print(f"Wrote {arguments.output}. Error of the transform alone: {errors}")
    options.warn(new.warnings)
    return options.NOT_CONVERGED if new.status == "not converged" else 0
