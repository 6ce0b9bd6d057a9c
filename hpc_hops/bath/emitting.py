"""From a job to the one whose emission is computed."""

from __future__ import annotations

from dataclasses import replace

from hpc_hops.bath.balance import balanced, halves_of
from hpc_hops.bath.densities import Exponentials
from hpc_hops.bath.exponents import Exponents
from hpc_hops.model.job import Bath, BathPart, Emitting, Job


def emitting(job: Job) -> Emitting:
    """The form of the hierarchy changes no spectrum, and the paper's could not hold a cold bath's partners."""
    hierarchy = replace(job.hierarchy, form="number-state")
    return Emitting(**vars(job) | {"bath": _balanced(job.bath), "hierarchy": hierarchy})


def _balanced(bath: Bath) -> Bath:
    """Given exponentials are in balance only to their digits, and may lack partners too faint to show in real time."""
    parts = []
    for part in bath.parts:
        if not isinstance(part.density, Exponentials):
            parts.append(part)
        elif len(terms := balanced(halves_of(Exponents(*part.density.terms())), bath.temperature)):
            parts.append(BathPart(terms.as_density(), part.sites))
    return replace(bath, parts=tuple(parts))
