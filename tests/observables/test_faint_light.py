"""Spectra whose light is a small part of the state or of the ensemble, and the numbers that come with them."""

import contextlib

import numpy as np
import oracles
import pytest
from awkward_aggregates import exact_results, judged
from mpi4py import MPI
from scipy import special

import hpc_hops
from hpc_hops.ensemble.averaging import UNSEEN_FACTOR
from hpc_hops.ensemble.importance import SAMPLE_COUNTS, Pool
from hpc_hops.ensemble.noise import noise_of
from hpc_hops.numerics.sobol import REPLICAS
from hpc_hops.planning.distribution import Distribution
from hpc_hops.runtime.collective import on_root

POSITIONS = np.array([[0, 0, 0], [0, 3, 9.0], [7, 0, 2]])


def tables_of(hamiltonian, lengths, temperature, span, bath, disorder=None, **spectrum):
    """Parallel dipoles of these lengths."""
    dipoles, sites = np.outer(lengths, [0, 0, 1.0]), len(lengths)
    widths = {"gaussian_fwhm": 0.0, "lorentzian_fwhm": 0.0}
    tables = {
        "aggregate": {"hamiltonian": np.array(hamiltonian, float), "dipoles": dipoles, "positions": POSITIONS[:sites]},
        "bath": {"temperature": temperature, **bath},
        "spectrum": {
            "signals": ["fluorescence"],
            "range": span,
            "points": 201,
            "tolerance": 0.01,
            **widths,
            **spectrum,
        },
    }
    return tables | ({"disorder": disorder | {"site_fwhm": np.full(sites, disorder["site_fwhm"])}} if disorder else {})


def modes(frequency, *huang_rhys):
    mode = {"frequency": frequency, "damping": 0}
    return {"brownian": [mode | {"huang_rhys": each, "sites": [n]} for n, each in enumerate(huang_rhys, 1)]}


def phonons(reorganization):
    return {"ohmic": [{"reorganization": reorganization, "cutoff": 30, "power": 3, "sites": [n]} for n in (1, 2)]}


def rare_bright(**spectrum):
    """The bright site lies lowest in one complex of 3,000, and is 6,400 times brighter."""
    disorder = {"site_fwhm": 90.0, "seed": 4}
    return tables_of([[13000, 0], [0, 13185]], [0.05, 4], 5, [12600, 13400], phonons(10), disorder, **spectrum)


CASES = {
    "a cold H-dimer": tables_of(
        [[17000, 15], [15, 17000]], [4, 4], 1.2, [10000, 18000], modes(1300, 0.6, 0.6), gaussian_fwhm=450
    ),
    "a dark trap": tables_of(
        [[13000, 2], [2, 13450]], [0, 6], 30, [6000, 13200], modes(1200, 0.5, 0.5), gaussian_fwhm=110
    ),
    "rare bright complexes": rare_bright(),
    "the shares of rare bright complexes": rare_bright(by_site=True, tolerance=0.03),
    "a tail beside a dipole strength that other rare complexes give": tables_of(
        [[12000, 3, 3], [3, 12150, 3], [3, 3, 12165]],
        [0, 5, 4.3],
        4.2,
        [11540, 11900],
        {},
        {"site_fwhm": 57.0},
        gaussian_fwhm=60,
    ),
    "a mode in resonance with the gap of rare complexes": tables_of(
        [[12100, -143], [-143, 12245]],
        [0.03, 5],
        2.1,
        [11030, 12020],
        modes(407, 0.25, 0.25),
        {"site_fwhm": 66.0},
        gaussian_fwhm=30,
    ),
    "the tail of a sampled absorption": tables_of(
        [[12000, 60], [60, 12040]],
        [5, 3],
        77,
        [11550, 11720],
        {},
        {"site_fwhm": 160.0, "method": "sampling"},
        signals=["absorption"],
        gaussian_fwhm=30,
        by_site=True,
    ),
}


@pytest.mark.ranks
@pytest.mark.parametrize("case", CASES)
def test_every_number_meets_the_tolerance_and_its_claim(comm, case):
    outcome = judged(CASES[case], exact_results(CASES[case]), 1e-6, comm)
    assert outcome.status == "converged" and outcome.worst <= 1, outcome.ratios
    assert max(outcome.claims.values()) <= outcome.tolerance


def test_a_result_file_keeps_every_estimate(tmp_path):
    tables = CASES["a cold H-dimer"]
    job = hpc_hops.make_job(**tables | {"spectrum": tables["spectrum"] | {"by_site": True}})
    result = hpc_hops.run(job, MPI.COMM_SELF, output=tmp_path / "result.h5")
    names = {"dispersion", "emission/dipole_strength", "emission/populations", "sites/absorption", "sites/fluorescence"}
    assert set(result.other_estimates) == names
    assert hpc_hops.load_result(tmp_path / "result.h5").other_estimates == result.other_estimates


def test_shares_that_the_given_samples_cannot_settle_are_not_converged():
    """The sites of a ring take turns at the lowest energy, which the sum of their shares does not show."""
    ring = 12000 * np.eye(6) + 5 * (np.roll(np.eye(6), 1, axis=0) + np.roll(np.eye(6), -1, axis=0))
    tables = {
        "aggregate": {"hamiltonian": ring, "dipoles": np.tile([0, 0, 1.0], (6, 1))},
        "bath": {"temperature": 77},
        "spectrum": {"range": [11600, 12400], "points": 81, "gaussian_fwhm": 60, "tolerance": 0.02},
        "disorder": {"site_fwhm": 150, "method": "sampling", "samples": 512},
    }
    assert hpc_hops.run(hpc_hops.make_job(**tables), MPI.COMM_SELF).status == "converged"
    tables["spectrum"]["by_site"] = True
    with pytest.warns(hpc_hops.ConvergenceWarning, match="The error of sites/absorption may be"):
        assert hpc_hops.run(hpc_hops.make_job(**tables), MPI.COMM_SELF).status == "not converged"
    del tables["disorder"]["samples"]
    result = hpc_hops.run(hpc_hops.make_job(**tables), MPI.COMM_SELF)
    by_symmetry = np.tile(result.absorption / 6, (6, 1))
    assert oracles.error(result.sites["absorption"], by_symmetry) <= result.other_estimates["sites/absorption"] <= 0.02
    assert result.status == "converged" and result.job.spectrum.tolerance == 0.02


@pytest.mark.ranks
@pytest.mark.parametrize("tolerance", [0.03, 0.005])
def test_the_populations_of_more_sites_than_cooled_vectors_meet_the_tolerance(comm, tolerance):
    """All sites of a ring are alike."""
    sites = 24
    angles = 2 * np.pi * np.arange(sites) / sites
    ring = 12000 * np.eye(sites) - 120 * (np.roll(np.eye(sites), 1, axis=0) + np.roll(np.eye(sites), -1, axis=0))
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": ring, "dipoles": np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])},
        bath={"temperature": 200, "drude": {"reorganization": 8, "cutoff": 150}},
        spectrum={"signals": ["fluorescence"], "points": 101, "gaussian_fwhm": 200, "tolerance": tolerance},
    )
    result = hpc_hops.run(job, comm)
    error = np.abs(result.emission.populations - 1 / sites).sum()
    assert error <= result.other_estimates["emission/populations"] <= tolerance


def test_the_weights_of_a_shifted_mixture_leave_no_bias():
    """The chance that a normal number lies above 4 is 3.17e-5, and these few samples would hold none of them."""
    centres = np.vstack([np.zeros((8, 2)), np.tile([4.0, 0.0], (8, 1))])
    samples = Distribution(np.ones(2), np.eye(2), np.zeros(0), 0.0, 1, centres).samples(np.arange(4096))
    assert samples.weights.mean() == pytest.approx(1, rel=2e-3)
    assert samples.weights @ (samples.shifts[:, 0] > 4) / 4096 == pytest.approx(3.167e-5, rel=0.03)


def errors_over_claims(edge):
    """Complexes beyond the `edge` give 0.1 % of the light, and the ordinary ones draw the Gaussians away from them."""
    bright = 0.001 / special.ndtr(-edge)

    def light(normal):
        return np.where(normal[:, :1] > edge, bright, 1 / (1 - np.minimum(normal[:, :1], edge - 0.3) / edge) ** 2)

    pool, centres = Pool(light, 1, 512), np.zeros((16, 2))
    centres[8:, 0] = [edge + 0.1, *[1.5] * 7]
    pool.draw(centres)
    for _ in range(3):
        pool.draw(centres := pool.moved(centres))
    places = np.linspace(-8, 8, 160001)
    exact = np.average(light(places[:, None])[:, 0], weights=np.exp(-(places**2) / 2))
    for seed in range(40):
        samples = Distribution(np.array([1.0, 0.0]), None, np.zeros(0), 0.0, seed, centres).samples(np.arange(2**14))
        weighted = light(samples.shifts) * samples.weights[:, None] / exact
        for count, unseen in zip(SAMPLE_COUNTS[5:15].astype(int), pool.unseen(centres)[0, 5:15], strict=True):
            means = weighted[:count].reshape(-1, REPLICAS, 1, 1).mean(axis=0)
            yield abs(means.mean() - 1) / max(noise_of(means)[0], UNSEEN_FACTOR * unseen)


def test_the_claim_covers_rare_complexes_with_little_of_the_light():
    ratios = np.array([ratio for edge in (4.6, 5.0, 5.4, 5.8) for ratio in errors_over_claims(edge)])
    assert np.mean(ratios > 1) <= 0.01 and ratios.max() < 2


@pytest.mark.ranks
def test_a_run_among_rare_complexes_resumes_on_other_ranks(comm, shared_tmp_path):
    tables, path, stops = rare_bright(), shared_tmp_path / "result.h5", 0
    tables["disorder"] |= {"samples": 256}
    job = hpc_hops.make_job(**tables, hierarchy={"depth": 2})

    def attempt(ranks):
        with contextlib.suppress(hpc_hops.Stopped):
            return hpc_hops.run(job, ranks, output=path, resume=True, max_seconds=1e-9)

    while (result := on_root(comm, lambda: attempt(MPI.COMM_SELF)) if stops % 2 else attempt(comm)) is None:
        stops += 1
        assert stops < 200
    assert stops > 3 and oracles.error(result.fluorescence, hpc_hops.run(job, comm).fluorescence) < 1e-4
    assert result.emission.dipole_strength == pytest.approx(exact_results(tables)["dipole_strength"], rel=0.2)


@pytest.mark.parametrize("method", ["sweep", "excitons"])
def test_a_prepared_model_keeps_its_rare_complexes_and_is_smooth(method):
    """The theory of excitons is exact for uncoupled sites."""
    tables = rare_bright()
    with hpc_hops.prepare(hpc_hops.make_job(**tables, solver={"method": method}), MPI.COMM_SELF) as model:
        below, moved, above = (model.evaluate(site_energies=[13000, 13190 + step]) for step in (-0.1, 0, 0.1))
        slopes = model.evaluate(site_energies=[13000, 13190], derivatives=["site_energies"]).derivatives
    tables["aggregate"]["hamiltonian"][1, 1] = 13190
    assert oracles.error(moved.fluorescence, exact_results(tables)["fluorescence"]) < 0.01
    difference = (above.fluorescence - below.fluorescence) / 0.2
    assert oracles.error(slopes["fluorescence"]["site_energies"][1], difference) < 0.01


@pytest.mark.ranks
@pytest.mark.parametrize(
    "disorder", [{}, {"disorder": {"site_fwhm": 80, "method": "sampling"}}], ids=["one", "sampled"]
)
def test_very_many_frequencies_keep_the_window_and_the_spectrum(comm, disorder):
    def run(points):
        tables = {
            "aggregate": {"hamiltonian": [[12000, -70], [-70, 12090]], "dipoles": [[1, 0, 0], [0.6, 0.7, 0]]},
            "bath": {"temperature": 77, "drude": {"reorganization": 20, "cutoff": 60}},
            "spectrum": {"range": [11500, 12700], "points": points, "gaussian_fwhm": 70, "tolerance": 0.01},
        }
        return hpc_hops.run(hpc_hops.make_job(**tables, **disorder), comm)

    few, many = run(301), run(30_001)
    assert many.counts["window"] == pytest.approx(few.counts["window"], rel=0.1) and many.rows < 2 * few.rows
    assert oracles.error(many.absorption[::100], few.absorption) < 3e-3
