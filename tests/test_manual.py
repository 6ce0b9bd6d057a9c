"""The manual is run and checked like code."""

import re
import shlex
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import hpc_hops
from hpc_hops.cli.main import COMMANDS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_tutorial_runs_as_it_is_written(cli, mpirun, tmp_path):
    for language in ("csv", "toml"):
        (tmp_path / f"trimer.{language}").write_text(blocks("tutorial.md", language)[0])
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        done = cli(*shlex.split(line)[1:], cwd=tmp_path)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        assert "warning" not in done.stdout + done.stderr
    done = mpirun(1, ["-c", "".join(blocks("tutorial.md", "python") + blocks("python.md", "python"))], cwd=tmp_path)
    assert done.stdout.count(" converged ") == 3, done.stderr
    assert {"bath.png", "trimer.pdf", "errors.png", "spectra.csv", "series.png"} < {p.name for p in tmp_path.iterdir()}


def test_the_example_of_emission_runs_and_shows_what_is_said_of_it(cli, tmp_path):
    for line in blocks("emission.md", "sh")[0].splitlines():
        done = cli(*shlex.split(line)[1:], cwd=tmp_path)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        assert "warning" not in done.stdout + done.stderr
    names = ("H-77K", "H-300K", "J-300K", "J-77K")
    strengths = [hpc_hops.load_result(tmp_path / f"{name}.h5").emission.dipole_strength for name in names]
    assert strengths == sorted(strengths) and strengths[1] < 36 < strengths[2] and strengths[3] < 4 * 36
    assert (tmp_path / "J.png").exists() and (tmp_path / "H.png").exists()


def test_the_example_of_general_couplings_runs(cli, tmp_path):
    for line in blocks("couplings.md", "sh")[0].splitlines():
        done = cli(*shlex.split(line)[1:], cwd=tmp_path)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        assert "warning" not in done.stdout + done.stderr
    together, apart = (hpc_hops.load_result(tmp_path / f"{name}.h5") for name in ("couplings", "apart"))
    # Independent fluctuations average out over an exciton, and so leave it narrower.
    assert apart.absorption.max() > 1.05 * together.absorption.max() and (tmp_path / "couplings.png").exists()


def test_the_worked_fit_runs_and_finds_the_values_that_made_its_data(cli, mpirun, tmp_path):
    for line in "".join(blocks("fitting.md", "sh")).splitlines():
        program, *words = shlex.split(line.removeprefix("mpiexec -n 2 "))
        run = partial(mpirun, 1, words) if program == "python" else partial(cli, *words, ranks=1 + ("mpiexec" in line))
        done = run(cwd=tmp_path, timeout=240)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        assert "warning" not in done.stdout + done.stderr
    fit, shown = hpc_hops.load_result(tmp_path / "fit.h5").fit, blocks("fitting.md", "toml")
    assert np.all(np.abs(fit.values - [14980, 14750, 15090, 90]) < 3 * np.sqrt(np.diag(fit.covariance)))
    assert tomllib.loads(shown[0])["fit"] == tomllib.loads((tmp_path / "fit.toml").read_text())["fit"]
    assert (tmp_path / "fit.png").exists() and (tmp_path / "sites.png").exists()
    assert mpirun(1, ["-c", blocks("fitting.md", "python")[0]], cwd=tmp_path).returncode == 0
    fitted = hpc_hops.load_job(tmp_path / "fit-fitted.toml")
    assert np.diag(fitted.aggregate.hamiltonian).tolist() == fit.parameters["site_energies"].tolist()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_page_command_and_public_name_is_listed():
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])
    assert all(f"`{name}" in (ROOT / "docs" / "commands.md").read_text() for name in COMMANDS)
    assert all(f"`{name}" in (ROOT / "docs" / "python.md").read_text() for name in hpc_hops.__all__)
    assert all(callable(getattr(hpc_hops, name)) for name in hpc_hops.__all__)
