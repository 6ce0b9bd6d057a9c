from __future__ import annotations

from pathlib import Path

import pytest

import hpc_hops
from hpc_hops.cli.main import main
from hpc_hops.io.job.document import fingerprint

JOBS = Path(__file__).parents[2] / "jobs"
NAMES = sorted(path.stem for path in JOBS.glob("*.toml"))


def test_the_list_describes_every_example(capsys):
    assert main(["example"]) == 0
    lines = [line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()]
    assert [name for name, _ in lines] == NAMES and "fmo" in NAMES


@pytest.mark.parametrize("name", NAMES)
def test_every_example_runs_where_it_is_written_and_its_result_is_the_same_job(tmp_path, name):
    assert main(["example", name, "-o", str(tmp_path / "new")]) == 0
    path = tmp_path / "new" / f"{name}.toml"
    assert hpc_hops.load_job(path).warnings == ()
    job = hpc_hops.load_job(path, ["aggregate.helix.sites=2", "spectrum.tolerance=0.03"] if name == "cluster" else [])
    assert hpc_hops.run(job, output=tmp_path / "result.h5").status == "converged"
    assert fingerprint(hpc_hops.load_job(tmp_path / "result.h5")) == fingerprint(job)
    ends = hpc_hops.load_job(tmp_path / "result.h5", ["spectrum.points=2"]).spectrum.frequencies
    assert ends.tolist() == job.spectrum.frequencies[[0, -1]].tolist()


def test_an_edited_file_is_never_replaced(tmp_path, capsys):
    (tmp_path / "tabulated-bath.toml").write_text("mine")
    assert main(["example", "tabulated-bath", "-o", str(tmp_path)]) == 2
    assert "exists" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_unknown_name_suggests_the_nearest(capsys):
    assert main(["example", "monomr"]) == 2
    assert "Did you mean monomer?" in capsys.readouterr().err
