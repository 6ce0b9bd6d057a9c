import pickle
import subprocess
import sys

import numpy as np
import oracles
import pytest
from bath_cases import DIMER, DRUDE, EVERY_KIND, dimer_job, fitted, monomer_error, monomer_job, shape_of
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_hops
from hpc_hops import make_job, run
from hpc_hops.observables.absorption import Absorption

FITTED = [kind for kind in EVERY_KIND if kind != "exponentials"]


def check_honest(job, share, end=0.5, **options):
    """The share is met, and the estimate is above the true error without being far above it."""
    baths = fitted(job, share)
    true = monomer_error(job, baths.exponents[0], end, **options)
    assert baths.met and not baths.warnings
    assert true <= max(baths.errors[0], 2e-7) <= min(share, 6 * true + 1e-6)
    assert (baths.exponents[0].rates.real >= 0).all()
    return baths.exponents[0]


@pytest.mark.parametrize("route", ["correlation", "spectral-density"])
@pytest.mark.parametrize("kind", FITTED)
def test_every_kind_by_either_route(kind, route):
    check_honest(monomer_job({kind: [EVERY_KIND[kind]], "fit": route}, lorentzian_fwhm=40), 1e-3)


@pytest.mark.parametrize("temperature", [0, 0.001, 4, 3000])
def test_no_temperature_is_singular(temperature):
    check_honest(monomer_job(DRUDE, temperature, lorentzian_fwhm=40), 2.5e-4)


def test_a_slow_strong_bath_is_judged_by_its_own_gaussian_line():
    job = monomer_job({"drude": [{"reorganization": 1000, "cutoff": 20}]}, range=[10000, 14000])
    check_honest(job, 2.5e-4, end=0.02)


def test_the_papers_route_serves_zero_temperature_at_a_loose_tolerance():
    check_honest(monomer_job({**DRUDE, "fit": "spectral-density"}, 0, lorentzian_fwhm=40), 1e-2)


@pytest.mark.parametrize("route", ["correlation", "spectral-density"])
@pytest.mark.parametrize(
    "bath",
    [
        {"drude": [{"reorganization": 35, "cutoff": 2 * np.pi * 77 * oracles.KELVIN}]},
        {"drude": [{"reorganization": 35, "cutoff": np.sqrt(60) * 77 * oracles.KELVIN}]},
        {"brownian": [{"reorganization": 50, "frequency": 100, "damping": 200}]},
        {"brownian": [{"reorganization": 50, "frequency": 100, "damping": 3000}]},
    ],
    ids=["matsubara pole", "pade pole", "critical", "overdamped"],
)
def test_no_pole_is_singular(bath, route):
    check_honest(monomer_job({**bath, "fit": route}, lorentzian_fwhm=40), 1e-4)


def test_the_direct_fit_has_no_large_cancelling_prefactors_where_residues_have():
    bath = {"drude": [{"reorganization": 35, "cutoff": 2 * np.pi * 77 * oracles.KELVIN}]}
    fit = fitted(dimer_job(bath), 2.5e-4).exponents[0]
    assert np.sum(np.abs(fit.prefactors / fit.rates**2)) < 1


@settings(derandomize=True, deadline=None, max_examples=10)
@given(
    st.floats(5, 400),
    st.floats(20, 400),
    st.floats(50, 900),
    st.just(0) | st.floats(1e-3, 400),
    st.sampled_from([3e-3, 1e-5]),
)
def test_the_estimate_is_never_below_the_true_error_of_a_monomer(strength, cutoff, frequency, temperature, share):
    bath = {
        "drude": [{"reorganization": strength, "cutoff": cutoff}],
        "brownian": [{"huang_rhys": 0.2, "frequency": frequency, "damping": 40}],
    }
    check_honest(monomer_job(bath, temperature, lorentzian_fwhm=100), share, end=0.3, steps=2000)


@pytest.mark.parametrize("ends", [(11900, 11990), (12900, 13000), (11700, 11750)])
def test_a_narrow_range_is_judged_by_what_lies_in_it(ends):
    job = monomer_job(DRUDE, range=list(ends), points=11)
    baths = fitted(job, 1e-3)
    assert monomer_error(job, baths.exponents[0], 0.5, steps=1500) <= baths.errors[0] <= 1e-3


def test_a_line_that_outlives_the_time_grid_is_judged_at_its_own_width():
    """At λ = 0.002 the line is a Lorentzian whose width and shift are the two parts of ∫α dt = 2λT/γ − iλ."""
    job = monomer_job({"drude": [{"reorganization": 0.002, "cutoff": 100}]}, range=[11999.98, 12000.02])
    baths = fitted(job, 1e-3)
    fit, detuning = baths.exponents[0], job.spectrum.frequencies - 12000
    rates = 0.002 * (2 * 77 * oracles.KELVIN / 100 - 1j), np.sum(fit.prefactors / fit.rates)
    right, found = ((1 / (rate - 1j * detuning)).real for rate in rates)
    assert oracles.error(found, right) <= baths.errors[0] + 1e-6 <= 1e-3
    assert baths.sizes[0] == pytest.approx(right.sum(), rel=1e-2)


@pytest.mark.parametrize("coupling", [30, 400])
def test_the_estimate_covers_absorption_cd_and_ld_of_a_dimer(coupling):
    aggregate = {**DIMER, "hamiltonian": [[12000, coupling], [coupling, 12150]]}
    spectrum = {"range": [11300, 13100], "points": 46, "signals": ["absorption", "cd", "ld"], "lorentzian_fwhm": 40}
    tables = {"aggregate": aggregate, "spectrum": {**spectrum, "tolerance": 2e-5}}
    rough = fitted(make_job(**tables, bath={"temperature": 150, **DRUDE}), 1e-2)
    terms = rough.exponents[0].as_density()
    given = {"exponentials": [{"prefactors": terms.prefactors, "frequencies": terms.frequencies}]}
    found, right = (
        run(make_job(**tables, bath={"temperature": 150, **bath})).signals
        for bath in (given, {**DRUDE, "pade_terms": 12})
    )
    for number, name in enumerate(spectrum["signals"]):
        true = oracles.error(found[name], right[name])
        assert true <= rough.errors[number] <= 4 * true
        assert rough.sizes[number] == pytest.approx(np.abs(right[name]).sum(), rel=0.3)


@pytest.mark.parametrize("terms", [0, 1, 5])
def test_pade_terms_are_taken_as_given_and_still_judged(terms):
    job = monomer_job({**DRUDE, "pade_terms": terms})
    baths = fitted(job, 1e-3)
    true = monomer_error(job, baths.exponents[0], 0.4)
    assert (len(baths.exponents[0]), baths.route) == (terms + 1, "spectral-density")
    assert true <= baths.errors[0] <= 4 * true
    assert baths.met == (terms == 5) == (not baths.warnings)
    assert baths.met or "bath.pade_terms" in baths.warnings[0]


def test_the_papers_route_keeps_the_power_of_j_at_small_omega():
    job = monomer_job({"ohmic": [EVERY_KIND["ohmic"]], "fit": "spectral-density"}, lorentzian_fwhm=40)
    low, high = fitted(job, 1e-3).exponents[0].as_density().J(np.array([0.1, 0.2]))
    assert high / low == pytest.approx(8, rel=1e-2)


def test_a_long_mode_list_is_compressed():
    rng = np.random.default_rng(3)
    modes = {"frequency": rng.uniform(100, 1300, 60), "huang_rhys": rng.exponential(0.005, 60), "damping": 10}
    assert len(check_honest(monomer_job({**DRUDE, "modes": [modes]}, 300, lorentzian_fwhm=30), 2.5e-3, end=0.2)) < 15


def test_sharp_modes_under_sharp_lines_keep_their_own_poles():
    frequencies = np.array([110, 270, 430, 610, 850, 1300])
    job = monomer_job(
        {"modes": [{"frequency": frequencies, "huang_rhys": 0.05, "damping": 0}]}, 0, lorentzian_fwhm=0.01
    )
    baths = fitted(job, 1e-6)
    assert baths.met
    assert baths.exponents[0].rates == pytest.approx(1j * frequencies)
    assert baths.exponents[0].prefactors == pytest.approx(0.05 * frequencies**2)


def test_a_cutoff_far_above_the_spectrum_only_shifts_the_line():
    baths = fitted(monomer_job({"drude": [{"reorganization": 35, "cutoff": 1e7}]}, lorentzian_fwhm=20), 1e-3)
    assert baths.met
    assert np.sum(baths.exponents[0].prefactors / baths.exponents[0].rates) == pytest.approx(-35j, abs=0.02)


def test_given_exponentials_are_not_touched():
    baths = fitted(monomer_job({"exponentials": [EVERY_KIND["exponentials"]]}), 1e-9)
    assert (baths.route, baths.met, baths.errors.tolist()) == ("given", True, [0])
    assert baths.exponents[0].prefactors.tolist() == [4000 - 300j, 900]
    assert baths.exponents[0].rates.tolist() == [90 + 50j, 20 + 300j]


def test_each_site_gets_its_own_bath_and_equal_ones_are_shared():
    parts = [(10, 100, [1]), (200, 100, [2]), (10, 100, [4]), (50, 40, [5])]
    bath = {
        "temperature": 77,
        "drude": [{"reorganization": strength, "cutoff": cutoff, "sites": sites} for strength, cutoff, sites in parts],
    }
    aggregate = {"hamiltonian": 12000 * np.eye(5), "dipoles": np.ones((5, 3))}
    found = fitted(make_job(aggregate=aggregate, bath=bath, spectrum={"lorentzian_fwhm": 20}), 1e-4).exponents
    assert found[0] is found[3] and not len(found[2])
    assert found[1].rates.tolist() == found[0].rates.tolist()
    times = np.linspace(0, 0.02, 5)
    for strength, cutoff, (site,) in parts:
        exact = oracles.line_shape(77, drude=[(strength, cutoff)])(times)
        assert shape_of(found[site - 1], times) == pytest.approx(exact, abs=3e-3)


def test_disorder_broadens_the_lines_and_adds_no_exponent():
    tables = {"aggregate": DIMER, "bath": {"temperature": 4, **DRUDE}, "spectrum": {"lorentzian_fwhm": 2}}
    sharp, wide = (fitted(make_job(**tables, **more), 1e-3) for more in ({}, {"disorder": {"site_fwhm": 200}}))
    assert sharp.met and wide.met
    assert len(wide.exponents[0]) < len(sharp.exponents[0])


def test_a_fit_that_cannot_meet_its_share_says_so():
    baths = fitted(monomer_job({**DRUDE, "fit": "spectral-density"}, 0, lorentzian_fwhm=5), 1e-7)
    assert not baths.met and baths.errors[0] > 1e-7
    assert "Leave out bath.fit" in baths.warnings[0]


def test_a_table_that_reaches_far_beyond_the_spectrum_gives_that_of_its_formula():
    omega = np.geomspace(0.1, 1e8, 3000)
    table = {"frequencies": omega, "values": 2 / np.pi * 35 * 100 * omega / (omega**2 + 1e4), "convention": "J"}
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000]], "dipoles": [[1, 0, 0]]},
        bath={"temperature": 77, "table": table},
        spectrum={"range": [11400, 13400], "points": 401, "lorentzian_fwhm": 10},
    )
    result = hpc_hops.run(job)
    exact = oracles.monomer(12000, oracles.line_shape(77, [(35, 100)]), result.frequency, 10)
    assert result.status == "converged"
    assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"]


def test_a_drude_fit_is_the_same_in_another_process_and_needs_no_scipy():
    job = dimer_job(DRUDE)
    problem = Absorption.of(job).bath_problem
    script = (
        "import pickle, sys; from hpc_hops.bath.fit.baths import fit_exponents;"
        "pickle.dump((fit_exponents(pickle.load(sys.stdin.buffer), 1e-4), 'scipy' in sys.modules), sys.stdout.buffer)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(problem), capture_output=True, timeout=60, check=True
    )
    baths, imported = pickle.loads(done.stdout)
    assert not imported
    assert baths.exponents[0] is baths.exponents[1]
    assert baths.exponents[0].rates.tolist() == fitted(job, 1e-4).exponents[0].rates.tolist()


def seventy_modes():
    rng = np.random.default_rng(70)
    modes = {"frequency": rng.uniform(50, 1700, 70), "huang_rhys": 0.7 * rng.dirichlet(np.ones(70)), "damping": 5}
    return hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000, 80], [80, 12150]], "dipoles": [[1, 0, 0], [0.5, 1, 0]]},
        bath={"temperature": 77, "modes": modes},
        spectrum={"range": [11200, 14500], "points": 331, "tolerance": 1e-2},
        disorder={"site_fwhm": 120},
    )


def test_modes_that_will_not_merge_get_their_own_poles(monkeypatch):
    monkeypatch.setattr("hpc_hops.bath.fit.routes.MOST_EXPONENTS", 9)
    baths = fitted(seventy_modes(), 2.5e-3, window_share=1.5e-3)
    assert baths.met and len(baths.fits[0]) > 70


def test_seventy_modes_merge_under_a_window_without_growth_or_cancellation():
    baths = fitted(seventy_modes(), 2.5e-3, window_share=1.5e-3)
    fit = baths.exponents[0]
    assert baths.met and baths.exponents[1] is fit and len(fit) < 24 and baths.window < 0.2
    terms = fit.prefactors / (fit.rates + 1 / baths.window) ** 2
    assert np.all(fit.rates.real >= 0) and np.abs(terms).sum() < 2 * abs(terms.sum())
    times = np.linspace(0, 40 * baths.window, 2001)
    assert np.all(fit.lineshape(times[1], len(times)).real + (120 / 2.355 * times) ** 2 / 2 > -1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_price_of_the_load_does_not_stall_the_merging_of_modes(seed):
    """A search that gave up would fall back on some fifty poles of the modes."""
    rng = np.random.default_rng(seed)
    modes = {"frequency": rng.uniform(50, 1600, 30), "huang_rhys": rng.exponential(0.4 / 30, 30), "damping": 10}
    job = make_job(
        aggregate={**DIMER, "hamiltonian": [[12000, 300], [300, 12150]]},
        bath={"temperature": 150, **DRUDE, "modes": [modes]},
        spectrum={"range": [10000, 14500], "points": 301, "tolerance": 1e-2},
        disorder={"site_fwhm": 100},
    )
    baths = fitted(job, 2.5e-3, window_share=1.5e-3)
    assert baths.met and len(baths.fits[0]) < 24
