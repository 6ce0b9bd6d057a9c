import math

import numpy as np
import pytest
from bath_cases import line_shape, shape_of
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import KELVIN

from hpc_hops.bath.exact import exact_exponents
from hpc_hops.model.densities import Brownian, Drude, LogNormal, Ohmic, RengerMarcus, Table
from hpc_hops.model.exponents import Exponents, joined

TIMES = 0.02 * np.arange(9)
DENSITIES = [
    Drude(35, 106),
    Drude(35, 2 * np.pi * 77 * KELVIN),
    *(Brownian(100, damping, 50) for damping in (10, 76.5, 100, 141.4, 170, 200, 2000)),
    *(Ohmic(30, 50, power) for power in (0.5, 1, 3, 12)),
    LogNormal(38, 0.7, 30),
    LogNormal(300, 0.03, 30),
    RengerMarcus([0.556, 1.94], huang_rhys=0.5),
    Table([12, 20, 100, 500], [1, 30, 0, 8]),
]


@pytest.mark.parametrize("temperature", [0, 0.001, 77, 3000])
@pytest.mark.parametrize("density", DENSITIES, ids=lambda density: type(density).__name__)
def test_the_line_shape_agrees_with_quadrature_on_the_real_axis(density, temperature):
    found = exact_exponents([density], temperature * KELVIN, TIMES[-1]).lineshape(TIMES[1], len(TIMES))
    assert np.abs(found - line_shape(density.J, temperature, TIMES)).max() < 2e-6 * np.abs(found).max()


@pytest.mark.parametrize("power", [0.02, 0.3, 1, 4])
def test_the_ohmic_correlation_at_zero_temperature_has_its_closed_form(power):
    exact = 30 * 50 * math.gamma(power + 1) / math.gamma(power) / (1 + 50j * TIMES) ** (power + 1)
    assert exact_exponents([Ohmic(30, 50, power)], 0, 1).correlation(TIMES) == pytest.approx(exact, rel=1e-6)


def test_a_deeply_sub_ohmic_bath_has_the_classical_variance_when_hot():
    variance = exact_exponents([Ohmic(30, 1, 0.02)], 1e4, 1).correlation(np.zeros(1))[0]
    assert variance == pytest.approx(2 * 30 * 1e4, rel=1e-6)


def test_an_undamped_mode_obeys_detailed_balance():
    found = exact_exponents([Brownian(200, 0, huang_rhys=0.5)], 150, 1)
    absorbing, emitting = found.prefactors[np.argsort(-found.rates.imag)]
    assert emitting / absorbing == pytest.approx(np.exp(-200 / 150))
    assert absorbing - emitting == pytest.approx(0.5 * 200**2)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 300))
def test_the_line_shape_on_a_grid_is_the_sum_of_its_terms(seed, count):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-2, 5, 6) * np.exp(1j * rng.uniform(-1.57, 1.57, 6))
    exponents = Exponents(rng.normal(size=6) + 1j * rng.normal(size=6), rates)
    exact = shape_of(exponents, 1e-2 * np.arange(count))
    assert np.abs(exponents.lineshape(1e-2, count) - exact).max() < 1e-9 * np.abs(exact).max()


def test_a_static_term_gives_a_gaussian():
    static = Exponents(np.array([9 + 0j]), np.array([0j]))
    assert static.lineshape(0.5, 4) == pytest.approx(4.5 * (0.5 * np.arange(4)) ** 2)


def test_joining_merges_equal_rates_and_drops_what_cancels():
    found = joined(
        [Exponents(np.array([1, 2, 3.0]), np.array([9, 5, 7.0])), Exponents(np.array([-3, 4.0]), np.array([7, 9.0]))]
    )
    assert (found.prefactors.tolist(), found.rates.tolist()) == ([2, 5], [5, 9])


def test_the_far_end_of_a_table_may_stop_ringing_without_changing_anything_within_reach():
    omega = np.arange(10.0, 30001, 10)
    table = Table(omega, 2300 * omega / (omega**2 + 450**2))
    short = exact_exponents([table], 50.0, 4.0, reach=1000.0)
    points = 20 - 1j * np.array([-1500.0, -200, 0, 700, 2000])
    fine = np.arange(0.05, 30000, 0.1)
    thermal = 1 / np.expm1(fine / 50.0)
    poles = (thermal + 1) / (points[:, None] + 1j * fine) + thermal / (points[:, None] - 1j * fine)
    assert np.allclose(short.laplace(points), poles @ (0.1 * table.J(fine)), rtol=3e-5)
    assert len(short) < len(exact_exponents([table], 50.0, 4.0)) / 3
