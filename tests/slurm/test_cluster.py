"""Every template, and `submit`, through real sbatch and srun. The spectra are checked against a Poisson progression."""

import math
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from made_fits import TRUTH, save_dimer_job
from private_slurm import private_cluster, wait_until

pytestmark = pytest.mark.slurm

TEMPLATES = Path(__file__).parents[2] / "slurm"
SMALL = ("--nodes=1", "--mem-per-cpu=500M")
JOB = """
[aggregate]
hamiltonian = [[12000]]
dipoles = [[1, 0, 0]]
[bath]
temperature = 0
[[bath.brownian]]
frequency = 1000
huang_rhys = 0.5
damping = 0
[spectrum]
range = [10500, 16500]
points = 301
lorentzian_fwhm = 100
"""
# Frequency by frequency, for long enough to be stopped on the way.
SLOW = ("--set", "solver.method=frequency", "--set", "spectrum.points=20001", "--set", "solver.groups=2")


@pytest.fixture(scope="module")
def cluster():
    with private_cluster() as running:
        yield running


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    yield tmp_path
    print(logs(tmp_path))  # Shown if the test has failed.


def logs(folder):
    return "".join(log.read_text(errors="replace") for log in sorted(folder.glob("*.out")))


def checked(path, fwhm=100):
    """The attributes of a result whose spectrum is right."""
    with open(path, "rb") as stream, h5py.File(stream) as file:
        omega, absorption, attributes = file["frequency"][:], file["absorption"][:], dict(file.attrs)
    weights = [math.exp(-0.5) * 0.5**n / math.factorial(n) for n in range(20)]
    exact = sum(w * (fwhm / 2) / ((omega - 11500 - 1000 * n) ** 2 + (fwhm / 2) ** 2) for n, w in enumerate(weights))
    assert np.abs(absorption - exact).sum() < 1e-3 * exact.sum()
    assert attributes["status"] == "converged"
    return attributes


def succeed(cluster, job):
    tasks = cluster.finish(job)
    assert {(task["JobState"], task["ExitCode"]) for task in tasks} == {("COMPLETED", "0:0")}
    return tasks


def submit(cluster, folder, *words):
    return re.search(r"Submitted batch job (\d+)", cluster.call("hpc-hops", "submit", *words, cwd=folder).stdout)[1]


def warn_and_see_through(cluster, folder, job):
    """Send the signal as Slurm does before the time limit, to the ranks and not to the script."""
    wait_until(lambda: "exponents" in logs(folder), "the run to begin")
    cluster.call("scancel", "--signal=USR1", job)
    wait_until(
        lambda: [cluster.show(job)[0][key] for key in ("JobState", "Restarts")] == ["PENDING", "1"], "a requeue", 60
    )
    assert (folder / "job.h5.checkpoint").exists()
    assert not (folder / "job.h5").exists()
    assert succeed(cluster, job)[0]["Restarts"] == "1"
    assert re.search("SIGUSR1.*resuming", logs(folder), re.DOTALL)
    assert not (folder / "job.h5.checkpoint").exists()
    assert checked(folder / "job.h5")["ranks"] == 2


def test_every_template_has_a_test():
    assert {path.stem for path in TEMPLATES.iterdir()} == {"one-node", "many-nodes", "scan", "requeue"}


def test_one_node(cluster, folder):
    succeed(cluster, cluster.sbatch(*SMALL, "--ntasks=2", TEMPLATES / "one-node.sh", "job.toml", cwd=folder))
    assert checked(folder / "job.h5")["ranks"] == 2
    assert "warning" not in logs(folder).lower()


def test_frequency_groups(cluster, folder):
    options = (*SMALL, "--ntasks-per-node=3", "--export=ALL,HOPS_GROUPS=2")
    succeed(cluster, cluster.sbatch(*options, TEMPLATES / "many-nodes.sh", "job.toml", cwd=folder))
    attributes = checked(folder / "job.h5")
    assert (attributes["method"], attributes["ranks"], attributes["groups"]) == ("frequency", 3, 2)


def test_a_scan(cluster, folder):
    scan = (TEMPLATES / "scan.sh", "job.toml", "spectrum.lorentzian_fwhm", 80, 200)
    assert len(succeed(cluster, cluster.sbatch(*SMALL, "--ntasks=1", "--array=0-1", *scan, cwd=folder))) == 2
    checked(folder / "job-0.h5", 80)
    checked(folder / "job-1.h5", 200)


def test_the_template_requeues_itself(cluster, folder):
    job = cluster.sbatch(*SMALL, "--ntasks-per-node=2", TEMPLATES / "requeue.sh", "job.toml", *SLOW, cwd=folder)
    warn_and_see_through(cluster, folder, job)


def test_a_submitted_job_requeues_itself(cluster, folder):
    warn_and_see_through(cluster, folder, submit(cluster, folder, "job.toml", "-n", 2, "--requeue", 1, *SLOW))


def test_a_submitted_fit(cluster, folder):
    succeed(cluster, submit(cluster, folder, save_dimer_job(folder).name, "-n", 2))
    with open(folder / "dimer.h5", "rb") as stream, h5py.File(stream) as file:
        assert file.attrs["ranks"] == 2
        assert np.all(np.abs(file["fit/site_energies"][:] - TRUTH) < 3 * file["fit/site_energies_error"][:])


def test_a_refused_job_fails_with_its_code_and_is_not_requeued(cluster, folder):
    job = cluster.sbatch(*SMALL, "--ntasks-per-node=2", TEMPLATES / "requeue.sh", "absent.toml", cwd=folder)
    (task,) = cluster.finish(job)
    assert (task["JobState"], task["ExitCode"], task["Restarts"]) == ("FAILED", "2:0", "0")
    assert logs(folder).count("hpc-hops:") == 1


def test_submit_takes_any_name_and_the_sites_options(cluster, folder):
    name = "-a b'\"$(touch x)`touch y`;%j\\é\r\n#SBATCH --hold"
    (folder / "job.toml").rename(folder / f"{name}.toml")
    site = ("-A", "chem", "-p", "other", "--mpi", "pmix", "--memory-per-rank", "600M", "--sbatch", "comment=a # b")
    job = submit(cluster, folder, "-n", 2, *site, "--", f"{name}.toml")
    (task,) = succeed(cluster, job)
    assert (task["Account"], task["Partition"], task["MinMemoryCPU"]) == ("chem", "other", "600M")
    assert "Comment=a # b" in cluster.call("scontrol", "show", "job", job).stdout
    assert checked(folder / f"{name}.h5")["ranks"] == 2
    assert sorted(path.suffix for path in folder.iterdir()) == [".h5", ".out", ".sbatch", ".toml"]


def test_slurms_refusal_is_passed_on(cluster, folder):
    answer = cluster.call("hpc-hops", "submit", "job.toml", "-p", "absent", cwd=folder, check=False)
    assert answer.returncode == 2
    assert "Slurm refused" in answer.stderr
    assert "partition" in answer.stderr.splitlines()[0].lower()


def test_ranks_know_their_memory_and_the_end_of_their_allocation(cluster, folder):
    program = """
from hpc_hops.parallel.start import start
from hpc_hops.parallel import memory, stop
comm = start()
stop.ASK_SLURM_AFTER = 0
with stop.Clock(comm) as clock:
    verdicts = [clock.poll()]
    clock.saved(290)
    verdicts += [clock.poll(), clock.reason, memory.available(comm) >> 20]
comm.rank or print(*verdicts, sep=";")
"""
    (folder / "ask.py").write_text(program)
    options = ("--ntasks=2", "--time=10", "--mem-per-cpu=300M", "--wrap=srun python ask.py")
    succeed(cluster, cluster.sbatch(*options, cwd=folder))
    assert logs(folder) == "go;stop;the Slurm allocation is about to end;300\n"
