"""A Slurm of the tests' own, with its own key and folders: on private hosts, or else as one node on loopback."""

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
from private_hosts import HEAD, Hosts, private_hosts

NODES = ("node1", "node2", "node3")
CONFIGURATION = """
ClusterName=private
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/local/spool
TmpFS={folder}/local
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/local/slurmd.pid
MpiDefault=pmix
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1024
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0,bf_interval=1
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=8
MailProg=/bin/true
{machines} CPUs=8 RealMemory=32768
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=other Nodes=ALL MaxTime=INFINITE State=UP
PartitionName=lean Nodes=ALL MaxTime=INFINITE State=UP DefMemPerCPU=300 MaxMemPerCPU=300
PartitionName=urgent Nodes=ALL MaxTime=INFINITE State=UP PriorityTier=2 PreemptMode=OFF
"""
SEVERAL = f"SlurmctldHost={HEAD}\nTCPTimeout=1\nNodeName={','.join(NODES)}"
# Open MPI names its shared memory by host and job, so clusters on one host need different numbers for their jobs.
ONE = """SlurmctldHost={host}(127.0.0.1)
FirstJobId={first_job}
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
NodeName={host} NodeAddr=127.0.0.1"""
OVER_TCP = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader,tcp", "OMPI_MCA_btl_tcp_if_include": "eth0"}
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY")


@dataclass(frozen=True)
class Cluster:
    """`env` leads Slurm's commands to this cluster and to no other. A cluster of one node has no `hosts`."""

    env: dict[str, str]
    folder: Path
    hosts: Hosts | None
    _stack: ExitStack

    @property
    def nodes(self) -> int:
        return len(NODES) if self.hosts else 1

    def call(
        self, *words: object, cwd: Path | None = None, check: bool = True, env: dict[str, str] | None = None
    ) -> subprocess.CompletedProcess[str]:
        """Run a command where a user would log in. `env` adds variables."""
        command = [*self._on(HEAD), "env", f"--chdir={cwd or self.folder}", *map(str, words)]
        pipes = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "errors": "replace"}
        answer = subprocess.run(command, env=self.env | (env or {}), timeout=120, **pipes)
        assert not (check and answer.returncode), answer.stdout + answer.stderr
        return answer

    def sbatch(self, *words: object, cwd: Path, env: dict[str, str] | None = None) -> str:
        return self.call("sbatch", "--parsable", *words, cwd=cwd, env=env).stdout.strip()

    def show(self, job: str) -> list[dict[str, str]]:
        """Return the fields of a job, or of each task of an array."""
        lines = self.call("scontrol", "--oneliner", "show", "job", job).stdout.split("\nJobId=")
        return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines]

    def finish(self, job: str) -> list[dict[str, str]]:
        wait_until(lambda: all(task["JobState"] in ENDED for task in self.show(job)), f"the end of job {job}")
        return self.show(job)

    def lose(self, name: str) -> None:
        """The node dies in silence, and a moment later Slurm takes it for down, as it would after SlurmdTimeout.

        That limit cannot be made short: while the controller waits for a dead node, it takes the others for dead too.
        """
        self.hosts.crash(name)
        time.sleep(2)
        self.call("scontrol", "update", f"NodeName={name}", "State=DOWN", "Reason=Not responding")

    def restore(self) -> None:
        """Cancel all jobs, bring back any node that has crashed, and wait until all are idle."""
        self.call("scancel", "--full", "--signal=KILL", f"--user={getpass.getuser()}", check=False)
        self.call("scancel", f"--user={getpass.getuser()}", check=False)
        for name in NODES:
            if self.hosts and not self.hosts.is_up(name):
                self.hosts.boot(name)
                self.daemon(name, "slurmd", "-D", "-c", "-b")

        def are_idle() -> bool:
            states = dict(map(str.split, self.call("sinfo", "-hNpmain", "-o%N %T", check=False).stdout.splitlines()))
            for name in (name for name, state in states.items() if state.startswith(("down", "drain"))):
                self.call("scontrol", "update", f"NodeName={name}", "State=RESUME", check=False)
            return [*states.values()] == ["idle"] * self.nodes

        wait_until(are_idle, "idle nodes", 90)

    def daemon(self, host: str, program: str, *words: str) -> None:
        path = shutil.which(program, path=self.env["PATH"])
        assert path, f"{program} is not installed; `make test-slurm` installs it"
        with open(self.folder / f"{program}-{host}.log", "a") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = subprocess.Popen([*self._on(host), path, *words], env=self.env, **streams)
        self._stack.callback(_end, process)

    def logs(self) -> str:
        return "\n".join(f"{log.name}:\n{log.read_text()[-3000:]}" for log in sorted(self.folder.glob("*.log")))

    def _on(self, host: str) -> list[str]:
        return self.hosts.on(host) if self.hosts else ["setpriv", "--pdeathsig", "TERM"]


def wait_until(condition: Callable[[], object], what: str, seconds: float = 150) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.2)


@contextmanager
def private_cluster(several: bool) -> Iterator[Cluster]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp")))
        daemons = stack.enter_context(ExitStack())  # On private hosts they have ended by then, with their host.
        hosts = stack.enter_context(private_hosts(folder, NODES)) if several else None
        cluster = Cluster(_configure(folder, hosts), folder, hosts, daemons)
        places = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        try:
            options = (f"--{option}={folder}/munge.{end}" for option, end in places.items())
            cluster.daemon(HEAD, "munged", "--foreground", *options)
            wait_until((folder / "munge.socket").exists, "munged", 10)
            cluster.daemon(HEAD, "slurmctld", "-D", "-i")
            for name in NODES[: cluster.nodes]:
                cluster.daemon(name, "slurmd", "-D")
            cluster.restore()
        except (AssertionError, subprocess.TimeoutExpired) as error:
            error.add_note(cluster.logs())
            raise
        if not several:
            stack.callback(cluster.restore)
        yield cluster


def _configure(folder: Path, hosts: Hosts | None) -> dict[str, str]:
    folder.chmod(0o755)  # munged insists that everybody can reach its socket.
    (folder / "state").mkdir()
    for disk in map(hosts.disk, NODES) if hosts else [folder / "local"]:
        (disk / "spool").mkdir(parents=True)
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    machines = SEVERAL
    if hosts is None:
        with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
            ports = first.getsockname()[1], second.getsockname()[1]
        machines = ONE.format(host=socket.gethostname().split(".")[0], ports=ports, first_job=1000 * ports[0])
    (folder / "slurm.conf").write_text(CONFIGURATION.format(machines=machines, user=getpass.getuser(), folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    foreign = ("SLURM", "SBATCH", "SRUN", "SALLOC")
    env = {name: value for name, value in processes.environment().items() if not name.startswith(foreign)}
    path = os.pathsep.join([os.path.dirname(sys.executable), env["PATH"], "/usr/sbin"])
    own = {"PATH": path, "SLURM_CONF": str(folder / "slurm.conf"), "TMPDIR": str(folder / "local"), "HOME": str(folder)}
    return env | own | (OVER_TCP if hosts else {})


def _end(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
