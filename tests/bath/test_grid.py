import numpy as np
import oracles
import pytest

from hpc_hops.bath.grid import covering_grid
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.bath import Bath, BathPart
from hpc_hops.model.densities import Brownian, Drude, Exponentials

MONOMER = Aggregate(np.array([[12000.0]]), np.ones((1, 3)))


def grid_of(densities, temperature=0.0, lorentzian=0.0, gaussian=0.0, disorder=0.0, aggregate=MONOMER):
    parts = tuple(BathPart(density, (0,)) for density in densities)
    return covering_grid(aggregate, Bath(temperature * oracles.KELVIN, parts), lorentzian, gaussian, disorder)


@pytest.mark.parametrize(("strength", "cutoff"), [(35, 106), (1000, 20)])
def test_the_grid_holds_the_whole_area_and_little_else(strength, cutoff):
    grid = grid_of([Drude(strength, cutoff)], 77)
    spectrum = oracles.monomer(12000, oracles.line_shape(77, drude=[(strength, cutoff)]), grid)
    assert spectrum.sum() * (grid[1] - grid[0]) == pytest.approx(np.pi, rel=3e-3)
    assert np.mean(spectrum > 1e-4 * spectrum.max()) > 0.5


def test_a_long_progression_is_covered_and_its_lines_are_resolved():
    grid = grid_of([Brownian(1000, 0, huang_rhys=10)], lorentzian=20)
    assert grid[0] < 3000 and 22000 < grid[-1] < 30000
    assert grid[1] - grid[0] <= 5


def test_a_gaussian_line_is_covered_whatever_makes_it():
    static = Exponentials([[100**2, 0]], [[0, 0]])
    for grid in (grid_of([static]), grid_of([], gaussian=235.5), grid_of([], disorder=np.array([235.5]))):
        assert 11000 < grid[0] < 11700 and 12300 < grid[-1] < 13000


def test_bare_lines_still_get_a_grid():
    dimer = Aggregate(np.array([[12000.0, 300], [300, 12000]]), np.ones((2, 3)))
    grid = grid_of([Drude(0, 100)], aggregate=dimer)
    assert grid[0] < 11700 and grid[-1] > 12300 and len(grid) < 3000
    assert grid_of([])[0] < 12000 < grid_of([])[-1]
