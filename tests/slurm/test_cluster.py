"""Every template, and `submit`, through real sbatch and srun."""

import json
import re
import shlex

import h5py
import numpy as np
import pytest
import worked_problems
from made_fits import TRUTH, save_dimer_job
from manual import blocks
from private_slurm import wait_until
from slurm_jobs import SAMPLES, SLOW, SMALL, TEMPLATES, checked, checked_ensemble, logs, submit, succeed

from hpc_hops.cli.slurm import Request
from hpc_hops.cli.slurm import script as script_of

pytestmark = pytest.mark.slurm


def warn_and_see_through(cluster, folder, job):
    """Send the signal as Slurm does before the time limit, to the ranks and not to the script."""
    wait_until(lambda: " frequencies" in logs(folder), "the run to begin")
    cluster.call("scancel", "--signal=USR1", job)
    wait_until(lambda: cluster.show(job)[0]["Restarts"] == "1", "a requeue", 60)
    assert (folder / "ensemble.h5.checkpoint").exists()
    assert not (folder / "ensemble.h5").exists()
    assert succeed(cluster, job)[0]["Restarts"] == "1"
    assert re.search("SIGUSR1.*resuming", logs(folder), re.DOTALL)
    assert not (folder / "ensemble.h5.checkpoint").exists()
    assert checked_ensemble(folder / "ensemble.h5")["ranks"] >= 2


def test_every_template_has_a_test():
    assert {path.stem for path in TEMPLATES.iterdir()} == {"one-node", "many-nodes", "scan", "requeue"}


def test_each_node_has_its_own_name_and_disk_and_no_way_out(cluster, hosts):
    program = f"hostname | tee {hosts.local}/name; ip route show default; grep ^hosts /etc/nsswitch.conf"
    lines = cluster.call("srun", "--nodes=3", "sh", "-c", program).stdout.splitlines()
    assert sorted(lines) == [*["hosts: files"] * 3, "node1", "node2", "node3"]
    assert [(hosts.disk(name) / "name").read_text().strip() for name in hosts.names[1:]] == sorted(lines)[3:]


def test_one_node(cluster, folder):
    succeed(cluster, cluster.sbatch(SMALL, "--ntasks=2", TEMPLATES / "one-node.sh", "job.toml", cwd=folder))
    assert checked(folder / "job.h5")["ranks"] == 2
    assert "warning" not in logs(folder).lower()


def test_an_ensemble_on_many_nodes_forms_its_groups_and_talks_over_the_network(cluster, hosts, folder):
    before = hosts.sent("node3")
    options = (SMALL, "--nodes=3", "--ntasks-per-node=1", TEMPLATES / "many-nodes.sh")
    succeed(cluster, cluster.sbatch(*options, "ensemble.toml", cwd=folder))
    attributes = checked_ensemble(folder / "ensemble.h5")
    assert (attributes["ranks"], attributes["groups"]) == (3, 3) and "warning" not in logs(folder).lower()
    assert hosts.sent("node3")[0] - before[0] > 8 * 111 * 16  # Its sums, at least.


@pytest.mark.parametrize("method", ["sweep", "frequency", "time"])
def test_a_matrix_that_spans_nodes(cluster, nodes, folder, method):
    options = (SMALL, nodes, "--ntasks=3", "--ntasks-per-node=3", "--export=ALL,HOPS_GROUPS=1")
    words = ("job.toml", f"--set=solver.method={method}", "--set=spectrum.points=101")
    succeed(cluster, cluster.sbatch(*options, TEMPLATES / "many-nodes.sh", *words, cwd=folder))
    attributes = checked(folder / "job.h5")
    assert (attributes["method"], attributes["groups"]) == (method, 1) and attributes["ranks"] >= 3


def test_groups_keep_within_nodes_however_the_ranks_are_placed(cluster, hosts, folder):
    program = """
import json, os, hpc_hops
from hpc_hops.runtime.start import start
comm = start()
from hpc_hops.runtime.groups import split
groups = split(comm, 2)
places = comm.gather([groups.index, os.uname().nodename])
hpc_hops.run(hpc_hops.load_job("ensemble.toml", {"solver.groups": 2}), output="ensemble.h5")
comm.rank or print(json.dumps(places))
"""
    options = ("--nodes=2", "--ntasks=4", "--ntasks-per-node=2", "--distribution=cyclic", SMALL)
    places = json.loads(cluster.call("srun", *options, "python", "-c", program, cwd=folder).stdout)
    assert places == [[0, "node1"], [1, "node2"], [0, "node1"], [1, "node2"]]
    assert checked_ensemble(folder / "ensemble.h5")["groups"] == 2


def test_a_scan(cluster, nodes, folder):
    scan = (TEMPLATES / "scan.sh", "job.toml", "spectrum.lorentzian_fwhm", 80, 200)
    assert len(succeed(cluster, cluster.sbatch(SMALL, nodes, "--ntasks=2", "--array=0-1", *scan, cwd=folder))) == 2
    checked(folder / "job-0.h5", 80)
    checked(folder / "job-1.h5", 200)


def test_the_template_requeues_its_own_task_of_an_array_and_no_other(cluster, nodes, folder):
    """The last task has the number of the array itself. The first only waits."""
    waiting = "((SLURM_ARRAY_TASK_ID)) || { until [[ -e ensemble.h5 ]]; do sleep 1; done; exit; }\n"
    text = (TEMPLATES / "requeue.sh").read_text().replace("export OMP", waiting + "export OMP")
    (folder / "array.sh").write_text(text)
    each = f"--ntasks-per-node={2 // min(cluster.nodes, 2)}"
    job = cluster.sbatch(SMALL, nodes, each, "--array=0-1", "array.sh", "ensemble.toml", *SLOW, cwd=folder)
    warn_and_see_through(cluster, folder, f"{job}_1")
    assert succeed(cluster, f"{job}_0")[0]["Restarts"] == "0"


def test_a_submitted_job_requeues_itself(cluster, nodes, folder):
    job = submit(cluster, folder, "ensemble.toml", nodes, "-n", 2, "--requeue", 1, *SLOW)
    warn_and_see_through(cluster, folder, job)


def test_a_submitted_fit(cluster, nodes, folder):
    succeed(cluster, submit(cluster, folder, save_dimer_job(folder).name, nodes, "-n", 3))
    with open(folder / "dimer.h5", "rb") as stream, h5py.File(stream) as file:
        assert file.attrs["ranks"] == 3
        assert np.all(np.abs(file["fit/site_energies"][:] - TRUTH) < 3 * file["fit/site_energies_error"][:])


def test_a_refused_job_fails_with_its_code_and_is_not_requeued(cluster, nodes, folder):
    job = cluster.sbatch(SMALL, nodes, "--ntasks-per-node=2", TEMPLATES / "requeue.sh", "absent.toml", cwd=folder)
    (task,) = cluster.finish(job)
    assert (task["JobState"], task["ExitCode"], task["Restarts"]) == ("FAILED", "2:0", "0")
    assert logs(folder).count("hpc-hops:") == 1


def test_submit_takes_any_name_and_its_options_outrank_the_environment(cluster, nodes, folder):
    name = "-a b'\"$(touch x)`touch y`;%j\\é:\r\n#SBATCH --hold"
    (folder / "job.toml").rename(folder / f"{name}.toml")
    site = ("-A", "chem", "-p", "other", "--mpi", "pmix", "--memory-per-rank", "600M", "--sbatch", "comment=a # b")
    others = {"ACCOUNT": "bio", "PARTITION": "main", "TIMELIMIT": "7", "MEM_PER_NODE": "90", "NO_REQUEUE": "1"}
    env = {f"SBATCH_{key}": value for key, value in others.items()}
    job = submit(cluster, folder, nodes, "-n", 2, "-t", 9, "--requeue", 1, *site, "--", f"{name}.toml", env=env)
    (task,) = succeed(cluster, job)
    fields = [task[key] for key in ("Account", "Partition", "MinMemoryCPU", "TimeLimit", "Requeue")]
    assert fields == ["chem", "other", "600M", "00:09:00", "1"]
    assert "Comment=a # b" in cluster.call("scontrol", "show", "job", job).stdout
    assert checked(folder / f"{name}.h5")["ranks"] == 2
    assert sorted(path.suffix for path in folder.iterdir()) == [".h5", ".out", ".sbatch", ".toml", ".toml"]


@pytest.mark.parametrize(
    "command",
    [
        "hpc-hops submit job.toml -n 2 --memory-per-rank 500M",
        f"sbatch --ntasks=2 {SMALL} {shlex.quote(str(TEMPLATES))}/one-node.sh job.toml",
    ],
    ids=["submit", "template"],
)
def test_submitting_from_inside_an_allocation(cluster, folder, command):
    answer = cluster.call("srun", "--mem=3G", "--cpus-per-task=3", "sh", "-c", command, cwd=folder)
    succeed(cluster, re.search(r"Submitted batch job (\d+)", answer.stdout)[1])
    assert checked(folder / "job.h5")["ranks"] == 2


@pytest.mark.parametrize("by_template", [False, True])
def test_memory_that_was_granted_as_more_cpus_reaches_the_ranks(cluster, folder, by_template):
    """This partition allows 300 MB for a CPU."""
    if by_template:
        options = ("-plean", "--ntasks=2", "--mem-per-cpu=900M", TEMPLATES / "one-node.sh")
        job = cluster.sbatch(*options, "ensemble.toml", *SLOW, cwd=folder)
    else:
        job = submit(cluster, folder, "ensemble.toml", "-p", "lean", "-n", 2, "--memory-per-rank", "900M", *SLOW)
    wait_until(lambda: "sites" in logs(folder), "the run to begin")
    assert "mem=1800M" in cluster.call("scontrol", "show", "step", f"{job}.0").stdout


def test_slurms_refusal_is_passed_on(cluster, folder):
    answer = cluster.call("hpc-hops", "submit", "job.toml", "-p", "absent", cwd=folder, check=False)
    assert answer.returncode == 2
    assert "Slurm refused" in answer.stderr
    assert "partition" in answer.stderr.splitlines()[0].lower()


def test_ranks_know_their_memory_and_the_end_of_their_allocation(cluster, nodes, folder):
    program = """
from hpc_hops.runtime.start import start
from hpc_hops.runtime import memory
from hpc_hops.runtime import stop
comm = start()
stop.ASK_SLURM_AFTER = 0
with stop.Clock(comm) as clock:
    verdicts = [clock.poll()]
    clock.saved(290)
    verdicts += [clock.poll(), clock.reason, memory.memory_per_rank(comm) >> 20]
comm.rank or print(*verdicts, sep=";")
"""
    (folder / "ask.py").write_text(program)
    options = (nodes, "--ntasks=3", "--time=10", "--mem-per-cpu=300M", "--wrap=srun python ask.py")
    succeed(cluster, cluster.sbatch(*options, cwd=folder))
    assert logs(folder) == "go;stop;the Slurm allocation is about to end;300\n"


def test_an_interactive_shell_is_no_launch_but_srun_from_there_is(cluster, folder):
    (folder / "ask.py").write_text("from hpc_hops.runtime.launcher import launch\nprint(launch() and launch().size)\n")
    (folder / "shell.sh").write_text(
        "((SLURM_PROCID)) && exit\npython ask.py >alone\nsrun --overlap --mpi=none -n 2 python ask.py >launched\n"
    )
    # srun wants a terminal itself.
    terminal = "import pty, sys; pty.spawn(sys.argv[1:])"
    shell = ("srun", "--mpi=none", "--overlap", "-n", 2, SMALL, "--pty", "bash", "shell.sh")
    cluster.call("python", "-c", terminal, *shell, cwd=folder)
    assert [(folder / name).read_text().split() for name in ("alone", "launched")] == [["None"], ["2", "2"]]


def test_the_worked_problem(cluster, hosts, folder):
    for script in blocks("tutorials/cluster.md", "sh"):
        said = cluster.call("bash", "-e", "-c", script, cwd=folder).stdout
        assert "doctor" not in script or said.endswith("Jobs can run.\n")
        for job in re.findall(r"Submitted batch job (\d+)", said):
            succeed(cluster, job)
    worked_problems.cluster(folder)
    assert "warning" not in logs(folder).lower() and logs(folder).count("wrote ") == 6


def test_a_scan_into_the_own_disks_of_the_nodes_is_refused(cluster, hosts, folder):
    words = ("scan", "job.toml", "spectrum.lorentzian_fwhm", 90, 100, "-o", hosts.local)
    done = cluster.call("srun", "--nodes=2", SMALL, "hpc-hops", *words, cwd=folder, check=False)
    assert done.returncode == 2 and "is not seen from node" in done.stderr


def test_a_scan_that_is_warned_queues_itself_again_and_passes_over_what_is_done(cluster, nodes, folder):
    options = ("-n", 2, nodes, "--memory-per-rank=500M", "--requeue=1", "-o", "a.h5")
    job = submit(cluster, folder, "ensemble.toml", *options, "--scan", "disorder.samples", SAMPLES, 8)
    wait_until((folder / "a-8.h5").exists, "the quick value")
    cluster.call("scancel", "--signal=USR1", job)
    wait_until(lambda: cluster.show(job)[0]["Restarts"] == "1", "a requeue", 60)
    cluster.finish(job)
    assert "with 1 of 2 values done" in logs(folder) and "found " in logs(folder)
    assert checked_ensemble(folder / f"a-{SAMPLES}.h5")["ranks"] == 1
    assert not list(folder.glob("*.checkpoint"))


@pytest.mark.parametrize("by_template", [False, True])
def test_the_ranks_get_what_the_script_has_set_although_sbatch_exports_nothing(cluster, folder, by_template):
    """The ranks run a mock of the program, which says what they see."""
    (program := folder / "hpc-hops").write_text('#!/bin/sh\necho "threads: $OMP_NUM_THREADS, module: $LOADED"\n')
    program.chmod(0o755)
    text = (TEMPLATES / "one-node.sh").read_text() if by_template else script_of(Request("job", (str(program),)))
    loading = f"export LOADED=yes PATH={folder}:$PATH SLURM_CONF={cluster.env['SLURM_CONF']}\n"
    (folder / "job.sh").write_text(text.replace("export OMP", loading + "export OMP"))
    succeed(cluster, cluster.sbatch(SMALL, "--ntasks=2", "--export=NONE", "job.sh", "job.toml", cwd=folder))
    assert logs(folder).count("threads: 1, module: yes") == 2
