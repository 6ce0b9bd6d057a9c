"""The numeric keys of a job as parameters: their values, and the job with others."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.document import digest_of, job_document
from hpc_hops.io.job.entries import in_full
from hpc_hops.io.job.load import assembled, validated
from hpc_hops.io.job.overrides import RIVALS, apply_overrides, descend
from hpc_hops.io.job.section import Origin
from hpc_hops.model.couplings import with_dipoles
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES, Aggregate, Job, Recipe
from hpc_hops.wording import nearest, shown

MODEL_KEYS = re.compile(
    r"aggregate\..+|bath\.(?!pade_terms$).+"
    r"|disorder\.(site_fwhm.*|coupling_fwhm.*|correlation_length)|spectrum\.(lorentzian_fwhm|gaussian_fwhm|ld_axis)"
)
OWN_NAMES = {"hamiltonian": f"{SITE_ENERGIES} and {COUPLINGS}", "energies": SITE_ENERGIES}
OWN_NAMES |= {name: name for name in (COUPLINGS, DIPOLES)}
DEFAULTS = {"factor": 1.0, "dielectric": 1.0, "phase": 0.0}
NUDGE = 1e-6  # Of a value, or of 1 if that is zero: the change by which a key is tried.


@dataclass(frozen=True, eq=False)
class Key:
    """`values` is what the job has at `path`: a number or an array."""

    path: str
    values: Reals


@dataclass(frozen=True)
class Nature:
    """Of one number. A change by its `scale` changes the spectra about as much as they are large."""

    scale: float
    positive: bool
    is_site_energy: bool


def recipe_of(job: Job) -> Recipe:
    """A job that has not kept its tables is spelt as a result file has it."""
    return job.recipe or Recipe(job_document(job), Path(), {}, job.aggregate)


def key_of(job: Job, path: str, place: str) -> Key:
    """`place` starts a refusal, as in "job.toml: fit.vary"."""
    start = f"{place} has {shown(path)}, which"
    path = in_full(path)
    if {"bonds", "correlation_matrix"} & set(path.split(".")):
        raise InputError(f"{start} cannot vary. Vary a strength, a width or a correlation_length instead.")
    if not MODEL_KEYS.fullmatch(path):
        guess = nearest(path, (SITE_ENERGIES, COUPLINGS, DIPOLES, *_numeric_paths(recipe_of(job).document, "")))
        advice = (
            f'Did you mean "{guess}"?' if guess else "Name a key of [aggregate], [bath] or [disorder], or a broadening."
        )
        raise InputError(f"{start} is no parameter of the model. {advice}")
    *parents, last = path.split(".")
    try:
        table = descend(_loose(recipe_of(job).document), parents, path)
    except InputError as error:
        raise InputError(f"{start} the job cannot find: {str(error).partition(': ')[2]}") from None
    given = table.get(last, DEFAULTS.get(last))
    if isinstance(given, Mapping) and "values" in given:
        path, given = f"{path}.values", given["values"]
    if given is None:
        rival = next((other for other in RIVALS.get(last, ()) if other in table), None)
        guess = (
            ".".join([*parents, rival]) if rival else nearest(path, _numeric_paths(recipe_of(job).document, ""), 0.85)
        )
        advice = f'Did you mean "{guess}"?' if guess else "Give it one to start from."
        raise InputError(f"{start} has no value in the job. {advice}")
    if (values := _numbers(given)) is None or last in ("hamiltonian", COUPLINGS):
        filed = isinstance(given, Mapping) or (isinstance(given, str) and "." in given)
        advice = (
            f"Name {OWN_NAMES[last]} instead."
            if last in OWN_NAMES
            else f'Name "{path}.factor", or write its numbers into the job.'
            if filed and last != "file"
            else "Name a numeric key."
        )
        raise InputError(f"{start} cannot vary, since the job does not give it as plain numbers. {advice}")
    return Key(path, values)


def line_width(job: Job, response: Complexes) -> float:
    """That of one line that is as strong as the whole absorption, and as high as this. No more than the range."""
    width = np.sum(job.aggregate.dipoles**2) / (np.abs(response).max() + TINY)
    return float(min(width, np.ptp(job.spectrum.frequencies) or math.inf))


def nature_of(job: Job, key: Key, index: int, width: float, place: str) -> Nature:
    """Of the entry with this flat `index`, by trying other values. `width` is that of the spectrum's lines."""
    value, name = float(key.values.flat[index]), f"{place} has {shown(key.path)}, which"

    def at(other: float) -> Job:
        values = key.values.copy()
        values.flat[index] = other
        return with_keys(job, {key.path: values})

    step = NUDGE * (abs(value) or 1.0)
    try:
        nudged = at(value + step)
    except InputError as error:
        raise InputError(f"{name} cannot vary: {str(error).partition(': ')[2]} Take it out of that list.") from None
    try:
        at(-abs(value) or -step)
        positive = False
    except InputError:
        positive = True
    if positive and not value:
        raise InputError(f"{name} is zero and cannot be less. Give it a value above zero to start from.")
    if digest_of(job_document(nudged)) == digest_of(job_document(job)):
        raise InputError(f"{name} changes nothing in this job. Take it out of that list.")
    old, new = job.aggregate, nudged.aggregate
    moves = [np.abs(new.hamiltonian - old.hamiltonian).max() / width, _change(old.dipoles, new.dipoles)]
    for before, after in ((old.positions, new.positions), (old.magnetic_dipoles, new.magnetic_dipoles)):
        if before is not None and after is not None:
            moves.append(_change(before, after) if before.any() else float(np.abs(after).max()))
    scale = min(step / (max(moves) + TINY), abs(value) if positive else math.inf)
    scale = scale if any(moves) or positive else float(np.abs(key.values).max()) or 1.0
    return Nature(float(scale), positive, not positive and bool(np.any(np.diag(new.hamiltonian - old.hamiltonian))))


def needs_unreduced(job: Job, paths: Iterable[str]) -> bool:
    """Whether a model must take the job literally to follow these keys. Its economies hold for one set of weights and
    correlations, and exponents that carry the disorder in another channel cannot follow at all."""
    if job.unreduced or not job.is_general:
        return False
    patterns = [r"bath\..*\.(shared|correlation_length).*"]
    patterns += [r"(bath|disorder)\..*"] * (job.disorder is not None)
    if job.has_correlation_length:
        patterns.append(r"(aggregate\.)?(positions|(chain|ring|helix)\..*(spacing|radius|rise|twist|phase|origin)).*")
    return any(re.fullmatch("|".join(patterns), path) for path in paths)


def with_keys(job: Job, values: Mapping[str, Reals], held: Mapping[str, Any] | None = None) -> Job:
    """The job with these values at these paths, on the same frequencies. It is not judged as a whole again.

    Whatever has been done to its aggregate since it was made is done to the new one. What the overrides that are
    `held` have set in the job stays so, however they spell it.
    """
    recipe = recipe_of(job)
    document = _loose(recipe.document)
    apply_overrides(document, {path: value.tolist() for path, value in values.items()})
    apply_overrides(document, held or {})
    widths = {
        key: value for key, value in (document.get("spectrum") or {}).items() if MODEL_KEYS.fullmatch(f"spectrum.{key}")
    }
    origin = Origin(job.source, recipe.folder, files=recipe.files)
    built = None if any(path.startswith("aggregate.") for path in values) else recipe.built
    made, built = assembled(document | {"spectrum": widths | {"range": [0, 0]}}, origin, built)
    aggregate, old, own = made.aggregate, recipe.aggregate, job.aggregate
    if own is not old:
        aggregate = _changed_alike(aggregate, old, own)
    spectrum = replace(job.spectrum, **{key: getattr(made.spectrum, key) for key in widths})
    recipe = replace(recipe, document=document, aggregate=made.aggregate, built=built)
    return replace(job, aggregate=aggregate, bath=made.bath, disorder=made.disorder, spectrum=spectrum, recipe=recipe)


def _changed_alike(new: Aggregate, old: Aggregate, own: Aggregate) -> Aggregate:
    """`new` with the changes that have led from `old` to `own`."""
    hamiltonian = own.hamiltonian + (new.hamiltonian - old.hamiltonian)
    rule = new.point_dipoles and own.point_dipoles and replace(new.point_dipoles, given=own.point_dipoles.given)
    moved = replace(new, hamiltonian=hamiltonian, energies_are=own.energies_are, point_dipoles=rule)
    return with_dipoles(moved, own.dipoles + (new.dipoles - old.dipoles))


def overridden(job: Job, overrides: Mapping[str, Any], source: str) -> Job:
    """The job made and judged anew with these changes, under this name. It has no fit."""
    recipe = recipe_of(job)
    document = _loose(recipe.document)
    apply_overrides(document, overrides)
    return validated(document, Origin(source, recipe.folder, files=recipe.files), keep=True)


def digest_beside(job: Job, path: str) -> str:
    """A hash of the job's tables as they were written, whatever they have at this path."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)

    document = _loose(recipe_of(job).document)
    apply_overrides(document, {path: 0})
    return digest_of(json.dumps(document, sort_keys=True, default=plain))


def _loose(value: Any) -> Any:
    """With tables of its own, and the same arrays."""
    if isinstance(value, Mapping):
        return {key: _loose(item) for key, item in value.items() if item is not None}
    return list(map(_loose, value)) if isinstance(value, list) and value and isinstance(value[0], Mapping) else value


def _numbers(given: Any) -> Reals | None:
    try:
        values = np.asarray(given)
    except ValueError:
        return None
    return values.astype(float) if values.dtype.kind in "iuf" and values.size else None


def _numeric_paths(table: Mapping[str, Any], start: str) -> list[str]:
    paths = []
    for name, value in table.items():
        parts = value if isinstance(value, list) and value and isinstance(value[0], Mapping) else [value]
        for number, part in enumerate(parts, 1):
            path = f"{start}{name}" + f".{number}" * (len(parts) > 1)
            if isinstance(part, Mapping):
                paths += _numeric_paths(part, f"{path}.")
            elif isinstance(part, int | float) and MODEL_KEYS.fullmatch(path):
                paths.append(path)
    return paths


def _change(old: Reals, new: Reals) -> float:
    return float(np.abs(new - old).max() / (np.abs(old).max() + TINY))
