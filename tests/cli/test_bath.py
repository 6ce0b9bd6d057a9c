import numpy as np
import pytest

from hpc_hops import load_job, run
from hpc_hops.cli.main import main
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.plan import fit_baths

HEAD = """
[aggregate]
hamiltonian = [[12000, 100, 0], [100, 12150, 20], [0, 20, 12300]]
dipoles = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
[spectrum]
range = [11500, 13000]
points = 151
lorentzian_fwhm = 20
[bath]
temperature = 77
"""
PARTS = """
[[bath.drude]]
reorganization = 35
cutoff = 106
sites = [1, 2]
[[bath.brownian]]
frequency = 180
huang_rhys = 0.05
damping = 10
sites = [2]
"""


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.toml").write_text(HEAD + PARTS)
    return str(tmp_path / "job.toml")


def test_it_prints_lambda_the_huang_rhys_factor_and_the_error(job, capsys):
    assert main(["bath", job]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"brownian λ = 9 cm-1 Huang-Rhys factor 0.05", "in all λ = 44 cm-1", "site 3: no exponents"} <= set(lines)
    name, error = lines[-1].split()
    assert name == "absorption" and 0 < float(error) <= 2.5e-4


def test_written_exponents_take_the_place_of_the_parts(job, tmp_path):
    tables = tmp_path / "exponents.toml"
    for _ in range(2):
        assert main(["bath", job, "--write", str(tables)]) == 0
    (tmp_path / "again.toml").write_text(HEAD + tables.read_text())
    before, after = (fit_baths(Absorption.of(load_job(path)), 2.5e-4) for path in (job, tmp_path / "again.toml"))
    assert after.route == "given"
    for old, new in zip(before.exponents, after.exponents, strict=True):
        assert np.array_equal(old.prefactors, new.prefactors) and np.array_equal(old.rates, new.rates)


def test_no_job_is_overwritten_even_if_it_began_as_written_exponents(job, tmp_path, capsys):
    tables = tmp_path / "exponents.toml"
    main(["bath", job, "--write", str(tables)])
    text = tables.read_text() + HEAD
    tables.write_text(text)
    assert main(["bath", job, "--write", str(tables)]) == main(["bath", job, "--write", job]) == 2
    assert "would be overwritten" in capsys.readouterr().err
    assert tables.read_text() == text


def test_it_draws_three_panels_for_each_bath(job, tmp_path):
    assert main(["bath", job, "-o", str(tmp_path / "fit.svg")]) == 0
    assert (tmp_path / "fit.svg").read_text().count('<g id="axes_') == 6


def test_a_fit_that_misses_its_share_is_exit_3(job, capsys):
    assert main(["bath", job, "--set", "bath.pade_terms=0"]) == 3
    assert "Raise bath.pade_terms" in capsys.readouterr().err


def test_a_job_without_a_bath_and_a_bad_picture_name_are_refused(job, tmp_path, capsys):
    (tmp_path / "bare.toml").write_text(HEAD)
    assert main(["bath", str(tmp_path / "bare.toml")]) == main(["bath", job, "-o", str(tmp_path / "fit.xyz")]) == 2
    assert capsys.readouterr().out == ""


GENERAL = """
[[bath.drude]]
reorganization = 35
cutoff = 106
correlation_matrix = [[1, 0.6, 0.3], [0.6, 1, 0.6], [0.3, 0.6, 1]]
[[bath.brownian]]
frequency = 180
huang_rhys = 0.05
damping = 10
bonds = [[1, 2]]
"""


def test_general_parts_are_named_drawn_and_written_with_their_keys(tmp_path, capsys):
    (job := tmp_path / "job.toml").write_text(HEAD + GENERAL)
    assert main(["bath", str(job), "-o", str(tmp_path / "bath.png")]) == 0 == main(["check", str(job)])
    text = capsys.readouterr().out
    assert "common to all sites" in text and "correlated by a matrix, less what is common" in text
    assert "brownian on the bond 1-2" in text and "no exponents\n" not in text.replace("exact with no exponents", "")
    assert main(["bath", str(job), "--write", str(tmp_path / "tables.toml")]) == 0
    (again := tmp_path / "again.toml").write_text(HEAD + (tmp_path / "tables.toml").read_text())
    first, second = (run(load_job(path, {"spectrum.tolerance": 3e-3})).absorption for path in (job, again))
    assert np.abs(first - second).sum() < 3e-3 * first.sum()
