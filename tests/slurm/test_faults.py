"""What befalls a job on a cluster. It ends in the right spectrum or a clear message, and keeps its work."""

import os
import re
import sys
import time
from functools import partial

import pytest
from private_slurm import wait_until
from slurm_jobs import (
    OFTEN,
    SAMPLES,
    SLOW,
    SMALL,
    TEMPLATES,
    checked,
    checked_ensemble,
    logs,
    samples_in,
    see_through,
    submit,
    succeed,
)

pytestmark = pytest.mark.slurm

# No --resume, and no --requeue.
ON_TWO_NODES = (SMALL, "--nodes=2", "--ntasks-per-node=1", TEMPLATES / "many-nodes.sh", "ensemble.toml")


def sampling(folder):
    wait_until(lambda: "averaging over the disorder" in logs(folder), "the sampling to begin")
    time.sleep(1)


def test_a_node_dies_and_slurm_requeues_the_job(cluster, hosts, folder):
    job, checkpoint = cluster.sbatch(*ON_TWO_NODES, *SLOW, OFTEN, cwd=folder), folder / "ensemble.h5.checkpoint"
    wait_until(lambda: samples_in(checkpoint), "a checkpoint")
    cluster.lose("node2")
    task = see_through(cluster, job, folder, [checkpoint])
    assert task["Restarts"] == "1" and "3" in task["NodeList"]
    assert checked_ensemble(folder / "ensemble.h5")["count_samples"] == SAMPLES and not checkpoint.exists()


def test_pre_emption_leaves_a_checkpoint_although_none_was_due(cluster, nodes, folder):
    job, checkpoint = (
        submit(cluster, folder, "ensemble.toml", nodes, "-n", 2, "-v", *SLOW),
        folder / "ensemble.h5.checkpoint",
    )
    sampling(folder)
    assert not checkpoint.exists()
    succeed(cluster, cluster.sbatch("-purgent", f"--nodes={cluster.nodes}", "--exclusive", "--wrap=true", cwd=folder))
    assert "stopped because SIGTERM arrived" in logs(folder)
    assert see_through(cluster, job, folder, [checkpoint])["Restarts"] == "1"
    checked_ensemble(folder / "ensemble.h5")


def test_the_time_limit_is_seen_coming(cluster, nodes, folder):
    """The ranks are halted for a while, as by a long step, so that the minute need not be filled with work."""
    job = submit(cluster, folder, "ensemble.toml", nodes, "-n", 2, "-t", 1, "--requeue", 1, "-v", *SLOW)
    sampling(folder)
    cluster.call("scancel", "--signal=STOP", f"{job}.0")
    time.sleep(25)
    cluster.call("scancel", "--signal=CONT", f"{job}.0")
    wait_until(lambda: "the Slurm allocation is about to end" in logs(folder), "the stop", 30)
    assert see_through(cluster, job, folder, [folder / "ensemble.h5.checkpoint"])["Restarts"] == "1"
    checked_ensemble(folder / "ensemble.h5")


def test_a_time_limit_that_strikes_unforeseen_leaves_a_checkpoint(cluster, nodes, folder):
    """With a limit of ten minutes or more, `submit` would ask Slurm for a warning."""
    job = submit(cluster, folder, "ensemble.toml", nodes, "-n", 2, "-t", 9, "--set", "disorder.samples=4000000")
    wait_until(lambda: "samples on" in logs(folder), "the run to have asked for its limit")
    cluster.call("scontrol", "update", f"JobId={job}", "EndTime=now+2")
    assert cluster.finish(job)[0]["JobState"] == "TIMEOUT"
    assert re.search("DUE TO TIME LIMIT.*stopped because SIGTERM arrived.*--resume", logs(folder), re.DOTALL)
    assert samples_in(folder / "ensemble.h5.checkpoint") > 0


def fill(disk):
    with pytest.raises(OSError, match="No space"), open(disk / "ballast", "ab", buffering=0) as ballast:
        while True:
            ballast.write(bytes(4096))


@pytest.fixture
def small(hosts):
    """The small disk, as the tests see it."""
    yield (disk := hosts.from_outside(hosts.small))
    for file in disk.iterdir():
        file.unlink()


def test_a_disk_that_is_full_is_found_before_the_work(cluster, hosts, small, folder):
    fill(small)
    (task,) = cluster.finish(cluster.sbatch(*ON_TWO_NODES, "-o", hosts.small / "result.h5", cwd=folder))
    assert task["ExitCode"] == "2:0" and " frequencies\n" not in logs(folder)
    assert logs(folder).count("result.h5 cannot be written: No space left on device. Free some space") == 1


def test_a_disk_that_fills_up_costs_neither_the_run_nor_its_result(cluster, hosts, small, folder):
    job = cluster.sbatch(*ON_TWO_NODES, *SLOW, OFTEN, "-o", hosts.small / "result.h5", cwd=folder)
    wait_until(lambda: samples_in(small / "result.h5.checkpoint"), "a checkpoint")
    # A checkpoint that was being written frees the room of the one before.
    wait_until(lambda: fill(small) or "without a new checkpoint" in logs(folder), "a checkpoint to fail")
    fill(small)
    assert cluster.finish(job)[0]["ExitCode"] == "1:0"
    assert f"wrote the whole result to {folder}/result.h5.rescued" in logs(folder)
    assert checked_ensemble(folder / "result.h5.rescued")["count_samples"] == SAMPLES
    assert sorted(os.listdir(small)) == ["ballast", "result.h5.checkpoint"]
    assert samples_in(small / "result.h5.checkpoint") > 0


def test_a_checkpoint_on_a_nodes_own_disk_outlasts_that_node(cluster, hosts, folder):
    """It has the script and rank 0 too."""
    job = cluster.sbatch(*ON_TWO_NODES, *SLOW, OFTEN, "-o", hosts.local / "crash.h5", cwd=folder)
    copies = [hosts.disk(name) / "crash.h5.checkpoint" for name in ("node2", "node3")]
    wait_until(lambda: samples_in(copies[0]), "a checkpoint on the second node")
    cluster.lose("node1")
    assert see_through(cluster, job, folder, copies)["NodeList"] == "node[2-3]"
    assert "is on a disk of node2 that 1 of the 2 nodes do not see" in logs(folder)
    checked_ensemble(hosts.disk("node2") / "crash.h5")
    assert [file.name for name in ("node2", "node3") for file in hosts.disk(name).glob("*crash*")] == ["crash.h5"]


def on_own_disks(cluster, hosts, folder, nodes, job, *words, program=("hpc-hops",)):
    ranks = (f"--nodelist={nodes}", f"--ntasks={1 + nodes.count(',')}", "--wait=30", SMALL)
    output = hosts.local / f"{folder.name}.h5"
    return cluster.call("srun", *ranks, *program, "run", job, "-o", output, *words, cwd=folder, check=False)


def test_the_newest_checkpoint_is_found_on_whichever_node_has_it(cluster, hosts, folder):
    def run(nodes, *words):
        return on_own_disks(cluster, hosts, folder, nodes, "ensemble.toml", *SLOW, *words)

    checkpoints = [hosts.disk(f"node{number}") / f"{folder.name}.h5.checkpoint" for number in (1, 2, 3)]
    assert run("node1", "--max-seconds=0.01").returncode == 75
    while not (before := samples_in(checkpoints[2])):
        assert run("node3", "--resume", "--max-seconds=0.01").returncode == 75
    answer = run("node2", "--resume", "--max-seconds=0.01")
    assert "found no" in answer.stdout and "starts afresh" in answer.stdout
    os.utime(checkpoints[1], (0, 0))
    answer = run("node1,node2,node3", "--resume", "--max-seconds=0.01")
    assert "resuming" in answer.stdout and "on node1, node2 was not resumed" in answer.stderr  # Each began afresh.
    assert [file.with_suffix(".superseded").exists() for file in checkpoints] == [True, True, False]
    assert samples_in(checkpoints[0]) > before > 0
    assert run("node2,node3", "--resume").returncode == 0
    checked_ensemble(hosts.disk("node2") / f"{folder.name}.h5")


@pytest.mark.parametrize("resumes", [False, True], ids=["afresh", "resumed"])
def test_another_jobs_checkpoint_is_kept_on_every_node(cluster, hosts, folder, resumes):
    """One node would get the copy in its place, and both would lose it when the run clears up."""
    run = partial(on_own_disks, cluster, hosts, folder)
    others = [hosts.disk(name) / f"{folder.name}.h5.checkpoint" for name in ("node2", "node3")]
    assert run("node2,node3", "job.toml", "--max-seconds=0.01").returncode == 75
    others[1].write_bytes(work := others[0].read_bytes())
    if resumes:
        assert run("node1", "ensemble.toml", "--max-seconds=0.01").returncode == 75
    answer = run("node1,node2,node3", "ensemble.toml", "--checkpoint-seconds=0.001", *["--resume"] * resumes)
    assert answer.returncode == 0 and "on node2, node3 was not resumed, and is kept" in answer.stderr
    assert [file.with_suffix(".superseded").read_bytes() for file in others] == [work, work]
    assert not any(file.exists() for file in others)
    checked_ensemble(hosts.disk("node1") / f"{folder.name}.h5")


def test_the_checkpoint_of_active_ranks_within_one_node_is_copied_to_another(cluster, hosts, folder):
    """One active rank stands for the eight, which a node here cannot hold."""
    run = partial(on_own_disks, cluster, hosts, folder)
    one_rank = "from hpc_hops.runtime.start import start; start(); import hpc_hops.refinement.active_ranks as ranks"
    program = (
        sys.executable,
        "-c",
        f"{one_rank}; ranks.FEWEST_RANKS = 1; from hpc_hops.cli.main import main; exit(main())",
    )
    assert run("node1,node2", "job.toml", "--max-seconds=0.01", program=program).returncode == 75
    answer = run("node2,node3", "job.toml", "--resume")
    assert "resuming" in answer.stdout and "superseded" not in answer.stderr
    checked(hosts.disk("node2") / f"{folder.name}.h5")


@pytest.mark.parametrize("io", ["ompio", "^ompio"], ids=["Open MPI's own", "ROMIO"])
def test_a_long_path_with_colons_between_nodes(cluster, nodes, folder, io):
    (deep := folder / ("lustre:" + "d" * 200) / ("e" * 200)).mkdir(parents=True)
    output = deep / ("nfs:" + "f" * 200 + ".h5")
    cluster.call(
        "srun", nodes, "-n", 2, SMALL, "hpc-hops", "run", "job.toml", "-o", output, cwd=folder, env={"OMPI_MCA_io": io}
    )
    assert checked(output)["ranks"] == 2 and os.listdir(deep) == [output.name]
