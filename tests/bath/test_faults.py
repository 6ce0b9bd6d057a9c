"""Faults in the treatment of baths that users have met in other programs."""

import math

import numpy as np
import oracles
import pytest
from bath_cases import DIMER, DRUDE, EVERY_KIND, dimer_job, fitted, line_shape, monomer_error, monomer_job

import hpc_hops
from hpc_hops.model.densities import Drude, Modes
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.plan import fit_baths

WAVENUMBERS_PER_EV = 8065.543937
POWERS = {"huang_rhys": 0, "power": 0, "sigma": 0, "prefactors": 2}


def table_of(omega, values):
    return {"table": [{"frequencies": omega, "values": values, "convention": "J"}]}


def test_the_progression_climbs_from_a_zero_phonon_line_below_the_vertical_energy():
    bath = {"brownian": [{"frequency": 1000, "huang_rhys": 0.5, "damping": 0}]}
    job = monomer_job(bath, 0, range=[10500, 15500], points=101, lorentzian_fwhm=50)
    lines = [(11500 + 1000 * n, math.exp(-0.5) * 0.5**n / math.factorial(n)) for n in range(12)]
    exact = sum(weight * 25 / ((job.spectrum.frequencies - place) ** 2 + 25**2) for place, weight in lines)
    assert oracles.error(hpc_hops.run(job).absorption, exact) < 1e-3


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_every_kind_gives_the_same_spectrum_in_another_unit(kind):
    found = []
    for unit, size in (("cm-1", 1.0), ("eV", WAVENUMBERS_PER_EV)):
        part = {
            name: value if isinstance(value, str) else np.divide(value, size ** POWERS.get(name, 1))
            for name, value in EVERY_KIND[kind].items()
        }
        job = hpc_hops.make_job(
            units={"energy": unit},
            aggregate={"hamiltonian": [[12000 / size]], "dipoles": [[1, 0, 0]]},
            bath={"temperature": 77, kind: [part]},
            spectrum={"range": [11500 / size, 13000 / size], "points": 31, "lorentzian_fwhm": 60 / size},
        )
        found.append((job.bath.parts[0].density.reorganization * size, hpc_hops.run(job).absorption / size))
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-8)
    assert oracles.error(found[1][1], found[0][1]) < 1e-3


def test_a_late_revival_is_not_missed():
    """So strong a comb that c(t) is below 1e-4 for most of the time before it comes back, at 2π/100."""
    omega, places = np.arange(0, 1200, 0.5), 100.0 * np.arange(1, 11)
    job = monomer_job(
        table_of(omega, Modes(places, places, [3]).J(omega)), 0, range=[6000, 20000], points=401, lorentzian_fwhm=80
    )
    before, revived = np.exp(-line_shape(job.bath.parts[0].density.J, 0, np.array([0.03, 0.0628]), 1.0).real)
    assert before < 1e-4 < 0.1 < revived
    baths = fitted(job, 1e-2)
    assert baths.met
    assert monomer_error(job, baths.exponents[0], 0.18, steps=700, width=1.0) <= baths.errors[0]


@pytest.mark.ranks
def test_the_fit_of_a_noisy_table_is_the_same_on_every_rank_and_never_grows(comm):
    omega = np.linspace(0, 2500, 600)
    values = (Drude(150, 80).J(omega) + Modes([700, 1500], [90, 150], [60]).J(omega)) * np.random.default_rng(
        0
    ).uniform(0.6, 1.4, 600)
    job = dimer_job(table_of(omega, values), 300, range=[10500, 16000], tolerance=1e-2)
    alone, together = fit_baths(Absorption.of(job)).exponents[0], hpc_hops.run(job, comm=comm).exponents[0]
    assert together.rates.tolist() == alone.rates.tolist()
    assert together.prefactors.tolist() == alone.prefactors.tolist()
    assert (alone.rates.real >= 0).all()


@pytest.mark.parametrize(
    "bath",
    [{"drude": [{"reorganization": 0, "cutoff": 100}]}, table_of([0, 50, 100], [0, 0, 0])],
    ids=["drude", "table"],
)
def test_no_coupling_gives_the_bare_lines_or_asks_for_a_broadening(bath):
    job = dimer_job(bath, lorentzian_fwhm=20)
    levels, states = np.linalg.eigh(DIMER["hamiltonian"])
    exact = (
        10
        / (np.subtract.outer(job.spectrum.frequencies, levels) ** 2 + 100)
        @ ((states.T @ DIMER["dipoles"]) ** 2).sum(axis=1)
    )
    assert oracles.error(hpc_hops.run(job).absorption, exact) < 1e-6
    with pytest.raises(hpc_hops.InputError, match="fwhm"):
        hpc_hops.run(dimer_job(bath))


def test_a_narrow_distant_peak_is_there():
    bath = {**DRUDE, "brownian": [{"frequency": 1600, "damping": 1, "huang_rhys": 0.05}]}
    job = monomer_job(bath, range=[11400, 14000], points=53)
    exact = oracles.monomer(12000, oracles.line_shape(77, [(35, 106.18)], [(80, 1600, 1)]), job.spectrum.frequencies)
    found, near = hpc_hops.run(job).absorption, np.abs(job.spectrum.frequencies - 13500) < 120
    assert oracles.error(found, exact) < 1e-3
    assert found[near].max() > 0.04 * found.max()


def test_a_gap_in_j():
    omega = np.arange(0, 2200, 4.0)
    job = monomer_job(table_of(omega, Drude(35, 106).J(omega) * (omega >= 100) * (omega <= 2000)), lorentzian_fwhm=30)
    baths = fitted(job, 2.5e-4)
    assert baths.met
    assert monomer_error(job, baths.exponents[0], 0.7, steps=900) <= baths.errors[0]
