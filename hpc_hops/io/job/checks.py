"""Judgements of a job as a whole: what cannot be computed, and what can but looks like a slip."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hpc_hops.arrays import SMALL, Indices, Reals
from hpc_hops.bath.sharp import sharp_lines
from hpc_hops.errors import InputError
from hpc_hops.io.job.document import kind_of
from hpc_hops.model.couplings import point_dipole_rows, squared_distances
from hpc_hops.model.job import Aggregate, Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.signals import MAGNETIC, SIGNALS
from hpc_hops.model.units import ANGSTROMS, DEBYES, FWHM_PER_SIGMA, WAVENUMBERS, Units

# Large aggregates are judged by this many of their sites, evenly spread.
SAMPLE = 100
# What molecules have, in cm⁻¹, with room to spare but less than a wrong unit would take: the largest entry of H, the
# strongest coupling, and the top of a bath.
ENTRIES, COUPLINGS, FREQUENCIES = (10, 2e5), (0.1, 2e4), (1, 1e5)
WEAKEST, STRONGEST = 0.5, 2e4  # The same for a reorganization energy.
DIPOLES, DISTANCES, HOTTEST = (1e-3, 50), (2.5, 100), 2000  # The same in D, in Å between neighbours, and in K.
MOST_MAGNETONS = 50  # Large helicenes have a few.
# Site energies above this many cm⁻¹ are absolute ones, and then differ by less than this factor.
OPTICAL, OUTLIER = 5000, 5
# The least overlap with point-dipole couplings, which are rough for close pigments.
SAME_PATTERN, SAME_SIGNS = 0.6, 0.5
KRYLOV_STEPS = 5  # They give the first ten moments of the spectrum.
BRIGHT = 0.01  # A line is mentioned if it has this share of the strongest one's intensity.


def require_meaning(job: Job) -> None:
    """Refuse keys that have no meaning beside a general coupling or a magnetic dipole."""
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


def _has_magnetic_signal(job: Job) -> bool:
    return job.aggregate.magnetic_dipoles is not None and any(name in MAGNETIC for name in job.spectrum.signals)


def require_broadening(job: Job) -> None:
    """Refuse a job whose spectrum has lines of zero width. A list of resonances can do without this."""
    if job.spectrum.lorentzian_fwhm or job.spectrum.gaussian_fwhm:
        return
    remedy = "spectrum.lorentzian_fwhm or spectrum.gaussian_fwhm, or list them with `hpc-hops resonances`."
    broad = np.zeros(job.aggregate.sites, dtype=bool) if job.disorder is None else job.disorder.felt_fwhm > 0
    for part in job.bath.parts:
        broad[list(part.sites)] |= part.density.damped & (part.strengths > 0)
    # A site can share in the width only of the sites that it is coupled to, directly or not.
    front, bonds = broad.copy(), [part.bonds for part in job.bath.parts if part.bonds is not None]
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
    return f"a weight of {share:#.2g} ({100 * share:.{2 + (share > 0.995)}g} % of the absorption)"


def doubts(job: Job) -> Iterator[str]:
    """Warnings about input that is valid but unlikely to be what was meant."""
    if not job.units.natural:
        yield from _energy_doubts(job.aggregate.hamiltonian, job.units)
        yield from _bath_doubts(job)
        yield from _size_doubts(job.aggregate, job.units)
        yield from _magnetic_doubts(job)
    yield from _geometry_doubts(job.aggregate)
    yield from _range_doubts(job)


def _implausible(what: str, value: float, units: Units, low: float, high: float) -> Iterator[str]:
    """Warn unless the energy is zero or lies between `low` and `high` cm⁻¹."""
    if value and not low <= abs(value) * WAVENUMBERS[units.energy] <= high:
        size = "small" if abs(value) * WAVENUMBERS[units.energy] < low else "large"
        yield (
            f"{what} is {value:.4g} {units.energy}, which is implausibly {size} for a molecule. "
            "Check units.energy, or the `unit` of the file that it came from."
        )


def _sample(sites: int) -> Indices:
    return np.linspace(0, sites - 1, min(sites, SAMPLE)).round().astype(int)


def _coupling_rows(hamiltonian: Reals, rows: Indices) -> Reals:
    couplings = hamiltonian[rows]
    couplings[np.arange(len(rows)), rows] = 0
    return np.asarray(couplings)


def _energy_doubts(hamiltonian: Reals, units: Units) -> Iterator[str]:
    energies = np.diag(hamiltonian)
    coupling = np.abs(_coupling_rows(hamiltonian, _sample(len(energies)))).max()
    # Energies may be counted from any origin, so small ones are suspect only if the couplings are small too.
    overall = list(
        _implausible("the Hamiltonian's largest entry", max(np.abs(energies).max(), coupling), units, *ENTRIES)
    )
    yield from overall or _implausible("the strongest coupling", coupling, units, *COUPLINGS)
    typical = np.sort(energies)[len(energies) // 2]
    odd = np.flatnonzero((energies < typical / OUTLIER) | (energies > OUTLIER * typical))
    if typical * WAVENUMBERS[units.energy] > OPTICAL and odd.size and not overall:
        yield (
            f"site {odd[0] + 1} has the energy {energies[odd[0]]:.6g} {units.energy}, far from the others' "
            f"{typical:.6g}. Check for a slip, or a file that is cut off."
        )


def _bath_doubts(job: Job) -> Iterator[str]:
    units, totals = job.units, job.bath.reorganizations(job.aggregate.sites)
    for part in job.bath.parts:
        name, density = f"bath.{kind_of(part)}", part.density
        if name == "bath.exponentials" or not density.reorganization:
            continue
        # One weak mode among others is usual; a weak table, list of modes or whole bath is not.
        total = max(totals[part.sites[0]], density.reorganization if part.is_general else -math.inf)
        alone = name in ("bath.table", "bath.modes") or total * WAVENUMBERS[units.energy] < WEAKEST
        strength = f"the reorganization energy λ of {name}"
        found = list(_implausible(strength, density.reorganization, units, WEAKEST if alone else 0, STRONGEST))
        yield from found or _implausible(f"the highest frequency of {name}", density.scales[1], units, *FREQUENCIES)
    if job.bath.temperature / units.kelvin > HOTTEST:
        yield f"bath.temperature is {job.bath.temperature / units.kelvin:g} K, which no molecule survives. Check it."


def _size_doubts(aggregate: Aggregate, units: Units) -> Iterator[str]:
    longest = np.linalg.norm(aggregate.dipoles, axis=1).max()
    if not DIPOLES[0] <= longest * DEBYES[units.dipole] <= DIPOLES[1]:
        yield f"the longest dipole is {longest:.4g} {units.dipole}, which is implausible. Check the file and its unit."
    if aggregate.positions is not None:
        squares = squared_distances(aggregate.positions, _sample(aggregate.sites))
        nearest = np.sqrt(np.sort(np.where(squares > 0, squares, np.inf).min(axis=1)))
        typical = nearest[len(nearest) // 2]
        if np.isfinite(typical) and not DISTANCES[0] <= typical * ANGSTROMS[units.length] <= DISTANCES[1]:
            yield (
                f"neighbouring sites are {typical:.3g} {units.length} apart, which is implausible for coupled "
                "molecules. Check units.length, or the `unit` of the positions."
            )


def _magnetic_doubts(job: Job) -> Iterator[str]:
    if job.aggregate.magnetic_dipoles is None or not _has_magnetic_signal(job):
        return
    if (longest := np.linalg.norm(job.aggregate.magnetic_dipoles, axis=1).max()) > MOST_MAGNETONS:
        yield (
            f"the longest magnetic dipole is {longest:.4g} Bohr magnetons, which is implausible. Check its unit, and "
            "that each is taken about its own site's centre, or else set aggregate.magnetic_origin."
        )
    if (typical := np.median(np.diag(job.aggregate.hamiltonian))) * WAVENUMBERS[job.units.energy] < OPTICAL / OUTLIER:
        yield (
            f"the site energies are about {typical:.4g} {job.units.energy}. With magnetic dipoles they must count "
            "from the ground state, since that part of the signal is divided by the frequency."
        )


def _geometry_doubts(aggregate: Aggregate) -> Iterator[str]:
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
    """Exciton energies and their shares of the absorption. A large aggregate's come from a small Krylov space."""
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


def _range_doubts(job: Job) -> Iterator[str]:
    """Judge by exciton lines narrower than the true ones, with and without the shift by λ, to err towards silence."""
    spectrum = job.spectrum
    low, high = spectrum.frequencies.min(), spectrum.frequencies.max()
    energies, strengths = _sticks(job.aggregate)
    shift = max(float(job.bath.reorganizations(job.aggregate.sites).mean()), 0.0)
    thermal = sum(part.density.reorganization * len(part.sites) for part in job.bath.parts if part.density.damped)
    variance = max(thermal, 0) * job.bath.temperature / job.aggregate.sites**2 / 4
    width = (
        math.sqrt(2 * (variance + (spectrum.gaussian_fwhm**2 + spectrum.lorentzian_fwhm**2) / FWHM_PER_SIGMA**2))
        or SMALL
    )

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
            f"lines lie at {bright[0]:.6g} to {bright[-1]:.6g}. Change spectrum.range, or leave it out to cover all."
            + _as_wavelengths(job, float(strengths @ energies))
        )


def _as_wavelengths(job: Job, centre: float) -> str:
    """The advice for a range that holds this energy if it is read in nm."""
    low, high = job.spectrum.frequencies.min(), job.spectrum.frequencies.max()
    if job.units.natural or centre <= 0 or not low <= 1e7 / (centre * WAVENUMBERS[job.units.energy]) <= high:
        return ""
    return f' For wavelengths write range = "{low:g}-{high:g} nm".'
