"""The checkpoints of each release must resume in every later one, on any number of ranks. Never write them again.

Those in version_1/ are from the first release, and are named for the phase in which the run was stopped. Those in
version_1/later/ are from the second, and are named JOB.PHASE.checkpoint. All have format 1.

A run that ignored its checkpoint would give the right spectrum too. So the tests also show that the saved work is used:
by the saved times, since no work takes the very same time twice, or by changing a saved array in a copy of the file.
"""

import functools
import io
import json
import re
import shutil
import tomllib
from pathlib import Path

import general_oracles
import h5py
import numpy as np
import oracles
import pytest
from stick_spectra import Sticks

import hpc_hops
from hpc_hops.runtime.start import start
from hpc_hops.runtime.storage.checkpoint import CHECKPOINT_VERSION, write_checkpoint

pytestmark = pytest.mark.ranks

FOLDER = Path(__file__).parent / "version_1"
DIMER = {"hamiltonian": np.array([[12000.0, -90.0], [-90.0, 12100.0]]), "dipoles": np.array([[1, 0, 0], [0.5, 1, 0]])}
ONE_EXPONENT = {
    "aggregate": DIMER,
    "bath": {"exponentials": {"prefactors": [[6000, -2000]], "frequencies": [[0, 100]]}},
    "spectrum": {"frequencies": 11700 + 50 * np.arange(15), "lorentzian_fwhm": 20},
}
ONE_MODE = {
    "aggregate": DIMER,
    "bath": {"temperature": 100, "brownian": {"frequency": 500, "huang_rhys": 0.2, "damping": 0}},
    "spectrum": {"frequencies": 11200 + 100 * np.arange(15), "lorentzian_fwhm": 150, "tolerance": 0.03},
}
FIRST_JOBS = {
    "sweep": ONE_EXPONENT | {"hierarchy": {"depth": 7}},
    "weighing": ONE_EXPONENT,
    "frequency": ONE_EXPONENT | {"solver": {"method": "frequency"}},
    "time": ONE_EXPONENT | {"solver": {"method": "time"}},
    "samples": ONE_EXPONENT | {"hierarchy": {"depth": 7}, "disorder": {"site_fwhm": 0.5, "samples": 4}},
    "exponent": ONE_EXPONENT | {"disorder": {"site_fwhm": 0.5}},
    "pilots": ONE_EXPONENT | {"disorder": {"site_fwhm": 0.5, "method": "sampling"}},
    "selected-samples": ONE_EXPONENT | {"disorder": {"site_fwhm": 0.5, "method": "sampling"}},
    "emission": ONE_MODE | {"spectrum": ONE_MODE["spectrum"] | {"signals": ["fluorescence"]}},
    "shares": ONE_MODE | {"spectrum": ONE_MODE["spectrum"] | {"by_site": True}},
}
SCAN = "later/scan.second-value"
LATER = [f"later/{path.stem}" for path in sorted(FOLDER.glob("later/*.checkpoint"))]
CHECKPOINTS = [*FIRST_JOBS, *(name for name in LATER if name != SCAN)]
DURING_EMISSION = ["emission", "later/fluorescence.emission", "later/fluorescence.emission-shares"]
DURING_SHARES = ["shares", "later/fluorescence.shares"]
# Each of these arrays holds work that was half done when the run was stopped.
HALF_DONE = [
    ("sweep", "sweep/starts01/steps"),
    ("weighing", "sweep/values"),
    ("exponent", "sweep/values"),
    ("frequency", "values"),
    ("time", "track0"),
    ("samples", "samples/values"),
    ("selected-samples", "samples/values"),
    ("pilots", "survey/weights"),
    ("later/couplings.lanczos", "sweep/starts01/steps"),
    ("later/couplings.weights", "weighing/sums"),
    ("later/multilevel.refinement", "survey/weights"),
    ("later/multilevel.samples", "samples/term0/values"),
    ("later/multilevel.samples", "samples/term1/values"),
    ("later/multilevel.samples", "samples/values"),
    ("later/redfield.samples", "samples/values"),
]
ROUNDING = 1e-9


def job_name(checkpoint):
    return checkpoint.partition(".")[0]


def job_of(name):
    return hpc_hops.make_job(**FIRST_JOBS[name]) if name in FIRST_JOBS else hpc_hops.load_job(FOLDER / f"{name}.toml")


def computed(name, **options):
    compute = hpc_hops.fit if name == "later/fit" else hpc_hops.run
    return compute(job_of(name), **options)


@functools.cache
def fresh(name):
    return computed(name)


def contents_of(checkpoint):
    """Return the job's fingerprint and the arrays of a released checkpoint, without the package's reader."""
    with h5py.File(FOLDER / f"{checkpoint}.checkpoint") as file:
        manifest = json.loads(file["manifest"][()].tobytes())
        entries = enumerate(manifest["arrays"])
        arrays = {entry["name"]: file[f"arrays/{index}"][()].reshape(entry["shape"]) for index, entry in entries}
    return manifest["fingerprint"], arrays


def arrays_of(checkpoint):
    return contents_of(checkpoint)[1]


def place(checkpoint, path, changed=None, version=1):
    """Put a released checkpoint at this path, perhaps with some arrays `changed` or as another format. Collective."""
    comm = start()
    if changed:
        fingerprint, arrays = contents_of(checkpoint)
        write_checkpoint(path, fingerprint, arrays | changed, comm)
    elif comm.rank == 0:
        shutil.copy(FOLDER / f"{checkpoint}.checkpoint", path)
    if comm.rank == 0 and (changed or version != 1):
        with h5py.File(path, "r+") as file:
            file.attrs["checkpoint_version"] = version
    comm.Barrier()


@pytest.fixture
def resumed(comm, shared_tmp_path):
    """resumed(checkpoint, changed=None, **options) returns the result of a run that resumes a copy of the file."""

    def resume(checkpoint, changed=None, **options):
        output = shared_tmp_path / ("changed.h5" if changed else "result.h5")
        path = Path(f"{output}.checkpoint")
        place(checkpoint, path, changed)
        result = computed(job_name(checkpoint), output=output, resume=True, **options)
        comm.Barrier()
        assert not path.exists()
        return result

    return resume


def exact_results(name, frequencies):
    """Return the signals from a dense matrix. For a model with one mode, "sites/SIGNAL" has the sites' shares."""
    tables = FIRST_JOBS.get(name) or tomllib.loads((FOLDER / f"{name}.toml").read_text())
    if "exponentials" in tables["bath"]:  # Any disorder is too weak to count.
        exponents = [(site, 6000 - 2000j, 100) for site in (0, 1)]
        matrix = oracles.paper_matrix(DIMER["hamiltonian"], exponents, oracles.states(2, 10))
        return oracles.signals(oracles.green_function(matrix, 2, frequencies, 10), DIMER["dipoles"])
    if name in ("later/couplings", "later/scan"):
        return general_oracles.undamped(tables, 14)
    aggregate = {key: np.array(value, float) for key, value in tables["aggregate"].items()}
    model = tables | {
        "aggregate": {"positions": np.zeros((2, 3))} | aggregate,
        "bath": tables["bath"] | {"brownian": [tables["bath"]["brownian"]] * 2},
    }
    pairs = [("absorption", "cd")]
    if "fluorescence" in tables["spectrum"].get("signals", ()):
        pairs.append(("fluorescence", "cpl"))
    exact = {}
    for signals in pairs:
        spectrum = tables["spectrum"] | {"signals": signals, "gaussian_fwhm": 0}
        for signal, shares in zip(
            signals, Sticks(model | {"spectrum": spectrum}).shares(frequencies).real, strict=True
        ):
            exact |= {signal: shares.sum(axis=0), f"sites/{signal}": shares}
    return exact


def spectra_of(result):
    return result.signals | {f"sites/{signal}": shares for signal, shares in result.sites.items()}


def claim_of(result, name):
    """Where a result claims no error, as a fixed hierarchy does, the tolerance takes its place."""
    return (result.error_estimates | result.other_estimates).get(name, result.job.spectrum.tolerance)


def assert_keeps_steps(result, checkpoint):
    rows, _, seconds, *_ = arrays_of(checkpoint)["levels/figures"].T
    np.testing.assert_array_equal(result.history["rows"][: len(rows)], rows)
    np.testing.assert_array_equal(result.history["seconds"][: len(rows)], seconds)


@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_a_resumed_run_gives_the_spectra_of_a_fresh_run_and_the_exact_ones(resumed, checkpoint):
    name = job_name(checkpoint)
    result, unbroken = resumed(checkpoint), fresh(name)
    assert result.status == unbroken.status != "not converged"
    spectra, expected = spectra_of(result), spectra_of(unbroken)
    assert spectra.keys() == expected.keys() and result.error_estimates.keys() == unbroken.error_estimates.keys()
    for key, values in spectra.items():
        assert claim_of(result, key) <= result.job.spectrum.tolerance
        assert oracles.error(values, expected[key]) <= claim_of(result, key) + claim_of(unbroken, key), key

    if name == "later/fit":
        np.testing.assert_allclose(result.fit.values, [12000, 12100], atol=2)
        assert np.all(np.abs(result.fit.values - unbroken.fit.values) < np.sqrt(np.diag(unbroken.fit.covariance)) / 10)
    elif name == "later/redfield":
        released = hpc_hops.load_result(FOLDER / f"{name}.h5")
        assert oracles.error(result.absorption, released.absorption) < released.job.spectrum.tolerance
    else:
        exact = exact_results(name, result.frequency)
        for key, values in spectra.items():
            assert oracles.error(values, exact[key]) <= claim_of(result, key), key


@pytest.mark.parametrize("checkpoint", DURING_SHARES + DURING_EMISSION[1:])
def test_the_resumed_shares_of_the_sites_have_error_estimates(resumed, checkpoint):
    result = resumed(checkpoint)
    assert result.sites and all(f"sites/{signal}" in result.other_estimates for signal in result.sites)


@pytest.mark.parametrize(
    "checkpoint", [name for name in CHECKPOINTS if "levels/figures" in arrays_of(name) and name not in DURING_EMISSION]
)
def test_the_saved_refinement_steps_are_not_done_again(resumed, checkpoint):
    result = resumed(checkpoint)
    assert_keeps_steps(result, checkpoint)
    # The saved rows are those of the next step, or of the last if the refinement had ended.
    arrays = arrays_of(checkpoint)
    steps, has_ended = len(arrays["levels/figures"]), arrays["levels/state"][1]
    assert result.history["rows"][steps - 1 if has_ended else steps] == len(arrays["rows/sites"])
    assert (len(result.history["rows"]) == steps) == bool(has_ended)


@pytest.mark.parametrize(("checkpoint", "array"), HALF_DONE)
def test_work_that_was_half_done_is_taken_up(resumed, checkpoint, array):
    """A slight change of the saved work must show in the spectrum or in the history of its refinement."""

    def numbers_of(result):
        history = [result.history.get(name, []) for name in ("estimate_absorption", "change_absorption")]
        return np.concatenate([result.absorption / result.absorption.max(), *history])

    saved = arrays_of(checkpoint)[array]
    plain, changed = numbers_of(resumed(checkpoint)), numbers_of(resumed(checkpoint, {array: saved * 1.001}))
    assert plain.shape != changed.shape or not np.allclose(plain, changed, rtol=0, atol=ROUNDING, equal_nan=True)


@pytest.mark.parametrize("checkpoint", DURING_EMISSION[:1] + DURING_SHARES)
def test_a_finished_absorption_is_kept(resumed, checkpoint):
    image = arrays_of(checkpoint)["absorption/result" if checkpoint in DURING_EMISSION else "shares/signals"]
    result = resumed(checkpoint)
    with h5py.File(io.BytesIO(image.tobytes())) as saved:
        np.testing.assert_allclose(result.absorption, saved["absorption"][()], rtol=1e-14)
        np.testing.assert_array_equal(result.history["seconds"], saved["history/seconds"][()])


@pytest.mark.parametrize("checkpoint", DURING_EMISSION)
def test_an_unfinished_emission_of_format_1_begins_again(resumed, checkpoint):
    """Its rows may have missed the light of dark states, so nothing of it may be used. Here all of it is wiped out."""
    wiped = {name: np.zeros_like(values) for name, values in arrays_of(checkpoint).items()}
    del wiped["absorption/result"]
    result, unbroken = resumed(checkpoint, wiped), fresh(job_name(checkpoint))
    np.testing.assert_array_equal(result.emission.history["rows"], unbroken.emission.history["rows"])
    assert oracles.error(result.fluorescence, unbroken.fluorescence) < ROUNDING


@pytest.mark.parametrize(("phase", "reports"), [("search", 1), ("candidates", 0)])
def test_a_fit_does_not_repeat_the_starts_of_its_search(resumed, comm, capsys, phase, reports):
    """A search counts on from the saved starts, which a fresh one would never reach. One that had ended is left out."""
    resumed(f"later/fit.{phase}", {"fit/starts": np.array(900)}, verbose=True)
    starts = re.findall(r"(\d+) starts", comm.bcast(capsys.readouterr().out))
    assert len(starts) == reports and all(int(count) >= 900 for count in starts)


@pytest.mark.parametrize("checkpoint", ["later/fit.minimum", "later/fit.rivals"])
def test_a_fit_keeps_the_minimum_that_it_had_found(resumed, checkpoint):
    np.testing.assert_array_equal(resumed(checkpoint).fit.values, arrays_of(checkpoint)["fit/minimum0/x"])


def test_a_scan_keeps_its_finished_value_and_resumes_the_other(shared_tmp_path, comm):
    finished = FOLDER / "later" / "scan--90.h5"
    if comm.rank == 0:
        shutil.copy(finished, shared_tmp_path)
    place(SCAN, shared_tmp_path / "scan-60.h5.checkpoint")
    job = job_of(job_name(SCAN))
    results = hpc_hops.scan(job, "couplings.1.2", [-90, 60], output=shared_tmp_path / "scan.h5", resume=True)
    assert (shared_tmp_path / finished.name).read_bytes() == finished.read_bytes()
    assert_keeps_steps(results[1], SCAN)
    for result, unbroken in zip(results, hpc_hops.scan(job, "couplings.1.2", [-90, 60]), strict=True):
        released = hpc_hops.load_result(FOLDER / "later" / f"scan-{result.scan.value}.h5")
        for other in (released, unbroken):
            claims = claim_of(result, "absorption") + claim_of(other, "absorption")
            assert oracles.error(result.absorption, other.absorption) <= min(claims, 1e-3)
    exact = exact_results(job_name(SCAN), results[0].frequency)["absorption"]
    assert oracles.error(results[0].absorption, exact) <= results[0].error_estimates["absorption"]


@pytest.mark.parametrize("checkpoint", ["weighing", "later/fit.search"])
def test_a_checkpoint_of_a_later_format_is_refused_and_left_untouched(shared_tmp_path, comm, checkpoint):
    path, later = shared_tmp_path / "result.h5.checkpoint", CHECKPOINT_VERSION + 1
    place(checkpoint, path, version=later)
    if comm.rank == 0:
        with h5py.File(path, "r+") as file:
            file.move("manifest", "contents")  # Nothing is known of a later format but where its number stands.
    comm.Barrier()
    before = path.read_bytes()
    message = rf"{re.escape(str(path))} .*format {later}.* Resume with the version that wrote it"
    with pytest.raises(hpc_hops.InputError, match=message):
        computed(job_name(checkpoint), output=shared_tmp_path / "result.h5", resume=True)
    comm.Barrier()
    assert list(shared_tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before
