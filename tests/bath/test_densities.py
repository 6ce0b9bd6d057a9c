import dataclasses

import numpy as np
import pytest
from bath_cases import EVERY_KIND, monomer_job, quadrature

from hpc_hops.bath.report import huang_rhys
from hpc_hops.model import densities


def density_of(kind):
    return monomer_job({kind: [EVERY_KIND[kind]]}).bath.parts[0].density


def test_the_tests_know_every_kind():
    assert set(EVERY_KIND) == set(densities.KINDS)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_reorganization_is_the_integral_of_j_over_omega(kind):
    density, (omega, weights) = density_of(kind), quadrature(5.0)
    assert weights @ (density.J(omega) / omega) == pytest.approx(density.reorganization, rel=1e-6)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_the_fields_build_the_same_density_again(kind):
    density = density_of(kind)
    given = {field.name: getattr(density, field.name) for field in dataclasses.fields(density)}
    again = type(density)(**{name: value for name, value in given.items() if value is not None})
    assert again.reorganization == density.reorganization


def test_a_mode_given_by_its_huang_rhys_factor_has_lambda_s_times_omega():
    assert densities.Brownian(180, 10, huang_rhys=0.05).reorganization == pytest.approx(9)


@pytest.mark.parametrize(
    ("density", "factor"),
    [
        (densities.LogNormal(38, 0.7, huang_rhys=0.4), 0.4),
        (densities.LogNormal(300, 0.02, huang_rhys=0.4), 0.4),
        (densities.RengerMarcus([0.556, 1.94], huang_rhys=1.3), 1.3),
        (densities.Ohmic(40, 60, 3), 40 / 60 / 2),
        (densities.Ohmic(40, 60, 1.1), 40 / 60 / 0.1),
        (densities.Modes([100, 400], [10, 20], [5]), 0.15),
        (densities.Table([1, np.e], [2, 2 * np.e]), 2),
        (densities.Drude(35, 100), np.inf),
        (densities.Drude(0, 100), 0),
    ],
)
def test_huang_rhys_factors(density, factor):
    assert huang_rhys(density) == pytest.approx(factor, rel=1e-6)


def test_the_lorentzian_is_the_difference_of_two_lorentzians():
    omega = np.linspace(1, 900, 50)
    ratio = densities.Lorentzian(150, 50, 30).J(omega) / (
        1 / ((omega - 150) ** 2 + 2500) - 1 / ((omega + 150) ** 2 + 2500)
    )
    assert np.ptp(ratio) < 1e-10 * ratio[0]


def test_a_table_runs_straight_from_the_origin_and_ends_with_its_last_point():
    table = densities.Table([10, 30], [2, 6])
    assert table.J(np.array([5, 20, 31])).tolist() == pytest.approx([1, 4, 0])
    assert table.reorganization == pytest.approx(6)


@pytest.mark.parametrize(
    ("kind", "arguments", "start"),
    [
        (densities.Drude, (35, 0), "cutoff must be positive"),
        (densities.Drude, (np.nan, 1), "reorganization must be finite"),
        (densities.Drude, ([1, 2], 1), "reorganization must be a number"),
        (densities.Brownian, (100, -1, 5), "damping must be non-negative"),
        (densities.Brownian, (100, 1), "reorganization or huang_rhys"),
        (densities.Brownian, (100, 1, 5, 0.05), "reorganization or huang_rhys"),
        (densities.LogNormal, (38, 38, 5), "sigma"),
        (densities.Modes, ([1, 2, 3], [1, 2], [0]), "reorganizations must have one entry"),
        (densities.Table, ([2, 1], [1, 1]), "frequencies must ascend"),
        (densities.Exponentials, ([[1, 0]], [[5, -1]]), "frequencies must have γ ≥ 0"),
    ],
)
def test_a_bad_value_is_refused_by_its_key(kind, arguments, start):
    with pytest.raises(ValueError, match=f"^{start}"):
        kind(*arguments)
