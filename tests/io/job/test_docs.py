"""The reference pages list exactly the keys that the schema has, and their examples are jobs."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from made_structures import X, Y, pdb, ring

from hpc_hops.io.job.schema import ARRAY, BATH_PARTS, BUILDERS, FIT_DATA, TABLES, WAYS
from hpc_hops.io.results.load_job import load_job
from hpc_hops.model import limits
from hpc_hops.model.signals import SIGNALS

DOCS = Path(__file__).parents[3] / "docs"
JOB_FILE, INPUT_FILES, COUPLINGS = (
    (DOCS / f"{name}.md").read_text(encoding="utf-8")
    for name in ("reference/job-file", "reference/input-files", "how-to/general-couplings")
)


def rows_under(page: str, heading: str) -> list[list[list[str]]]:
    """The words in backticks, for each cell of each table row below the heading."""
    (section,) = (part for part in re.split(r"^#+ ", page, flags=re.MULTILINE) if heading in part.split("\n")[0])
    rows = [line.split(" | ") for line in section.split("\n") if line.startswith("| `")]
    return [[re.findall("`([^`]+)`", cell) for cell in row] for row in rows]


def keys_under(page: str, heading: str) -> set[str]:
    return {key for row in rows_under(page, heading) for key in row[0]}


def test_tables():
    for name, keys in TABLES.items():
        kinds = set(BATH_PARTS) if name == "bath" else set()
        assert keys_under(JOB_FILE, f"`[{name}]`") == set(keys) - kinds


def test_signals():
    missing = [name for name in SIGNALS if f"`{name}`" not in JOB_FILE]
    assert not missing, f"Add {missing} to the key `signals` in docs/reference/job-file.md."


def test_measured_spectra():
    assert keys_under(JOB_FILE, "fit.data") == set(FIT_DATA)


def test_builders():
    assert keys_under(JOB_FILE, "aggregate.structure") == set(BUILDERS["structure"])
    regular = {key for kind, keys in BUILDERS.items() if kind != "structure" for key in keys}
    assert keys_under(JOB_FILE, "aggregate.chain") == regular


def test_bath_parts():
    listed = {row[0][0]: set(row[1]) for row in rows_under(JOB_FILE, "Parts")}
    listed |= {kind: keys_under(JOB_FILE, f"bath.{kind}") for kind in ("modes", "table")}
    of_any = keys_under(JOB_FILE, "Any part")
    assert {kind: own | of_any for kind, own in listed.items()} == {
        kind: set(keys) for kind, keys in BATH_PARTS.items()
    }


def test_general_couplings(saved):
    assert set(WAYS) < keys_under(JOB_FILE, "Any part") and all(f"\n{way} = " in COUPLINGS for way in WAYS)
    saved("1,0.3,0.1\n0.3,1,0.3\n0.1,0.3,1\n", "correlation.csv")
    chain = "[[aggregate.chain]]\nsites = 3\nspacing = 9\ndipole = [4, 0, 0]\nenergy = 15000\ncoupling = 80\n"
    start = f'[aggregate]\ncouplings = "nearest-neighbour"\n{chain}[bath]\ntemperature = 77\n'
    job = load_job(saved(start + "".join(re.findall(r"```toml\n(.*?)```", COUPLINGS, re.DOTALL)), "job.toml"))
    (shared,) = (part for part in job.bath.parts if part.shared is not None)
    assert shared.sites == (0, 2) and shared.shared.tolist() == [-0.6, 1]
    assert [part.is_general for part in job.bath.parts] == [True] * 4 and len(job.disorder.pairs) == 2


def test_options_and_limits():
    assert keys_under(INPUT_FILES, "Options") == set(ARRAY)
    counts = (
        f"| {limit:,} |"
        for limit in (limits.MAX_SITES, limits.MAX_FREQUENCIES, limits.MAX_MODES, limits.MAX_RANDOM_NUMBERS)
    )
    for words in (*counts, f"{limits.MAX_DATA_BYTES >> 30} GiB", f"{limits.MAX_JOB_BYTES >> 20} MiB"):
        assert words in INPUT_FILES
    for words in (f"{limits.MAX_WORKBOOK_BYTES >> 20} MiB", f"{limits.MAX_POINTS:,} p", f"{limits.MAX_KEY_DEPTH} deep"):
        assert words in INPUT_FILES


def test_examples(saved):
    tomls = re.findall(r"```toml\n(.*?)```", JOB_FILE, re.DOTALL)
    assert [load_job(saved(text, "job.toml")).aggregate.sites for text in tomls] == [2, 18]


def test_the_example_of_a_structure(saved):
    residues = [("CLA", 611), ("CHL", 601), ("CLA", 602)]
    saved(pdb([atom for n, name in enumerate(residues) for atom in ring("A", *name, 11 * n * X, Y)]), "antenna.pdb")
    (text,) = re.findall(r"```toml\n(\[aggregate\].*?)```", INPUT_FILES, re.DOTALL)
    job = load_job(saved(text, "job.toml"))
    assert np.diag(job.aggregate.hamiltonian).tolist() == [14850, 15450, 15000] and not job.warnings
