"""The errors of a fit hold whether or not its noise is the same at all points."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_fits import GRID, TRUTH, dimer, dimer_tables, spectrum

import hpc_hops
from hpc_hops.fitting.noise import excess_of, is_uneven, shot_noise
from hpc_hops.fitting.setup import setup_of
from hpc_hops.fitting.state import Minimum
from hpc_hops.fitting.statistics import statistics_of

BAND, WIDTH = np.exp(-(((GRID - 12100) / 110) ** 2) / 2), 110
SLOPE = BAND * (GRID - 12100) / WIDTH**2
DRAWS = {
    "even": lambda rng: BAND + rng.normal(0, 0.01, 121),
    "counts": lambda rng: rng.poisson(3000 * BAND) / 3000,
    "counts less a dark background": lambda rng: (rng.poisson(3000 * BAND + 600) - 600) / 3000,
    "absorbance": lambda rng: -np.log10(10 ** (-1.4 * BAND) + rng.normal(0, 1e-3, 121)) / 1.4,
    "a fading lamp": lambda rng: BAND + rng.normal(0, 0.01 * np.exp((GRID - 12100) / 200)),
}


@pytest.mark.parametrize("kind", DRAWS)
def test_two_errors_cover_the_true_place_of_a_band(kind):
    """The band is linear in so small a shift, which gives the least-squares value in closed form."""
    setup, rng = setup_of(hpc_hops.make_job(**dimer_tables([spectrum(BAND)], ["shift"]))), np.random.default_rng(4)
    deviations, alarms = [], 0
    for _ in range(300):
        values = DRAWS[kind](rng)
        height, product = np.linalg.lstsq(np.column_stack([BAND, SLOPE]), values, rcond=None)[0]
        shift, nothing = product / height, np.zeros(0, np.uint8)
        minimum = Minimum(np.array([shift]), BAND + shift * SLOPE, SLOPE[None], np.zeros(1), np.array(0), nothing)
        statistics = statistics_of(replace(setup, data=(replace(setup.data[0], values=values),)), minimum)
        deviations.append(abs(shift) / statistics.errors[0])
        alarms += statistics.excess[0] > 1
    assert 0.93 <= np.mean(np.less(deviations, 2)) <= 0.99 and 0.62 < np.mean(np.less(deviations, 1)) < 0.8
    assert alarms <= 1


def test_a_fit_to_counts_has_the_error_that_poissons_law_gives(tmp_path):
    def counts(shift):
        return 5e5 * dimer(TRUTH + shift)["absorption"]

    jacobian = np.column_stack([(counts(0.01) - counts(-0.01)) / 0.02, counts(0)])
    influence = np.linalg.pinv(jacobian)[0]
    values = np.random.default_rng(1).poisson(counts(0))
    job = hpc_hops.make_job(**dimer_tables([spectrum(values / values.max())], ["shift"], TRUTH + 5, starts=0))
    result = hpc_hops.fit(job, output=tmp_path / "fit.h5")
    assert result.fit.errors["shift"] == pytest.approx(np.sqrt(influence**2 @ counts(0)), rel=0.25)
    assert not result.warnings
    band = hpc_hops.load_result(tmp_path / "fit.h5").fit.spectra[0].deviations * values.max()
    drawn = np.mean((values - counts(0)) ** 2 / counts(0))
    assert np.mean(band**2 / counts(0)) == pytest.approx(drawn, rel=0.25)


@given(st.integers(0, 10**6), st.floats(1e-30, 1e30))
def test_the_noise_of_counts_is_found_in_any_unit_and_passes_for_noise(seed, unit):
    residuals = unit * (np.random.default_rng(seed).poisson(3000 * BAND) - 3000 * BAND)
    scatter = np.sqrt(np.mean(residuals**2))
    assert is_uneven(residuals, BAND / unit) and excess_of(residuals, scatter, scatter, True) == 1
    if law := shot_noise(residuals**2, BAND / unit):
        assert 0.3 < law[0].max() / (3000 * unit**2) < 3
    misfit = residuals + unit * 400 * BAND * np.sin(GRID / 60)
    assert excess_of(misfit, *[np.sqrt(np.mean(misfit**2))] * 2, True) > 2
