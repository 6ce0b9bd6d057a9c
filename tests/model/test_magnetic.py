"""What magnetic dipoles add to CD and CPL."""

import general_oracles
import numpy as np
import oracles
import pytest
from general_aggregates import BOTH, TRIMER, assert_honest, mode, tables_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants

import hpc_hops
from hpc_hops.io.job.document import fingerprint
from hpc_hops.io.results.load_job import load_scan
from hpc_hops.model.methods import METHODS
from hpc_hops.model.parameters import Key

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
    without_cd = hpc_hops.make_job(aggregate=relative, spectrum={"range": [-100, 1000]})
    assert without_cd.aggregate.magnetic_dipoles is not None


def table(title, moments):
    return f"{title}\n" + "".join(f"{x:14.8f} {y:14.8f} {z:14.8f}\n" for x, y, z in moments)


def moments_of(**keys):
    job = hpc_hops.make_job(aggregate=CHIRAL | keys)
    assert not any("data.txt" in warning for warning in job.warnings)
    return job.aggregate.magnetic_dipoles


OWN = CHIRAL["magnetic_dipoles"]


@pytest.mark.parametrize("title", ["# Magnetic Dipoles", "mx (μB) my (μB) mz (μB)", "# original data, Bohr magnetons"])
def test_a_file_with_a_title_is_read(saved, title):
    assert np.allclose(moments_of(magnetic_dipoles=saved(table(title, OWN))), OWN)


@pytest.mark.parametrize(
    "title", ["x(a.u.) y(a.u.) z(a.u.)", "# m in atomic\u00a0units", "mx_au my_au mz_au", "# eħ/m"]
)
def test_atomic_units_need_their_factor(saved, title):
    path = saved(table(title, OWN / 2))
    for given_ in (path, {"file": path, "unit": "au"}):
        with pytest.raises(hpc_hops.InputError, match=r"`factor`.*atomic units"):
            moments_of(magnetic_dipoles=given_)
    assert np.allclose(moments_of(magnetic_dipoles={"file": path, "factor": 2}), OWN)


def about(point):
    """In SI units a transition dipole at r has the magnetic moment ω r × μ / 2."""
    omega = 2 * np.pi * constants.c * 100 * np.diag(CHIRAL["hamiltonian"])[:, None]
    arms, dipoles = 1e-10 * (CHIRAL["positions"] - point), 1e-21 / constants.c * CHIRAL["dipoles"]
    return OWN + omega * np.cross(arms, dipoles) / 2 / constants.value("Bohr magneton")


@settings(max_examples=15, derandomize=True)
@given(st.lists(st.integers(-200, 200), min_size=3, max_size=3))
def test_moments_about_any_point_are_brought_to_their_sites_in_any_units(point):
    assert np.allclose(moments_of(magnetic_dipoles=about(point), magnetic_origin=point), OWN, atol=1e-6)
    factors = {"hamiltonian": 8065.543937, "dipoles": 2.541746473, "positions": 10}
    other = {key: CHIRAL[key] / factor for key, factor in factors.items()}
    other |= {"magnetic_dipoles": about(point), "magnetic_origin": np.divide(point, 10)}
    job = hpc_hops.make_job(aggregate=other, units={"energy": "eV", "dipole": "au", "length": "nm"})
    assert np.allclose(job.aggregate.magnetic_dipoles, OWN, atol=1e-6)


@pytest.mark.parametrize("title", ["# about the common origin", "# relative to the middle of the dimer", "# moments"])
def test_a_file_of_moments_about_one_point_is_refused_until_that_is_named(saved, title):
    path = saved(table(title, about(0)))
    with pytest.raises(hpc_hops.InputError, match=r"magnetic_origin = \[0, 0, 0\]"):
        moments_of(magnetic_dipoles=path)
    assert np.allclose(moments_of(magnetic_dipoles=path, magnetic_origin=[0, 0, 0]), OWN, atol=1e-6)
    assert np.allclose(moments_of(magnetic_dipoles=path, magnetic_origin="site"), about(0), atol=1e-6)


def test_a_site_keeps_its_own_moment_when_the_model_is_varied(saved, tmp_path):
    aggregate = CHIRAL | {"magnetic_dipoles": about([30, 0, 0]), "magnetic_origin": [30, 0, 0]}
    keys = "".join(f"{key} = {np.asarray(value).tolist()}\n" for key, value in aggregate.items())
    path = saved(f'[aggregate]\n{keys}[spectrum]\nsignals = ["cd"]\nlorentzian_fwhm = 80\npoints = 101\n', "j.toml")
    job = hpc_hops.load_job(path)
    changes = {"site_energies.2": 15900, "aggregate.dipoles.2.1": 2.5, "aggregate.positions.3.3": 17}
    jobs = [hpc_hops.load_job(path, {key: value}) for key, value in changes.items()]
    jobs += [load_scan(path, [], key, [str(value), str(value + 1)]).job(1) for key, value in changes.items()]
    jobs.append(Key("aggregate.positions").applied(job, 1.5 * CHIRAL["positions"]))
    with hpc_hops.prepare(job) as model:
        model.evaluate(site_energies=model.site_energies + 50, dipoles=1.2 * model.dipoles).save(tmp_path / "r.h5")
    for varied in (*jobs, hpc_hops.load_job(tmp_path / "r.h5")):
        assert fingerprint(varied) != fingerprint(job)
        assert np.allclose(varied.aggregate.magnetic_dipoles, OWN, atol=1e-6)
