"""--set of one site's energy, one coupling, or one entry of any list."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_structures import X, Y, pdb, ring

from hpc_hops import InputError, load_job, make_job
from hpc_hops.io.job.load import overridden
from hpc_hops.model.parameters import Key

MATRIX = np.array([[12000.0, 80, -5], [80, 12200, 30], [-5, 30, 12400]])
DIPOLES = "dipoles = [[4, 0, 0], [0, 4, 0], [0, 0, 4]]\n"
REST = "[spectrum]\nrange = [11000, 13000]\nlorentzian_fwhm = 50\n"
CHAIN = "[[aggregate.chain]]\nsites = 3\nspacing = 10\ndipole = [4, 0, 0]\nenergy = 12000\n"
WAYS = {
    "matrix": f"hamiltonian = {MATRIX.tolist()}\n{DIPOLES}",
    "triangle": f"hamiltonian = [[12000, 80, -5], [12200, 30], [12400]]\n{DIPOLES}",
    "file in meV": f'hamiltonian = {{ file = "h.txt", unit = "meV" }}\n{DIPOLES}',
    "one energy for all": f"energies = 12000\ncouplings = 0\n{DIPOLES}",
    "builder": f'couplings = "point-dipole"\n{CHAIN}',
}


@pytest.fixture(params=WAYS)
def path(request, saved):
    np.savetxt(saved("", "h.txt"), MATRIX / 8.065544)
    return saved(f"[aggregate]\n{WAYS[request.param]}{REST}", "job.toml")


def test_one_energy_and_one_coupling_change_and_nothing_else(path):
    expected = load_job(path).aggregate.hamiltonian.copy()
    expected[1, 1], expected[0, 2], expected[2, 0] = 12345, -60, -60
    for energy, coupling in [
        ("site_energies.2", "couplings.1.3"),
        ("aggregate.energies[2]", "aggregate.couplings[3][1]"),
        ("aggregate.hamiltonian.2.2", "aggregate.hamiltonian[1, 3]"),
    ]:
        job = load_job(path, [f"{energy}=12345", f"{coupling}=-60"])
        assert np.array_equal(job.aggregate.hamiltonian, expected)
    assert np.diag(load_job(path, ["site_energies=[1, 2, 3]"]).aggregate.hamiltonian).tolist() == [1, 2, 3]


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(-300, 300)), max_size=8))
def test_the_last_word_on_each_entry_holds(changes):
    spectrum = {"range": [11000, 13000], "lorentzian_fwhm": 50}
    job, expected = make_job(aggregate={"hamiltonian": MATRIX, "dipoles": np.eye(3)}, spectrum=spectrum), MATRIX.copy()
    for n, m, value in changes:
        job = overridden(job, {f"hamiltonian.{n}.{m}": value}, "job")
        expected[n - 1, m - 1] = expected[m - 1, n - 1] = value
    assert np.array_equal(job.aggregate.hamiltonian, expected)


def test_an_energy_means_what_energies_are_says(saved):
    bath = "[bath]\ntemperature = 77\n[[bath.drude]]\nreorganization = 35\ncutoff = 100\n"
    path = saved(f'[aggregate]\nenergies_are = "zero-phonon"\n{WAYS["matrix"]}{bath}{REST}', "job.toml")
    assert load_job(path, ["site_energies.1=11900"]).aggregate.hamiltonian[0, 0] == pytest.approx(11935)


def test_an_entry_stays_while_a_key_varies(saved):
    job = load_job(saved(f"[aggregate]\n{WAYS['builder']}{REST}", "job.toml"), ["couplings.1.2=7"])
    wider = Key("aggregate.chain.spacing").applied(job, 20).aggregate.hamiltonian
    assert wider[0, 1] == 7 and wider[1, 2] == pytest.approx(job.aggregate.hamiltonian[1, 2] / 8)


def test_entries_of_other_lists(saved):
    disorder = "[disorder]\nsite_fwhm = [10, 20, 30]\ncorrelation_matrix = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]\n"
    words = ["aggregate.dipoles.2=[1, 2, 3]", "aggregate.dipoles.3.1=-1", "disorder.site_fwhm.3=99"]
    words += ["disorder.correlation_matrix.1.3=0.5", "spectrum.range.2=13500"]
    job = load_job(saved(f"[aggregate]\n{WAYS['matrix']}{REST}{disorder}", "job.toml"), words)
    assert job.aggregate.dipoles.tolist() == [[4, 0, 0], [1, 2, 3], [-1, 0, 4]]
    assert job.disorder.site_fwhm.tolist() == [10, 20, 99] and job.spectrum.frequencies[-1] == 13500
    assert job.disorder.correlation.matrix[0, 2] == job.disorder.correlation.matrix[2, 0] == 0.5


def test_in_a_table_by_residue_the_number_is_a_residues(saved):
    saved(pdb([atom for n in (2, 1) for atom in ring("A", "CLA", n, 11 * n * X, Y)]), "two.pdb")
    structure = '[[aggregate.structure]]\nfile = "two.pdb"\ndipole_length = 4\n'
    path = saved(f'[aggregate]\ncouplings = 0\nenergies = {{ "*" = 12000 }}\n{structure}{REST}', "job.toml")
    assert np.diag(load_job(path, ["aggregate.energies.1=12500"]).aggregate.hamiltonian).tolist() == [12000, 12500]
    assert np.diag(load_job(path, ["site_energies.1=12500"]).aggregate.hamiltonian).tolist() == [12500, 12000]


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("site_energies.0=1", "count from 1 to 3"),
        ("couplings.1.4=1", "count from 1 to 3"),
        ("couplings.2.2=1", r"site_energies\.3 for"),
        ("couplings.2=1", r"couplings\.1\.2 for"),
        ("site_energies=[1, 2]", "2 energies for 3 sites"),
        ("site_energies.1=800 nm", "without quotes or a unit"),
        ("site_energies.1=", "must be a number"),
        ("site_energies.1=nan", "finite"),
        ("aggregate.dipoles.4=[1, 0, 0]", "count from 1 to 3"),
        ("aggregate.dipoles.1.1.1=0", "Leave out the last"),
        ("aggregate.dipoles.1=", "cannot be removed"),
        ("spectrum.lorentzian_fwhm.1=5", "as a whole"),
    ],
)
def test_refusals(saved, word, message):
    with pytest.raises(InputError, match=message):
        load_job(saved(f"[aggregate]\n{WAYS['matrix']}{REST}", "job.toml"), [word])


def test_a_file_cannot_pass_a_key_off_as_an_entry(saved):
    with pytest.raises(InputError, match="unknown key"):
        load_job(saved(f'"--set" = 1\n[aggregate]\n{WAYS["matrix"]}{REST}', "job.toml"))
