"""Pigments that a simulation has wrapped into its periodic box come back to where they were."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_structures import X, Y, Z, gro, mmcif, pdb, ring

from hpc_hops.errors import InputError
from hpc_hops.io.structures.pigments import read_pigments

BOXES = {
    "brick": np.diag([60.0, 70, 80]),
    "hexagonal": np.array([[70, 0, 0], [-35, 60.622, 0], [0, 0, 65]]),
    "dodecahedron": np.array([[70, 0, 0], [0, 70, 0], [35, 35, 49.497]]),
    "octahedron": np.array([[70, 0, 0], [23.333, 65.997, 0], [-23.333, 32.998, 57.155]]),
    "sheared": np.array([[60, 0, 0], [130, 60, 0], [-70, 100, 60]]),
}
# It is longer than half of any of these boxes.
CHAIN = [ring("A", "CLA", n + 1, 10 * n * X + n % 2 * (3 * Y + 2 * Z), (X, Y, Z)[n % 3]) for n in range(5)]


def cell_of(box):
    lengths = np.linalg.norm(box, axis=1)
    cosines = [box[i] @ box[j] / lengths[i] / lengths[j] for i, j in ((1, 2), (0, 2), (0, 1))]
    return *lengths, *np.degrees(np.arccos(cosines))


def as_gro(atoms, box):
    return gro(atoms, "".join(f"{value / 10:10.5f}" for value in box.ravel()[[0, 4, 8, 1, 2, 3, 5, 6, 7]]))


def as_pdb(atoms, box, group="P 1"):
    return "CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} {:<11}   1\n".format(*cell_of(box), group) + pdb(atoms)


def as_mmcif(atoms, box):
    tags = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    return mmcif(atoms) + "".join(f"_cell.{tag} {value}\n" for tag, value in zip(tags, cell_of(box), strict=True))


def wrapped(box, offset, whole):
    """CHAIN after a shift, with each atom or each `whole` pigment moved into the box."""
    atoms = []
    for pigment in CHAIN:
        places = np.array([atom[5:] for atom in pigment]) + offset
        places -= np.floor((places[:1] if whole else places) @ np.linalg.inv(box)) @ box
        atoms += [(*atom[:5], *place) for atom, place in zip(pigment, places, strict=True)]
    return atoms


def assert_is_chain(found):
    centres = np.array([pigment[0][5:] for pigment in CHAIN])
    assert np.allclose(found.centres - found.centres[0], centres - centres[0], atol=0.06)
    assert np.allclose(found.directions, [X, Y, Z, X, Y], atol=0.02)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from(list(BOXES)),
    st.sampled_from([as_gro, as_pdb, as_mmcif]),
    st.tuples(*[st.integers(-40, 40)] * 3),
    st.booleans(),
)
def test_a_wrapped_aggregate_is_never_taken_as_it_stands(tmp_path_factory, shape, write, offset, whole):
    path = tmp_path_factory.getbasetemp() / "frame"
    path.write_text(write(wrapped(BOXES[shape], offset, whole), BOXES[shape]))
    assert_is_chain(read_pigments(path, unwrap=True))
    try:
        assert_is_chain(read_pigments(path))
    except InputError as error:
        assert "periodic box" in str(error) and "unwrap = true" in str(error)


@pytest.mark.parametrize("write", [as_gro, as_pdb, as_mmcif])
def test_only_whole_pigments_across_the_box_need_the_key(saved, write):
    box = BOXES["hexagonal"]
    assert_is_chain(read_pigments(saved(write(wrapped(box, (10, 10, 10), whole=True), box))))
    assert_is_chain(read_pigments(saved(write(wrapped(box, (-15, 1, 1), whole=False), box))))
    path = saved(write(wrapped(box, (-25, 10, 10), whole=True), box))
    with pytest.raises(InputError, match="periodic box"):
        read_pigments(path)
    assert np.ptp(read_pigments(path, unwrap=False).centres[:, 0]) == pytest.approx(60, abs=0.5)


def test_each_frame_has_its_own_box(saved):
    boxes = BOXES["brick"], BOXES["octahedron"]
    for write in (as_gro, as_pdb):
        path = saved("".join(write(wrapped(box, (-15, 1, 1), whole=False), box) for box in boxes))
        for model in (1, 2):
            assert_is_chain(read_pigments(path, model=model))


def test_pigments_that_are_not_chosen_hold_the_others_together(saved):
    found = read_pigments(saved(as_gro(wrapped(BOXES["brick"], 5, True), BOXES["brick"])), residues=["1", "5"])
    assert np.ptp(found.centres[:, 0]) == pytest.approx(40, abs=0.5)


@pytest.mark.parametrize(
    ("header", "box", "group"),
    [
        ("", BOXES["brick"], "P 1 21 1"),
        ("EXPDTA    X-RAY DIFFRACTION\n", BOXES["brick"], "P 1"),
        ("", np.eye(3), "P 1"),
    ],
    ids=["monoclinic", "triclinic", "cryo-EM"],
)
def test_the_cell_of_an_experiment_is_no_box(saved, header, box, group):
    atoms = [*ring("A", "CLA", 1, 2 * X, X), *ring("A", "CLA", 2, 52 * X, X)]
    assert np.ptp(read_pigments(saved(header + as_pdb(atoms, box, group))).centres[:, 0]) == pytest.approx(50)
