"""Files of format 1 must stay readable. Those in version_1/ were written by release 0.1.0: never write them again.

The result is a run of `JOB` on three ranks. The checkpoint was written by three ranks too.
"""

from pathlib import Path

import numpy as np
import pytest
from made_results import AGGREGATE, error

from hpc_hops import load_job, load_result, make_job, run, transform
from hpc_hops.io.job.document import fingerprint
from hpc_hops.runtime.storage.checkpoint import open_checkpoint

FOLDER = Path(__file__).parent / "version_1"
JOB = {
    "aggregate": AGGREGATE,
    "bath": {
        "temperature": 77,
        "drude": [{"reorganization": 35, "cutoff": 100}],
        "brownian": [{"frequency": 180, "reorganization": 9, "damping": 40, "sites": [2]}],
    },
    "spectrum": {"signals": ["absorption", "cd", "ld"], "range": [11600, 12800], "points": 41, "lorentzian_fwhm": 80},
    "solver": {"method": "time"},
}


def test_the_result_is_read_with_the_same_meaning():
    result = load_result(FOLDER / "result.h5")
    assert (result.status, result.method, result.ranks) == ("converged", "time", 3)
    assert fingerprint(result.job) == fingerprint(make_job(**JOB))
    assert result.correlation[0, 0] == pytest.approx(np.sum(np.square(AGGREGATE["dipoles"])))
    assert result.history["rows"][-1] == result.rows
    # λ = −Im ∫ α dt
    reorganizations = [-np.sum(bath.prefactors / bath.rates).imag for bath in result.exponents]
    assert reorganizations == pytest.approx([35, 44], rel=0.02)
    for name, values in transform(result).signals.items():
        assert error(values, result.signals[name]) < 1e-3
        assert sum(result.error_parts[name].values()) == pytest.approx(result.error_estimates[name], rel=1e-2)


def test_the_result_can_be_computed_again_from_its_file(comm):
    old = load_result(FOLDER / "result.h5")
    new = run(load_job(FOLDER / "result.h5", ["solver.method=sweep"]), comm)
    for name, values in new.signals.items():
        assert error(values, old.signals[name]) < old.error_estimates[name] + new.error_estimates[name]


@pytest.mark.ranks
def test_the_checkpoint_passes_its_checksums(comm):
    with open_checkpoint(FOLDER / "arrays.checkpoint", "version 1", comm) as saved:
        np.testing.assert_array_equal(saved.read("solver/vector"), np.arange(30).reshape(10, 3) * (1 + 2j), strict=True)
        np.testing.assert_array_equal(saved.read("quanta"), np.arange(7, dtype=np.uint16), strict=True)
        assert saved.read("step") == 42
