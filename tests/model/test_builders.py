from __future__ import annotations

import numpy as np
import pytest
from scipy import constants

import hpc_hops
from hpc_hops.errors import InputError
from hpc_hops.io.job.load import make_job

SPECTRUM = {"range": [-1e5, 1e5], "points": 2}
CHAIN = {"sites": 6, "spacing": 8, "dipole": [0, 0, 5], "energy": 18000}
RING = {"sites": 6, "radius": 10, "dipole": [0, 5, 0], "energy": 12000}


def built(units=None, **aggregate):
    return make_job(units=units, aggregate=aggregate, spectrum=SPECTRUM).aggregate


def test_point_dipoles_against_pairs_of_charges():
    random = np.random.default_rng(1)
    dipoles, positions = random.normal(0, 3, (70, 3)), random.normal(0, 40, (70, 3)) + 1000
    hamiltonian = built(
        energies=0, couplings="point-dipole", dielectric=2, dipoles=dipoles, positions=positions
    ).hamiltonian
    step, debye = 1e-3, 1e-21 / constants.c
    for n, m in ((0, 1), (3, 69), (68, 65)):
        apart = positions[n] - positions[m]
        inverse = sum(
            a * b / np.linalg.norm(apart + step * (a * dipoles[n] - b * dipoles[m]) / 2)
            for a in (1, -1)
            for b in (1, -1)
        )
        joules = inverse / step**2 * debye**2 * 1e30 / (4 * np.pi * constants.epsilon_0 * 2)
        assert hamiltonian[n, m] == pytest.approx(joules / (constants.h * constants.c * 100), rel=1e-4)
    assert np.array_equal(hamiltonian, hamiltonian.T) and not np.diag(hamiltonian).any()


@pytest.mark.parametrize("energy", ["hartree", "natural"])
def test_in_atomic_and_natural_units_the_constant_is_one(energy):
    units = {"energy": energy, "length": "bohr", "dipole": "au"}
    for dipole, factor in (([0, 0, 1], -2), ([1, 0, 0], 1)):
        chain = {"sites": 2, "spacing": 10, "dipole": dipole, "energy": 0.1}
        assert built(units, chain=chain, couplings="point-dipole").hamiltonian[0, 1] == pytest.approx(factor / 1000)


def test_bands_of_a_chain_and_a_ring():
    chain = built(chain=CHAIN | {"coupling": -600}, couplings="nearest-neighbour")
    ring = built(ring=RING | {"coupling": 300}, couplings="Nearest Neighbor")
    steps = np.arange(1, 7)
    assert np.linalg.eigvalsh(chain.hamiltonian) == pytest.approx(18000 - 1200 * np.cos(np.pi * steps / 7))
    assert np.linalg.eigvalsh(ring.hamiltonian) == pytest.approx(np.sort(12000 + 600 * np.cos(np.pi * steps / 3)))
    assert chain.positions[-1].tolist() == [0, 0, 40]


def test_a_ring_of_tangential_dipoles():
    ring = built(ring=RING | {"phase": 90, "origin": [0, 0, 3]}, couplings="point-dipole")
    assert ring.positions[0] == pytest.approx([0, 10, 3]) and ring.dipoles[0] == pytest.approx([-5, 0, 0])
    # Neighbours of a hexagon are one radius apart, each at 30° to the line between them.
    assert ring.hamiltonian[0, [1, 5]] == pytest.approx(5034.1166 * 25 * (0.5 - 3 * 0.75) / 1000)


def test_a_positive_twist_is_right_handed():
    helix = built(helix=RING | {"rise": 2, "twist": 40}, couplings="point-dipole")
    assert np.linalg.det(np.diff(helix.positions[:4], axis=0)) > 0
    assert np.ptp(np.diag(helix.hamiltonian, 1)) < 1e-9


def test_pieces_join_patterns_repeat_and_given_neighbours_replace_point_dipoles():
    rings = [RING | {"energy": [12000, 12300], "coupling": [250, 200]}, RING | {"sites": 3, "origin": [0, 0, 15]}]
    both = built(ring=rings, couplings="point-dipole")
    bare = built(energies=0, couplings="point-dipole", dipoles=both.dipoles, positions=both.positions).hamiltonian
    assert np.diag(both.hamiltonian).tolist() == [12000, 12300] * 3 + [12000] * 3
    assert both.hamiltonian[[0, 1, 2, 5], [1, 2, 3, 0]].tolist() == [250, 200, 250, 200]
    assert np.array_equal(both.hamiltonian[[0, 0, 6], [2, 6, 7]], bare[[0, 0, 6], [2, 6, 7]])


@pytest.mark.parametrize(
    ("aggregate", "message"),
    [
        ({"chain": CHAIN, "couplings": "nearest-neighbour"}, "aggregate.chain.coupling is missing"),
        ({"chain": CHAIN | {"sites": 10**6}, "couplings": 0}, "over the limit"),
        ({"chain": CHAIN | {"energy": [1, 2, 3, 4]}, "couplings": 0}, "4 values for 6"),
        ({"chain": CHAIN, "couplings": 0, "energies": 1}, "energy cannot be combined"),
        ({"chain": CHAIN | {"energy": None}, "couplings": 0, "energies": [1, 2]}, "builds 6 sites"),
        ({"chain": CHAIN, "dipoles": [0, 0, 1]}, "cannot be combined with aggregate.dipoles"),
        ({"ring": [RING, RING], "couplings": "point-dipole"}, "sites 1 and 7 at the same place"),
        ({"ring": RING | {"sites": 5, "dipole": np.eye(3)[:2]}, "couplings": 0}, "do not repeat evenly"),
        ({"energies": 1, "dipoles": np.eye(3), "couplings": "nearest-neighbour"}, "needs sites from a chain"),
    ],
)
def test_bad_builders(aggregate, message):
    with pytest.raises(InputError, match=message):
        built(**aggregate)


def test_a_helix_with_no_radius_is_a_twisted_stack():
    stack = {"sites": 3, "radius": 0, "rise": 4, "twist": 30, "dipole": [5, 0, 0], "energy": 18000}
    aggregate = hpc_hops.make_job(aggregate={"couplings": "point-dipole", "helix": stack}).aggregate
    assert aggregate.positions == pytest.approx(np.outer([0, 4, 8], [0, 0, 1]))
    # Two dipoles across their axis: μ² cos θ / r³, with 5034.12 cm⁻¹ for each D²/Å³.
    expected = 5034.12 * 25 * np.cos(np.radians([30, 60])) / np.array([4, 8]) ** 3
    assert aggregate.hamiltonian[0, 1:] == pytest.approx(expected, rel=1e-5)
    with pytest.raises(hpc_hops.InputError, match="no radius and no rise"):
        hpc_hops.make_job(aggregate={"couplings": 0, "helix": stack | {"rise": 0}})
