"""`hpc-hops resonances`"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from hpc_hops.cli import options
from hpc_hops.runtime.abort import run_guarded
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.start import start

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.model.job import Job
    from hpc_hops.workflows.resonances import Resonances

# Most eigenvalues belong to the bath. One is shown if it has this share of the dipole strength, or of k = 0.
BRIGHT, ELECTRONIC = 1e-4, 0.05
SHOWN_SITES, SHOWN_SHARE = 3, 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="a job file, or a result file whose job is meant")
    options.add_set(parser)
    options.add_range(parser, "search these positions, in the job's energy unit (default: the job's frequencies)")
    text = "the greatest width to search (default: that of the range, less for a large matrix)"
    parser.add_argument("--max-fwhm", type=float, metavar="WIDTH", help=text)
    options.add_memory(parser)
    parser.add_argument("--all", action="store_true", help="also show the dark states of the bath")
    parser.add_argument("--json", action="store_true", help="print every resonance as JSON instead of a table")


def main(arguments: argparse.Namespace) -> int:
    comm = start()
    return run_guarded(comm, lambda: _list(arguments, comm))


def _list(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    from hpc_hops.io.results.load_job import load_job
    from hpc_hops.workflows.resonances import resonances

    job = on_root(comm, lambda: load_job(arguments.job, arguments.set))
    found = resonances(job, comm, range=arguments.range, max_fwhm=arguments.max_fwhm, max_memory=arguments.max_memory)
    missed = found.status == "not converged"
    if comm.rank == 0:
        if arguments.json:
            options.print_json(_document(job, found))
        else:
            _print_table(job, found, arguments.all)
        options.warn(found.warnings[: -1 if missed else None])
    return options.exit_code(comm, found.status, found.warnings)


def _columns(found: Resonances) -> dict[str, list[float]]:
    columns = {"position": found.position, "fwhm": found.fwhm}
    columns |= {name: strengths.real for name, strengths in found.strengths.items()}
    columns["dispersive"] = found.strengths["absorption"].imag
    if found.rotational_strength is not None:
        columns["rotational_strength"] = found.rotational_strength
    return {name: list(map(float, values + 0.0)) for name, values in columns.items()}


def _document(job: Job, found: Resonances) -> dict[str, Any]:
    columns = {**_columns(found), "electronic": found.electronic.tolist(), "sites": found.sites.tolist()}
    return {
        "unit": job.units.energy,
        "resonances": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
        "growing": [{"position": value.real, "rate": value.imag} for value in map(complex, found.growing)],
        **{name: getattr(found, name) for name in ("range", "max_fwhm", "found", "rows", "status", "warnings")},
    }


def _print_table(job: Job, found: Resonances, everything: bool) -> None:
    from hpc_hops.model.signals import ABSORPTION, SIGNALS

    columns, energy = _columns(found), job.units.energy
    units = {"position": energy, "fwhm": energy, "rotational_strength": "1e-40 cgs"}
    forms = {"position": "#.7g", "fwhm": "#.4g"}
    bright = abs(found.strengths["absorption"]) >= BRIGHT * (job.aggregate.dipoles**2).sum()
    shown = (everything | bright | (found.electronic >= ELECTRONIC) | (found.fwhm < 0)).nonzero()[0]
    rows = [[*(units.get(name) or SIGNALS.get(name, ABSORPTION).weight_unit(job.units) for name in columns), "share"]]
    for line in shown:
        shares = found.sites[line]
        main_sites = (-shares.round(9)).argsort(kind="stable")[:SHOWN_SITES]
        carriers = [site for site in main_sites if shares[site] >= min(SHOWN_SHARE, 0.999 * shares.max())]
        cells = [format(values[line], forms.get(name, ".4e")) for name, values in columns.items()]
        rows.append([*cells, " ".join(f"{site + 1}:{shares[site]:.0%}" for site in carriers)])
    options.print_table([*columns, "sites"], rows)
    print(
        f"\n{len(found)} resonances of {found.rows:,} rows lie in {found.range[0]:.7g} to {found.range[1]:.7g} "
        f"{energy} with a width up to {found.max_fwhm:.4g}.\nThey carry {found.found:.1%} of the dipole strength."
    )
    if len(shown) < len(found):
        print(f"{len(found) - len(shown)} dark states of the bath are not shown; --all shows them.")
