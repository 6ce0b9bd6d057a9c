"""Redfield theory against closed forms, and its derivatives against differences."""

import numpy as np
import oracles
import pytest

from hpc_hops.approx.derivatives import correlation_derivatives
from hpc_hops.approx.initial import GROUND_STATE, ThermalState
from hpc_hops.approx.redfield import BathTerm, RateTable, Redfield, TimeGrid
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.operators import Operators
from hpc_hops.model.readout import Readout

P, W = 6000 - 2400j, 80.0
BATH, REORGANIZATION = Exponents(np.array([P]), np.array([W + 0j])), 30.0
GRID = TimeGrid(origin=0.0, step=1e-3, count=40)
SHAPE = oracles.exponential_line_shape([P], [W])(GRID.times)
TRIMER = np.array([[0, 60, -20], [60, 150, 45], [-20, 45, 280.0]])
DIPOLES = np.array([1.0, 0.4, -0.7])
STATES = [GROUND_STATE, ThermalState(100.0)]


def theory_of(hamiltonian, dipoles, initial=GROUND_STATE, operators=None, keeps_order=False):
    sites = len(dipoles)
    readout = Readout(("absorption",), starts=dipoles[None], probes=dipoles[None, None], floors=np.zeros(1))
    terms = [BathTerm(BATH, REORGANIZATION, np.arange(sites), np.ones(sites), operators)]
    rates = RateTable(widest=500, damping=1e-3, keeps_order=keeps_order)
    return Redfield(np.array(hamiltonian, float), readout, terms, GRID, rates=rates, initial=initial)


def test_a_monomer_absorbs_with_its_exact_line_shape():
    found = theory_of([[200]], np.array([2.0])).correlation(np.array([[10.0]]))
    assert found[0] == pytest.approx(4 * np.exp(-210j * GRID.times - SHAPE))


def test_a_monomer_emits_the_mirror_image_about_its_zero_phonon_line():
    absorbed, emitted = (
        theory_of([[REORGANIZATION]], np.ones(1), each).correlation(np.zeros((1, 1))) for each in STATES
    )
    assert emitted == pytest.approx(absorbed.conj())


def test_the_bright_exciton_of_a_homodimer_has_half_the_line_shape_and_the_golden_rule_rate():
    rate = P / (W - 200j) / 2
    found = theory_of([[0, 100], [100, 0]], np.ones(2)).correlation(np.zeros((1, 2)))
    assert found[0] == pytest.approx(2 * np.exp(-(100j + rate) * GRID.times - SHAPE / 2), rel=1e-4)


def test_uncoupled_sites_are_populated_by_boltzmanns_law():
    theory = theory_of(np.diag([0, 100]), np.array([1.0, 3.0]), ThermalState(100.0))
    upper = 1 / (1 + np.e)
    assert theory.lines(np.zeros((1, 2)))[2][0] == pytest.approx([1 - upper + 9 * upper, 1 - upper, upper])


@pytest.mark.parametrize("initial", STATES)
def test_a_projector_on_each_site_is_an_independent_bath_on_each(initial):
    projectors, shifts = Operators.diagonal(3, np.arange(3), np.eye(3)), np.array([[5.0, -30, 12]])
    general, local = (theory_of(TRIMER, DIPOLES, initial, each).correlation(shifts) for each in (projectors, None))
    assert general == pytest.approx(local)


@pytest.mark.parametrize("initial", STATES)
@pytest.mark.parametrize("operators", [None, Operators.bonds(3, np.array([[0, 1], [1, 2]]), np.array([1.0, 0.5]))])
def test_the_derivatives_by_energies_and_couplings_are_those_of_differences(initial, operators):
    shifts, weights = np.random.default_rng(0).normal(0, 20, (2, 3)), np.array([0.3, 0.7])
    pairs, site_weights = np.array([[1, 1], [2, 0]]), np.outer(DIPOLES, DIPOLES)[None]
    theory = theory_of(TRIMER, DIPOLES, initial, operators)
    found = correlation_derivatives(theory, shifts, weights, site_weights, pairs)[0]
    for slope, (n, m) in zip(found, pairs, strict=True):
        step = np.zeros((3, 3))
        step[n, m] = step[m, n] = 1e-4
        above, below = (
            theory_of(moved, DIPOLES, initial, operators).binned_correlations(shifts, weights[None])[0][0, 0]
            for moved in (TRIMER + step, TRIMER - step)
        )
        assert oracles.error(slope, (above - below) / 2e-4) < 1e-4
