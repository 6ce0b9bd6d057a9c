"""Each rank plays a node with a disk of its own. tests/slurm does the same with real nodes."""

import os

import pytest

from hpc_hops.errors import HopsError
from hpc_hops.runtime.storage import copies
from hpc_hops.runtime.storage.publish import Policy

pytestmark = pytest.mark.ranks
OURS = Policy(lambda path: path.read_text().startswith("ours"), "is not ours, and", lambda _path, n: f"spare{n}")


@pytest.fixture
def path(comm, shared_tmp_path, monkeypatch):
    system, _, *rest = os.uname()
    monkeypatch.setattr(os, "uname", lambda: os.uname_result((system, f"node{comm.rank}", *rest)))
    monkeypatch.setattr(copies, "PIECE_BYTES", 3)
    (shared_tmp_path / str(comm.rank)).mkdir()
    return shared_tmp_path / str(comm.rank) / "file"


def other_nodes(comm):
    return [f"node{rank}" for rank in range(1, comm.size)]


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


def test_every_rank_reads_the_newest_file_and_keeps_its_own(comm, path):
    with copies.newest(path, comm) as found:
        assert found is None
    if comm.rank != 1:
        path.write_text(f"written by {comm.rank}")
        os.utime(path, (100 + comm.rank, 100 + comm.rank))
    before = contents(path.parent)
    with copies.newest(path, comm) as found:
        assert found.read_text() == f"written by {comm.size - 1 if comm.size > 2 else 0}"
    assert contents(path.parent) == before


def test_one_other_node_gets_a_mirror_with_the_same_time(comm, path):
    if comm.rank == 0:
        path.write_text("ours, in pieces")
        os.utime(path, (100, 100))
    copies.mirror(path, comm, ["node0", *other_nodes(comm)], OURS)
    assert contents(path.parent) == ({"file": "ours, in pieces"} if comm.rank < 2 else {})
    assert comm.rank >= 2 or path.stat().st_mtime == 100


def test_a_copy_that_fails_is_one_error_on_all_ranks_and_replaces_nothing(comm, path):
    if comm.size == 1:
        pytest.skip("there is no other node")
    if comm.rank > 0:
        path.write_text("ours, and older")
    with pytest.raises(HopsError, match="for another node cannot be written"):
        copies.mirror(path, comm, other_nodes(comm), OURS)
    assert contents(path.parent) == ({"file": "ours, and older"} if comm.rank > 0 else {})


def test_only_our_own_files_are_removed_and_the_others_are_set_aside(comm, path):
    is_last = comm.rank == comm.size - 1
    path.write_text("theirs" if is_last else "ours")
    copies.remove(path, comm, other_nodes(comm), OURS)
    kept = copies.keep_others(path, comm, other_nodes(comm), OURS)
    assert list(kept.values()) == [[f"node{comm.size - 1}"]]
    assert contents(path.parent) == ({"spare1": "theirs"} if is_last else {})
