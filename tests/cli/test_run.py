"""`hpc-hops run` in processes of its own: exit codes, messages, signals and files."""

import random
import signal
import time

import oracles
import processes
import pytest

import hpc_hops
from hpc_hops.cli.main import main

RING = """
[aggregate]
hamiltonian = [[12000, -150, 0, 0, -150], [-150, 12050, -150, 0, 0], [0, -150, 11950, -150, 0],
               [0, 0, -150, 12020, -150], [-150, 0, 0, -150, 12000]]
dipoles = [[1, 0, 0], [0.3, 1, 0], [-0.8, 0.6, 0.2], [-0.8, -0.6, 0], [0.3, -1, 0]]
[bath]
temperature = 300
[[bath.exponentials]]
prefactors = [[40000, -5000], [9000, 0]]
frequencies = [[0, 50], [-300, 20]]
[spectrum]
range = [10800, 13400]
points = 131
tolerance = 3e-3
"""
RUN = ["-m", "hpc_hops", "run", "ring.toml", "--verbose"]
ENDLESS = ["--set", "spectrum.tolerance=1e-9"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "ring.toml").write_text(RING)
    return tmp_path


@pytest.fixture(scope="module")
def exact(tmp_path_factory):
    path = tmp_path_factory.mktemp("ring") / "ring.toml"
    path.write_text(RING)
    return hpc_hops.run(hpc_hops.load_job(path, ["spectrum.tolerance=3e-4"])).absorption


def wait_for_step(process, number):
    for line in process.stdout:
        if line.split()[:2] == ["step", f"{number}:"]:
            return
    pytest.fail(process.stderr.read())


def messages(errors):
    assert "Traceback" not in errors
    return [line for line in errors.splitlines() if line.startswith("hpc-hops:")]


def test_a_run_on_three_ranks_can_be_repeated_from_its_result(cli, folder, exact):
    done = cli("run", "ring.toml", ranks=3, cwd=folder)
    assert (done.returncode, done.stdout.count("converged"), done.stderr) == (0, 1, "")
    assert cli("run", "ring.h5", "--quiet", cwd=folder).stdout == ""
    for name, ranks in (("ring.h5", 3), ("ring-rerun.h5", 1)):
        result = hpc_hops.load_result(folder / name)
        assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"] <= 3e-3
        assert result.ranks == ranks


def test_the_log_says_what_was_computed_and_how_well_and_verbose_adds_the_steps(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    assert main(["run", "ring.toml"]) == 0
    brief = capsys.readouterr().out.splitlines()
    result = hpc_hops.load_result("ring.h5")
    assert brief[0] == "ring.toml: absorption of 5 sites at 131 frequencies"
    assert brief[1].startswith(f"converged: {result.rows:,} rows")
    assert f"absorption error below {result.error_estimates['absorption']:.1e}" in brief[2]
    assert brief[-1] == "wrote ring.h5" and len(brief) <= 5

    assert main(["run", "ring.toml", "--verbose"]) == 0
    verbose = capsys.readouterr().out.splitlines()
    steps = [line for line in verbose if line.startswith("step")]
    assert [int(line.split()[2].replace(",", "")) for line in steps] == list(result.history["rows"])
    assert verbose[0] == brief[0] and verbose[-3:] == brief[-3:]


@pytest.mark.parametrize(("verbose", "has_log"), [(None, False), (False, False), ("brief", True), (True, True)])
def test_python_prints_a_log_only_on_request(folder, capsys, verbose, has_log):
    hpc_hops.run(hpc_hops.load_job(folder / "ring.toml", ["spectrum.tolerance=0.05"]), verbose=verbose)
    log = capsys.readouterr().out
    assert bool(log) == ("absorption of 5 sites" in log) == has_log
    assert ("step  1:" in log) == (verbose is True)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--set", "solver.metod=time"], "method"),
        (["--set", "hierarchy.depth=60"], "rows"),
        (["-o", "ring.toml/result.h5"], "result.h5"),
        (["--max-memory", "plenty"], "plenty"),
    ],
)
def test_a_refusal_is_one_message_and_exit_2(cli, folder, words, said):
    done = cli("run", "ring.toml", *words, ranks=3, cwd=folder)
    (message,) = messages(done.stderr)
    assert done.returncode == 2
    assert said in message
    assert [path.name for path in folder.iterdir()] == ["ring.toml"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_at_the_memory_limit_the_best_spectrum_is_written_with_exit_3(mpirun, folder, exact, ranks):
    program = (
        "import sys; from hpc_hops.cli.main import main; code = main(sys.argv[1:]);"
        "print(*(line for line in open('/proc/self/status') if line.startswith('VmHWM'))); sys.exit(code)"
    )
    done = mpirun(ranks, ["-c", program, "run", "ring.toml", *ENDLESS, "--max-memory", "130M"], cwd=folder)
    (message,) = messages(done.stderr)
    assert done.returncode == 3
    assert "--max-memory" in message and "changed the signals by up to" in message
    assert max(int(line.split()[1]) for line in done.stdout.splitlines() if line.startswith("VmHWM")) < 130 * 1024
    result = hpc_hops.load_result(folder / "ring.h5")
    assert result.status == "not converged"
    assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"] + 3e-4 < 1e-2


def test_sigusr1_leaves_a_checkpoint_from_which_other_ranks_go_on(cli, folder, exact):
    slow = ["--verbose", "--set", "spectrum.tolerance=5e-4"]
    with processes.started(2, [*RUN, *slow], folder) as process:
        wait_for_step(process, 1)
        process.send_signal(signal.SIGUSR1)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 75
    assert "--resume" in messages(errors)[0]
    done = cli("run", "ring.toml", *slow, "--resume", ranks=3, cwd=folder)
    assert done.returncode == 0
    assert "resuming" in done.stdout
    assert "step  1:" not in done.stdout
    assert oracles.error(hpc_hops.load_result(folder / "ring.h5").absorption, exact) < 8e-4


def test_ctrl_c_ends_all_ranks(folder):
    with processes.started(2, [*RUN, *ENDLESS], folder) as process:
        wait_for_step(process, 3)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=30)[1]
    assert process.returncode != 0
    assert len(messages(errors)) <= 1
    assert not (folder / "ring.h5").exists()


def test_a_solver_that_diverges_ends_all_ranks_with_one_message(cli, folder):
    settings = ["hierarchy.depth=4", "solver.method=frequency", "solver.petsc_options=-pc_type none -ksp_max_it 2"]
    done = cli("run", "ring.toml", *(word for key in settings for word in ("--set", key)), ranks=3, cwd=folder)
    (message,) = messages(done.stderr)
    assert done.returncode == 1
    assert "did not converge" in message


def test_twenty_kills_damage_neither_the_checkpoint_nor_an_earlier_result(cli, folder, exact):
    """Checkpoints follow one another without a pause, so most kills come while one is being written."""
    quick = ["--set", "hierarchy.depth=1", "--set", "spectrum.lorentzian_fwhm=500"]
    assert cli("run", "ring.toml", *quick, cwd=folder).returncode == 0
    earlier, moments = (folder / "ring.h5").read_bytes(), random.Random(5)
    words = ["--set", "spectrum.tolerance=5e-4", "--resume"]
    checkpoint = folder / "ring.h5.checkpoint"
    for _ in range(20):
        began = time.time()
        with processes.started(1, [*RUN, *words, "--checkpoint-seconds", "1e-6"], folder) as process:
            while not (checkpoint.exists() and checkpoint.stat().st_mtime > began):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.005)
            time.sleep(moments.uniform(0, 0.1))
            process.kill()
        assert process.returncode == -signal.SIGKILL
        assert (folder / "ring.h5").read_bytes() == earlier
    done = cli("run", "ring.toml", *words, ranks=2, cwd=folder)
    assert done.returncode == 0
    assert "resuming" in done.stdout
    assert oracles.error(hpc_hops.load_result(folder / "ring.h5").absorption, exact) < 8e-4
    assert sorted(path.name for path in folder.iterdir()) == ["ring.earlier-1.h5", "ring.h5", "ring.toml"]
    assert (folder / "ring.earlier-1.h5").read_bytes() == earlier
