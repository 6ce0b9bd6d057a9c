"""No command destroys a file that it did not write, another job's result, or a checkpoint."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpc_hops
from hpc_hops.cli import submit
from hpc_hops.cli.main import main
from hpc_hops.runtime.checkpointer import FileCheckpointer
from hpc_hops.runtime.storage import container

pytestmark = pytest.mark.filterwarnings("ignore::hpc_hops.errors.FileWarning")
MATRIX = "12000,80\n80,12150\n"
JOB = """
[aggregate]
hamiltonian = "pair.csv"
dipoles = [[1, 0, 0], [1, 1, 0]]
[bath]
temperature = 200
drude = {reorganization = 10, cutoff = 80}
[spectrum]
range = [11000, 13200]
points = 45
lorentzian_fwhm = 150
tolerance = 0.03
"""
# Each writer: its words without the name of the file, that name, and more words that change what it writes.
WRITERS = {
    "export": ("export pair.h5 -o", "table.csv", "--unit nm"),
    "plot": ("plot pair.h5 --signals absorption -o", "picture.svg", "--normalize"),
    "bath": ("bath pair.toml --write", "exponents.toml", "--set bath.temperature=90"),
    "submit": ("submit pair.toml --script", "script.sh", "-n 2"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # What matters here happens before sbatch is called, and no test here may reach a real cluster.
    monkeypatch.setattr(submit.shutil, "which", lambda _name: "sbatch")
    monkeypatch.setattr(submit, "sbatch", lambda _script, _options: ("1", ""))
    Path("pair.csv").write_text(MATRIX)
    Path("pair.toml").write_text(JOB)
    hpc_hops.run(job_at(200), output="pair.h5")


def job_at(temperature):
    return hpc_hops.load_job("pair.toml", {"bath.temperature": temperature})


def files():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.stat().st_size}


def temperatures():
    return sorted(round(hpc_hops.load_job(path).bath.temperature / 0.695035) for path in Path().glob("pair*.h5"))


def stop(job, **options):
    with pytest.raises(hpc_hops.Stopped):
        hpc_hops.run(job, output="pair.h5", max_seconds=1e-9, **options)
    return Path("pair.h5.checkpoint").read_bytes()


@pytest.mark.parametrize(("writer", "has_attributes"), [*((name, True) for name in WRITERS), ("export", False)])
def test_a_command_replaces_its_own_file_until_the_user_changes_it(writer, has_attributes, capsys, monkeypatch):
    if not has_attributes:
        monkeypatch.delattr(os, "setxattr", raising=False)
    words, name, more = WRITERS[writer]
    assert main([*words.split(), name]) == 0
    first = files()
    assert main([*words.split(), name, *more.split()]) == 0
    assert len(list(Path().glob(".hpc-hops/*"))) <= 1
    assert len(files()) == len(first) and files()[name] != first[name]
    Path(name).write_bytes(files()[name].replace(b"1", b"2", 1))
    Path(link := f"link-{name}").symlink_to(name)
    Path(copy := f"copy-{name}").write_bytes(first[name] + b"\n")
    before = files()
    assert [main([*words.split(), each]) for each in (name, link, copy)] == [2, 2, 2]
    assert files() == before and capsys.readouterr().err.count("would be overwritten") == 3


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("export pair.h5", "pair.csv"),
        ("export pair.h5 -o mine.toml", "mine.toml"),
        ("plot pair.h5", "pair.png"),
        ("bath pair.toml -o mine.pdf", "mine.pdf"),
        ("submit pair.toml", "pair.sbatch"),
        ("submit pair.toml --scan bath.temperature 5 6", "pair-temperature.sbatch"),
        ("submit pair.toml --sbatch output=pair.csv", "pair.csv"),
        ("submit pair.toml -o pair.csv", "pair.csv"),
        ("run pair.toml -o pair.csv", "pair.csv"),
        ("run pair.job -o pair.job", "pair.job"),
        ("example monomer", "monomer.toml"),
    ],
)
def test_a_users_file_stays_under_its_name(words, name, capsys):
    shutil.copy("pair.toml", "pair.job")
    if not os.path.exists(name):
        Path(name).write_text("mine")
    before = files()
    assert main(words.split()) == 2 and name in capsys.readouterr().err and files() == before


def test_a_table_of_ours_that_has_become_the_data_of_a_fit_is_an_input():
    assert main(["export", "pair.h5", "-o", "again.csv", "--signals", "absorption"]) == 0
    Path("again.toml").write_text(f'{JOB}[fit]\nvary = ["shift"]\nstarts = 0\n[[fit.data]]\nfile = "again.csv"\n')
    data = files()["again.csv"]
    assert main(["fit", "again.toml", "-q"]) == 0 and main(["export", "again.h5"]) == 2
    assert main(["run", "again.toml", "-o", "again.csv"]) == 2 and files()["again.csv"] == data


def test_save_keeps_another_jobs_result_and_refuses_an_input():
    other = hpc_hops.run(job_at(300))
    with pytest.warns(hpc_hops.FileWarning, match=r"kept as pair\.earlier-1\.h5") as said:
        other.save("pair.h5")
    other.save("pair.h5")
    assert temperatures() == [200, 300] and said[0].filename == __file__
    with pytest.raises(hpc_hops.InputError, match="is an input"):
        other.save("pair.csv")


@pytest.mark.parametrize("change", ["a dataset", "a value"])
def test_a_result_that_the_user_has_changed_is_kept(change):
    with h5py.File("pair.h5", "r+") as file:
        if change == "a dataset":
            file["measured"] = np.ones(3)
        else:
            file["absorption"][0] = 7
    edited = files()["pair.h5"]
    assert main(["run", "pair.toml"]) == main(["run", "pair.toml"]) == 0
    assert files()["pair.earlier-1.h5"] == edited and temperatures() == [200, 200]


def test_a_result_that_arrives_while_another_is_written_is_kept(monkeypatch):
    def seal_late(*arguments):
        monkeypatch.setattr(container, "_seal", seal)
        hpc_hops.run(job_at(100), output="pair.h5")
        seal(*arguments)

    seal = container._seal
    monkeypatch.setattr(container, "_seal", seal_late)
    hpc_hops.run(job_at(300), output="pair.h5")
    assert temperatures() == [100, 200, 300]


def test_every_checkpoint_that_was_not_resumed_is_kept():
    written = [stop(job_at(temperature)) for temperature in (100, 150, 250, 250)]
    endings = "superseded", "superseded-2", "superseded-3", "checkpoint"
    assert [files()[f"pair.h5.{ending}"] for ending in endings] == written
    stop(job_at(250), resume=True)
    hpc_hops.run(job_at(250), output="pair.h5", resume=True)
    assert [content for name, content in sorted(files().items()) if name.startswith("pair.h5.")] == written[:3]


@pytest.mark.parametrize("temperature", [200, 300], ids=["the same job", "another job"])
@pytest.mark.parametrize("saves_again", [False, True])
def test_a_run_neither_replaces_nor_removes_the_checkpoint_of_one_beside_it(monkeypatch, temperature, saves_again):
    def save_and_give_way(checkpointer, *state):
        save(checkpointer, *state)
        if not theirs:
            theirs.append(None)
            theirs[0] = stop(job_at(temperature))
            checkpointer.clock._interval = 1e-9 if saves_again else 600

    save, theirs = FileCheckpointer._write, []
    monkeypatch.setattr(FileCheckpointer, "_write", save_and_give_way)
    hpc_hops.run(job_at(200), output="pair.h5", checkpoint_seconds=1e-9)
    assert [content for name, content in files().items() if name.startswith("pair.h5.")] == theirs


@pytest.mark.parametrize(
    ("status", "settings"),
    [("not converged", ["solver.method=time", "solver.t_max=4"]), ("approximate", ["solver.method=excitons"])],
)
def test_what_is_derived_from_an_unconverged_or_approximate_result_says_so(status, settings, capsys):
    main(["run", "pair.toml", "-o", "rough.h5", *(f"--set={each}" for each in settings)])
    for words in ("export rough.h5", "export rough.h5 -o rough.toml", "plot rough.h5 -o rough.svg"):
        assert main(words.split()) == 0
    axis, *headings = Path("rough.csv").read_text().splitlines()[0].split(",")
    assert axis == "frequency (cm-1)" and [each.endswith(f") ({status})") for each in headings] == [True, True]
    assert status in Path("rough.toml").read_text() and status in Path("rough.svg").read_text()
    values = np.loadtxt("rough.csv", delimiter=",", skiprows=1)[:, 1]
    assert values.tolist() == hpc_hops.load_result("rough.h5").absorption.tolist()
    assert hpc_hops.compare("rough.h5", "rough.csv", data_columns=(1, 2)).error < 1e-12
    capsys.readouterr()
    assert main(["compare", "rough.h5", "pair.h5", "--json"]) == 0 and status in capsys.readouterr().out
