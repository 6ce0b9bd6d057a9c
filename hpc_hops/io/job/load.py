"""From a job file or from Python values to a validated job."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.arrays import as_numpy
from hpc_hops.errors import InputError
from hpc_hops.io.job.aggregate_table import read_aggregate
from hpc_hops.io.job.bath_table import read_bath
from hpc_hops.io.job.by_residue import SiteNames
from hpc_hops.io.job.checks import job_warnings, require_consistent, with_warnings_renewed
from hpc_hops.io.job.document import job_document, plain
from hpc_hops.io.job.entries import Entries, entries_in, hamiltonian_entries
from hpc_hops.io.job.fit_table import read_fit
from hpc_hops.io.job.overrides import DEEP_KEY, apply_overrides
from hpc_hops.io.job.schema import TABLES
from hpc_hops.io.job.section import Origin, Section
from hpc_hops.io.job.settings import (
    read_disorder,
    read_frequencies,
    read_hierarchy,
    read_signals,
    read_solver,
    read_spectrum,
)
from hpc_hops.io.job.values import deferred
from hpc_hops.io.tables.text import read_text
from hpc_hops.model.aggregate import AggregateDescription
from hpc_hops.model.given import InvalidValue, reporting_as
from hpc_hops.model.job import SITE_ENERGIES, Description, Job, JobTables
from hpc_hops.model.limits import MAX_JOB_BYTES, MAX_KEY_DEPTH
from hpc_hops.model.parameters import Key, with_values
from hpc_hops.model.units import Units
from hpc_hops.runtime.memory import refusing_exhaustion
from hpc_hops.wording import shown

MOST_SITES_KEPT = 300  # A larger job drops its tables, whose matrix every rank would otherwise hold a second time.
# What a line that is not TOML most likely has wrong, and the remedy.
TOML_MISTAKES = {
    "[“”‘’„]": 'Replace the curly quotes with straight ones (").',
    "[−–—]": "Replace the typographic minus with a hyphen (-).",
    "[\u00a0\u2009\u202f\u200b\ufeff]": "Replace the invisible or non-breaking space with an ordinary one.",
    r'"[^"]*\\': "Write paths with / or in single quotes.",
    r"=\s*-?\d+,\d+\s*(#|$)": "Write the number with a decimal point.",
    r"[=,\[]\s*-?\.\d|\d\.(?!\d)(?![A-Za-z]{2})": "Write a digit on each side of a decimal point.",
    r"\d\s*[ij]\s*[,\]]": "Complex numbers cannot be used: give real ones.",
    r"=\s*-?[\d.]+\s+[^\s#]": "Write the number without a unit; units are set in [units].",
    r"=\s*(True|False)": "Write true and false in lower case.",
    r"=\s*[^\W\d]": "Put text in quotes.",
}


def make_job(**tables: Any) -> Job:
    """Make a job from the tables of a job file, each given as a dict. Arrays may be NumPy's, and are copied.

    make_job(aggregate={"hamiltonian": h, "dipoles": mu}, bath={"temperature": 77, "drude": {...}})
    """
    with refusing_exhaustion("job"):
        return validated(tables, Origin("job", Path()))


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_JOB_BYTES)
    if deep := DEEP_KEY.search(text):
        number = text.count("\n", 0, deep.start()) + 1
        raise InputError(
            f"{path}, line {number}: a key is nested more than {MAX_KEY_DEPTH} deep. No job has such a key."
        )
    try:
        return tomllib.loads(text)
    except ValueError as error:
        match = re.search(r" \(at line (\d+), column \d+\)", str(error))
        if match is None:
            raise InputError(f"{path}: not valid TOML: {str(error)[:100]}. Is the file cut off?") from None
        line = text.split("\n")[int(match[1]) - 1]
        code = re.sub(r"\s#.*", "", line)
        remedy = next(
            (advice for pattern, advice in TOML_MISTAKES.items() if re.search(pattern, code)), "Correct that line."
        )
        if "twice" in str(error) or "overwrite" in str(error):
            remedy = "Give each key and table once. Parts that repeat have double brackets, as in [[bath.drude]]."
        problem = str(error)[: match.start()][:100]
        raise InputError(
            f"{path}, line {match[1]}: not valid TOML ({problem}): {shown(line.strip())}. {remedy}"
        ) from None


def validated(document: dict[str, Any], origin: Origin, keep: bool = False) -> Job:
    """Read a job's tables and check the job as a whole. With `keep`, even a large job keeps its tables."""
    job = read_tables(document, origin)
    require_consistent(job)
    job = replace(
        job,
        fit=read_fit(Section(origin, "fit", document.get("fit") or {}, TABLES["fit"]), job.units),
        warnings=tuple(dict.fromkeys([*origin.warnings, *job_warnings(job)])),
        readings=tuple(origin.readings),
        inputs=tuple(dict.fromkeys(origin.inputs)),
    )
    # The tables of a job with computed couplings hold no matrix, and so are small.
    if keep or job.fit is not None or job.aggregate.sites <= MOST_SITES_KEPT or job.aggregate.coupling_rule is not None:
        return replace(job, tables=JobTables(_copied(document | {"fit": None}), origin.folder.absolute(), origin.files))
    assert job.description is not None
    aggregate = job.description.aggregate.sharing_matrix_with(job.aggregate)
    return replace(job, description=replace(job.description, aggregate=aggregate))


def read_tables(document: dict[str, Any], origin: Origin) -> Job:
    """Return the job without its fit and its warnings. Each table is checked, but not the job as a whole."""
    tables = {name: table for name, table in document.items() if not isinstance(table, Entries)}
    top = Section(origin, "", tables, dict.fromkeys(TABLES, deferred))
    sections = {name: Section(origin, name, top.get(name, {}), keys) for name, keys in TABLES.items()}
    top.need("aggregate", "an [aggregate] table with the Hamiltonian and the dipoles")
    units = Units(**sections["units"].values)
    hierarchy = read_hierarchy(sections["hierarchy"])
    solver = read_solver(sections["solver"], units, hierarchy)
    with reporting_as(origin.source):
        aggregate_given, names = _read_changed_aggregate(sections["aggregate"], entries_in(document), units)
        positions = aggregate_given.geometry().positions
        bath_given = read_bath(sections["bath"], units, names)
        bath = bath_given.build(positions)
        aggregate = aggregate_given.build(bath)
        disorder_given = read_disorder(sections["disorder"], units, names)
        disorder = None if disorder_given is None else disorder_given.build(aggregate)
        spectrum, spectrum_given = read_spectrum(sections["spectrum"], units, aggregate, bath, disorder)
    widths = None if disorder_given is None else disorder_given.coupling_fwhm
    if widths is not None and widths.array().any() and (disorder is None or disorder.coupling_fwhm is None):
        origin.warnings.append(f"{widths.key} changes nothing: it acts only on couplings that are not zero.")
    description = Description(aggregate_given, bath_given, disorder_given, spectrum_given)
    return Job(units, aggregate, bath, spectrum, hierarchy, solver, disorder, origin.source, description=description)


def _read_changed_aggregate(section: Section, entries: Entries, units: Units) -> tuple[AggregateDescription, SiteNames]:
    """Read [aggregate], and make the changes that --set has left for then."""
    aggregate, names = read_aggregate(section, units)
    if entries.written is not None:  # Each site keeps the magnetic dipole that it has in the job as it was written.
        silent = replace(section.origin, warnings=[], readings=[])
        with suppress(InputError, InvalidValue):  # That may have been incomplete without the changes.
            written, _ = read_aggregate(Section(silent, "aggregate", entries.written, TABLES["aggregate"]), units)
            if written.sites == aggregate.sites:
                aggregate = replace(aggregate, magnetic=written.magnetic)
    if any(not place for _, place, _ in entries.changes):
        names.require_order(Section(section.origin, SITE_ENERGIES, {}, {}))
    return replace(aggregate, entries=hamiltonian_entries(entries, aggregate.sites, section.origin.source)), names


def with_spectrum(job: Job, **keys: Any) -> Job:
    """Return the job with other `frequencies`, `signals`, `by_site`, `lorentzian_fwhm` or `gaussian_fwhm`.

    They are given and checked as in a job file. Those that are None stay as they are.
    """
    section = Section(Origin(job.source, Path()), "spectrum", keys, TABLES["spectrum"])
    changes = section.only("by_site")
    if "signals" in section:
        changes["signals"] = read_signals(section, job.aggregate)
    if "frequencies" in section:
        with reporting_as(job.source):
            changes["frequencies"] = read_frequencies(section, job.units)
    changed = replace(job, spectrum=replace(job.spectrum, **changes))
    changed = changed.noting({section.path(key): value for key, value in changes.items()})
    if widths := section.only("lorentzian_fwhm", "gaussian_fwhm"):
        changed = with_values(changed, {Key(section.path(key)): width for key, width in widths.items()})
    require_consistent(changed)
    return with_warnings_renewed(changed, job)


def overridden(job: Job, overrides: Mapping[str, Any], source: str) -> Job:
    """Read another job, named `source`, from this one's tables with the changes that --set would make.

    This serves keys that are no parameters, such as the number of sites or the solver. It leaves out any [fit].
    """
    document = tables_of(job)
    apply_overrides(document, overrides)
    origin = Origin(source, job.tables.folder, files=job.tables.files) if job.tables else Origin(source, Path())
    return validated(document, origin, keep=True)


def tables_of(job: Job) -> dict[str, Any]:
    """Return the job's tables, ready to be edited. If it has not kept them, they are those of a result file."""
    if job.tables is None:
        return job_document(job)
    document: dict[str, Any] = _copied(job.tables.document)
    apply_overrides(document, plain(job.tables.overrides))
    return document


def _copied(value: Any) -> Any:
    """Return a deep copy, of types that can be sent to other ranks, without the keys that are None."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float) else _copied(item) for item in value]
    return np.array(as_numpy(value)) if hasattr(value, "__array__") and not isinstance(value, np.generic) else value
