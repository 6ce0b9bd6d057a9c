"""The parameters of a job, by which it is evaluated, differentiated and fitted.

A parameter reads its value from a job, and makes the job with another value. That job has the same frequencies, and
shares with the first whatever does not depend on the parameter. io/job/keys.py finds a parameter by its name, and
model/formula.py explains how a key is varied.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals, as_numpy
from hpc_hops.errors import InputError
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.couplings import off_diagonal
from hpc_hops.model.fit import SHIFT
from hpc_hops.model.formula import reporting_as
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES, Job
from hpc_hops.model.limits import MAX_MAGNITUDE
from hpc_hops.wording import shown

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

ASYMMETRY = 1e-9  # V_nm and V_mn may differ by this share of the strongest coupling, as they do by rounding.
TRIAL_STEP = 1e-6  # The effect of a key is measured by changing it by this share, which is small but above rounding.
# The keys of [aggregate] that are known to leave the sites where they are.
KEEPS_POSITIONS = re.compile(r"energ(y|ies)|couplings?|hamiltonian|dipole(s|_length)?|dielectric|magnetic_\w+")

Index = tuple[int, ...]


@dataclass(frozen=True)
class Sensitivity:
    """How a job depends on one number. A change by `scale` changes the spectra by about their own size."""

    scale: float
    positive: bool = False
    is_site_energy: bool = False


class Parameter:
    """A number or an array of a job that can be varied. `name` is its spelling for --set."""

    name: str

    def value(self, job: Job) -> Reals:
        raise NotImplementedError

    def applied(self, job: Job, value: ArrayLike) -> Job:
        """Return the job with this value, or raise an InputError if it cannot have it."""
        raise NotImplementedError

    def sensitivity(self, job: Job, entry: Index, width: float, place: str) -> Sensitivity:
        """Return how the job depends on one entry of the value, given the `line_width` of its spectrum.

        An entry that cannot vary is refused with a message that starts with `place`, such as "job.toml: fit.vary".
        """
        return Sensitivity(width, is_site_energy=isinstance(self, SiteEnergies | Shift))

    def needs_unreduced(self, job: Job) -> bool:
        """Whether only an unreduced hierarchy of this job stays valid when the parameter changes."""
        return False


@dataclass(frozen=True)
class SiteEnergies(Parameter):
    """The N site energies, which are vertical or zero-phonon as the job gave them."""

    name = SITE_ENERGIES

    def value(self, job: Job) -> Reals:
        return np.diag(job.aggregate.hamiltonian) - self._reorganizations(job)

    def applied(self, job: Job, value: ArrayLike) -> Job:
        energies = _checked(job, self.name, value, (job.aggregate.sites,), "one energy for each site")
        # Taking λ off and adding it again may change the last bit, so an energy that is unchanged is left alone.
        unchanged = energies == self.value(job)
        vertical = np.where(unchanged, np.diag(job.aggregate.hamiltonian), energies + self._reorganizations(job))
        return replace(job, aggregate=job.aggregate.with_energies(vertical))

    def _reorganizations(self, job: Job) -> Reals:
        sites = job.aggregate.sites
        return job.bath.reorganizations(sites) if job.aggregate.energies_are == "zero-phonon" else np.zeros(sites)


@dataclass(frozen=True)
class Shift(Parameter):
    """One energy that is added to all sites. Its value in any job is zero."""

    name = SHIFT

    def value(self, job: Job) -> Reals:
        return np.zeros(())

    def applied(self, job: Job, value: ArrayLike) -> Job:
        shift = _checked(job, self.name, value, (), "one energy")
        return replace(job, aggregate=job.aggregate.with_energies(np.diag(job.aggregate.hamiltonian) + shift))


@dataclass(frozen=True)
class Couplings(Parameter):
    """The N × N couplings. Once they have been applied, they no longer follow the dipoles."""

    name = COUPLINGS

    def value(self, job: Job) -> Reals:
        return off_diagonal(job.aggregate.hamiltonian)

    def applied(self, job: Job, value: ArrayLike) -> Job:
        couplings = _checked(job, self.name, value, job.aggregate.hamiltonian.shape, "the whole matrix")
        if np.diag(couplings).any():
            site = int(np.flatnonzero(np.diag(couplings))[0])
            raise InputError(
                f"{job.source}: couplings[{site}, {site}] is {couplings[site, site]:g}. Set the diagonal to zero, and "
                "pass the energies as site_energies."
            )
        asymmetry = np.abs(couplings - couplings.T)
        if asymmetry.max() > ASYMMETRY * np.abs(couplings).max():
            n, m = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
            raise InputError(
                f"{job.source}: couplings[{n}, {m}] is {couplings[n, m]:.10g}, but couplings[{m}, {n}] is "
                f"{couplings[m, n]:.10g}. Change both together."
            )
        hamiltonian = (couplings + couplings.T) / 2
        np.fill_diagonal(hamiltonian, np.diag(job.aggregate.hamiltonian))
        return replace(job, aggregate=replace(job.aggregate, hamiltonian=hamiltonian, coupling_rule=None))


@dataclass(frozen=True)
class Dipoles(Parameter):
    """The N × 3 transition dipoles. Couplings that are computed from them follow."""

    name = DIPOLES

    def value(self, job: Job) -> Reals:
        return job.aggregate.dipoles

    def applied(self, job: Job, value: ArrayLike) -> Job:
        dipoles = _checked(job, self.name, value, job.aggregate.dipoles.shape, "a row [x, y, z] for each site")
        with reporting_as(job.source):
            return replace(job, aggregate=job.aggregate.with_dipoles(dipoles))

    def sensitivity(self, job: Job, entry: Index, width: float, place: str) -> Sensitivity:
        return Sensitivity(float(np.abs(job.aggregate.dipoles).max()))


@dataclass(frozen=True)
class Key(Parameter):
    """The numbers under one key of the job, in the layout and the unit in which the user wrote them."""

    name: str

    def value(self, job: Job) -> Reals:
        assert job.formula is not None
        return np.array(job.formula.givens[self.name].value)

    def applied(self, job: Job, value: ArrayLike) -> Job:
        return with_values(job, {self: value})

    def sensitivity(self, job: Job, entry: Index, width: float, place: str) -> Sensitivity:
        """This is measured by trying other values, so that a new key needs no code here."""
        values = self.value(job)
        start = float(values[entry])
        refusal = f"{place} has {shown(self.name)}, which"

        def job_at(number: float) -> Job:
            changed = values.copy()
            changed[entry] = number
            return self.applied(job, changed)

        step = TRIAL_STEP * (abs(start) or 1.0)
        try:
            stepped = job_at(start + step)
        except InputError as error:
            problem = str(error).removeprefix(f"{job.source}: ")
            raise InputError(f"{refusal} cannot vary: {problem} Take it out of that list.") from None
        try:
            job_at(-abs(start) or -step)
            positive = False
        except InputError:
            positive = True
        if positive and not start:
            raise InputError(f"{refusal} is zero and cannot be less. Give it a value above zero to start from.")
        if not stepped.differences(job):
            raise InputError(f"{refusal} changes nothing in this job. Take it out of that list.")
        change = _relative_change(job.aggregate, stepped.aggregate, width)
        if positive:
            return Sensitivity(min(step / (change + TINY), abs(start)), positive=True)
        if not change:
            return Sensitivity(float(np.abs(values).max()) or 1.0)
        moves_energies = np.any(np.diag(stepped.aggregate.hamiltonian) != np.diag(job.aggregate.hamiltonian))
        return Sensitivity(step / (change + TINY), is_site_energy=bool(moves_energies))

    def needs_unreduced(self, job: Job) -> bool:
        """A reduced hierarchy holds for one set of weights and correlations. It may also carry the disorder in the
        exponents of a bath, which then cannot follow a change of either."""
        if job.unreduced or not job.is_general:
            return False
        table, *words = self.name.split(".")
        if table == "aggregate":
            return job.has_correlation_length and not any(map(KEEPS_POSITIONS.fullmatch, words))
        return table != "spectrum" and (job.disorder is not None or "shared" in words or "correlation_length" in words)


def line_width(job: Job, response: Complexes) -> float:
    """Return the width of one line that has the whole dipole strength and the height of this response.

    That is the energy scale on which the spectrum changes. It is no more than the range of the frequencies.
    """
    width = np.sum(job.aggregate.dipoles**2) / (np.abs(response).max() + TINY)
    return float(min(width, np.ptp(job.spectrum.frequencies) or math.inf))


def with_arrays(
    job: Job,
    site_energies: ArrayLike | None = None,
    couplings: ArrayLike | None = None,
    dipoles: ArrayLike | None = None,
) -> Job:
    """Return the job with those arrays that are given. Couplings that are given do not follow the dipoles."""
    for parameter, value in ((SiteEnergies(), site_energies), (Couplings(), couplings), (Dipoles(), dipoles)):
        if value is not None:
            job = parameter.applied(job, value)
    return job


def with_values(job: Job, values: Mapping[Key, ArrayLike]) -> Job:
    """Return the job with new values for several keys, for which it is built again only once."""
    assert job.formula is not None
    numbers = {
        key.name: _checked(job, key.name, value, key.value(job).shape, "it as the job writes it")
        for key, value in values.items()
    }
    with reporting_as(job.source):
        formula = job.formula.with_numbers(numbers)
        old, new = job.formula.value, formula.value
        if new.aggregate is not old.aggregate:
            job = replace(job, aggregate=_with_edits(new.aggregate, old.aggregate, job.aggregate))
    if new.spectrum is not old.spectrum:  # The job may have been given other frequencies or signals.
        keys = {name: getattr(new.spectrum, name) for name in ("ld_axis", "lorentzian_fwhm", "gaussian_fwhm")}
        job = replace(job, spectrum=replace(job.spectrum, **keys))
    bath = job.bath if new.bath is old.bath else new.bath
    return replace(job, bath=bath, disorder=new.disorder, formula=formula, tables=None)


def _with_edits(new: Aggregate, old: Aggregate, edited: Aggregate) -> Aggregate:
    """Return `new` with the changes of energies, couplings and dipoles that have led from `old` to `edited`."""
    aggregate = replace(
        new,
        hamiltonian=_carried_over(new.hamiltonian, old.hamiltonian, edited.hamiltonian),
        coupling_rule=None if edited.coupling_rule is None else new.coupling_rule,
        fixed_pairs=edited.fixed_pairs,
    )
    if np.array_equal(edited.dipoles, old.dipoles):
        return aggregate
    return aggregate.with_dipoles(_carried_over(new.dipoles, old.dipoles, edited.dipoles))


def _carried_over(new: Reals, old: Reals, edited: Reals) -> Reals:
    """Return new + (edited − old), with no rounding error in the entries that were not edited."""
    return np.where(edited == old, new, edited + (new - old))


def _relative_change(old: Aggregate, new: Aggregate, width: float) -> float:
    """Return the largest change of H in line widths, or of any vectors of the sites relative to their size."""
    changes = [np.abs(new.hamiltonian - old.hamiltonian).max() / width]
    for before, after in zip(old.arrays[1:], new.arrays[1:], strict=True):
        if before is not None and after is not None:
            changes.append(np.abs(after - before).max() / (np.abs(before).max() or 1.0))
    return float(max(changes))


def _checked(job: Job, name: str, value: ArrayLike, shape: Index, meaning: str) -> Reals:
    """Return a caller's value as a new array of finite floats with this shape."""
    subject = f"{job.source}: {name}"
    try:
        array = np.asarray(as_numpy(value))
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or np.ma.is_masked(value):
        raise InputError(f"{subject} must be an array of real numbers, not {shown(value)}. Give {meaning}.")
    if array.shape != shape:
        raise InputError(f"{subject} has the shape {array.shape}, where the job needs {shape}. Give {meaning}.")
    numbers = array.astype(float)
    numbers += 0.0  # Turns −0 into 0.
    ordinary = np.abs(numbers) <= MAX_MAGNITUDE
    if not ordinary.all():
        entry = np.argwhere(~ordinary)[0].tolist()
        raise InputError(f"{subject}{entry or ''} is {numbers[tuple(entry)]:g}. Give finite numbers of ordinary size.")
    return numbers
