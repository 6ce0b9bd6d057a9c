import shlex

import pytest

from hpc_hops.cli.main import main

JOB = """
[aggregate]
hamiltonian = [[12000]]
dipoles = [[1, 0, 0]]
[spectrum]
lorentzian_fwhm = 50
"""


@pytest.fixture(autouse=True)
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))  # No test here may reach a real cluster.
    (tmp_path / "my job.toml").write_text(JOB)


def test_a_dry_run_prints_the_sites_options_and_writes_nothing(tmp_path, capsys):
    options = "-N 2 --ranks-per-node 8 -t 2-0 -A abc -p long --memory-per-rank 1.5G --module petsc/3.22 --mpi pmix"
    more = ["--sbatch", "constraint=ib&fat", "--set", "spectrum.signals=['absorption', 'ld']", "--requeue", "3"]
    assert main(["submit", "my job.toml", "--dry-run", *options.split(), *more]) == 0
    lines = capsys.readouterr().out.splitlines()
    wanted = "--nodes=2 --ntasks-per-node=8 --time=2-0 --account=abc --partition=long --mem-per-cpu=1536M --requeue"
    assert {f"#SBATCH {option}" for option in (*wanted.split(), '--constraint="ib&fat"')} <= set(lines)
    assert "module load petsc/3.22 || exit 1" in lines
    command = shlex.split(next(line for line in lines if " hpc_hops " in line))
    files = [f"{tmp_path}/my job.toml", "-o", f"{tmp_path}/my job.h5"]
    assert command[4:] == ["run", *files, "--set=spectrum.signals=['absorption', 'ld']", "--resume"]
    assert [file.name for file in tmp_path.iterdir()] == ["my job.toml"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "spectrum.tolerence=1e-3"], "tolerance"),
        (["-o", "nowhere/a.h5"], "does not exist"),
        (["-o", "my job.toml"], "would be overwritten"),
        (["--time", "2h"], "not a time limit"),
        (["--max-memory", "lots"], "not an amount of memory"),
        (["--set", "spectrum.lorentzian_fwhm=0"], "fwhm"),
        ([], "--dry-run"),
    ],
)
def test_mistakes_are_refused_before_the_queue(tmp_path, capsys, words, message):
    assert main(["submit", "my job.toml", *words]) == 2
    assert message in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == ["my job.toml"]


def test_a_result_is_run_again_under_the_name_that_run_would_give(tmp_path, capsys):
    assert main(["run", "my job.toml", "--quiet"]) == 0
    assert main(["submit", "my job.h5", "--dry-run"]) == 0
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert command[4:] == ["run", f"{tmp_path}/my job.h5", "-o", f"{tmp_path}/my job-rerun.h5"]


def test_the_sites_default_limit_counts_unless_one_is_given(monkeypatch, capsys):
    monkeypatch.setenv("SBATCH_TIMELIMIT", "5")
    for words, limit in (([], "5"), (["-t", "30"], "30")):
        assert main(["submit", "my job.toml", "--dry-run", *words]) == 0
        assert f"#SBATCH --time={limit}" in capsys.readouterr().out.splitlines()
