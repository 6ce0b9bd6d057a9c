import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import FWHM

from hpc_hops.ensemble.load_balance import LoadBalance
from hpc_hops.ensemble.multilevel import cheapest_combination
from hpc_hops.ensemble.noise import more_samples, noise_of
from hpc_hops.model.disorder import Disorder
from hpc_hops.numerics.sobol import REPLICAS, _SameSeed, sobol_points
from hpc_hops.planning.distribution import distribution_of
from hpc_hops.refinement.estimate import Trial


@pytest.mark.parametrize(("independent", "most", "median"), [(1, 0.005, 0.11), (4, 0.01, 0.2), (40, 0.001, 0.2)])
def test_the_claim_is_rarely_passed_whatever_the_number_of_independent_frequencies(independent, most, median):
    """The true mean is zero, so the error is the mean itself."""
    means = np.random.default_rng(independent).normal(size=(REPLICAS, 5000, independent))
    ratios = np.abs(means.mean(axis=0)).sum(axis=1) / noise_of(means)
    assert np.mean(ratios > 1) <= most
    assert np.median(ratios) > median


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(2, 500), st.floats(0, 1), st.floats(1, 1e6)), min_size=1, max_size=4),
    st.floats(1.001, 50),
)
def test_a_round_always_adds_whole_passes_and_never_too_many(terms, excess):
    passes, noises, costs = map(np.array, zip(*terms, strict=True))
    counts = more_samples(REPLICAS * passes, noises, costs, excess)
    assert counts.sum() > REPLICAS * passes.sum() and not np.any(counts % REPLICAS)
    assert np.all((counts >= REPLICAS * passes) & (counts <= 4 * REPLICAS * passes))


def test_samples_go_as_scatter_over_the_root_of_the_cost():
    counts = more_samples(np.array([8000, 8000]), np.array([1.0, 1.0]), np.array([1.0, 4.0]), 1.6)
    assert counts[0] / counts[1] == pytest.approx(2, rel=0.01)


def test_a_cheap_level_is_used_only_if_it_follows_the_exact_one():
    exact, unrelated, small = np.random.default_rng(0).normal(size=(3, 16, 1, 50))
    allowed = np.array([0.5])
    assert cheapest_combination([Trial(exact + 0.05 * small, 1), Trial(exact, 100)], allowed) == (0, 1)
    assert cheapest_combination([Trial(unrelated, 1), Trial(exact, 100)], allowed) == (1,)
    assert cheapest_combination([Trial(exact + 0.05 * small, 95), Trial(exact, 100)], allowed) == (1,)


def test_samples_have_the_covariance_that_the_common_part_leaves():
    deviations = np.array([10.0, 20.0, 40.0])
    expected = np.diag(deviations**2) - 1 / np.sum(deviations**-2.0)
    distribution = distribution_of(Disorder(FWHM * deviations, seed=3))
    assert np.allclose(np.cov(distribution.samples(np.arange(8192)).shifts.T), expected, atol=4)
    antithetic = np.vstack([distribution.weighing_samples(step, 3).shifts for step in range(2000)])
    assert np.allclose(np.cov(antithetic.T), expected, rtol=0.06, atol=8)


def test_a_sample_depends_on_its_number_alone():
    distribution, numbers = distribution_of(Disorder(np.full(5, 70.0), seed=1)), np.array([77, 3, 40, 41])
    assert np.array_equal(distribution.samples(numbers).shifts, distribution.samples(np.arange(80)).shifts[numbers])


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 50), st.integers(0, 50), st.floats(1, 1e4)), min_size=1, max_size=5),
    st.integers(1, 3000),
)
def test_idle_groups_get_further_samples_that_do_not_lengthen_the_round(terms, groups):
    done, more, costs = map(np.array, zip(*terms, strict=True))
    done, wanted = REPLICAS * done, REPLICAS * (done + more)
    counts = LoadBalance(costs, np.full(len(costs), REPLICAS), groups, 2**30).filled(done, wanted, 1 / costs)
    room, planned = groups * REPLICAS * costs[more > 0].max(initial=0), (wanted - done) @ costs
    assert np.all(counts >= wanted) and not np.any(counts % REPLICAS) and np.all(counts[more == 0] == done[more == 0])
    assert (counts - done) @ costs <= max(room, planned)
    assert (counts - done) @ costs >= 0.2 * room if groups > 16 else np.array_equal(counts, wanted)


@given(
    st.lists(
        st.tuples(st.integers(2, 500), st.integers(0, 50), st.floats(0, 1), st.floats(1, 1e6)), min_size=1, max_size=5
    ),
    st.integers(1, 5000),
)
def test_a_round_without_stragglers_is_no_longer_and_leaves_no_more_noise(terms, groups):
    done, more, noises, costs = map(np.array, zip(*terms, strict=True))
    done, wanted = REPLICAS * done, REPLICAS * (done + more)
    counts = LoadBalance(costs, np.full(len(costs), REPLICAS), groups, 2**22).without_stragglers(done, wanted, noises)
    lengths = [
        max((each - done) @ costs / groups, REPLICAS * costs[each > done].max(initial=0)) for each in (counts, wanted)
    ]
    assert lengths[0] <= lengths[1] and noises**2 @ (done / counts) <= noises**2 @ (done / wanted) * (1 + 1e-9)
    assert np.all((done <= counts) & (counts <= 2**22)) and not np.any(counts % REPLICAS)
    assert np.any(counts > done) == more.any() and (groups > 16 or np.array_equal(counts, wanted))


def test_an_expensive_term_rests_where_its_pass_would_keep_a_large_machine_waiting():
    """To halve the variance of 16 + 4, the first term alone must bring its 16 down to 6."""
    done, noises, costs, batches = np.array([2400, 80]), np.array([4.0, 2.0]), np.array([1, 1e3]), np.full(2, REPLICAS)
    assert LoadBalance(costs, batches, 1024, 2**22).without_stragglers(done, 2 * done, noises) == pytest.approx(
        [6400, 80], abs=REPLICAS
    )
    assert LoadBalance(costs, batches, 1024, 6000).without_stragglers(done, 2 * done, noises).tolist() == [4800, 160]


def test_samples_are_scipys_own_points():
    from scipy.stats.qmc import Sobol

    points = Sobol(5, seed=np.random.default_rng(_SameSeed([9, 3]))).random(4096)
    assert np.allclose(sobol_points(5, 9, 3 + REPLICAS * np.arange(4096)), points, rtol=0, atol=1e-9)


def test_samples_are_the_same_in_whatever_order_they_are_drawn():
    distribution = distribution_of(Disorder(np.full(3, 70.0), seed=5))
    whole = distribution.samples(np.arange(400)).shifts
    for first, stop in [(200, 232), (232, 240), (8, 11), (11, 40), (390, 400), (0, 1), (0, 1)]:
        assert np.allclose(distribution.samples(np.arange(first, stop)).shifts, whole[first:stop], rtol=0, atol=1e-12)


def test_a_seed_gives_the_same_samples_with_any_scipy():
    """The first point of a scrambled sequence is its digital shift: the generator's first 30 bits for each site."""
    bits = [
        np.random.default_rng([4, replica]).integers(2, size=(3, 30), dtype=np.uint32) for replica in range(REPLICAS)
    ]
    assert np.allclose(sobol_points(3, 4, np.arange(REPLICAS)), bits @ 2.0 ** np.arange(-30, 0), atol=1e-8)
