"""Large input under a cap on the address space: it runs, or is refused in one line. It never ends in a traceback."""

import gzip

import h5py
import numpy as np
import pytest
from made_structures import X, Y, pdb, ring

CAP = 1_600_000_000
SCRIPT = f"""
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, ({CAP}, {CAP}))
from hpc_hops.cli.main import main
sys.exit(main(sys.argv[1:]))
"""
BROADENED = "[spectrum]\nlorentzian_fwhm = 80\n"
MONOMER = "[aggregate]\nhamiltonian = [[15000]]\ndipoles = [[1, 0, 0]]\n"
STRUCTURE = (
    '[aggregate]\ncouplings = 0\n[[aggregate.structure]]\nfile = "s.pdb.gz"\ndipole_length = 4\nenergy = 15000\n'
)


def chain(sites):
    builder = f"[[aggregate.chain]]\nsites = {sites}\nspacing = 9\ndipole = [0, 0, 3]\nenergy = 15000\ncoupling = -90\n"
    return f'[aggregate]\ncouplings = "nearest-neighbour"\n{builder}'


@pytest.fixture
def capped(mpirun, saved, tmp_path):
    return lambda job, *words: mpirun(1, ["-c", SCRIPT, *(words or ["run"]), saved(job, "job.toml")], cwd=tmp_path)


def refusal(done):
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    return done.stderr


def test_a_small_gzipped_structure_reserves_little(capped, saved):
    saved(gzip.compress(pdb([*ring("A", "CLA", 1, 0 * X, Y), *ring("A", "CLA", 2, 12 * X, Y)]).encode()), "s.pdb.gz")
    done = capped(STRUCTURE + BROADENED)
    assert done.returncode == 0 and "2 sites" in done.stdout + done.stderr


def test_a_structure_that_unpacks_to_too_much(capped, saved):
    saved(gzip.compress(b"REMARK\n" * 2**20, 9) * 400, "s.pdb.gz")
    assert "s.pdb.gz: unpacking it needs" in refusal(capped(STRUCTURE + BROADENED))


@pytest.mark.parametrize(("sites", "words"), [(20_001, "20,000"), (19_000, "memory"), (7_000, "memory")])
def test_a_long_chain(capped, sites, words):
    assert words in refusal(capped(chain(sites) + BROADENED))


@pytest.mark.parametrize(("sites", "words"), [(20_010, "limit"), (15_000, "memory")])
def test_a_huge_dataset_is_judged_by_its_shape(capped, tmp_path, sites, words):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", (sites, sites), float, chunks=True)
    message = refusal(capped('[aggregate]\nhamiltonian = "h.h5"\ndipoles = [[1, 0, 0]]\n'))
    assert "h.h5" in message and words in message


@pytest.mark.parametrize(
    "text",
    ["a." * 25_000 + "b = 1", "[" + "a." * 25_000 + "b]", "a = " + "[" * 25_000, "a = " + "{a = " * 25_000],
    ids=["key", "table", "list", "inline table"],
)
def test_deep_nesting(capped, text):
    assert "deep" in refusal(capped(text))


@pytest.mark.parametrize("modes", [25_000, 100_001])
def test_many_modes_without_a_range(capped, tmp_path, modes):
    np.save(tmp_path / "modes.npy", np.column_stack([np.linspace(50, 1600, modes), np.full(modes, 60 / modes)]))
    part = '[[bath.modes]]\nfile = "modes.npy"\ncolumns = ["frequency", "reorganization"]\ndamping = 10\n'
    done = capped(f"{MONOMER}[bath]\ntemperature = 77\n{part}{BROADENED}", "check", "--no-sizes")
    if modes > 100_000:
        assert "limit of 100,000" in refusal(done)
    else:
        assert done.returncode == 0 and "reorganization = 60" in done.stdout
