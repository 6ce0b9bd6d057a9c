"""Structures as they are deposited, and as MD programs write them. No pigment is lost or doubled without a word."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_structures import X, Y, Z, assembly, gro, mmcif, pdb, ring

from hpc_hops.errors import InputError
from hpc_hops.io.structures.pigments import read_pigments

TURN = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])


@pytest.fixture
def read(saved):
    return lambda content, **keys: read_pigments(saved(content, "model"), **keys)


def pair(shift, chain="A", name="CLA", **keys):
    return [*ring(chain, name, 1, shift, Y, **keys), *ring(chain, name, 2, shift + 11 * X, Z, **keys)]


def middles(pigments):
    """Of the rings, from which each magnesium stands out by 0.4 Å."""
    return pigments.centres - 0.4 * np.cross(np.roll(pigments.directions, 1, axis=1), pigments.directions)


def test_segments_that_number_their_residues_alike(read):
    content = "".join(pdb(pair(20 * n * Y, ""), f"LH{n}", end="") for n in range(3))
    found = read(content)
    assert np.allclose(middles(found), [20 * n * Y + 11 * m * X for n in range(3) for m in range(2)])
    assert found.residues[3].label == "/CLA 2 (LH1)" and not found.warnings
    assert np.allclose(middles(read(content, chains=["LH2"])), [40 * Y, 40 * Y + 11 * X])


@pytest.mark.parametrize("write", [pdb, mmcif, gro])
def test_numbers_that_start_again_within_a_chain(read, write):
    found = read(write([*pair(0 * Y), *pair(15 * Y), *ring("A", "CLA", 2, 30 * Y, X)]))
    assert np.allclose(found.directions, [Y, Z, Y, Z, X]) and np.allclose(middles(found)[:, 1], [0, 0, 15, 15, 30])
    assert len({residue.label for residue in found.residues}) == 5


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.sampled_from("AB "), st.integers(1, 3), st.sampled_from(["", "TER\n", "END\n"])), min_size=1)
)
def test_every_ring_is_a_site_whatever_it_is_called_and_whatever_follows_it(tmp_path_factory, rings):
    path = tmp_path_factory.getbasetemp() / "rings.pdb"
    parts = (pdb(ring(c, "BCL", n, 12 * place * X, Y), end=end) for place, (c, n, end) in enumerate(rings))
    path.write_text("".join(parts))
    assert np.allclose(middles(read_pigments(path, model="all"))[:, 0], 12 * np.arange(len(rings)))


@pytest.mark.parametrize("write", [pdb, mmcif, lambda atoms: pdb(atoms).rstrip()], ids=["pdb", "cif", "no line end"])
def test_joined_files(read, write):
    found = read(write(pair(0 * Y)) + write(pair(25 * Y, "B")))
    assert [residue.chain for residue in found.residues] == list("AABB") and not found.warnings


def models(*frames):
    return "".join(f"MODEL{n:9d}\n{pdb(atoms, end='ENDMDL')}\n" for n, atoms in enumerate(frames, 1))


@pytest.mark.parametrize(
    "write",
    [models, lambda *frames: "".join(map(pdb, frames)), lambda *frames: "".join(map(gro, frames))],
    ids=["models", "frames from VMD", "frames from GROMACS"],
)
def test_of_several_models_one_must_be_chosen(read, write):
    content = write(*(pair(0.5 * n * Y) for n in range(3)))
    with pytest.raises(InputError, match=r'3 models.*model = 1.*model = "all"'):
        read(content)
    last = read(content, model=3)
    assert np.allclose(middles(last)[:, 1], 1) and not last.warnings and "all but model 3 of 3" in last.notes
    with pytest.raises(InputError, match="one pigment twice"):
        read(content, model="all")


def test_models_that_are_the_copies_of_an_assembly(read):
    with pytest.raises(InputError, match='model = "all"'):
        read(pdb(pair(0 * Y)) + pdb(pair(30 * Y)))
    with pytest.raises(InputError, match='model = "all"'):
        read(models(pair(0 * Y), pair(30 * Y)))
    found = read(models(pair(0 * Y), pair(30 * Y)), model="all")
    assert np.allclose(middles(found)[:, 1], [0, 0, 30, 30]) and not found.warnings


# Four quarter turns about z, and two shifts along x.
OPERATORS = [np.column_stack([np.linalg.matrix_power(TURN, n), 0 * X]) for n in range(4)]
OPERATORS += [np.column_stack([np.eye(3), shift * X]) for shift in (20, 45)]


@pytest.mark.parametrize("expressions", [["(1-4)(5,6)"], ["(1,2)(5-6)", "(3-4) (5,6)"]])
def test_a_product_of_operators_acts_from_the_right(read, expressions):
    found = read(mmcif(ring("A", "BCL", 7, 3 * Z, Y)) + assembly(OPERATORS, *expressions), assembly="1")
    turns = [np.linalg.matrix_power(TURN, n) for n in range(4)]
    expected = [(turn @ ((shift - 0.4) * X + 3 * Z), turn @ Y) for turn, shift in itertools.product(turns, (20, 45))]
    assert np.allclose(np.stack([found.centres, found.directions], axis=1), expected)


@pytest.mark.parametrize("expressions", [["1", "2", "3"], ["(1)(5,6)"], ["1,3"]])
def test_a_part_of_an_assembly_is_refused_however_its_operators_are_listed(read, expressions):
    content = mmcif(ring("A", "BCL", 7, 9 * X, Y)) + assembly(OPERATORS, *expressions)
    with pytest.raises(InputError, match='assembly = "1"'):
        read(content)
    assert np.allclose(middles(read(content, assembly="none")), [9 * X])


@pytest.mark.parametrize(("expression", "words"), [("(1-9)", "missing"), ("(1-6)" * 8, "limit is 20,000")])
def test_an_assembly_that_cannot_be_built(read, expression, words):
    with pytest.raises(InputError, match=words):
        read(mmcif(ring("A", "BCL", 7, 9 * X, Y)) + assembly(OPERATORS, expression), assembly="1")


@pytest.mark.parametrize("nitrogen", ["N1{}", "N{}1", "N_{}"])
def test_nitrogens_as_force_fields_name_them(read, nitrogen):
    found = read(pdb(pair(0 * X, nitrogen=nitrogen)))
    assert np.allclose(found.directions, [Y, Z]) and np.allclose(middles(found), [0 * X, 11 * X])


def test_any_two_atoms_can_be_the_ends_of_the_dipole(read):
    assert np.allclose(read(pdb(pair(0 * X)), atoms=["NC", "NA"]).directions, [-Z, -X])


@pytest.mark.parametrize("chain", ["A", ""])
def test_residue_names_of_four_letters(read, chain):
    content = pdb([*pair(0 * Y, chain, "BCLA"), *ring(chain, "BCLB", 3, 20 * Y, X)])
    assert [residue.name for residue in read(content).residues] == ["BCLA", "BCLA", "BCLB"]
    assert np.allclose(read(content, residues=["BCLB"]).directions, [X])
    with pytest.raises(InputError, match="Its pigments are BCLA and BCLB"):
        read(content, residues=["CHL"])


def test_a_chloride_named_as_a_chlorophyll_is_none(read):
    found = read(pdb([*pair(0 * X, name="BCL"), ("CLA", "", "CLA", "I", 1, 30.0, 0.0, 0.0)]))
    assert len(found.residues) == 2 and not found.warnings


def test_alternative_locations_are_one_site(read):
    content = pdb([*ring("A", "CLA", 5, 0 * X, Y, location="A"), *ring("A", "CHL", 5, 0.3 * X, Z, location="B")])
    with pytest.raises(InputError, match="`location`: A or B"):
        read(content)
    assert np.allclose(read(content, location="A").directions, [Y])
    assert [residue.name for residue in read(content, location="B").residues] == ["CHL"]


def test_alternative_locations_need_no_choice_if_the_ring_stays_in_place(read):
    def content(shift):
        return pdb([*ring("A", "CLA", 5, 0 * X, Y, location="A"), *ring("A", "CLA", 5, shift * X, Y, location="B")])

    assert np.allclose(middles(read(content(0.02))), 0)
    with pytest.raises(InputError, match="`location`"):
        read(content(0.6))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text.replace("  -2.000", "  -2.O00", 1), "line 2: .* not three coordinates"),
        (lambda text: text[:-30], "line 10: .* not three coordinates"),
        (lambda text: text.replace("   2.000   0.000  1.00", "  72.000   0.000  1.00", 1), "periodic box"),
    ],
    ids=["a letter", "cut off", "across the box"],
)
def test_damaged_atoms_are_refused(read, damage, words):
    with pytest.raises(InputError, match=words):
        read(damage(pdb(pair(0 * X))))
