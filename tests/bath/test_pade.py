import numpy as np
import pytest
from bath_cases import line_shape, quadrature, shape_of
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import KELVIN

from hpc_hops.bath.fit.pade import Coth, Rational, pade_exponents, pade_poles, rational_terms
from hpc_hops.model.densities import Brownian, Drude

TIMES = np.linspace(0, 0.1, 7)


def exponents_of(densities, coth, **options):
    return pade_exponents([term for density in densities for term in rational_terms(density)], coth, **options)


def padded_shape(densities, coth):
    """g(t) by quadrature, with Padé's coth in place of the true one."""
    omega, weights = quadrature()
    weights = weights * sum(density.J(omega) for density in densities) / omega**2
    poles, strengths = pade_poles(coth.count)
    x = omega / coth.temperature
    cotangent = 2 / x + 4 * x * (1 / np.add.outer(x**2, poles**2) @ strengths)
    phases = np.outer(TIMES, omega)
    return 2 * np.sin(phases / 2) ** 2 @ (weights * cotangent) + 1j * (np.sin(phases) - phases) @ weights


def test_one_term_is_the_approximant_worked_out_by_hand():
    """coth(x/2) − 2/x = x/6 − x³/360 + ... = (x/6) / (1 + x²/60) + O(x⁵)."""
    assert np.concatenate(pade_poles(1)) == pytest.approx([np.sqrt(60), 2.5])


@pytest.mark.parametrize(("count", "reach"), [(3, 4), (10, 40), (48, 800)])
def test_the_approximant_is_coth(count, reach):
    x, (poles, strengths) = np.linspace(0.1, reach, 50), pade_poles(count)
    assert 2 / x + 4 * x * (1 / np.add.outer(x**2, poles**2) @ strengths) == pytest.approx(1 / np.tanh(x / 2), rel=1e-6)


def test_no_term_is_the_high_temperature_drude_bath():
    found = exponents_of([Drude(35, 100)], Coth(200, 0))
    assert (found.prefactors, found.rates) == (pytest.approx([35 * (400 - 100j)]), pytest.approx([100]))


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(40, 600), st.floats(0.3, 8), st.floats(30, 300))
def test_many_terms_give_the_exact_line_shape_at_any_damping(frequency, ratio, temperature):
    mode = Brownian(frequency, ratio * frequency, 40)
    found = shape_of(exponents_of([mode], Coth(temperature * KELVIN, 40), spread=1e-4), TIMES)
    assert np.abs(found - line_shape(mode.J, temperature, TIMES)).max() < 1e-5 * np.abs(found).max()


@pytest.mark.parametrize("offset", [0, 1e-13, 1e-8, 1e-4, 3e-3])
@pytest.mark.parametrize("case", ["drude on a pole", "twice", "critical", "critical on a pole", "all at once"])
def test_coinciding_poles_are_not_singular(case, offset):
    coth = Coth(50.0, 2)
    pole = coth.rates[0] * (1 + offset)
    densities = {
        "drude on a pole": [Drude(35, pole)],
        "twice": [Drude(35, pole), Drude(10, pole)],
        "critical": [Brownian(100, 200 * (1 + offset), 50)],
        "critical on a pole": [Brownian(pole, 2 * pole, 50)],
        "all at once": [Brownian(pole, 2 * pole, 50), Drude(35, pole * (1 + 1e-3))],
    }[case]
    found, exact = exponents_of(densities, coth), padded_shape(densities, coth)
    assert np.abs(shape_of(found, TIMES) - exact).max() < 1e-5 * np.abs(exact).max()
    assert (found.rates.real > 0).all()


def test_a_higher_power_and_shared_poles():
    terms = [
        Rational(gain, 3, np.array([rate, np.conj(rate), 40])) for gain, rate in ((1e7, 60 + 90j), (3e7, 80 + 300j))
    ]
    found = pade_exponents(terms, Coth(77 * KELVIN, 30))
    exact = line_shape(lambda omega: sum(term.J(omega).real for term in terms), 77, TIMES)
    assert len(found) == 35
    assert np.abs(shape_of(found, TIMES) - exact).max() < 1e-6 * np.abs(exact).max()
