"""The names by which a fit or a derivative refers to the parameters of a job."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np

from hpc_hops.arrays import Flags
from hpc_hops.errors import InputError
from hpc_hops.io.job.entries import SYMMETRIC, in_full, split_path
from hpc_hops.io.job.overrides import NOT_PARAMETERS, RIVALS, is_repeated
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES, Job
from hpc_hops.model.parameters import Couplings, Dipoles, Key, Parameter, SiteEnergies
from hpc_hops.wording import nearest, shown

ARRAYS: dict[str, Parameter] = {each.name: each for each in (SiteEnergies(), Couplings(), Dipoles())}
MODEL_KEYS = re.compile(
    r"aggregate\..+|bath\.(?!pade_terms$).+"
    r"|disorder\.(site_fwhm.*|coupling_fwhm.*|correlation_length)|spectrum\.(lorentzian_fwhm|gaussian_fwhm|ld_axis)"
)
# What to vary in place of these keys of [aggregate], if the job does not write them as plain numbers.
INSTEAD = {
    "aggregate.hamiltonian": f"{SITE_ENERGIES} and {COUPLINGS}",
    "aggregate.energies": SITE_ENERGIES,
    "aggregate.couplings": COUPLINGS,
    "aggregate.dipoles": DIPOLES,
}


def parameter_named(job: Job, name: str, place: str) -> Parameter:
    """Return the parameter with this name. `place` starts a refusal, as in "job.toml: fit.vary"."""
    if name in ARRAYS:
        return ARRAYS[name]
    keys, path = keys_of(job), _dotted(name)
    if key := keys.get(path) or keys.get(path.removesuffix(".values")):
        return key
    raise InputError(f"{place} has {shown(name)}, which {_why_not(path, keys)}")


def keys_of(job: Job) -> dict[str, Key]:
    """Return all keys that can vary, both with and without the number of a part that is the only one of its kind."""
    assert job.formula is not None
    return {spelling: Key(name) for name in job.formula.givens for spelling in (name, _numbered(name))}


def counterpart(key: Key, other: Job, overrides: Iterable[str]) -> tuple[Key, Flags] | None:
    """Find a key in the `other` job, which these overrides made of the key's own, and mark the entries that they
    have not set, in whatever spelling. Return None if there are none."""
    found = keys_of(other).get(_numbered(key.name))
    if found is None:
        return None
    free = np.ones(found.value(other).shape, bool)
    words = _words(key.name)
    for held in map(_words, overrides):
        rest = held[len(words) :]
        if held == words[: len(held)]:
            return None
        if held[: len(words)] == words and len(rest) <= free.ndim and all(word.isdigit() for word in rest):
            entry = tuple(int(word) - 1 for word in rest)
            free[entry] = False
            if words[-1] in SYMMETRIC:
                free[entry[::-1]] = False
    return (found, free) if free.any() else None


def _dotted(path: str) -> str:
    """Spell "positions[2]" as "aggregate.positions.2"."""
    names, entry = split_path(in_full(path))
    return ".".join([*names, *map(str, entry)])


def _numbered(path: str) -> str:
    """Spell "bath.drude.cutoff" as "bath.drude.1.cutoff", which stays right when a second part is added."""
    words = path.split(".")
    if len(words) > 2 and is_repeated(words[1]) and not words[2].isdigit():
        words.insert(2, "1")
    return ".".join(words)


def _words(path: str) -> list[str]:
    """Split a path into words that are the same for all its spellings."""
    return re.sub(r"(?<!\d)\.values\b", "", _numbered(_dotted(path))).split(".")


def _why_not(path: str, keys: Mapping[str, Key]) -> str:
    """Explain why a path names no parameter, and what to do about it."""
    *parents, last = words = path.split(".")
    names = {key.name for key in keys.values()}
    if {"bonds", "correlation_matrix"} & set(words):
        return "cannot vary. Vary a strength, a width or a correlation_length instead."
    if not MODEL_KEYS.fullmatch(path):
        guess = nearest(path, [*ARRAYS, *sorted(names)])
        advice = "Name a key of [aggregate], [bath] or [disorder], or a broadening."
        return "is no parameter of the model. " + (f'Did you mean "{guess}"?' if guess else advice)
    not_numbers = "cannot vary, since the job does not give it as plain numbers."
    if instead := INSTEAD.get(path.removesuffix(".values")):
        return f"{not_numbers} Name {instead} instead."
    if f"{path}.factor" in keys:
        return f'{not_numbers} Name "{path}.factor", or write its numbers into the job.'
    if last in NOT_PARAMETERS:
        return "cannot vary, since it chooses what is read or built. Name a number of the model."
    if len(words) > 2 and is_repeated(words[1]):
        stem = f"{words[0]}.{words[1]}."
        parts = {_numbered(name).split(".")[2] for name in names if name.startswith(stem)}
        if parts and (words[2] not in parts if words[2].isdigit() else len(parts) > 1):
            return f"the job cannot find: the job has {len(parts)} of {words[1]}. Number one from 1: {stem}1.{last}."
    rivals = (".".join([*parents, rival]) for rival in RIVALS.get(last, ()))
    guess = next((rival for rival in rivals if rival in keys), None) or nearest(path, sorted(names), 0.85)
    return "has no value in the job. " + (f'Did you mean "{guess}"?' if guess else "Give it a number to start from.")
