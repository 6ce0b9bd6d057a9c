"""Hosts of the tests' own: each has its own processes, name, network and local disk, in Linux namespaces.

The namespaces have no names, and none is joined to the machine's network. So nothing can be sent anywhere else, and
they vanish with their first process. That ends when its pipe closes, as it does if the tests are killed, or after
`LIFE_SECONDS`.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

HEAD = "head"  # It has the switch.
LIFE_SECONDS = 3600
SMALL_BYTES = 16 * 2**20
UNSHARE = ("unshare", "--net", "--uts", "--ipc", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc")
INIT = f"""
import select, signal, socket, sys
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
socket.sethostname(sys.argv[1])
print(flush=True)
select.select([0], [], [], {LIFE_SECONDS})
"""
TOOLS = {"PATH": os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])}


def obstacle() -> str | None:
    """Return the reason why there can be no such hosts here, or None if there can."""
    for tool in ("unshare", "nsenter", "ip", "mount"):
        if not shutil.which(tool, path=TOOLS["PATH"]):
            return f"{tool} is not installed"
    trial = "ip link add name a type veth peer name b && ip link add name c type bridge && mount -t tmpfs none /dev/shm"
    answer = subprocess.run([*UNSHARE, "sh", "-c", trial], env=TOOLS, capture_output=True, text=True, timeout=30)
    return f"namespaces are not allowed here ({answer.stderr.strip()})" if answer.returncode else None


@dataclass
class Hosts:
    """All hosts see the machine's files, but each has its own folder `local`. They share the `small` disk."""

    folder: Path
    names: tuple[str, ...]
    _running: dict[str, subprocess.Popen[bytes]] = field(default_factory=dict)
    _cables: int = 0

    @property
    def local(self) -> Path:
        return self.folder / "local"

    @property
    def small(self) -> Path:
        return self.folder / "small"

    def address(self, name: str) -> str:
        return f"10.77.0.{1 + self.names.index(name)}"

    def disk(self, name: str) -> Path:
        """Return where the tests find what this host has in `local`. It outlasts a crash."""
        return self.folder / "disks" / name

    def from_outside(self, path: Path) -> Path:
        """Return where the tests find what the head has at this path."""
        return Path(f"/proc/{self._running[HEAD].pid}/root{path}")

    def on(self, name: str) -> list[str]:
        """Return the words that make a command run on this host."""
        process = self._running[name].pid
        return [*self._enter(name, "--net", "--uts", "--ipc", "--mount"), f"--pid=/proc/{process}/ns/pid_for_children"]

    def is_up(self, name: str) -> bool:
        return name in self._running

    def boot(self, name: str) -> None:
        # A node's mounts begin as a copy of the head's, so that it has the same small disk.
        within = [] if name == HEAD else self._enter(HEAD, "--mount")
        command = [*within, *UNSHARE, sys.executable, "-ISc", INIT, name]
        process = subprocess.Popen(command, env=TOOLS, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._running[name] = process
        assert process.stdout.readline(), f"{name} did not start"
        self.disk(name).mkdir(parents=True, exist_ok=True)
        steps = [("mount", "--bind", self.disk(name), self.local), ("mount", "-t", "tmpfs", "none", "/dev/shm")]
        for file in ("hosts", "nsswitch.conf"):
            steps.append(("mount", "--bind", self.folder / file, f"/etc/{file}"))
        if name == HEAD:
            steps.append(("mount", "-t", "tmpfs", "-o", f"size={SMALL_BYTES}", "none", self.small))
            steps.append(("ip", "link", "add", "name", "eth0", "type", "bridge"))
        else:
            self._cables += 1
            cable = f"cable{self._cables}"
            ends = ("name", cable, "master", "eth0", "up", "type", "veth", "peer", "eth0", "netns", process.pid)
            _do([*self._enter(HEAD, "--net"), "ip", "link", "add", *ends])
        steps += [("ip", "link", "set", "lo", "up"), ("ip", "link", "set", "eth0", "addrgenmode", "none")]
        # With the same hardware address after a crash, the others need not learn it again.
        hardware = f"02:00:00:00:00:{1 + self.names.index(name):02x}"
        steps.append(("ip", "address", "add", f"{self.address(name)}/24", "dev", "eth0"))
        steps.append(("ip", "link", "set", "eth0", "address", hardware, "up"))
        for step in steps:
            _do([*self.on(name), *step])

    def crash(self, name: str) -> None:
        """Cut a host's power. The others hear nothing more of it, not even that its connections are closed."""
        _do([*self.on(name), "ip", "link", "set", "eth0", "down"])
        self.halt(name)

    def halt(self, name: str) -> None:
        if process := self._running.pop(name, None):
            process.communicate(timeout=60)

    def sent(self, name: str) -> tuple[int, int]:
        """Return the bytes and the packets that have left this host."""
        lines = Path(f"/proc/{self._running[name].pid}/net/dev").read_text().splitlines()
        (figures,) = (line.split(":")[1].split() for line in lines if line.strip().startswith("eth0:"))
        return int(figures[8]), int(figures[9])

    def _enter(self, name: str, *kinds: str) -> list[str]:
        return ["nsenter", f"--target={self._running[name].pid}", *kinds]


@contextmanager
def private_hosts(folder: Path, nodes: Sequence[str]) -> Iterator[Hosts]:
    hosts = Hosts(folder, (HEAD, *nodes))
    hosts.local.mkdir()
    hosts.small.mkdir()
    known = [f"{hosts.address(name)} {name}\n" for name in hosts.names]
    (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(known))
    (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")  # So no name server is asked.
    with ExitStack() as stack:
        for name in hosts.names:
            stack.callback(hosts.halt, name)
            hosts.boot(name)
        yield hosts


def _do(words: Sequence[object]) -> None:
    answer = subprocess.run(list(map(str, words)), env=TOOLS, capture_output=True, text=True, timeout=30)
    assert not answer.returncode, f"{words}: {answer.stderr}"


if __name__ == "__main__":
    reason = obstacle()
    print(f"Only the tests for one node will run: {reason}." if reason else "Each node gets namespaces of its own.")
