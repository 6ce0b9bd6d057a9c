"""The manual is run and checked like code. `make docs` checks the links between its pages."""

import re

import pytest
from manual import DOCS, ROOT, follow
from worked_problems import CHECKS, first_spectrum, work_through

import hpc_hops
from hpc_hops.cli.main import COMMANDS, main

OUTSIDE_THE_SITE = [ROOT / "README.md", ROOT / "CHANGELOG.md"]
PAGES = sorted(DOCS.rglob("*.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_first_tutorial_runs_as_it_is_written(tmp_path):
    first_spectrum(tmp_path)


@pytest.mark.parametrize("page", CHECKS)
def test_a_worked_problem_runs_and_shows_what_is_said_of_it(page, tmp_path):
    work_through(page, tmp_path)


def test_the_examples_in_python_run(tmp_path):
    assert follow("how-to/python.md", tmp_path).count(" converged ") == 3 and (tmp_path / "couplings.png").exists()


def test_the_examples_of_plots_and_comparisons_run(tmp_path):
    follow("how-to/plot-and-compare.md", tmp_path)
    assert {"trimer.pdf", "measured.png", "trimer.csv", "cold.toml"} < {path.name for path in tmp_path.iterdir()}


def test_the_examples_of_line_lists_run(tmp_path):
    said = follow("how-to/line-lists.md", tmp_path)
    assert "rotational_strength" in said and "uncertainty" in said


def test_the_example_of_general_couplings_runs(tmp_path):
    follow("how-to/general-couplings.md", tmp_path)
    together, apart = (hpc_hops.load_result(tmp_path / f"{name}.h5") for name in ("couplings", "apart"))
    # Independent fluctuations average out over an exciton, and so leave it narrower.
    assert apart.absorption.max() > 1.05 * together.absorption.max() and (tmp_path / "couplings.png").exists()


def test_every_picture_is_there_and_is_shown():
    shown = set()
    for page in OUTSIDE_THE_SITE + PAGES:
        shown |= {(page.parent / path).resolve() for path in re.findall('src="([^"]+)"', page.read_text())}
    assert shown == set((DOCS / "images").iterdir())


@pytest.mark.parametrize("page", OUTSIDE_THE_SITE, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = ROOT / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", ["code.md", "extending.md"])
def test_the_files_that_the_map_of_the_code_names_exist(page):
    paths = set(re.findall(r"`([a-z_]+/[a-z_/.]*)`", (DOCS / "development" / page).read_text()))
    missing = {path for path in paths if not any((top / path).exists() for top in (ROOT, ROOT / "hpc_hops"))}
    assert len(paths) > 10 and missing <= {"observables/uncoupled.py"}


def test_the_index_lists_every_page():
    listed = re.findall(r"\]\((.*?)\)", (DOCS / "index.md").read_text())
    assert {DOCS / path for path in ["index.md", *listed]} == set(PAGES)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_and_its_options_are_in_the_reference(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    options = set(re.findall(r"^  (?:-\w.*?, )?(--[\w-]+)", capsys.readouterr().out, re.MULTILINE))
    documented = set(re.findall(r"`([\w-]+)", (DOCS / "reference" / "commands.md").read_text()))
    assert "--help" in options and {command, *options} <= documented


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: hpc_hops\.(\w+)$", (DOCS / "reference" / "python.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(hpc_hops.__all__)
    assert all(callable(getattr(hpc_hops, name)) for name in hpc_hops.__all__)
