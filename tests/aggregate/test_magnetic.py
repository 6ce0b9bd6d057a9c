"""What magnetic dipoles add to CD and CPL."""

import general_oracles
import numpy as np
import oracles
import pytest
from general_aggregates import BOTH, TRIMER, assert_honest, mode, tables_of
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_hops
from hpc_hops.model.methods import METHODS

CHIRAL = TRIMER | {"magnetic_dipoles": np.array([[0.03, -0.02, 0.05], [0.01, 0.04, -0.03], [0.0, -0.06, 0.02]])}


@pytest.mark.ranks
@pytest.mark.parametrize("method", METHODS)
def test_both_signals_are_those_of_a_dense_diagonalisation(comm, method):
    tables = tables_of(CHIRAL, [mode(sites=[1, 3])], 100)
    result = hpc_hops.run(hpc_hops.make_job(**tables, solver={"method": method}), comm)
    assert list(result.signals) == list(result.error_parts) == BOTH
    assert_honest(result, general_oracles.undamped(tables, 9))


@pytest.mark.parametrize("method", ["sweep", "excitons"])
def test_one_molecule_has_the_dissymmetry_of_four_times_r_over_d_all_along_a_wide_band(method):
    """1 D μ_B is 92.74e-40 cgs, and 1 D² is 1e-36."""
    aggregate = {"energies": [20000], "dipoles": [[0, 3, 4]], "magnetic_dipoles": [[2, 0, 0.5]]}
    bath = {"temperature": 300, "brownian": mode(1400, 1.5), "drude": {"reorganization": 300, "cutoff": 200}}
    spectrum = {"range": [9000, 31000], "points": 221, "signals": BOTH}
    result = hpc_hops.run(
        hpc_hops.make_job(aggregate=aggregate, bath=bath, spectrum=spectrum, solver={"method": method})
    )
    for chiral, plain in (("cd", "absorption"), ("cpl", "fluorescence")):
        dissymmetry = 2 * np.pi * 1e-8 * result.frequency * result.signals[chiral]
        assert oracles.error(dissymmetry, 4 * 92.74e-40 * 2 / 25e-36 * result.signals[plain]) < 1e-5


@settings(max_examples=10)
@given(st.lists(st.floats(-500, 500), min_size=3, max_size=3), st.integers(0, 100))
def test_the_origin_and_the_frame_do_not_matter_and_a_mirror_turns_the_sign(offset, seed):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    hand = np.linalg.det(turn)
    moved = CHIRAL | {key: CHIRAL[key] @ turn for key in ("dipoles", "positions", "magnetic_dipoles")}
    moved |= {"positions": moved["positions"] + offset, "magnetic_dipoles": hand * moved["magnetic_dipoles"]}
    spectrum = {"range": [14500, 15700], "points": 41, "lorentzian_fwhm": 80, "signals": ["cd"], "by_site": True}
    here, there = (hpc_hops.run(hpc_hops.make_job(aggregate=each, spectrum=spectrum)) for each in (CHIRAL, moved))
    assert oracles.error(hand * there.cd, here.cd) < 1e-9
    assert oracles.error(hand * there.sites["cd"], here.sites["cd"]) < 1e-4


def test_other_units_give_the_same_rotational_strengths():
    """Each is that of the couplet, πν̃/2 Σ (R_n − R_m)·(μ_n × μ_m) u_n u_m, and 92.74 μ·m of the exciton."""
    levels, states = np.linalg.eigh(CHIRAL["hamiltonian"])
    dipoles, magnetic = states.T @ CHIRAL["dipoles"], states.T @ CHIRAL["magnetic_dipoles"]
    moments = states.T @ np.cross(CHIRAL["positions"], CHIRAL["dipoles"])
    expected = np.sum((1e-4 * np.pi * levels[:, None] * moments + 92.74 * magnetic) * dipoles, axis=1)
    factors = {"hamiltonian": 8065.543937, "dipoles": 2.541746473, "positions": 10, "magnetic_dipoles": 1}
    other = {key: value / factors[key] for key, value in CHIRAL.items()}
    for aggregate, units in ((CHIRAL, {}), (other, {"energy": "eV", "dipole": "au", "length": "nm"})):
        found = hpc_hops.resonances(hpc_hops.make_job(aggregate=aggregate, units=units))
        assert np.allclose(found.rotational_strength, expected, rtol=1e-5)


def test_a_stored_correlation_function_gives_the_lines_and_another_spectrum(tmp_path):
    tables = tables_of(CHIRAL, [], tolerance=1e-5, lorentzian_fwhm=20)
    hpc_hops.run(hpc_hops.make_job(**tables, solver={"method": "time"}), output=tmp_path / "time.h5")
    tables["spectrum"] |= {"range": [14000, 15900], "lorentzian_fwhm": 60}
    frequencies, exact = general_oracles.frequencies_of(tables), general_oracles.undamped(tables, 1)
    for method in ("fourier", "harmonic"):
        again = hpc_hops.transform(tmp_path / "time.h5", frequencies=frequencies, lorentzian_fwhm=60, method=method)
        assert max(oracles.error(again.signals[name], exact[name]) for name in BOTH) < 1e-4
    lines, found = hpc_hops.lines(tmp_path / "time.h5"), hpc_hops.resonances(again.job)
    assert list(lines.strengths) == ["absorption", "cd"]
    assert np.allclose(lines.strengths["cd"], found.strengths["cd"], rtol=1e-3)


def test_they_need_real_units_and_energies_from_the_ground_state():
    with pytest.raises(hpc_hops.InputError, match="magnetic_dipoles are in Bohr magnetons"):
        hpc_hops.make_job(aggregate=CHIRAL, units={"energy": "natural"})
    relative = CHIRAL | {"hamiltonian": CHIRAL["hamiltonian"] - 14500 * np.eye(3)}
    with pytest.raises(hpc_hops.InputError, match=r"divided by the frequency.*begin at -100"):
        hpc_hops.make_job(aggregate=relative, spectrum={"signals": ["cd"], "range": [-100, 1000]})
    job = hpc_hops.make_job(aggregate=relative, spectrum={"signals": ["cd"], "range": [100, 1000]})
    assert any("from the ground state" in warning for warning in job.warnings)
    assert (
        hpc_hops.make_job(aggregate=relative, spectrum={"range": [-100, 1000]}).aggregate.magnetic_dipoles is not None
    )


def test_a_file_with_a_title_is_read_and_one_in_atomic_units_is_doubted(saved):
    numbers = "".join(f"{x:10.4f} {y:10.4f} {z:10.4f}\n" for x, y, z in CHIRAL["magnetic_dipoles"])
    for title, doubted in (
        ("# Magnetic Dipoles", False),
        ("mx (μB) my (μB) mz (μB)", False),
        ("x(a.u.) y(a.u.) z(a.u.)", True),
    ):
        job = hpc_hops.make_job(aggregate=CHIRAL | {"magnetic_dipoles": saved(f"{title}\n{numbers}")})
        assert np.allclose(job.aggregate.magnetic_dipoles, CHIRAL["magnetic_dipoles"])
        assert any("data.txt" in warning for warning in job.warnings) == doubted
