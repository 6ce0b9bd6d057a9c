"""A job in words and numbers, as the program understood it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_hops.bath.channels import name_coupling
from hpc_hops.io.job.document import fields_of, job_document, kind_of
from hpc_hops.model.bath import BathPart
from hpc_hops.model.job import Job
from hpc_hops.model.signals import SIGNALS
from hpc_hops.wording import counted

LISTED = 30  # So many sites or parts of the bath fit on a screen.
MOST_COLUMNS = 10  # The Hamiltonian of so many sites fits into a line.


def describe(job: Job, everything: bool = False) -> Iterator[str]:
    """Yield the lines that `hpc-hops check` prints. Long lists are cut short unless `everything` is wanted."""
    units = job.units
    document = job_document(job)
    most = None if everything else LISTED
    yield job.source
    yield f"  energy in {units.energy}, length in {units.length}, dipole in {units.dipole}, time in {units.time}"
    if job.readings:
        most_lines = None if everything else 4 * LISTED
        yield from ("", "read from files", *(f"  {line}" for line in job.readings[:most_lines]))
        yield from _more(len(job.readings), most_lines, "line")
    yield from ("", f"aggregate of {counted(job.aggregate.sites, 'site')}, with vertical energies")
    yield from _sites(job, most)
    temperature = f"{document['bath']['temperature']:g}" + ("" if units.natural else " K")
    yield from ("", f"bath at T = {temperature}" if job.bath.parts else "no bath")
    yield from (f"  {_part(part, job.aggregate.sites)}" for part in job.bath.parts[:most])
    yield from _more(len(job.bath.parts), most, "part")
    yield from _settings(document["bath"], "pade_terms", "fit")
    frequencies = job.spectrum.frequencies
    yield from ("", f"spectrum of {', '.join(job.spectrum.signals)}")
    yield f"  {counted(len(frequencies), 'point')} from {frequencies.min():.7g} to {frequencies.max():.7g}"
    axis = ("ld_axis",) if any(SIGNALS[name].oriented for name in job.spectrum.signals) else ()
    yield from _settings(document["spectrum"], *axis, "lorentzian_fwhm", "gaussian_fwhm", "tolerance", "by_site")
    for name in ("hierarchy", "solver", "disorder"):
        if name in document:
            yield from ("", name, *_settings(document[name], *document[name]))


def _more(total: int, most: int | None, noun: str) -> Iterator[str]:
    if most is not None and total > most:
        yield f"  and {counted(total - most, f'more {noun}')} (--all lists them)"


def _sites(job: Job, most: int | None) -> Iterator[str]:
    aggregate = job.aggregate
    energies = np.diag(aggregate.hamiltonian)
    columns = {"energy": energies, "lambda": job.bath.reorganizations(aggregate.sites)}
    by_prefix = {"dipole ": aggregate.dipoles, "": aggregate.positions, "magnetic ": aggregate.magnetic_dipoles}
    for prefix, vectors in by_prefix.items():
        if vectors is not None:
            columns |= {prefix + axis: values for axis, values in zip("xyz", vectors.T, strict=True)}
    yield "  site" + "".join(f"{name:>11}" for name in columns)
    for site in range(aggregate.sites)[:most]:
        numbers = "".join(f" {round(values[site], 12) + 0.0:>10.6g}" for values in columns.values())
        yield f"{site + 1:>6}{numbers}  {aggregate.labels[site] if aggregate.labels else ''}".rstrip()
    yield from _more(aggregate.sites, most, "site")
    rows = [row[site + 1 :] for site, row in enumerate(aggregate.hamiltonian[:-1])]
    count = sum(map(np.count_nonzero, rows))
    if not count:
        return
    first = int(np.argmax([np.abs(row).max() for row in rows]))
    second = first + 1 + int(np.abs(rows[first]).argmax())
    yield (
        f"  {counted(count, 'coupling')}; the strongest is {aggregate.hamiltonian[first, second]:.6g}, "
        f"between sites {first + 1} and {second + 1}"
    )
    if aggregate.sites <= MOST_COLUMNS:
        for site, row in enumerate(aggregate.hamiltonian):
            yield f"{site + 1:>6}" + "".join(f" {value + 0.0:>10.6g}" for value in row)


def _part(part: BathPart, sites: int) -> str:
    keys = [f"{key} = {_value(value)}" for key, value in fields_of(part.density).items() if key != "reorganization"]
    start = f"{kind_of(part)} {name_coupling(part, sites)}"
    return f"{start}: reorganization = {part.density.reorganization:.6g}, {', '.join(keys)}"


def _settings(table: dict[str, Any], *keys: str) -> Iterator[str]:
    return (f"  {key} = {_value(table[key])}" for key in keys if key in table and _value(table[key]) != "")


def _value(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.size <= 8:
            return f"[{', '.join(_value(item) for item in value)}]"
        if value.ndim > 1:
            return counted(len(value), "pair") if value.shape[1] == 2 else " × ".join(map(str, value.shape))
        return f"{len(value):,} values from {value.min():.6g} to {value.max():.6g}"
    return f"{value:.6g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)
