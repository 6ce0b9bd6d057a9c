"""Follow a page of the manual word for word."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import processes

ROOT = Path(__file__).resolve().parents[1]
OWN = Path(sys.executable).parent


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.MULTILINE | re.DOTALL)


def shell(script, folder, programs=OWN, seconds=170):
    """What a shell does with it in the environment whose `programs` these are. It stops at the first failure."""
    env = {name: value for name, value in processes.environment().items() if name != "PYTHONPATH" or programs == OWN}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as own:
        env |= {"PATH": f"{programs}:{env['PATH']}", "TMPDIR": own}
        command = ["timeout", "--kill-after=5", str(seconds), "bash", "-e", "-c", script]
        return subprocess.run(command, cwd=folder, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True)


def follow(page, folder, programs=OWN):
    """Its shell commands, and then its Python. Returns what they have printed, with no warning but of `excitons`."""
    (folder / "page.py").write_text("".join(blocks(page, "python")))
    done = shell("".join(blocks(page, "sh")) + "python page.py", folder, programs)
    said = done.stdout + done.stderr
    assert done.returncode == 0, said
    assert all("approximate" in line for line in said.splitlines() if "warning" in line.lower()), said
    return said
