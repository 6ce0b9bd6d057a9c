"""From a job file or Python values to a validated job."""

from __future__ import annotations

import dataclasses
import re
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.arrays import as_numpy
from hpc_hops.errors import InputError
from hpc_hops.io.job.aggregate_table import read_aggregate
from hpc_hops.io.job.bath_table import read_bath
from hpc_hops.io.job.by_residue import Sites
from hpc_hops.io.job.checks import doubts, require_meaning
from hpc_hops.io.job.entries import Entries, kept_in, with_entries
from hpc_hops.io.job.equilibrium import require_equilibrium
from hpc_hops.io.job.fit_table import read_fit
from hpc_hops.io.job.overrides import DEEP_KEY, Overrides, apply_overrides
from hpc_hops.io.job.schema import TABLES
from hpc_hops.io.job.section import Origin, Section
from hpc_hops.io.job.settings import read_disorder, read_hierarchy, read_solver, read_spectrum
from hpc_hops.io.job.values import later
from hpc_hops.io.tables.text import read_text
from hpc_hops.model.job import SITE_ENERGIES, Aggregate, Job, Recipe
from hpc_hops.model.limits import MAX_JOB_BYTES, MAX_KEY_DEPTH
from hpc_hops.model.units import Units
from hpc_hops.runtime.memory import refusing_exhaustion
from hpc_hops.wording import shown

Built = tuple[Aggregate, Sites]
# A larger job with no fit does not keep its tables, which every rank would hold a second time.
MOST_SITES_KEPT = 300
# What a line that is not TOML most likely has wrong, and the remedy.
SLIPS = {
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


def job_from_file(path: Path, read: Callable[[Path], dict[str, Any]], overrides: Overrides, keep: bool = False) -> Job:
    """The job whose tables `read` takes from this file. Its paths count from the file's folder."""
    with refusing_exhaustion(str(path)):
        document = read(path)
        apply_overrides(document, overrides)
        return validated(document, Origin(str(path), path.parent), keep)


def make_job(**tables: Any) -> Job:
    """A job from the tables of a job file, each given as a dict. Arrays may be NumPy's, and are copied.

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
        remedy = next((advice for pattern, advice in SLIPS.items() if re.search(pattern, code)), "Correct that line.")
        if "twice" in str(error) or "overwrite" in str(error):
            remedy = "Give each key and table once. Parts that repeat have double brackets, as in [[bath.drude]]."
        problem = str(error)[: match.start()][:100]
        raise InputError(
            f"{path}, line {match[1]}: not valid TOML ({problem}): {shown(line.strip())}. {remedy}"
        ) from None


def validated(document: dict[str, Any], origin: Origin, keep: bool = False) -> Job:
    """With `keep` it has its recipe whatever its size."""
    job, built = assembled(document, origin)
    require_equilibrium(job)
    require_meaning(job)
    fit = read_fit(Section(origin, "fit", document.get("fit") or {}, TABLES["fit"]), job.units)
    # Computed couplings can follow a key only through the tables, which then hold no matrix.
    kept = keep or fit is not None or job.aggregate.sites <= MOST_SITES_KEPT or job.aggregate.point_dipoles is not None
    return dataclasses.replace(
        job,
        warnings=tuple(dict.fromkeys([*origin.warnings, *doubts(job)])),
        readings=tuple(origin.readings),
        inputs=tuple(dict.fromkeys(origin.inputs)),
        fit=fit,
        recipe=Recipe(_own(document) | {"fit": None}, origin.folder.absolute(), origin.files, job.aggregate, built)
        if kept
        else None,
    )


def _own(value: Any) -> Any:
    """A copy that no caller holds, of plain types that can be sent to other ranks."""
    if isinstance(value, Mapping):
        return {key: _own(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float) else _own(item) for item in value]
    return np.array(as_numpy(value)) if hasattr(value, "__array__") and not isinstance(value, np.generic) else value


def assembled(document: dict[str, Any], origin: Origin, built: Built | None = None) -> tuple[Job, Built]:
    """Each table is checked, but the job is not judged as a whole. [aggregate] is not read if it is `built` already."""
    tables = {name: table for name, table in document.items() if not isinstance(table, Entries)}
    top = Section(origin, "", tables, dict.fromkeys(TABLES, later))
    sections = {name: Section(origin, name, top.get(name, {}), keys) for name, keys in TABLES.items()}
    top.need("aggregate", "an [aggregate] table with the Hamiltonian and the dipoles")
    units = Units(**sections["units"].values)
    hierarchy = read_hierarchy(sections["hierarchy"])
    solver = read_solver(sections["solver"], units, hierarchy)
    kept = kept_in(document)
    aggregate, sites = built = built or _built(sections["aggregate"], kept, units)
    if kept.changes:
        if any(not place for _, place, _ in kept.changes):
            sites.require_order(top, SITE_ENERGIES)
        aggregate = with_entries(aggregate, kept, origin.source)
    bath = read_bath(sections["bath"], units, aggregate, sites)
    if sections["aggregate"].get("energies_are") == "zero-phonon":
        vertical = aggregate.hamiltonian + 0.0
        vertical[np.diag_indices(aggregate.sites)] += bath.reorganizations(aggregate.sites)
        aggregate = dataclasses.replace(aggregate, hamiltonian=vertical, energies_are="zero-phonon")
    disorder = read_disorder(sections["disorder"], units, aggregate, sites)
    spectrum = read_spectrum(sections["spectrum"], units, aggregate, bath, disorder)
    return Job(units, aggregate, bath, spectrum, hierarchy, solver, disorder, origin.source), built


def _built(section: Section, kept: Entries, units: Units) -> Built:
    """Each site keeps the magnetic dipole that it has in the job as it was written, if that was a whole aggregate."""
    aggregate, sites = read_aggregate(section, units)
    if kept.written is not None:
        unheard = dataclasses.replace(section.origin, warnings=[], readings=[])
        with suppress(InputError):
            written = read_aggregate(Section(unheard, "aggregate", kept.written, TABLES["aggregate"]), units)[0]
            if written.sites == aggregate.sites:
                aggregate = dataclasses.replace(aggregate, magnetic_dipoles=written.magnetic_dipoles)
    return aggregate, sites
