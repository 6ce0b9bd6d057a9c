"""The one way in which files get their names: whatever the order of events, only what a policy allows is lost."""

import ast
import errno
import fcntl
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_hops
from hpc_hops.runtime.storage.publish import NEW_FILE, Policy, withdraw, writing

pytestmark = pytest.mark.filterwarnings("ignore::hpc_hops.errors.FileWarning")
PACKAGE = Path(hpc_hops.__file__).parent
# Calls that change a file whatever their arguments, and those that do so in some modes.
CHANGING = {"write_text", "write_bytes", "touch", "unlink", "rename", "savefig", "savetxt", "savez", "tofile", "to_csv"}
CHANGING |= {"savez_compressed", "rmtree", "copyfile", "copy2", "copytree", "symlink_to", "hardlink_to", "imsave"}
CHANGING_IN = {"os": {"replace", "remove", "link", "truncate", "renames"}, "shutil": {"move", "copy"}, "np": {"save"}}
OPENING = {"open", "File", "FileIO", "_DeferringFile", "ZipFile"}
EXEMPT = {
    "runtime/storage/publish.py": "the mechanism itself",
    "runtime/storage/container.py: h5py.File(stream, 'w' if create else 'r+', libver=LIBRARY_FORMAT)": "unnamed",
    "runtime/storage/container.py: h5py.File(name, 'r+', driver='mpio', comm=comm, libver=LIBRARY_FORMAT)": "unnamed",
    "io/results/write.py: h5py.File((image := io.BytesIO()), 'w')": "in memory",
    "plotting/figure.py": "in memory, or where the caller of matplotlib's own method asks",
    "cli/doctor.py": "in a folder that it has just made",
}


def changes_files(call):
    owner, _, name = ast.unparse(call.func).rpartition(".")
    if name in OPENING:
        words = [*call.args, *(each.value for each in call.keywords if each.arg == "mode")]
        modes = [node.value for word in words for node in ast.walk(word) if isinstance(node, ast.Constant)]
        return any(isinstance(mode, str) and set(mode) <= set("rwaxbt+") and set(mode) & set("wax+") for mode in modes)
    moves_a_path = name == "replace" and owner not in ("", "dataclasses") and len(call.args) == 1
    return name in CHANGING or name in CHANGING_IN.get(owner, ()) or moves_a_path


def bypasses(source):
    """The calls that change any file but one that the source calls `temporary`."""
    for call in ast.walk(ast.parse(source)):
        if isinstance(call, ast.Call) and changes_files(call):
            names = {node.id for part in (call.func, *call.args[:1]) for node in ast.walk(part) if hasattr(node, "id")}
            if "temporary" not in names or ast.unparse(call.func).endswith(("replace", "rename", "move", "link")):
                yield ast.unparse(call)


def test_no_writer_bypasses_it():
    found = {
        f"{path.relative_to(PACKAGE)}: {call}" for path in PACKAGE.rglob("*.py") for call in bypasses(path.read_bytes())
    }
    found.remove("runtime/storage/filesystem.py: temporary.unlink()")
    assert not {each for each in found if each not in EXEMPT and each.partition(":")[0] not in EXEMPT}


@pytest.mark.parametrize(
    "line",
    [
        "open(path, 'w')",
        "path.open(mode='ab')",
        "os.replace(temporary, path)",
        "temporary.replace(path)",
        "np.save(a, b)",
    ],
)
def test_a_writer_that_did_would_be_found(line):
    assert list(bypasses(line)) == [line] and not list(bypasses("open(temporary, 'w'); open(path, 'rb')"))


@pytest.fixture(autouse=True)
def neither_links_nor_locks(monkeypatch):
    def refuse(*_arguments, **_options):
        raise OSError(errno.ENOSYS, "not on this file system")

    for module, name in ((os, "link"), (fcntl, "flock"), (fcntl, "lockf")):
        monkeypatch.setattr(module, name, refuse)


def policy(author, pause=lambda: None):
    """A file begins with its author's letter. `pause` comes between the look at it and what is done about it."""

    def is_own(path):
        own = path.read_text().startswith(author)
        pause()
        return own

    return Policy(is_own, "is another's, and", lambda path, number: f"{path.name}.{number}")


def write(path, text, rule=None):
    with writing(path, rule or policy(text[0])) as temporary:
        temporary.write_text(text)


def texts(folder):
    return sorted(path.read_text() for path in Path(folder).iterdir())


@settings(max_examples=150)
@given(st.sampled_from(["", "a0", "b0", "user"]), st.lists(st.integers(0, 9), max_size=3, unique=True), st.booleans())
def test_other_writers_may_come_between_any_two_steps(before, moments, removes):
    """As if the first writer were suspended there for as long as the others take."""
    others, count, busy = dict(zip(moments, ["b1", "c1", "d1"], strict=False)), -1, False
    written = {before} - {""}

    def pause():
        nonlocal count, busy
        if not busy and (count := count + 1) in others:
            busy = True
            write(path, others[count])
            written.add(others[count])
            busy = False

    def paused(call):
        return lambda *arguments: (pause(), call(*arguments))[1]

    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        path = Path(folder, "file")
        if before:
            path.write_text(before)
        patch.setattr(os, "fsync", lambda _file: None)  # It would take most of the time.
        for name in ("rename", "replace", "listdir", "chmod"):
            patch.setattr(os, name, paused(getattr(os, name)))
        if removes:
            withdraw(path, policy("a", pause))
        else:
            write(path, "a1", policy("a", pause))
            written.add("a1")
        patch.undo()
        outdone = {"a0", "b0"} if "b1" in written else {"a0"}
        assert written - outdone <= set(found := texts(folder)) <= written and len(set(found)) == len(found)


def test_many_writers_at_once_keep_each_others_files(tmp_path):
    words = [f"{letter}1" for letter in "abcdefghijkl"]
    with ThreadPoolExecutor(len(words)) as pool:
        list(pool.map(lambda word: write(tmp_path / "file", word), words))
    assert texts(tmp_path) == words


@pytest.mark.ranks
def test_so_do_ranks(comm, shared_tmp_path):
    words = [f"{letter}{number}" for letter in "abc"[: comm.size] for number in range(15)]
    for word in words[15 * comm.rank :][:15]:
        write(shared_tmp_path / "file", word, Policy(lambda _: False, "", policy("").spare_name))
    comm.Barrier()
    assert texts(shared_tmp_path) == sorted(words)


def test_a_file_that_appears_during_the_write_stays_under_its_name(tmp_path):
    with pytest.raises(hpc_hops.InputError, match="never replaced"), writing(tmp_path / "a", NEW_FILE) as temporary:
        temporary.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert texts(tmp_path) == ["theirs"]
