"""The keys of general couplings: what they mean, what is refused, and that a stored job keeps them."""

import numpy as np
import pytest
from general_aggregates import TRIMER
from hypothesis import given
from hypothesis import strategies as st
from made_structures import X, Y, pdb, ring

import hpc_hops
from hpc_hops.bath.channels import channels_of
from hpc_hops.io.job.document import fingerprint
from hpc_hops.io.job.text import job_text

DRUDE = {"reorganization": 35, "cutoff": 100}
MATRIX = [[1, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 1]]


def job_of(*parts, aggregate=TRIMER, **tables):
    bath = {"temperature": 77, "drude": [DRUDE | part for part in parts]}
    return hpc_hops.make_job(aggregate=aggregate, bath=bath, spectrum={"range": [14500, 15700], "points": 21}, **tables)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"shared": [1, 2]}, "shared has 2 weights for 3 sites"),
        ({"shared": [1], "sites": [1, 2]}, "shared has 1 weight for 2 sites"),
        ({"shared": [1, 1, 1], "correlation_length": 5}, "shared cannot be combined with .*correlation_length"),
        ({"bonds": [[1, 2]], "shared": [1]}, "shared cannot be combined with .*bonds"),
        ({"bonds": [[1, 2]], "sites": [1, 2]}, "bonds cannot be combined with .*sites"),
        ({"bonds": [[1, 4]]}, "names site 4, but sites count from 1 to 3"),
        ({"bonds": [[0, 1]]}, "names site 0"),
        ({"bonds": [[1.5, 2]]}, "names site 1.5"),
        ({"bonds": [[2, 2]]}, "joins site 2 to itself"),
        ({"bonds": [[1, 2], [2, 1]]}, "sites 1 and 2 twice"),
        ({"bonds": [1, 2, 3]}, "must be pairs of sites"),
        ({"correlation_length": -1}, "must be non-negative"),
        ({"correlation_length": np.nan}, "must be a finite number"),
        ({"correlation_matrix": np.eye(2)}, "is 2 × 2, but there are 3 sites"),
        ({"correlation_matrix": np.diag([1, 900, 1])}, "has 900 in row 2 of its diagonal.*covariance"),
        ({"correlation_matrix": [[1, 0.5, 0], [0.2, 1, 0], [0, 0, 1]]}, "must be symmetric"),
        ({"correlation": MATRIX}, "The keys here are .*correlation_matrix"),
    ],
)
def test_a_bad_key_is_refused(keys, words):
    with pytest.raises(hpc_hops.InputError, match=words):
        job_of(keys)


@pytest.mark.parametrize(
    ("disorder", "words"),
    [
        ({"coupling_fwhm": -3}, "coupling_fwhm must be non-negative"),
        ({"coupling_fwhm": np.ones((2, 2))}, "is 2 × 2, but there are 3 sites"),
        ({"coupling_fwhm": 3, "correlation_length": 5}, "site_fwhm is missing"),
        ({"site_fwhm": 3, "correlation_length": 5, "correlation_matrix": MATRIX}, "cannot be combined"),
    ],
)
def test_bad_disorder_is_refused(disorder, words):
    with pytest.raises(hpc_hops.InputError, match=words):
        job_of(disorder=disorder)


def test_a_matrix_that_no_fluctuations_have_is_refused_with_its_lowest_eigenvalue(saved):
    path = saved("1 -0.8 -0.8\n-0.8 1 -0.8\n-0.8 -0.8 1\n", "md.dat")
    with pytest.raises(hpc_hops.InputError, match=r"correlation_matrix in .*md\.dat .* lowest eigenvalue is -0\.6,"):
        job_of({"correlation_matrix": path})


@pytest.mark.parametrize("key", ["shared", "bonds"])
def test_a_refusal_names_the_file(saved, key):
    with pytest.raises(hpc_hops.InputError, match=rf"{key} in .*two\.dat "):
        job_of({key: saved("0\n1\n", "two.dat")})


def test_a_singular_matrix_may_be_rounded(saved):
    matrix = np.corrcoef(np.random.default_rng(1).normal(size=(3, 3)))
    text = "\n".join(",".join(f"{value:.6f}" for value in row) for row in matrix)
    assert np.allclose(job_of({"correlation_matrix": saved(text)}).bath.parts[0].correlation.matrix, matrix, atol=1e-6)


def test_a_length_needs_positions_unless_it_is_zero_or_infinite():
    bare = TRIMER | {"positions": None}
    with pytest.raises(hpc_hops.InputError, match="correlation_length needs the centre of each site"):
        job_of({"correlation_length": 5}, aggregate=bare)
    assert fingerprint(job_of({"correlation_length": 0}, aggregate=bare)) == fingerprint(job_of({}, aggregate=bare))
    assert np.all(job_of({"correlation_length": np.inf}, aggregate=bare).bath.parts[0].correlation.matrix == 1)


def test_max_particles_has_no_meaning_for_them():
    limit = {"hierarchy": {"max_particles": 2}}
    for parts, disorder in (([{"bonds": [1, 2]}], {}), ([{}], {"coupling_fwhm": 9, "method": "exponent"})):
        with pytest.raises(hpc_hops.InputError, match=r"max_particles counts the sites .* belong to no one site"):
            job_of(*parts, disorder=disorder, **limit)
    assert hpc_hops.run(job_of({}, disorder={"coupling_fwhm": 1}, **limit)).counts["samples"]


def test_weights_and_a_matrix_follow_the_order_in_which_sites_or_residues_are_named(saved):
    part = job_of({"sites": [3, 1, 2], "correlation_matrix": MATRIX}).bath.parts[0]
    assert (part.correlation.matrix[2, 0], part.correlation.matrix[0, 1]) == (0.5, -0.2)
    path = saved(pdb([atom for n in range(3) for atom in ring("A", "CLA", 601 + n, 11 * n * X, Y)]), "three.pdb")
    built = {"structure": {"file": path, "dipole_length": 4, "energy": 15000}, "couplings": "point-dipole"}
    part = job_of({"residues": [603, 601], "shared": [2, -1]}, aggregate=built).bath.parts[0]
    assert (part.sites, part.shared.tolist()) == ((0, 2), [-1, 2])
    part = job_of({"shared": {"602": 3, "*": 1}}, aggregate=built).bath.parts[0]
    assert part.shared.tolist() == [1, 3, 1]


def test_only_couplings_that_are_not_zero_are_spread():
    assert job_of(disorder={"coupling_fwhm": 20}).disorder.pairs.tolist() == [[0, 1], [0, 2]]
    job = job_of(aggregate=TRIMER | {"hamiltonian": 15000 * np.eye(3)}, disorder={"coupling_fwhm": 20})
    assert job.disorder is None and "changes nothing" in job.warnings[0]


def test_a_result_file_and_a_jobs_text_keep_every_key(tmp_path, saved):
    parts = {"shared": [1, -1], "sites": [3, 1]}, {"correlation_length": np.inf}, {"correlation_matrix": MATRIX}
    job = job_of(
        *parts,
        {"bonds": [[3, 2]]},
        aggregate=TRIMER | {"magnetic_dipoles": np.eye(3)},
        disorder={"site_fwhm": 50, "correlation_length": 4, "coupling_fwhm": 10, "samples": 2},
        hierarchy={"depth": 1},
    )
    result = hpc_hops.run(job, output=tmp_path / "result.h5")
    stored = hpc_hops.load_result(tmp_path / "result.h5")
    from_text = hpc_hops.load_job(saved(job_text(job), "job.toml"))
    assert fingerprint(stored.job) == fingerprint(from_text) == fingerprint(job)
    assert list(map(len, stored.exponents)) == list(map(len, result.exponents))


@given(st.integers(0, 10**6), st.integers(2, 7), st.integers(1, 9), st.floats(0, 3))
def test_the_channels_and_the_common_part_add_up_to_the_correlation_and_the_common_part_is_the_largest(
    seed, sites, rank, alike
):
    rng = np.random.default_rng(seed)
    sources = np.column_stack([rng.normal(size=(sites, rank)), np.full(sites, alike)])
    sources /= np.linalg.norm(sources, axis=1, keepdims=True)
    aggregate = {"hamiltonian": 15000 * np.eye(sites), "dipoles": np.ones((sites, 3))}
    channels = channels_of(job_of({"correlation_matrix": sources @ sources.T}, aggregate=aggregate))
    common = sum(part.reorganization for part in channels.common) / 35
    rest = sum((each.around(np.ones((sites, sites))) for each in channels.operators), np.zeros((sites, sites)))
    assert np.allclose(rest + common, sources @ sources.T, atol=2e-5)
    assert np.linalg.eigvalsh(rest - (1e-3 if common else 0.13))[0] < 0
    left = min(sites, rank + 1) - bool(common)
    assert sum(map(len, channels.operators)) <= (left if left <= 0.75 * sites else sites)
