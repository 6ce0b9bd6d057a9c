"""`hpc-hops fit`, and what the other commands make of fits and of the sites' shares."""

import csv
import shlex

import h5py
import numpy as np
import pytest
from made_fits import TRUTH, dimer_tables, save_dimer_job

import hpc_hops
from hpc_hops.cli.main import main
from hpc_hops.io.job.document import fingerprint


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return save_dimer_job(tmp_path)


def test_a_fit_stops_resumes_and_is_taken_by_the_other_commands(cli, job, tmp_path, capsys):
    assert cli("fit", job, "--max-seconds", 1e-6, ranks=2, cwd=tmp_path).returncode == 75
    done = cli("fit", job, "--resume", ranks=3, cwd=tmp_path)
    assert done.returncode == 0 and "as absorbance" in done.stdout and "resuming" in done.stdout, done.stderr
    with open("dimer.h5", "rb") as stream, h5py.File(stream) as file:
        energies, errors = file["fit/site_energies"][:], file["fit/site_energies_error"][:]
        assert file["fit/covariance"].shape == (2, 2) and file["fit/data/1/fitted"].shape == (121,)
    assert np.all(np.abs(energies - TRUTH) < 3 * errors) and f"{energies[0]:.2f} ± " in done.stdout
    for words in (["plot", "dimer.h5"], ["export", "dimer.h5"], ["export", "dimer.h5"], ["check", "dimer-fitted.toml"]):
        assert main(words) == 0
    assert np.diag(hpc_hops.load_job("dimer-fitted.toml").aggregate.hamiltonian).tolist() == energies.tolist()
    assert main(["export", "dimer.h5", "--fitted", "--unit", "nm", "-o", "curves.csv"]) == 0
    curves, measured = (np.loadtxt(name, delimiter=",", skiprows=1) for name in ("curves.csv", "measured.csv"))
    assert np.allclose(curves[:, 1:3], measured)
    assert main(["export", "dimer.h5", "-o", "dimer.toml"]) == 2 and "never replaced" in capsys.readouterr().err
    figure = hpc_hops.plot("dimer.h5", unit="nm")
    assert len(figure.axes) == 3 and "site_energies.2" in [text.get_text() for text in figure.axes[2].texts]
    assert len(hpc_hops.plot("dimer.h5", signals=["absorption"]).axes) == 1
    with pytest.raises(hpc_hops.InputError, match="is an input"):
        hpc_hops.fit(hpc_hops.load_job(job), output="measured.csv")


def test_check_and_submit_read_the_data_and_refuse_early(job, capsys):
    assert main(["check", "dimer.toml"]) == 0 and "site_energies.2 from 12100" in capsys.readouterr().out
    for more, verb in (([], "fit"), (["--set", "fit="], "run")):
        assert main(["submit", "dimer.toml", "--dry-run", *more]) == 0
        command = next(line for line in capsys.readouterr().out.splitlines() if " hpc_hops " in line)
        assert shlex.split(command)[4] == verb
    assert main(["submit", "dimer.toml", "--dry-run", "--set", "fit.data.file=lost.csv"]) == 2
    assert "dimer.toml: fit.data: " in capsys.readouterr().err


@pytest.mark.parametrize("name", ["double-ring", "tabulated-bath", "vibronic-dimer", "solver-time", "protein"])
def test_an_exported_job_is_the_same_job(tmp_path, name):
    assert main(["example", name, "-o", str(tmp_path)]) == 0
    changes = {"solver.petsc_options": '-a "b\\c"\x7f\n', "spectrum.by_site": True}
    job = hpc_hops.load_job(tmp_path / f"{name}.toml", changes)
    zeros = np.zeros(len(job.spectrum.frequencies))
    hpc_hops.export(hpc_hops.Result(job, "odd\n[status]", {"absorption": zeros}, zeros), tmp_path / "again.toml")
    assert fingerprint(hpc_hops.load_job(tmp_path / "again.toml")) == fingerprint(job)


def test_the_shares_are_stacked_and_exported_by_group(tmp_path):
    tables = dimer_tables()
    tables["spectrum"] |= {"by_site": True, "signals": ["cd", "fluorescence"]}
    result = hpc_hops.run(hpc_hops.make_job(**tables, bath={"temperature": 300}))
    figure = hpc_hops.plot(result, tmp_path / "sites.png", sites=["$x^$=2"], molar=True)
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == ["$x^$", "others"]
    panel = figure.axes[0]
    corners = np.vstack([area.get_paths()[0].vertices for area in panel.collections])
    places, total = panel.lines[0].get_data()
    assert len(figure.axes) == 3
    stacks = [np.append(corners[corners[:, 0] == place, 1], 0) for place in places]
    assert np.allclose([stack.max() + stack.min() for stack in stacks], total)
    assert not hpc_hops.plot(result, sites=False).axes[0].collections
    hpc_hops.export(result, tmp_path / "sites.csv", sites=["=cmd()=1"], signals=["cd"])
    headings, *rows = csv.reader((tmp_path / "sites.csv").read_text().splitlines())
    assert [heading.split(" (")[0] for heading in headings] == ["frequency", "cd", "cd of site 1", "cd of site 2"]
    assert np.array_equal(np.array(rows, float)[:, 2:].T, result.sites["cd"])
    for groups, words in ((["1-3"], "beyond the 2 sites"), (["1", "1-2"], "site 1 is in two"), (["B"], "is no group")):
        with pytest.raises(hpc_hops.InputError, match=words):
            hpc_hops.plot(result, sites=groups)
