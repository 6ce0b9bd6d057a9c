"""Point-dipole couplings follow the dipoles and the positions, however those are changed."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpc_hops
from hpc_hops.fitting.setup import setup_of
from hpc_hops.io.job.load import overridden
from hpc_hops.model.parameters import Key

GRID, ENERGIES = np.linspace(11400, 12800, 71), np.array([12000.0, 12200, 12090])
DIPOLES, POSITIONS = np.array([[4, 0, 1], [1, 4, 0], [0.5, -2, 3]]), np.array([[0, 0, 0], [1, 0, 7], [7, 3, 2.0]])


def couplings(dipoles=DIPOLES, positions=POSITIONS, dielectric=1.5):
    """5034.12 cm⁻¹ is 1 D² / (4π ε₀ Å³)."""
    matrix = np.zeros((len(dipoles),) * 2)
    for n, m in np.argwhere(1 - np.eye(len(dipoles))):
        apart = positions[n] - positions[m]
        tensor = np.eye(3) - 3 * np.outer(apart, apart) / (apart @ apart)
        matrix[n, m] = 5034.1166 * dipoles[n] @ tensor @ dipoles[m] / np.linalg.norm(apart) ** 3 / dielectric
    return matrix


def exact(dipoles=DIPOLES, positions=POSITIONS, matrix=None):
    hamiltonian = np.diag(ENERGIES) + (couplings(dipoles, positions) if matrix is None else matrix)
    green = 1j * np.linalg.inv((GRID + 40j)[:, None, None] * np.eye(3) - hamiltonian)
    return oracles.signals(green, dipoles, positions)


def job(spectrum=(), **tables):
    geometry = {"dipoles": DIPOLES, "positions": POSITIONS, "couplings": "point-dipole", "dielectric": 1.5}
    spectrum = {"frequencies": GRID, "lorentzian_fwhm": 80, "signals": ["absorption", "cd"], **dict(spectrum)}
    return hpc_hops.make_job(aggregate={"energies": ENERGIES, **geometry}, spectrum=spectrum, **tables)


def fitting(*vary, values=None):
    values = np.cos(GRID / 200) if values is None else values
    return {"vary": vary, "starts": 0, "data": [{"axis": GRID, "values": values, "quantity": "lineshape"}]}


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.ranks
def test_a_prepared_model_moves_them_unless_couplings_are_passed(comm):
    dipoles, step = changed(DIPOLES, (1, 0), 3), 1e-5 * changed(0 * DIPOLES, (2, 1), 1)
    with hpc_hops.prepare(job({"by_site": True, "tolerance": 1e-5}), comm) as model:
        for passed, matrix in (({}, None), ({"couplings": model.couplings}, couplings())):
            result = model.evaluate(dipoles=dipoles, derivatives=["dipoles", "aggregate.positions"], **passed)
            for name, signal in exact(dipoles, matrix=matrix).items():
                if name in result.signals:
                    slope = (exact(dipoles + step, matrix=matrix)[name] - signal) / 1e-5
                    assert oracles.error(result.signals[name], signal) < 1e-4
                    assert oracles.error(result.derivatives[name]["dipoles"][2, 1], slope) < 1e-3
                    assert set(result.derivatives[name]) == {"dipoles", "aggregate.positions"}
            # A site's share is Re μ_n · (Gμ)_n, whether or not the couplings follow.
            green = 1j * np.linalg.inv((GRID + 40j)[:, None, None] * np.eye(3) - result.job.aggregate.hamiltonian)
            shares = np.einsum("nx,fnm,mx->nf", dipoles, green, dipoles).real
            assert np.allclose(result.sites["absorption"] / result.absorption, shares / shares.sum(axis=0), atol=1e-3)
        assert np.allclose(model.refined(dipoles=dipoles).couplings, couplings(dipoles), rtol=1e-6)
        slope = (exact(dipoles, POSITIONS + step)["cd"] - exact(dipoles)["cd"]) / 1e-5
        found = model.evaluate(dipoles=dipoles, derivatives=["positions"]).derivatives["cd"]["positions"]
        assert oracles.error(found[2, 1], slope) < 1e-3


def test_the_derivative_of_emission_is_the_same_under_either_name():
    with hpc_hops.prepare(job({"signals": ["fluorescence"]}, bath={"temperature": 200})) as model:
        found = model.evaluate(derivatives=["dipoles", "aggregate.dipoles"]).derivatives["fluorescence"]
    assert oracles.error(found["dipoles"], found["aggregate.dipoles"]) < 1e-3


@pytest.mark.parametrize("name", ["dipoles.2.1", "aggregate.dipoles.2.1", "positions.2.3"])
def test_a_fit_finds_a_dipole_or_a_position(name):
    truth = {"positions": changed(POSITIONS, (1, 2), 6)} if "pos" in name else {"dipoles": changed(DIPOLES, (1, 0), 2)}
    result = hpc_hops.fit(job(fit=fitting(name, values=exact(**truth)["absorption"])))
    assert result.fit.values.item() == pytest.approx(6 if "pos" in name else 2, abs=0.01)
    assert np.allclose(result.job.aggregate.hamiltonian - np.diag(ENERGIES), couplings(**truth), atol=0.5)


SETUP = setup_of(job(fit=fitting("dipoles.1", "aggregate.dielectric", "positions.3.1", "couplings.2.3")))


@given(st.lists(st.floats(1, 5), min_size=6, max_size=6))
def test_dipoles_keys_and_a_single_coupling_vary_together(x):
    expected = couplings(changed(DIPOLES, 0, x[:3]), changed(POSITIONS, (2, 0), x[4]), x[3])
    expected[1, 2] = expected[2, 1] = x[5]
    found = SETUP.job_at(SETUP.settings[0], np.array(x)).aggregate.hamiltonian
    assert np.allclose(found - np.diag(ENERGIES), expected, rtol=1e-6, atol=1e-4)


def test_set_moves_them_under_either_name_but_for_one_that_is_set():
    expected = changed(couplings(changed(DIPOLES, (1, 0), 3)), ([0, 1], [1, 0]), 25)
    for name in ("dipoles.2.1", "aggregate.dipoles.2.1"):
        found = overridden(job(), {"couplings.1.2": 25, name: 3}, "job")
        assert np.allclose(found.aggregate.hamiltonian - np.diag(ENERGIES), expected, rtol=1e-6)
    with hpc_hops.prepare(overridden(job(), {"couplings.1.2": 25}, "job")) as model:
        assert np.allclose(model.refined(dipoles=found.aggregate.dipoles).couplings, expected, rtol=1e-6)


def test_those_of_a_builder_follow_but_for_its_own_and_so_do_those_of_many_sites():
    def chain(sites, **keys):
        built = {"sites": sites, "spacing": 9, "dipole": [0, 2, 3], "energy": 12000, **keys}
        spectrum = {"frequencies": GRID, "lorentzian_fwhm": 80}
        return hpc_hops.make_job(aggregate={"couplings": "point-dipole", "chain": built}, spectrum=spectrum)

    with hpc_hops.prepare(chain(3, coupling=-70)) as model:
        found, far = model.refined(dipoles=DIPOLES).couplings, couplings(DIPOLES, model.job.aggregate.positions, 1)
    assert found[0, 1] == found[2, 1] == -70 and found[0, 2] == pytest.approx(far[0, 2], rel=1e-6)
    wider = Key("aggregate.chain.spacing").applied(long := chain(301), 18.0)
    assert wider.aggregate.hamiltonian[0, 1] == pytest.approx(long.aggregate.hamiltonian[0, 1] / 8)
