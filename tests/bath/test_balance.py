"""Exponents in detailed balance, against quadratures over J at complex times."""

import emission_oracles as exact
import numpy as np
import oracles
import pytest
from bath_cases import fitted
from cold_aggregates import cold_tables
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import hpc_hops
from hpc_hops.bath.balance import balanced, halves_of, imbalance
from hpc_hops.bath.fit.detailed_balance import LEAST_SLOPE
from hpc_hops.model.exponents import Exponents
from hpc_hops.observables.emission import Emission

SEEDS = st.integers(0, 10**6)


def random_halves(seed, count=3):
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0, 200, count) + 1j * rng.uniform(20, 600, count)
    return Exponents(rng.normal(size=count) + 1j * rng.normal(size=count), rates)


def dimer(temperature, tolerance=1e-3, **spectrum):
    return hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000, 90], [90, 12150]], "dipoles": [[1, 0, 0], [0.6, 0.8, 0]]},
        bath={"temperature": temperature, "drude": {"reorganization": 40, "cutoff": 90}},
        spectrum={"signals": ["fluorescence"], "range": [11200, 12500], "tolerance": tolerance, **spectrum},
    )


@given(SEEDS, st.floats(20, 500))
def test_a_balanced_correlation_function_is_its_own_conjugate_at_minus_i_beta(seed, temperature):
    terms, times = balanced(random_halves(seed), temperature), np.linspace(0, 0.02, 7)
    assert np.allclose(terms.correlation(times - 1j / temperature), terms.correlation(times).conj())
    assert imbalance(terms, temperature) < 1e-12 < 1e-3 < imbalance(terms, 3 * temperature + 100)
    assert np.allclose(halves_of(terms).correlation(times), random_halves(seed).correlation(times))


def test_a_real_rate_is_its_own_partner():
    terms = balanced(Exponents(np.array([3 + 1j]), np.array([50 + 0j])), 100.0)
    assert len(terms) == 1 and np.angle(terms.prefactors[0]) == pytest.approx(-50 / 200)


def test_a_partner_too_faint_for_a_float_is_kept():
    terms = balanced(Exponents(np.array([1 + 0j]), np.array([1500j])), 0.5)
    assert len(terms) == 2 and 0 < np.abs(terms.prefactors).min() < 1e-80


@pytest.mark.parametrize("temperature", [20, 77, 300])
def test_a_fit_holds_along_the_imaginary_axis(temperature):
    """∫₀^u α(−iv) dv is the energy that the bath gives to a state which lasts for u."""
    baths, beta = fitted(dimer(temperature), 2.5e-4, Emission), 1 / (temperature * oracles.KELVIN)
    p, w = baths.exponents[0].prefactors, baths.exponents[0].rates
    assert baths.met and imbalance(baths.exponents[0], 1 / beta) < 1e-10
    assert np.all((w.imag == 0) | (np.abs(w.imag) >= LEAST_SLOPE * w.real))
    assert baths.exponents[0].reorganization == pytest.approx(40, abs=0.01)
    for u in beta * np.array([0.2, 0.5, 0.9]):

        def term(omega, u=u):
            shape = -np.expm1(-omega * u) * (1 + np.exp(-omega * (beta - u))) / -np.expm1(-beta * omega)
            return exact.drude(40, 90)(omega) / omega * shape

        expected = integrate.quad(term, 0, 2000, limit=200)[0] + integrate.quad(term, 2000, np.inf)[0]
        assert np.sum(p * np.expm1(1j * w * u) / (1j * w)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("seed", [7, 19, 31])
def test_the_search_does_not_settle_for_no_bath_at_all(seed):
    """A weak, cold bath has so small a load that giving it up would look like a gain."""
    tables = cold_tables(seed)
    tables["spectrum"] |= {"signals": ["fluorescence", "cpl"], "range": [11000, 12600], "tolerance": 3e-2}
    baths = fitted(hpc_hops.make_job(**tables), 7.5e-3, Emission, window_share=4.5e-3)
    assert baths.met and len(baths.exponents[0]) < 12


def test_at_zero_kelvin_every_quantum_raises_the_energy():
    baths = fitted(dimer(0, lorentzian_fwhm=30), 2.5e-4, Emission)
    assert baths.met and np.all(baths.exponents[0].rates.imag > 0)


@pytest.mark.parametrize(("temperature", "frozen"), [(0.2, True), (2, False), (300, False)])
def test_only_a_temperature_without_effect_is_taken_as_zero(temperature, frozen):
    """At t ≪ β an Ohmic bath adds (2λ/γ) π T² t²/6 to g(t). At t = 1/Γ that is less than must be reported."""
    emission = Emission.of(dimer(temperature, 1e-2, lorentzian_fwhm=30))
    assert (emission.job.bath.temperature == 0) == frozen
    assert not frozen or 80 / 90 * np.pi / 6 * (temperature * oracles.KELVIN / 30) ** 2 < emission.neglected < 3e-3
