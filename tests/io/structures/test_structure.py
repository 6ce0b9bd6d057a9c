"""Made-up pigments whose Qy axes are known by construction."""

from __future__ import annotations

import gzip

import numpy as np
import pytest
from made_structures import X, Y, Z, mmcif, pdb, ring

from hpc_hops.errors import InputError
from hpc_hops.io.job.load import make_job

TWOFOLD = """REMARK 350 BIOMOLECULE: 1
REMARK 350 APPLY THE FOLLOWING TO CHAINS: A
REMARK 350   BIOMT1   1  1.000000  0.000000  0.000000        0.00000
REMARK 350   BIOMT2   1  0.000000  1.000000  0.000000        0.00000
REMARK 350   BIOMT3   1  0.000000  0.000000  1.000000        0.00000
REMARK 350   BIOMT1   2 -1.000000  0.000000  0.000000        0.00000
REMARK 350   BIOMT2   2  0.000000 -1.000000  0.000000        0.00000
REMARK 350   BIOMT3   2  0.000000  0.000000  1.000000        0.00000
"""


ATOMS = [
    *ring("A", "BCL", 301, 10 * X, Y, location="A"),
    *ring("A", "BCL", 301, 11 * X, Z, location="B"),
    *ring("A", "HEM", 302, 30 * Y, X, metal="FE"),
    *ring("B", "CLA", 601, 12 * Z, X),
    *ring("B", "PHO", 602, 20 * Y, Z, metal=""),
]


@pytest.fixture
def read(tmp_path):
    def job(content, units=None, **keys):
        (path := tmp_path / "model").write_bytes(content if isinstance(content, bytes) else content.encode())
        structure = {"file": path, "dipole_length": 4, "energy": 15000, **keys}
        aggregate = {"structure": structure, "couplings": "point-dipole"}
        return make_job(units=units, aggregate=aggregate, spectrum={"range": [14000, 16000]})

    return job


@pytest.mark.parametrize(
    "content",
    [pdb(ATOMS), mmcif(ATOMS), gzip.compress(mmcif(ATOMS).encode()), pdb(ATOMS).replace("\n", "\r\n").encode("utf-16")],
    ids=["pdb", "mmcif", "gzip", "windows"],
)
def test_centres_and_qy_dipoles(read, content):
    with pytest.raises(InputError, match=r"pheophytins.*\(PHO\).*residues = \['BCL', 'CLA', 'PHO'\] or"):
        read(content, location="A")
    job = read(content, units={"length": "nm"}, residues=["BCL", "CLA"], location="A")
    assert job.aggregate.labels == ("A/BCL 301", "B/CLA 601")
    assert np.allclose(job.aggregate.dipoles, [4 * Y, 4 * X])
    assert np.allclose(job.aggregate.positions, [[0.96, 0, 0], [0, 0, 1.16]])


def test_choosing_pigments(read):
    aggregate = read(pdb(ATOMS), chains="B", residues=["cla", "PHO"]).aggregate
    assert aggregate.labels == ("B/CLA 601", "B/PHO 602")
    assert np.allclose(aggregate.positions[1], 20 * Y)


def test_a_chlorophyll_without_its_magnesium(read):
    job = read(pdb(ATOMS[1:5]))
    assert np.allclose(job.aggregate.positions, [10 * X]) and "lacks its magnesium" in job.warnings[0]


def test_the_biological_assembly(read):
    content = TWOFOLD + pdb(ATOMS[:5])
    with pytest.raises(InputError, match=r'assembly = "1".*assembly = "none"'):
        read(content)
    assert read(content, assembly="none").aggregate.sites == 1
    whole = read(content, assembly=1, chains="A")
    assert np.allclose(whole.aggregate.dipoles, [4 * Y, -4 * Y]) and not whole.warnings
    assert np.allclose(whole.aggregate.positions, [9.6 * X, -9.6 * X])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (pdb(ATOMS[:4]), {}, "A/BCL 301 has no atom ND"),
        (pdb(ATOMS[10:15]), {}, "no chlorophyll"),
        (pdb(ATOMS), {"chains": ["A", "C"]}, r"chains = \['C'\]"),
        (pdb(ATOMS), {"model": 2}, "no model 2"),
        (pdb(ATOMS[:5]), {"assembly": 3}, "no assembly 3"),
        (mmcif(ATOMS)[:-9], {}, "not a complete PDB or mmCIF"),
        ("1 2 3\n", {}, "no chlorophyll|no atoms"),
    ],
    ids=range(7),
)
def test_bad_structures(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)
