"""The files in version_1/later/ were written by the release that added emission, fits, scans and general couplings.

Each job file there gave the result of the same name. Never write them again.
test_checkpoints.py resumes the checkpoints.
"""

from pathlib import Path

import h5py
import numpy as np
import pytest

import hpc_hops

FOLDER = Path(__file__).parent / "version_1" / "later"


def contents_of(path):
    """Return every dataset and attribute of an HDF5 file, by its name."""
    found = {}

    def add(name, node):
        found.update({f"{name}@{key}": value for key, value in node.attrs.items()})
        if isinstance(node, h5py.Dataset):
            found[name] = node[()]

    with h5py.File(path) as file:
        add("", file)
        file.visititems(add)
    return found


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.h5")), ids=lambda path: path.stem)
def test_a_result_loses_nothing_when_it_is_read_and_saved(path, tmp_path):
    hpc_hops.load_result(path).save(tmp_path / "again.h5")
    old, new = contents_of(path), contents_of(tmp_path / "again.h5")
    del old["job@source"]  # A job that is read from a result has that file as its source.
    assert set(old) <= set(new)
    for name, value in old.items():
        if np.asarray(value).dtype.kind in "fc":
            np.testing.assert_allclose(new[name], value, rtol=1e-14, err_msg=name)
        else:
            np.testing.assert_array_equal(new[name], value, err_msg=name)
