"""A one-node Slurm of the tests' own, on loopback, with its own key, ports and folders."""

from __future__ import annotations

import getpass
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import processes

CONFIGURATION = """
ClusterName=private
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MpiDefault=pmix
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1024
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=3
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=32768
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=other Nodes=ALL MaxTime=INFINITE State=UP
"""
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY")


@dataclass(frozen=True)
class Cluster:
    """`env` leads Slurm's commands to this cluster and to no other."""

    env: dict[str, str]

    def call(self, *words: object, cwd: Path | None = None, check: bool = True) -> subprocess.CompletedProcess[str]:
        answer = subprocess.run(
            list(map(str, words)), env=self.env, cwd=cwd, capture_output=True, text=True, errors="replace", timeout=60
        )
        assert not (check and answer.returncode), answer.stderr
        return answer

    def sbatch(self, *words: object, cwd: Path) -> str:
        return self.call("sbatch", "--parsable", *words, cwd=cwd).stdout.strip()

    def show(self, job: str) -> list[dict[str, str]]:
        """The fields of a job, or of each task of an array."""
        lines = self.call("scontrol", "--oneliner", "show", "job", job).stdout.split("JobId=")
        return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines if " JobState=" in line]

    def finish(self, job: str) -> list[dict[str, str]]:
        wait_until(lambda: all(task["JobState"] in ENDED for task in self.show(job)), f"the end of job {job}")
        return self.show(job)


def wait_until(condition: Callable[[], object], what: str, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.1)


@contextmanager
def private_cluster() -> Iterator[Cluster]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp")))
        cluster = _configure(folder)

        def daemon(program: str, *words: str) -> None:
            path = shutil.which(program, path=cluster.env["PATH"])
            assert path, f"{program} is not installed; `make test-slurm` installs it"
            log = stack.enter_context(open(folder / f"{program}.log", "w"))
            process = subprocess.Popen(
                [path, *words], env=cluster.env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
            stack.callback(_end, process)

        places = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        try:
            daemon("munged", "--foreground", *(f"--{option}={folder}/munge.{end}" for option, end in places.items()))
            wait_until((folder / "munge.socket").exists, "munged", 10)
            daemon("slurmctld", "-D", "-i")
            daemon("slurmd", "-D")
            wait_until(lambda: "idle" in cluster.call("sinfo", "-ho%T", check=False).stdout.split(), "the node", 30)
        except (AssertionError, subprocess.TimeoutExpired) as error:
            error.add_note("\n".join(f"{log.name}:\n{log.read_text()}" for log in folder.glob("*.log")))
            raise
        try:
            yield cluster
        finally:
            cluster.call("scancel", "--full", f"--user={getpass.getuser()}", check=False)
            wait_until(lambda: not cluster.call("squeue", "--noheader").stdout, "cancelled jobs to end", 30)


def _configure(folder: Path) -> Cluster:
    folder.chmod(0o755)  # munged insists that everybody can reach its socket.
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        ports = {"controller_port": first.getsockname()[1], "node_port": second.getsockname()[1]}
    host = socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, user=getpass.getuser(), folder=folder, **ports))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    env = {name: value for name, value in processes.environment().items() if not name.startswith(("SLURM", "SBATCH"))}
    path = os.pathsep.join([os.path.dirname(sys.executable), env["PATH"], "/usr/sbin"])
    return Cluster({**env, "PATH": path, "SLURM_CONF": str(folder / "slurm.conf")})


def _end(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
