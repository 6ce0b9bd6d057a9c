"""The checkpoint container, on whatever ranks pytest runs on."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from mpi4py import MPI

from hpc_hops import InputError, load_result
from hpc_hops.runtime.storage.checkpoint import MODULUS, checksum, open_checkpoint, write_checkpoint
from hpc_hops.runtime.task import Slab

VECTORS = np.arange(300.0).reshape(100, 3) * (1 + 2j)
ANY_ARRAY = arrays(st.sampled_from(["?", "u1", "i2", "i4", "u8", "f8", "c16"]), array_shapes(min_side=0, max_side=7))


def share(values, comm):
    start, stop = len(values) * comm.rank // comm.size, len(values) * (comm.rank + 1) // comm.size
    return Slab(values[start:stop], start, len(values))


@pytest.mark.ranks
def test_arrays_of_every_form_come_back(comm, shared_tmp_path):
    whole = {"solver": np.array(7), "solver/done": np.array([True, False]), "none": np.zeros((0, 2))}
    spread = {
        "solver/vectors": VECTORS,
        "one": np.array([5], np.int16),
        "thin": np.zeros((4, 0)),
        "every": VECTORS[:, 1],
    }
    own = {f"rank/{comm.rank}": np.full(comm.rank + 1, 0.5)}
    given = whole | own | {name: share(values, comm) for name, values in spread.items()}
    write_checkpoint(shared_tmp_path / "c", "job", given, comm)
    everyone = {f"rank/{rank}": np.full(rank + 1, 0.5) for rank in range(comm.size)}
    for readers in (comm, MPI.COMM_SELF):
        with open_checkpoint(shared_tmp_path / "c", "job", readers) as saved:
            for name, values in (whole | spread | everyone).items():
                np.testing.assert_array_equal(saved.read(name), values, strict=True)
            np.testing.assert_array_equal(saved.read("solver/vectors", 40, 43), VECTORS[40:43])
            assert saved.read("solver/vectors", 100, 100).shape == (0, 3)
            assert saved.length("solver/vectors") == 100
            assert "one" in saved
            assert "two" not in saved


@pytest.mark.ranks
def test_copies_held_by_several_groups_are_saved_once(comm, shared_tmp_path):
    group = comm.Split(comm.rank == 0)
    write_checkpoint(shared_tmp_path / "c", "job", {"v": share(VECTORS, group)}, comm)
    group.Free()
    with open_checkpoint(shared_tmp_path / "c", "job", comm) as saved:
        np.testing.assert_array_equal(saved.read("v"), VECTORS)


@pytest.mark.ranks
def test_slabs_that_leave_a_gap_are_not_saved(comm, shared_tmp_path):
    slab = share(VECTORS, comm)
    with pytest.raises(ValueError, match="gap"):
        write_checkpoint(shared_tmp_path / "c", "job", {"v": Slab(slab.values[:-1], slab.start, 100)}, comm)
    assert not list(shared_tmp_path.iterdir())


@pytest.mark.ranks
@pytest.mark.parametrize("harm", ["another job", "checksum", "cut off", "format 3"])
def test_a_bad_checkpoint_is_refused_on_all_ranks_and_left_in_place(comm, shared_tmp_path, harm):
    path = shared_tmp_path / "result.h5.checkpoint"
    write_checkpoint(path, "other" if harm == "another job" else "job", {"v": share(VECTORS, comm)}, comm)
    if comm.rank == 0 and harm == "cut off":
        path.write_bytes(path.read_bytes()[:-100])
    elif comm.rank == 0:
        with h5py.File(path, "r+") as file:
            if harm == "checksum":
                file["arrays/0"][98:] = VECTORS[[99, 98]]
            file.attrs["checkpoint_version"] = 3 if harm == "format 3" else 2
    comm.Barrier()
    before = path.read_bytes()
    with pytest.raises(InputError, match=rf"result\.h5\.checkpoint.*{harm}"), open_checkpoint(path, "job", comm):
        pass
    assert path.read_bytes() == before


def test_no_changed_byte_gives_wrong_data(tmp_path):
    path, values = tmp_path / "c", VECTORS[:20]
    write_checkpoint(path, "job", {"v": values}, MPI.COMM_SELF)
    sound, refused = path.read_bytes(), 0
    for place in range(0, len(sound), 11):
        path.write_bytes(sound[:place] + bytes([sound[place] ^ 0x41]) + sound[place + 1 :])
        try:
            with open_checkpoint(path, "job", MPI.COMM_SELF) as saved:
                np.testing.assert_array_equal(saved.read("v"), values)
        except InputError:
            refused += 1
    assert refused > values.nbytes // 11


def test_a_checkpoint_is_not_taken_for_a_result(tmp_path):
    write_checkpoint(tmp_path / "c", "job", {}, MPI.COMM_SELF)
    with pytest.raises(InputError, match="--resume"):
        load_result(tmp_path / "c")


@settings(max_examples=60)
@given(ANY_ARRAY, st.integers(0, 7), st.integers(0, 10_000))
def test_the_checksum_ignores_the_split_and_sees_any_changed_bit(values, cut, bit):
    cut, total = min(cut, len(values)), len(values)
    whole = checksum(Slab(values, 0, total))
    assert (checksum(Slab(values[:cut], 0, total)) + checksum(Slab(values[cut:], cut, total))) % MODULUS == whole
    if values.size:
        changed = values.copy()
        changed.reshape(-1).view(np.uint8)[bit // 8 % values.nbytes] ^= 1 << bit % 8
        assert checksum(Slab(changed, 0, total)) != whole
