"""Follow a page of the manual word for word."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import processes

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OWN = Path(sys.executable).parent


def blocks(page, language):
    """Return the code blocks of one language on a page, whose path is relative to docs/."""
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.MULTILINE | re.DOTALL)


def shell(script, folder, programs=OWN, seconds=170):
    """Run a script with the folder `programs` first on the path, and stop at its first failure."""
    env = {name: value for name, value in processes.environment().items() if name != "PYTHONPATH" or programs == OWN}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as own:
        env |= {"PATH": f"{programs}:{env['PATH']}", "TMPDIR": own}
        command = ["timeout", "--kill-after=5", str(seconds), "bash", "-e", "-c", script]
        return subprocess.run(command, cwd=folder, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True)


def follow(page, folder, programs=OWN):
    """Run a page's shell commands and then its Python, and return their output. Only Redfield theory may warn."""
    (folder / "page.py").write_text("".join(blocks(page, "python")))
    done = shell("".join(blocks(page, "sh")) + "python page.py", folder, programs)
    said = done.stdout + done.stderr
    assert done.returncode == 0, said
    assert all("approximate" in line for line in said.splitlines() if "warning" in line.lower()), said
    return said
