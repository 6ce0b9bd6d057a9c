"""Checks of a job as a whole: refusals of what cannot be computed, and warnings of what looks like a mistake."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import SMALL, Indices, Reals
from hpc_hops.bath.balance import imbalance
from hpc_hops.bath.channels import channels_of, given_among
from hpc_hops.bath.sharp import sharp_lines
from hpc_hops.errors import InputError
from hpc_hops.io.job.document import kind_of
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.couplings import point_dipole_rows, squared_distances
from hpc_hops.model.job import Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.signals import MAGNETIC, SIGNALS
from hpc_hops.model.units import ANGSTROMS, DEBYES, FWHM_PER_SIGMA, WAVENUMBERS, Units

BALANCED = 1e-4  # Given exponentials may miss detailed balance by this share, as they do when printed to five digits.
SAMPLE = 100  # A large aggregate is checked at so many evenly spread sites, which keeps the cost linear in its size.
KRYLOV_STEPS = 5  # So many block steps give the first ten moments of a large aggregate's spectrum.
BRIGHT = 0.01  # A message mentions a line if it has this share of the strongest one's intensity.
OPTICAL = 5000  # Site energies above this many cm⁻¹ count from the ground state.
OUTLIER = 5  # Such site energies differ by less than this factor.
SAME_PATTERN = 0.6  # The sizes of true couplings overlap this much with point-dipole ones, even for close pigments.
SAME_SIGNS = 0.5  # With their signs, at least this share of that overlap remains.

# What molecules have, in cm⁻¹, D, Å, Bohr magnetons and K. Each range has room to spare, but less than a wrong unit
# would need.
PLAUSIBLE = {
    "largest entry": (10, 2e5),
    "strongest coupling": (0.1, 2e4),
    "highest frequency": (1, 1e5),
    "whole bath": (0.5, 2e4),
    "one mode": (0, 2e4),
    "longest dipole": (1e-3, 50),
    "distance": (2.5, 100),
    "magnetic dipole": (0, 50),
    "temperature": (0, 2000),
}
CHECK_UNIT = "Check [units], or the `unit` of the file that it came from."


def require_consistent(job: Job) -> None:
    """Refuse keys that are each valid, but cannot be combined."""
    _require_equilibrium(job)
    general = [f"bath.{kind_of(part)}" for part in job.bath.parts if part.is_general]
    if job.disorder is not None and job.disorder.is_general and job.disorder.method == "exponent":
        general.append('the disorder, with method = "exponent",')
    if general and job.hierarchy.max_particles is not None and job.solver.method != EXCITONS:
        raise InputError(
            f"{job.source}: hierarchy.max_particles counts the sites that have quanta, but {general[0]} is shared, "
            "correlated or on bonds, so its quanta belong to no one site. Use hierarchy.max_modes, or leave it out."
        )
    if _has_magnetic_signal(job) and (lowest := job.spectrum.frequencies.min()) <= 0:
        raise InputError(
            f"{job.source}: the part of aggregate.magnetic_dipoles is divided by the frequency, and the frequencies "
            f"begin at {lowest:g}. Count the energies from the ground state, and let spectrum.range begin above zero."
        )


def _require_equilibrium(job: Job) -> None:
    """Refuse emission beside a method that holds only at real times, or a bath that has no thermal equilibrium."""
    name = next((name for name in job.spectrum.signals if SIGNALS[name].emits), None)
    if name is None:
        return
    bath = job.bath
    exact = job.solver.method != EXCITONS
    real_times = "Padé's expansion holds only at real times, and emission needs complex ones. Leave that key out."
    conflicts = [
        (exact and bath.pade_terms is not None, "bath.pade_terms", real_times),
        (exact and bath.fit == "spectral-density", 'bath.fit = "spectral-density"', real_times),
        (
            exact and job.hierarchy.terminator,
            "hierarchy.terminator",
            "it rests on rows that decay, and in imaginary time they oscillate or grow. Leave that key out.",
        ),
        (
            job.disorder is not None and job.disorder.method == "exponent",
            'disorder.method = "exponent"',
            "the disorder would then come to equilibrium with the excitation, while each complex keeps its own. "
            "Leave that key out, and emission is sampled.",
        ),
    ]
    for found, key, reason in conflicts:
        if found:
            raise InputError(
                f'{job.source}: spectrum.signals has "{name}", which cannot be combined with {key}: {reason}'
            )
    channels = channels_of(job)
    given = [*channels.given, given_among(channels.common)]
    for exponents in dict.fromkeys(given):
        if not imbalance(exponents, bath.temperature) <= BALANCED:
            rule = (
                "each p at [Ω, γ] with Ω ≤ 0 needs the partner conj(p exp((Ω + iγ)/T)) at [−Ω, γ]"
                if bath.temperature
                else "at T = 0 every Ω must be negative"
            )
            owner = "the common bath" if exponents is given[-1] else channels.name(given.index(exponents))
            raise InputError(
                f'{job.source}: spectrum.signals has "{name}", but the bath.exponentials of '
                f"{owner} are not in detailed balance at bath.temperature, so they have no "
                f"equilibrium: {rule}. Give their spectral density instead, or complete them."
            )


def _has_magnetic_signal(job: Job) -> bool:
    return job.aggregate.magnetic_dipoles is not None and any(name in MAGNETIC for name in job.spectrum.signals)


def require_broadening(job: Job) -> None:
    """Refuse a job whose spectrum has lines of zero width. A list of resonances can do without this."""
    if job.spectrum.lorentzian_fwhm or job.spectrum.gaussian_fwhm:
        return
    remedy = "spectrum.lorentzian_fwhm or spectrum.gaussian_fwhm, or list them with `hpc-hops resonances`."
    broad = np.zeros(job.aggregate.sites, dtype=bool) if job.disorder is None else job.disorder.effective_fwhm > 0
    for part in job.bath.parts:
        broad[list(part.sites)] |= part.density.damped & (part.strengths > 0)
    # A site can share in the width only of the sites that it is coupled to, directly or not.
    bonds = [part.bonds for part in job.bath.parts if part.bonds is not None]
    front = broad.copy()
    while front.any() and not broad.all():
        bonded = [site for pairs in bonds for site in pairs[front[pairs].any(axis=1)].ravel()]
        front = np.asarray(job.aggregate.hamiltonian[front].any(axis=0))
        front[bonded] = True
        front &= ~broad
        broad |= front
    strengths = np.sum(job.aggregate.dipoles**2, axis=1)
    sharp = np.flatnonzero(~broad & (strengths > 0))
    if sharp.size:
        cause = f"site {sharp[0] + 1} is coupled to no damped bath" if broad.any() else "there is no damped bath"
        raise InputError(
            f"{job.source}: {cause}, so the spectrum has delta peaks, with "
            f"{_weight(strengths[sharp].sum() / strengths.sum())}. "
            f"Give them a broadening with {remedy}"
        )
    if lines := sharp_lines(job):
        subject = "the zero-phonon line" if lines.count == 1 else f"{lines.count} zero-phonon lines, the strongest"
        raise InputError(
            f"{job.source}: the bath gives no width to {subject} near {lines.position:.6g} {job.units.energy}, with "
            f"{_weight(lines.weight)}. That would be lost between the frequencies. Give the lines a broadening with "
            f"disorder.site_fwhm, {remedy}"
        )


def _weight(share: float) -> str:
    digits = 3 if share > 0.995 else 2  # Two would print 100 as 1e+02.
    return f"a weight of {share:#.2g} ({100 * share:.{digits}g} % of the absorption)"


def job_warnings(job: Job) -> Iterator[str]:
    """Yield warnings about input that is valid but unlikely to be what was meant."""
    if not job.units.natural:
        yield from _energy_warnings(job.aggregate.hamiltonian, job.units)
        yield from _bath_warnings(job)
        yield from _size_warnings(job)
    yield from _geometry_warnings(job.aggregate)
    yield from _range_warnings(job)


def with_warnings_renewed(job: Job, before: Job) -> Job:
    """Return a job that was varied from `before`, with the warnings about its files and those about its new values."""
    outdated = set(job_warnings(before))
    kept = [warning for warning in before.warnings if warning not in outdated]
    return replace(job, warnings=tuple(dict.fromkeys([*kept, *job_warnings(job)])))


def _implausible(kind: str, what: str, value: float, unit: str, advice: str = CHECK_UNIT) -> list[str]:
    """Warn unless the value is zero or lies in the `PLAUSIBLE` range of its kind."""
    low, high = PLAUSIBLE[kind]
    size = abs(value) * (WAVENUMBERS | ANGSTROMS | DEBYES).get(unit, 1.0)
    if not size or low <= size <= high:
        return []
    verdict = f"implausibly {'small' if size < low else 'large'} for molecules"
    return [f"{what} is {value:.4g} {unit}, which is {verdict}. {advice}"]


def _sample(sites: int) -> Indices:
    return np.linspace(0, sites - 1, min(sites, SAMPLE)).round().astype(int)


def _coupling_rows(hamiltonian: Reals, rows: Indices) -> Reals:
    couplings = hamiltonian[rows]
    couplings[np.arange(len(rows)), rows] = 0
    return np.asarray(couplings)


def _energy_warnings(hamiltonian: Reals, units: Units) -> Iterator[str]:
    energies = np.diag(hamiltonian)
    coupling = np.abs(_coupling_rows(hamiltonian, _sample(len(energies)))).max()
    # Energies may be counted from any origin, so small ones are suspect only if the couplings are small too.
    largest = max(np.abs(energies).max(), coupling)
    overall = _implausible("largest entry", "the Hamiltonian's largest entry", largest, units.energy)
    yield from overall or _implausible("strongest coupling", "the strongest coupling", coupling, units.energy)
    typical = np.sort(energies)[len(energies) // 2]
    odd = np.flatnonzero((energies < typical / OUTLIER) | (energies > OUTLIER * typical))
    if typical * WAVENUMBERS[units.energy] > OPTICAL and odd.size and not overall:
        yield (
            f"site {odd[0] + 1} has the energy {energies[odd[0]]:.6g} {units.energy}, far from the others' "
            f"{typical:.6g}. Check for a typing error, or a file that is cut off."
        )


def _bath_warnings(job: Job) -> Iterator[str]:
    unit = job.units.energy
    totals = job.bath.reorganizations(job.aggregate.sites)
    for part in job.bath.parts:
        name, density = f"bath.{kind_of(part)}", part.density
        if name == "bath.exponentials" or not density.reorganization:
            continue
        # One weak mode among others is usual; a weak table, list of modes or whole bath is not.
        total = max(totals[part.sites[0]], density.reorganization if part.is_general else -math.inf)
        alone = name in ("bath.table", "bath.modes") or total * WAVENUMBERS[unit] < PLAUSIBLE["whole bath"][0]
        kind = "whole bath" if alone else "one mode"
        found = _implausible(kind, f"the reorganization energy λ of {name}", density.reorganization, unit)
        highest = density.scales[1]
        yield from found or _implausible("highest frequency", f"the highest frequency of {name}", highest, unit)
    kelvin = job.bath.temperature / job.units.kelvin
    yield from _implausible("temperature", "bath.temperature", kelvin, "K", advice="Check it.")


def _size_warnings(job: Job) -> Iterator[str]:
    aggregate, units = job.aggregate, job.units
    longest = np.linalg.norm(aggregate.dipoles, axis=1).max()
    yield from _implausible("longest dipole", "the longest dipole", longest, units.dipole)
    if aggregate.positions is not None:
        squares = squared_distances(aggregate.positions, _sample(aggregate.sites))
        nearest = np.sqrt(np.sort(np.where(squares > 0, squares, np.inf).min(axis=1)))
        if np.isfinite(typical := nearest[len(nearest) // 2]):
            yield from _implausible("distance", "the distance of neighbours", typical, units.length)
    if aggregate.magnetic_dipoles is None or not _has_magnetic_signal(job):
        return
    longest = np.linalg.norm(aggregate.magnetic_dipoles, axis=1).max()
    advice = "Check its unit, and that each is taken about its own site, or else set aggregate.magnetic_origin."
    yield from _implausible("magnetic dipole", "the longest magnetic dipole", longest, "Bohr magnetons", advice=advice)
    typical = np.median(np.diag(job.aggregate.hamiltonian))
    if typical * WAVENUMBERS[job.units.energy] < OPTICAL / OUTLIER:
        yield (
            f"the site energies are about {typical:.4g} {job.units.energy}. With magnetic dipoles they must count "
            "from the ground state, since that part of the signal is divided by the frequency."
        )


def _geometry_warnings(aggregate: Aggregate) -> Iterator[str]:
    """Compare the couplings with those of point dipoles, up to a positive factor. Strong couplings dominate that."""
    if aggregate.positions is None or aggregate.sites < 3:
        return
    rows = _sample(aggregate.sites)
    with np.errstate(all="ignore"):
        expected = point_dipole_rows(aggregate.dipoles, aggregate.positions, rows)
    known = np.isfinite(expected) & (expected != 0)
    given, expected = np.where(known, _coupling_rows(aggregate.hamiltonian, rows), 0), np.where(known, expected, 0)
    if not given.any():
        return
    given_unit, expected = given / np.abs(given).max(), expected / np.abs(expected).max()
    products = given_unit * expected / (np.linalg.norm(given_unit) * np.linalg.norm(expected))
    if np.abs(products).sum() < SAME_PATTERN:
        row, other = np.unravel_index((np.abs(given_unit) - np.abs(expected)).argmax(), given.shape)
        finding = "although their distance and dipoles suggest far less"
        advice = "list the sites in the same order"
    elif products.sum() < SAME_SIGNS * np.abs(products).sum():
        row, other = np.unravel_index(products.argmin(), given.shape)
        finding = "although their dipoles give the other sign"
        advice = "list the sites in the same order, and that each dipole has the sign used for the couplings"
    else:
        return
    yield (
        f"strong couplings disagree with the geometry: sites {rows[row] + 1} and {other + 1} are coupled by "
        f"{given[row, other]:.4g}, {finding}. Check that the Hamiltonian, the dipoles and the positions {advice}."
    )


def _sticks(aggregate: Aggregate) -> tuple[Reals, Reals]:
    """Return the exciton energies and their shares of the absorption, from a Krylov space if there are many."""
    hamiltonian, dipoles = aggregate.hamiltonian, aggregate.dipoles
    if aggregate.sites > SAMPLE:
        centre = np.diag(hamiltonian).mean()
        basis = block = np.linalg.qr(dipoles)[0]
        for _ in range(KRYLOV_STEPS):
            basis = np.linalg.qr(np.hstack([basis, hamiltonian @ block - centre * block]))[0]
            block = basis[:, -3:]
        hamiltonian, dipoles = basis.T @ hamiltonian @ basis, basis.T @ dipoles
    energies, states = np.linalg.eigh(hamiltonian)
    strengths = np.sum((states.T @ dipoles) ** 2, axis=1)
    return energies, strengths / strengths.sum()


def _range_warnings(job: Job) -> Iterator[str]:
    """Warn if the range misses most of the spectrum.

    To avoid false alarms, the exciton lines are taken narrower than they are, and with and without the shift by λ.
    """
    spectrum = job.spectrum
    low, high = spectrum.frequencies.min(), spectrum.frequencies.max()
    energies, strengths = _sticks(job.aggregate)
    shift = max(float(job.bath.reorganizations(job.aggregate.sites).mean()), 0.0)
    thermal = sum(part.density.reorganization * len(part.sites) for part in job.bath.parts if part.density.damped)
    variance = max(thermal, 0) * job.bath.temperature / job.aggregate.sites**2 / 4
    variance += (spectrum.gaussian_fwhm**2 + spectrum.lorentzian_fwhm**2) / FWHM_PER_SIGMA**2
    width = math.sqrt(2 * variance) or SMALL

    def share(moved: float) -> float:
        inside = [math.erf((high - line) / width) - math.erf((low - line) / width) for line in energies - moved]
        return float(strengths @ inside / 2)

    # Emission comes from the lowest exciton, however dark, and lies up to the Stokes shift below it.
    emits = [SIGNALS[name].emits for name in spectrum.signals]
    if any(emits):
        lowest = float(energies[0]) if job.aggregate.sites <= SAMPLE else -math.inf
        if high < lowest - 2 * shift - width or low > energies[0] + job.bath.temperature + width:
            yield (
                f"the frequencies {low:.6g} to {high:.6g} {job.units.energy} miss most of the emission, which lies "
                f"near and below {energies[0] - shift:.6g}. Change spectrum.range, or leave it out to cover all."
            )
    if not all(emits) and max(share(0), share(shift / 2), share(shift)) < 0.5:
        bright = energies[strengths > BRIGHT * strengths.max()]
        yield (
            f"the frequencies {low:.6g} to {high:.6g} {job.units.energy} miss most of the spectrum, whose exciton "
            f"lines lie at {bright[0]:.6g} to {bright[-1]:.6g}. Change spectrum.range, or leave it out to cover all. "
            'Wavelengths need their unit, as in range = "740-850 nm".'
        )
