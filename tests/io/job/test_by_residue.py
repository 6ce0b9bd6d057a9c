"""Values given by residue reach the same pigments, in whatever order the structure lists them."""

import itertools

import numpy as np
import pytest
from made_structures import X, Y, pdb, ring

from hpc_hops import InputError, load_job, make_job

PIGMENTS = {("A", "CLA", 601): 15010, ("A", "CLA", 602): 15120, ("A", "CHL", 605): 15480, ("B", "CLA", 601): 14930}
NAMED = {"A/601": 15010, "602": 15120, "CHL": 15480, "B/601": 14930}
SHUFFLED = (2, 3, 0, 1)


@pytest.fixture
def made(saved):
    def job(order=SHUFFLED, aggregate=(), tables=(), **keys):
        listed = [(site, list(PIGMENTS)[site]) for site in order]
        path = saved(pdb([atom for site, name in listed for atom in ring(*name, 12 * site * X, Y)]), "s.pdb")
        built = {
            "structure": {"file": path, "dipole_length": 4, **keys},
            "couplings": "point-dipole",
            **dict(aggregate),
        }
        given = {key: value for key, value in built.items() if value is not None}
        return make_job(aggregate=given, spectrum={"lorentzian_fwhm": 50}, **dict(tables))

    return job


def along_x(job, values=None):
    """In the order of PIGMENTS, which lie along x."""
    values = np.diag(job.aggregate.hamiltonian) if values is None else np.asarray(values)
    return values[np.argsort(job.aggregate.positions[:, 0])].tolist()


@pytest.mark.parametrize("order", list(itertools.permutations(range(4)))[::3])
def test_the_order_of_the_file_does_not_matter(made, order):
    bath = {"temperature": 77, "drude": [{"reorganization": 30, "cutoff": 90, "residues": ["CHL", "B/"]}]}
    tables = {"bath": bath, "disorder": {"site_fwhm": {"*": 80, "601-602": 100, "B/601": 120}}}
    job = made(order, tables=tables, energy=NAMED, dipole_length={"CLA": 4, "CHL": 3.4})
    assert along_x(job) == list(PIGMENTS.values()) and not job.warnings
    assert along_x(job, job.disorder.site_fwhm) == [100, 100, 80, 120]
    assert along_x(job, job.bath.reorganizations(4)) == pytest.approx([0, 0, 30, 30])
    assert along_x(job, job.aggregate.dipoles[:, 1]) == pytest.approx([4, 4, 3.4, 4])


@pytest.mark.parametrize("in_aggregate", [False, True])
def test_a_list_that_meets_residues_out_of_order_is_refused(made, in_aggregate):
    energies = list(PIGMENTS.values())
    keys = {"aggregate": {"energies": energies}} if in_aggregate else {"energy": energies}
    with pytest.raises(InputError, match=r'out of order \(A/CHL 605, B/CLA 601, A/CLA 601.*order = "residue"'):
        made(**keys)
    assert along_x(made(order=range(4), **keys)) == energies and not made(order=range(4), **keys).warnings


DRUDE = {"reorganization": 30, "cutoff": 90}


@pytest.mark.parametrize(
    "tables",
    [
        {"disorder": {"site_fwhm": [80, 90, 100, 110]}},
        {"bath": {"temperature": 77, "drude": DRUDE | {"sites": [1, 2]}}},
        {"bath": {"temperature": 77, "drude": DRUDE | {"bonds": [[1, 2]]}}},
        {"bath": {"temperature": 77, "drude": DRUDE | {"sites": "1-4", "shared": [1, 2, 3, 4]}}},
        {"bath": {"temperature": 77, "drude": DRUDE | {"residues": ["A/"], "shared": [1, 2, 3]}}},
    ],
)
def test_nothing_else_goes_by_an_order_that_is_ambiguous(made, tables):
    with pytest.raises(InputError, match="out of order"):
        made(tables=tables, energy=15000)
    assert not made(order=range(4), tables=tables, energy=15000).warnings


def test_a_list_after_set_meets_the_same_rule(made, saved):
    made(energy=15000)
    path = saved(
        '[aggregate]\ncouplings = 0\nstructure = {file = "s.pdb", dipole_length = 4, energy = 15000}', "j.toml"
    )
    energies = f"site_energies={list(PIGMENTS.values())}"
    with pytest.raises(InputError, match="out of order"):
        load_job(path, [energies])
    assert along_x(load_job(path, [energies, "aggregate.structure.order=residue"])) == list(PIGMENTS.values())


@pytest.mark.parametrize("order", [SHUFFLED, range(4)])
def test_residues_that_are_listed_one_by_one_give_the_order(made, order):
    job = made(order, residues=["602", "B/601", "A/601", "605"], energy=[15120, 14930, 15010, 15480])
    assert along_x(job) == list(PIGMENTS.values())


def test_chains_that_are_listed_in_another_order_leave_it_ambiguous(made):
    with pytest.raises(InputError, match="another order than `chains`"):
        made(range(4), chains=["B", "A"], energy=[14930, 15010, 15120, 15480])


def test_one_energy_for_all_needs_no_order(made):
    assert not made(energy=15000).warnings


@pytest.mark.parametrize(("order", "expected"), [("residue", [1, 2, 3, 4]), ("file", [3, 4, 1, 2])])
def test_the_order_can_be_sorted_or_confirmed(saved, order, expected):
    atoms = [atom for site in SHUFFLED for atom in ring(*list(PIGMENTS)[site], 12 * site * X, Y)]
    structure = {"file": saved(pdb(atoms)), "dipole_length": 4, "energy": [15001, 15002, 15003, 15004], "order": order}
    job = make_job(aggregate={"structure": structure, "couplings": 0}, spectrum={"lorentzian_fwhm": 50})
    assert along_x(job, np.diag(job.aggregate.hamiltonian) - 15000) == expected and not job.warnings


@pytest.mark.parametrize(
    "text",
    [
        "chain,residue,energy\nB,601,14930\nA,605,15480\nA,601,15010\nA,602,15120\n",
        "Residue\tE (cm-1)\nA/CLA 602\t15120\nB/CLA 601\t14930\nA/CHL 605\t15480\nA/CLA 601\t15010\n",
        "residue;E\n*;15010\n602;15120\nCHL;15480\nB/;14930\n",
        "residue,E\n601,15010\n602,15120\n605,15480\nB/601,14930\n",
        "residue energy\nB/601 14930\n601 15010\n602 15120\n605 15480\n",
        "B601 14930\nA605 15480\nA601 15010\nA602 15120\n",
    ],
)
def test_a_file_with_a_column_of_residues(made, saved, text):
    job = made(aggregate={"energies": saved(text)})
    assert along_x(job) == list(PIGMENTS.values()) and not job.warnings


def test_wavelengths_by_residue(made):
    job = made(energy={"CLA": 670, "CHL": 650, "unit": "nm"})
    assert along_x(job) == pytest.approx(1e7 / np.array([670, 670, 650, 670]))


def test_a_matrix_labelled_with_the_residues_is_put_in_their_order(made, saved):
    matrix = np.diag(list(PIGMENTS.values())) + 5 * np.add.outer(range(4), range(4)) * (1 - np.eye(4))
    names = [f"{chain}_{name}_{number}" for chain, name, number in PIGMENTS]
    rows = [["", *names], *([name, *row] for name, row in zip(names, matrix, strict=True))]
    path = saved("".join(",".join(map(str, row)) + "\n" for row in rows))
    job = made(aggregate={"hamiltonian": path, "couplings": None})
    assert np.array_equal(job.aggregate.hamiltonian, matrix[np.ix_(SHUFFLED, SHUFFLED)])


@pytest.mark.parametrize(
    ("energy", "words"),
    [
        ({"CLA": 15000}, "has no value for A/CHL 605"),
        ({"*": 15000, "606": 15100}, "'606', which is no residue among the sites. They are A/CHL 605"),
        ({"*": 15000, "601-602": 15100, "602-605": 15200}, "names A/CLA 602 twice"),
        ({"*": "red"}, r"for the residue '\*'"),
    ],
)
def test_what_does_not_name_each_pigment_once_is_refused(made, energy, words):
    with pytest.raises(InputError, match=words):
        made(energy=energy)


def test_residues_need_a_structure(dimer):
    with pytest.raises(InputError, match=r"only \[\[aggregate.structure\]\] has"):
        dimer(bath={"drude": {"reorganization": 30, "cutoff": 90, "residues": [601]}})


def test_a_file_may_part_the_name_of_a_residue_from_its_number(made, saved):
    path = saved("CHL 605 15480\nCLA 602 15120\nCLA 601 15010\n", "energies.txt")
    assert along_x(made(energy={"file": path, "by": "residue"})) == [15010, 15120, 15480, 15010]
