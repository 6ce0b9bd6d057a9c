"""Fits to data from closed forms, and what they say of themselves."""

import contextlib

import numpy as np
import oracles
import pytest
from fit_runtimes import runtime_of
from hypothesis import given
from hypothesis import strategies as st
from made_fits import DIPOLES, GRID, TRUTH, dimer, dimer_tables, noisy, spectrum
from mpi4py import MPI
from scipy.optimize import curve_fit

import hpc_hops
from hpc_hops.fitting import minima
from hpc_hops.fitting.exact import ExactTheory
from hpc_hops.fitting.noise import excess_of
from hpc_hops.fitting.redfield import FINE, RedfieldTheory
from hpc_hops.fitting.setup import setup_of
from hpc_hops.fitting.state import FitState
from hpc_hops.fitting.stopping import side_by_side
from hpc_hops.refinement import active_ranks
from hpc_hops.runtime.collective import on_root


def fitted(comm=None, **keys):
    return hpc_hops.fit(hpc_hops.make_job(**dimer_tables(**keys)), comm)


@pytest.mark.ranks
def test_the_values_and_the_covariance_are_those_of_a_fit_to_the_closed_form(comm, shared_tmp_path):
    """The job starts with its energies in the wrong order."""
    absorbance = noisy(GRID * dimer()["absorption"]) + 1e-4 * (GRID - 12000)
    values = np.concatenate([absorbance, 7 * noisy(GRID**2 * dimer()["cd"], 1)])

    def model(_, first, second, width, scale, other, offset, slope):
        signals, ratio = dimer([first, second], width=width), GRID / 12000
        with_baseline = scale * ratio * signals["absorption"] + offset + slope * ratio
        return np.concatenate([with_baseline, other * ratio**2 * signals["cd"]])

    noise = np.repeat([0.01, 0.07], 121)
    best, covariance = curve_fit(model, None, values, [*TRUTH, 90, 20, 50, 0, 0], noise, True)
    data = [{"axis": GRID, "values": values[:121], "noise": 0.01, "baseline": "linear"}]
    data.append({"axis": 1e7 / GRID, "unit": "nm", "values": values[121:], "noise": 0.07, "signal": "cd"})
    tables = dimer_tables(data, ["site_energies", "spectrum.lorentzian_fwhm"], starts=8)
    tables["spectrum"] |= {"lorentzian_fwhm": 60, "tolerance": 1e-5}
    result = hpc_hops.fit(hpc_hops.make_job(**tables), comm, output=shared_tmp_path / "fit.h5")
    fit, errors = result.fit, np.sqrt(np.diag(covariance))[:3]
    assert result.status == "converged" and not result.warnings and not fit.rivals and fit.degrees_of_freedom == 235
    assert np.all(np.abs(fit.values - best[:3]) < 0.1 * errors)
    products = np.outer(errors, errors)
    assert np.allclose(fit.covariance / products, covariance[:3, :3] / products, atol=0.02)
    assert fit.chi_squared == pytest.approx(np.sum(((model(None, *best) - values) / noise) ** 2), abs=0.1)
    assert np.allclose(fit.spectra[0].baseline, best[5] + best[6] * GRID / 12000, atol=1e-3)
    exact_cd = dimer(fit.values[:2], width=fit.values[2])["cd"]
    assert oracles.error(result.cd, exact_cd) <= max(result.error_estimates["cd"], 1e-9)
    again = on_root(comm, lambda: hpc_hops.load_result(shared_tmp_path / "fit.h5")).fit
    assert np.array_equal(again.parameters["site_energies"], fit.values[:2]) and again.lines() == fit.lines()
    assert again.errors["spectrum.lorentzian_fwhm"] == np.sqrt(fit.covariance[2, 2])
    assert [(each.quantity, each.error, each.is_noise) for each in again.spectra] == [
        (each.quantity, each.error, True) for each in fit.spectra
    ]


def test_a_bath_from_absorption_at_two_temperatures_and_fluorescence():
    """A monomer's emission mirrors its absorption about the 0-0 line."""

    def absorption(kelvin, frequencies):
        return oracles.monomer(12100, oracles.line_shape(kelvin, [(45, 120)]), frequencies)

    data = [
        spectrum(noisy(absorption(150, GRID))),
        spectrum(noisy(absorption(300, GRID), 1), set={"bath.temperature": 300}),
    ]
    data.append(spectrum(noisy(absorption(150, 2 * (12100 - 45) - GRID), 2), signal="fluorescence"))
    result = hpc_hops.fit(
        hpc_hops.make_job(
            aggregate={"energies": 12300, "dipoles": [[1, 0, 0]]},
            bath={"temperature": 150, "drude": {"reorganization": 25, "cutoff": 80}},
            spectrum={"range": [11000, 13200], "points": 111},
            fit={"vary": ["shift", "bath.drude.reorganization", "bath.drude.cutoff"], "data": data, "starts": 2},
        )
    )
    errors = np.sqrt(np.diag(result.fit.covariance))
    assert result.status == "converged" and not result.warnings and result.fluorescence is not None
    assert np.all(np.abs(result.fit.values - [-200, 45, 120]) < 3 * errors) and np.all(errors < [1, 1, 5])
    assert all(each.noise == pytest.approx(0.01, rel=0.2) for each in result.fit.spectra)


def test_it_finishes_on_the_exact_theory_where_redfield_theory_is_far_off():
    """A vibronic H-dimer, by diagonalisation."""
    quanta, unit = np.diag(np.arange(9.0)), np.eye(9)
    push = 300 * np.sqrt(0.5) * (np.diag(np.sqrt(np.arange(1, 9)), 1) + np.diag(np.sqrt(np.arange(1, 9)), -1))
    matrix = np.kron(np.eye(81), [[12050, 130], [130, 11950]])
    matrix += np.kron(300 * (np.kron(quanta, unit) + np.kron(unit, quanta)), np.eye(2))
    matrix += np.kron(np.kron(push, unit), np.diag([1, 0])) + np.kron(np.kron(unit, push), np.diag([0, 1]))
    energies, vectors = np.linalg.eigh(matrix)
    green = np.einsum("nk,fk,mk->fnm", vectors[:2], 1j / (GRID[:, None] + 50j - energies), vectors[:2])
    tables = dimer_tables(
        [spectrum(noisy(oracles.signals(green, DIPOLES)["absorption"]), noise=0.01)],
        ["site_energies", "couplings"],
        starts=8,
    )
    tables["bath"] = {"temperature": 0, "brownian": {"frequency": 300, "huang_rhys": 0.5, "damping": 0}}
    tables["spectrum"] |= {"lorentzian_fwhm": 100, "range": [11000, 13800], "points": 141}
    exact, rough = (
        hpc_hops.fit(hpc_hops.make_job(**tables, solver={"method": method})) for method in ("sweep", "excitons")
    )
    assert np.all(np.abs(exact.fit.values - [12050, 11950, 130]) < 3 * np.sqrt(np.diag(exact.fit.covariance)))
    assert exact.fit.spectra[0].is_noise and not rough.fit.spectra[0].is_noise and rough.status == "approximate"
    assert any("more than noise" in warning for warning in rough.warnings)


@pytest.mark.ranks
def test_many_site_energies_are_fitted_by_the_adjoint(comm):
    truth, couplings = np.array([11850, 12300, 12000, 12150.0]), 40 * (np.eye(4, k=1) + np.eye(4, k=-1))
    dipoles = np.array([[1, 0, 0], [0, 1.5, 0], [1, 1, 1], [0.3, 0, 0.6]])
    green = 1j * np.linalg.inv((GRID + 30j)[:, None, None] * np.eye(4) - np.diag(truth) - couplings)
    data = [
        spectrum(noisy(oracles.signals(green, dipoles)[name], n), signal=name)
        for n, name in enumerate(("absorption", "ld"))
    ]
    job = hpc_hops.make_job(
        aggregate={"energies": 12100, "couplings": couplings, "dipoles": dipoles},
        spectrum={"range": [11500, 12700], "points": 61, "lorentzian_fwhm": 60},
        fit={"vary": ["site_energies"], "data": data, "starts": 40},
    )
    fit = hpc_hops.fit(job, comm).fit
    assert np.all(np.abs(fit.parameters["site_energies"] - truth) < 3 * fit.errors["site_energies"])


def test_a_minimum_that_fits_as_well_is_listed():
    """With equal dipoles, nothing tells the two sites apart."""
    dipoles = [[1, 0, 0], [0.6, 0.8, 0]]
    result = fitted(data=[spectrum(noisy(dimer(dipoles=dipoles)["absorption"]))], dipoles=dipoles)
    assert result.fit.rivals == 1 and np.allclose(result.fit.minima[0], result.fit.values[::-1], atol=0.2)
    assert np.allclose(sorted(result.fit.values), sorted(TRUTH), atol=2) and "Another minimum" in result.warnings[0]


def test_what_the_data_do_not_fix_is_named():
    result = fitted(vary=["site_energies", "shift"], energies=TRUTH + 9, starts=0)
    assert result.fit.unfixed in (
        ("site_energies.1 + site_energies.2 − shift",),
        ("shift − site_energies.1 − site_energies.2",),
    )
    assert np.isinf(result.fit.errors["shift"]) and "do not fix the combination" in result.warnings[0]
    assert np.allclose(result.fit.parameters["site_energies"] + result.fit.parameters["shift"], TRUTH, atol=2)
    result = fitted(vary=["shift", "aggregate.positions.2.3"], energies=TRUTH + 9, starts=0)
    assert result.fit.unfixed == ("aggregate.positions.2.3",) and result.fit.errors["shift"] < 1


def test_a_prior_a_bound_and_a_fixed_scale():
    plain, pulled = (
        fitted(vary=["shift"], energies=TRUTH, starts=0, **more).fit for more in ({}, {"priors": {"shift": [2, 0.3]}})
    )
    weights = np.array([1 / plain.covariance.item(), 0.3**-2])
    assert pulled.values.item() == pytest.approx(weights @ [plain.values.item(), 2] / weights.sum(), abs=0.02)
    assert pulled.covariance.item() == pytest.approx(1 / weights.sum(), rel=0.02)
    bounded = fitted(vary=["shift"], energies=TRUTH + 30, starts=0, bounds={"shift": [-10, 10]})
    assert bounded.fit.values.item() == pytest.approx(-10, abs=0.1)
    assert any("on a bound" in text for text in bounded.warnings)
    # With its scale free, a spectrum would say nothing of the dipoles' length.
    tables = dimer_tables(
        [spectrum(4 * dimer()["absorption"], scale=1, noise=1e-3)],
        ["aggregate.dipoles.factor"],
        TRUTH,
        {"values": DIPOLES},
        starts=0,
    )
    assert hpc_hops.fit(hpc_hops.make_job(**tables)).fit.values.item() == pytest.approx(2, abs=1e-3)


def test_a_spectrum_of_the_wrong_sign_is_pointed_out():
    data = [spectrum(noisy(dimer()["absorption"])), spectrum(-noisy(dimer()["cd"]), signal="cd")]
    result = fitted(data=data, vary=["shift"], energies=TRUTH, starts=0)
    assert result.fit.spectra[1].scale == 0 and "Check the sign of the cd" in result.warnings[-1]
    assert result.status == "not converged"


def test_a_fit_that_runs_out_of_rounds_is_not_converged(monkeypatch):
    monkeypatch.setattr(minima, "MOST_ROUNDS", 1)
    monkeypatch.setattr(minima, "REACH", 0.05)
    result = fitted(vary=["shift"], energies=TRUTH + 60, starts=0)
    assert result.status == "not converged" and "has not settled" in result.warnings[-1]


@pytest.mark.ranks
def test_a_fit_that_is_stopped_at_every_step_ends_the_same_on_any_ranks(comm, shared_tmp_path):
    job, path, stops = hpc_hops.make_job(**dimer_tables(starts=12)), shared_tmp_path / "fit.h5", 0

    def attempt(ranks, job=job):
        with contextlib.suppress(hpc_hops.Stopped):
            return hpc_hops.fit(job, ranks, output=path, resume=True, max_seconds=1e-9)

    while (result := on_root(comm, lambda: attempt(MPI.COMM_SELF)) if stops % 2 else attempt(comm)) is None:
        stops += 1
        assert stops < 60
        if stops == 1:
            other_data = [spectrum(noisy(dimer()["absorption"], 1), noise=0.01)]
            with pytest.raises(hpc_hops.InputError, match="checkpoint of another job"):
                attempt(comm, hpc_hops.make_job(**dimer_tables(other_data, starts=12)))
    whole = hpc_hops.fit(job, comm).fit
    assert stops > 5 and np.all(np.abs(result.fit.values - whole.values) < 0.1 * whole.errors["site_energies"])
    assert on_root(comm, lambda: [each.name for each in shared_tmp_path.iterdir()]) == ["fit.h5"]


def test_the_slopes_of_redfield_theory_are_those_of_its_curves():
    data = [spectrum(noisy(dimer()["cd"]), signal="cd"), spectrum(noisy(dimer()["absorption"]), signal="fluorescence")]
    bath = {
        "temperature": 100,
        "drude": {"reorganization": 30, "cutoff": 100},
        "ohmic": {"reorganization": 20, "cutoff": 60, "sites": [2]},
    }
    tables = dimer_tables(data, ["site_energies", "bath.drude.cutoff"])
    setup = setup_of(hpc_hops.make_job(**tables, bath=bath, disorder={"site_fwhm": 80}))
    theory, x = RedfieldTheory(setup, setup.space.start, FINE), setup.space.start
    for slopes, step in zip(np.hstack(theory.slopes(x)), 1e-3 * np.eye(3), strict=True):
        difference = np.hstack(theory.curves(x + step)) - np.hstack(theory.curves(x - step))
        assert oracles.error(slopes, difference / 2e-3) < 2e-3


@given(st.integers(0, 10**6))
def test_noise_passes_for_noise_and_a_misfit_does_not(seed):
    noise = np.random.default_rng(seed).normal(size=121)

    def excess(misses, stated=1.0):
        return excess_of(misses, stated, np.sqrt(np.mean(misses**2)))

    assert excess(noise) == excess(noise, 3.0) == 1
    assert excess(2 * noise) > 2 and excess(noise + 1.5 * np.sin(GRID / 100), 1.5) > 2


def test_a_faint_parameters_slope_is_not_lost_in_the_solvers_jumps(comm, monkeypatch):
    """The signals are rounded to six digits, about as a sampled spectrum's are."""

    def rounded(*arguments, own=ExactTheory._evaluate):
        return [np.round(1e6 * each / each.max()) * each.max() / 1e6 for each in own(*arguments)]

    def monomer(strength):
        return oracles.monomer(12100, oracles.line_shape(300, [(strength, 100)], []), GRID, 90, 0)

    monkeypatch.setattr(ExactTheory, "_evaluate", rounded)
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12100]], "dipoles": [[1, 0, 0]]},
        bath={"temperature": 300, "drude": {"reorganization": 0.02, "cutoff": 100}},
        spectrum={"range": [11500, 12700], "points": 121, "lorentzian_fwhm": 90, "tolerance": 1e-6},
        fit={"vary": ["bath.drude.reorganization"], "data": [spectrum(noisy(monomer(0.02)))]},
    )
    setup = setup_of(job)
    with runtime_of(setup, comm) as runtime:
        slope = ExactTheory(setup, setup.space.start, runtime).slopes(setup.space.start)[0][0]
    assert oracles.error(slope, (monomer(0.03) - monomer(0.01)) / 0.02) < 0.05


@pytest.mark.ranks
def test_rival_minima_are_followed_side_by_side_and_through_stops(comm, shared_tmp_path, monkeypatch):
    """With equal dipoles on a triangle of equal couplings, all six orders of the energies fit alike."""
    truth, couplings = np.array([11850, 12100, 12350.0]), 30 * (1 - np.eye(3))
    green = 1j * np.linalg.inv((GRID + 45j)[:, None, None] * np.eye(3) - np.diag(truth) - couplings)
    data = [spectrum(noisy(oracles.signals(green, np.eye(3))["absorption"]))]
    job = hpc_hops.make_job(
        aggregate={"energies": 12100, "couplings": couplings, "dipoles": np.eye(3)},
        spectrum={"range": [11500, 12700], "points": 121, "lorentzian_fwhm": 90},
        fit={"vary": ["site_energies"], "data": data, "starts": 45},
    )
    path, counts, result = shared_tmp_path / "fit.h5", [], None
    monkeypatch.setattr(minima, "side_by_side", lambda *given: counts.append(len(given[1])) or side_by_side(*given))
    for _ in range(100):
        with contextlib.suppress(hpc_hops.Stopped):
            result = hpc_hops.fit(job, comm, output=path, resume=True, max_seconds=600 if len(counts) > 1 else 1e-9)
            break
    assert max(counts, default=1) == min(comm.size, 4) and result.fit.rivals >= 4
    found = np.vstack([result.fit.values, result.fit.minima[: result.fit.rivals]])
    assert len({tuple(np.argsort(x)) for x in found}) == len(found) and np.allclose(np.sort(found), truth, atol=3)


@pytest.mark.ranks
def test_a_descent_that_breaks_off_on_active_ranks_leaves_no_rank_waiting(comm, shared_tmp_path, monkeypatch):
    def descend(state, runtime):
        runtime.checkpointer.has_worked = True
        ExactTheory(setup, state.waiting[0], runtime)

    monkeypatch.setattr(active_ranks, "FEWEST_RANKS", 1)
    setup = setup_of(hpc_hops.make_job(**dimer_tables()))
    with runtime_of(setup, comm, shared_tmp_path / "unused", 1e-9) as runtime:
        (left,) = side_by_side(descend, [FitState(waiting=setup.space.start[None])], runtime)
    assert np.array_equal(left.waiting, [setup.space.start])
