"""The manual is run and checked like code."""

import re

import pytest
from manual import ROOT, blocks, follow
from worked_problems import CHECKS, work_through

import hpc_hops
from hpc_hops.cli.main import COMMANDS

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_tutorial_runs_as_it_is_written(tmp_path):
    for language in ("csv", "toml"):
        (tmp_path / f"trimer.{language}").write_text(blocks("tutorial.md", language)[0])
    follow("tutorial.md", tmp_path)
    assert {"bath.png", "trimer.pdf", "errors.png", "spectra.csv", "series.png"} < {p.name for p in tmp_path.iterdir()}


def test_the_examples_in_python_run(tmp_path):
    assert follow("python.md", tmp_path).count(" converged ") == 3 and (tmp_path / "couplings.png").exists()


@pytest.mark.parametrize("page", CHECKS)
def test_a_worked_problem_runs_and_shows_what_is_said_of_it(page, tmp_path):
    work_through(page, tmp_path)


def test_the_example_of_general_couplings_runs(tmp_path):
    follow("couplings.md", tmp_path)
    together, apart = (hpc_hops.load_result(tmp_path / f"{name}.h5") for name in ("couplings", "apart"))
    # Independent fluctuations average out over an exciton, and so leave it narrower.
    assert apart.absorption.max() > 1.05 * together.absorption.max() and (tmp_path / "couplings.png").exists()


def test_every_picture_is_there_and_is_shown():
    shown = {(page.parent / path).resolve() for page in PAGES for path in re.findall('src="([^"]+)"', page.read_text())}
    assert shown == set((ROOT / "docs").glob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_page_command_and_public_name_is_listed():
    assert all(f"({page.relative_to(ROOT)})" in PAGES[0].read_text() for page in PAGES[1:])
    assert all(f"`{name}" in (ROOT / "docs" / "commands.md").read_text() for name in COMMANDS)
    assert all(f"`{name}" in (ROOT / "docs" / "python.md").read_text() for name in hpc_hops.__all__)
    assert all(callable(getattr(hpc_hops, name)) for name in hpc_hops.__all__)
