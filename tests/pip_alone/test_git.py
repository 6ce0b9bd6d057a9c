"""From a git URL: the README, the worked problems and a notebook, with pip alone."""

import base64
import json

import pytest
from manual import blocks, shell
from worked_problems import CHECKS, first_spectrum, loaded, work_through

pytestmark = [pytest.mark.pip, pytest.mark.timeout(900)]
CELLS = [
    "import hpc_hops; job = hpc_hops.load_job('<b>$a$.toml', ['solver.t_max=500'])",
    "hpc_hops.run(job)",
    "hpc_hops.plot(hpc_hops.scan(job, 'bath.temperature', [77, 300], verbose=False))",
    "import hpc_hops.runtime.progress as progress; progress.CELL_SECONDS = 0",
    "for _ in range(2): hpc_hops.run(job)",
    "hpc_hops.run(job, verbose=False);",
]
# Prints the outputs that stay in each cell, and all that each has displayed on the way.
KERNEL = """
import json, sys, nbclient, nbformat
class Client(nbclient.NotebookClient):
    def process_message(self, message, cell, index):
        if message["msg_type"].endswith("display_data"):
            seen[index].append(message["content"]["data"]["text/plain"])
        return super().process_message(message, cell, index)
book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, json.load(open("cells.json")))))
seen = [[] for _ in book.cells]
Client(book, timeout=100).execute()
json.dump([[cell.outputs for cell in book.cells], seen], sys.stdout)
"""


def test_the_readmes_first_spectrum(from_git, tmp_path):
    done = shell(blocks("../README.md", "sh")[1], tmp_path, from_git)
    assert done.returncode == 0 and "warning" not in done.stdout + done.stderr, done.stderr
    assert loaded(tmp_path, "fmo-structure") and (tmp_path / "fmo-structure.png").exists()


@pytest.mark.parametrize("page", CHECKS)
def test_a_worked_problem(from_git, tmp_path, page):
    work_through(page, tmp_path, from_git)


def test_the_tutorial(from_git, tmp_path):
    first_spectrum(tmp_path, from_git)


def test_a_notebook_shows_plots_verdicts_and_progress(from_git, tmp_path):
    (tmp_path / "cells.json").write_text(json.dumps(CELLS))
    (tmp_path / "kernel.py").write_text(KERNEL)
    script = "hpc-hops example monomer; mv monomer.toml '<b>$a$.toml'; HOME=$PWD python kernel.py"
    done = shell(script, tmp_path, from_git)
    assert done.returncode == 0, done.stderr
    (_, (first, result), (second, figure), _, (third, line), (last, *silent)), seen = json.loads(done.stdout)
    assert all("JobWarning: solver.t_max" in warning["text"] for warning in (first, second, third, last))
    page = result["data"]["text/html"]
    assert base64.b64decode(page.split("base64,")[1].split('"')[0]).startswith(b"\x89PNG")
    assert all(words in page for words in ("converged: ", "error below", "warning: solver.t_max", "&lt;b&gt;$a$"))
    assert "<b>" not in page and base64.b64decode(figure["data"]["image/png"]).startswith(b"\x89PNG")
    assert any(text.startswith("step") for text in seen[4]) and line["data"] == {"text/plain": ""}
    assert silent == seen[5] == []
