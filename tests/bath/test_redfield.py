"""The setups of Redfield theory, on uncoupled sites, for which the theory is exact."""

import math

import numpy as np
import oracles
import pytest
from bath_cases import DRUDE, fitted

from hpc_hops import make_job
from hpc_hops.bath import redfield
from hpc_hops.observables.absorption import Absorption

JOB = make_job(
    aggregate={"hamiltonian": np.diag([12000, 12200]), "dipoles": [[1, 0, 0], [0, 2, 0]]},
    bath={"temperature": 77, **DRUDE},
    spectrum={"range": [11400, 13000], "points": 81, "lorentzian_fwhm": 20},
    disorder={"site_fwhm": 100},
)
SHIFTS, WEIGHTS, BINS = np.array([[30.0, -50], [-40, 10], [0, 70]]), np.array([0.5, 1.0, 2.0]), np.array([0, 1, 0])


@pytest.fixture(scope="module")
def problem():
    return Absorption.of(JOB).bath_problem


@pytest.fixture(scope="module")
def exact():
    shape, frequencies = oracles.line_shape(77, [(35, 106.18)]), JOB.spectrum.frequencies
    lines = np.array(
        [[oracles.monomer(e, shape, frequencies, 20) for e in row] for row in SHIFTS + np.array([12000, 12200])]
    )
    samples = WEIGHTS[:, None] * (lines[:, 0] + 4 * lines[:, 1])
    return np.array([samples[0] + samples[2], samples[1]])


@pytest.mark.parametrize("window", [0.4, math.inf])
def test_the_theory_by_itself_sums_weighted_samples_into_their_bins(problem, exact, window):
    sums = redfield.standalone(problem, problem.surrogate(), JOB.spectrum, window).sums(SHIFTS, WEIGHTS, BINS, 2)
    assert oracles.error(sums.values[:, 0].real, exact) < 1e-4
    assert sums.edges.shape == (2, 2 if window < math.inf else 0, 1, 81) and sums.equilibria.shape == (2, 0)


def test_the_control_variate_is_close_to_the_exact_spectra(problem, exact):
    exponents, hamiltonian = fitted(JOB, 1e-3).exponents, JOB.aggregate.hamiltonian
    theory = redfield.control_variate(problem, exponents, JOB.spectrum, 0.3, hamiltonian, 12100.0)
    assert oracles.error(theory.sums(SHIFTS, WEIGHTS, BINS, 2).values[:, 0].real, exact) < 0.03


def test_a_site_that_leaves_the_range_takes_its_share_of_the_brightness_along(problem):
    both, one = redfield.Brightness(problem, JOB.spectrum, 12100.0)(np.array([[0.0, 0], [0, 1400]]))[:, 0]
    assert one / both == pytest.approx(1 / 5, abs=0.03)
