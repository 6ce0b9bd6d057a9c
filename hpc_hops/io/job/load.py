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
from hpc_hops.io.job.aggregate_table import MOST_SITES_KEPT, Sites, read_sites
from hpc_hops.io.job.bath_table import read_bath, read_disorder
from hpc_hops.io.job.checks import job_warnings, require_consistent, with_warnings_renewed
from hpc_hops.io.job.document import job_document
from hpc_hops.io.job.entries import Entries, entries_in, hamiltonian_entries
from hpc_hops.io.job.fit_table import read_fit
from hpc_hops.io.job.overrides import DEEP_KEY, apply_overrides
from hpc_hops.io.job.schema import TABLES
from hpc_hops.io.job.section import Origin, Section
from hpc_hops.io.job.settings import read_frequencies, read_hierarchy, read_signals, read_solver, read_spectrum
from hpc_hops.io.job.values import deferred
from hpc_hops.io.tables.text import read_text
from hpc_hops.model.formula import Formula, InvalidValue, reporting_as
from hpc_hops.model.job import SITE_ENERGIES, Job, JobTables
from hpc_hops.model.limits import MAX_JOB_BYTES, MAX_KEY_DEPTH
from hpc_hops.model.parameters import Key, with_values
from hpc_hops.model.units import Units
from hpc_hops.runtime.memory import refusing_exhaustion
from hpc_hops.wording import shown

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
        remedies = (advice for pattern, advice in TOML_MISTAKES.items() if re.search(pattern, code))
        remedy = next(remedies, "Correct that line.")
        if "twice" in str(error) or "overwrite" in str(error):
            remedy = "Give each key and table once. Parts that repeat have double brackets, as in [[bath.drude]]."
        place, problem = f"{path}, line {match[1]}", str(error)[: match.start()][:100]
        raise InputError(f"{place}: not valid TOML ({problem}): {shown(line.strip())}. {remedy}") from None


def validated(document: dict[str, Any], origin: Origin) -> Job:
    """Read a job's tables and check the job as a whole."""
    origin = replace(origin, keep=origin.keep or bool(document.get("fit")))
    job = read_tables(document, origin)
    require_consistent(job)
    # The tables of a job with computed couplings hold no matrix, and so are small.
    keep = origin.keep or job.aggregate.sites <= MOST_SITES_KEPT or job.aggregate.coupling_rule is not None
    return replace(
        job,
        fit=read_fit(Section(replace(origin, units=job.units), "fit", document.get("fit") or {}, TABLES["fit"])),
        warnings=tuple(dict.fromkeys([*origin.warnings, *job_warnings(job)])),
        readings=tuple(origin.readings),
        inputs=tuple(dict.fromkeys(origin.inputs)),
        tables=JobTables(_copied(document | {"fit": None}), origin.folder.absolute(), origin.files) if keep else None,
    )


def read_tables(document: dict[str, Any], origin: Origin) -> Job:
    """Return the job without its fit and its warnings. Each table is checked, but not the job as a whole."""
    tables = {name: table for name, table in document.items() if not isinstance(table, Entries)}
    top = Section(origin, "", tables, dict.fromkeys(TABLES, deferred))
    units = Units(**Section(origin, "units", top.get("units", {}), TABLES["units"]).values)
    origin = replace(origin, units=units)
    sections = {name: Section(origin, name, top.get(name, {}), keys) for name, keys in TABLES.items()}
    top.need("aggregate", "an [aggregate] table with the Hamiltonian and the dipoles")
    hierarchy = read_hierarchy(sections["hierarchy"])
    solver = read_solver(sections["solver"], hierarchy)
    entries = entries_in(document)
    with reporting_as(origin.source):
        sites = _read_changed_sites(sections["aggregate"], entries)
        bath = read_bath(sections["bath"], sites)
        zero_phonon_of = bath if sections["aggregate"].get("energies_are") == "zero-phonon" else None
        changes = hamiltonian_entries(entries, sites.names.count, origin.source)
        aggregate = sites.aggregate(changes, zero_phonon_of, origin.keep)
        disorder = read_disorder(sections["disorder"], sites, aggregate)
        spectrum = read_spectrum(sections["spectrum"], aggregate.value, bath.value, disorder.value)
    formula = Formula(Job, units, aggregate, bath, spectrum, hierarchy, solver, disorder, origin.source)
    return replace(formula.value, formula=formula)


def _read_changed_sites(section: Section, entries: Entries) -> Sites:
    """Read [aggregate]. Whatever --set has changed, each site keeps the magnetic dipole that it was given."""
    sites = read_sites(section)
    if any(not place for _, place, _ in entries.changes):
        sites.names.require_order(Section(section.origin, SITE_ENERGIES, {}, {}))
    if entries.written is not None:
        silent = replace(section.origin, warnings=[], readings=[])
        with suppress(InputError, InvalidValue):  # That may have been incomplete without the changes.
            written = read_sites(Section(silent, "aggregate", entries.written, TABLES["aggregate"]))
            if written.names.count == sites.names.count:
                return replace(sites, magnetic=written.magnetic)
    return sites


def with_spectrum(job: Job, **keys: Any) -> Job:
    """Return the job with other `frequencies`, `signals`, `by_site`, `lorentzian_fwhm` or `gaussian_fwhm`.

    They are given and checked as in a job file. Those that are None stay as they are.
    """
    section = Section(Origin(job.source, Path(), units=job.units), "spectrum", keys, TABLES["spectrum"])
    changes = section.only("by_site")
    if "signals" in section:
        changes["signals"] = read_signals(section, job.aggregate)
    if "frequencies" in section:
        with reporting_as(job.source):
            changes["frequencies"] = read_frequencies(section)
    changed = replace(job, spectrum=replace(job.spectrum, **changes), tables=None)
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
    folder, files = (job.tables.folder, job.tables.files) if job.tables else (Path(), {})
    return validated(document, Origin(source, folder, keep=True, files=files))


def tables_of(job: Job) -> dict[str, Any]:
    """Return the job's tables, ready to be edited. If it has not kept them, they are those of a result file."""
    return job_document(job) if job.tables is None else dict(_copied(job.tables.document))


def _copied(value: Any) -> Any:
    """Return a deep copy, of types that can be sent to other ranks, without the keys that are None."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float) else _copied(item) for item in value]
    return np.array(as_numpy(value)) if hasattr(value, "__array__") and not isinstance(value, np.generic) else value
