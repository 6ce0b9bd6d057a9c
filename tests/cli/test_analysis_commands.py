"""The commands that work on result files."""

import json

import numpy as np
import pytest
from made_results import chiral_dimer, emitting_dimer, error, excitons, result_of, vibronic_dimer

from hpc_hops import lines, load_result, make_job, run
from hpc_hops.cli.main import main
from hpc_hops.errors import FileWarning
from hpc_hops.io.job.document import job_document

LAPTOP = """
import sys
sys.modules.update(dict.fromkeys(["mpi4py", "petsc4py", "slepc4py"]))  # Importing any of these now fails.
try:
    import h5py
except ImportError:
    sys.exit(77)
import hpc_hops
from hpc_hops.cli.main import main
from hpc_hops.errors import FileWarning
from hpc_hops.io.job.document import job_document

for words in ("transform a.h5 -o b.h5 --method harmonic", "lines b.h5", "export b.h5 --molar", "compare a.h5 b.h5",
              "plot a.h5 b.h5 --data b.csv --molar --convergence"):
    assert main(words.split()) == 0
assert hpc_hops.compare(hpc_hops.load_result("a.h5"), "b.csv", molar=True).error < 1e-6
"""


@pytest.fixture(autouse=True)
def result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = chiral_dimer(t_max=100)
    result.save("a.h5")
    return result


def test_all_of_them_work_without_mpi_and_petsc(mpirun, tmp_path):
    done = mpirun(1, ["-c", LAPTOP], cwd=tmp_path)
    if done.returncode == 77:
        pytest.skip("this h5py needs mpi4py itself")
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.h5", "a.png", "b.csv", "b.h5"]


def test_lines_as_a_table_and_as_json(result, capsys):
    energies, weights = excitons(result.job)
    assert main(["lines", "a.h5"]) == 0
    table = np.loadtxt(capsys.readouterr().out.splitlines()[2:4])
    np.testing.assert_allclose(table[:, [0, 3, 4, 5]].T, [energies, *weights], rtol=1e-4)
    assert main(["lines", "a.h5", "--json", "--method", "compressive", "--range", "12200", "12600"]) == 0
    (line,) = json.loads(capsys.readouterr().out)["lines"]
    assert (line["position"], line["cd"]) == pytest.approx((energies[1], weights[1, 1]), rel=1e-5)


def test_compare_as_a_table_and_as_strict_json(result, tmp_path, capsys):
    lower = result.frequency < 12100
    np.savetxt(tmp_path / "b.dat", np.column_stack([result.frequency + 50, 3 * result.absorption])[lower])
    assert main(["compare", "a.h5", "b.dat", "--shift", "--scale"]) == 0
    words = " ".join(capsys.readouterr().out.split())
    assert "best shift of A +50 cm-1 best scale of A 3 " in words
    np.savetxt(tmp_path / "b.dat", np.column_stack([result.frequency, result.absorption * lower]))
    assert main(["compare", "a.h5", "b.dat", "--json"]) == 0
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert found["error"] == pytest.approx(error(result.absorption, result.absorption * lower))
    assert found["peaks"][1]["reference_position"] is None


def test_transform_writes_its_best_and_exits_3_when_c_of_t_is_too_short(capsys):
    words = ["transform", "a.h5", "-o", "b.h5", "--range", "11800", "12500", "--points", "71"]
    assert main(words) == 3
    assert "harmonic" in capsys.readouterr().err
    assert load_result("b.h5").status == "not converged"
    with pytest.warns(FileWarning, match="kept as b.earlier-1.h5"):
        assert main([*words, "--method", "harmonic", "--lorentzian-fwhm", "25"]) == 0
    exact = chiral_dimer(spectrum={"range": [11800, 12500], "points": 71, "lorentzian_fwhm": 25})
    assert error(load_result("b.h5").cd, exact.cd) < 1e-6


@pytest.mark.parametrize(
    "words",
    [
        "lines absent.h5",
        "export a.h5 --unit parsec",
        "export a.h5 -o absent/a.csv",
        "plot a.h5 -o a.h5",
        "plot a.h5 --data absent.csv",
        "compare a.h5 .",
        "lines a.h5 --emission",
        "export a.h5 --signals g_lum",
        "plot a.h5 --quantity counts-per-nm",
        "transform a.h5 -o a.h5",
        "transform a.h5 -o b.h5 --points 0",
        "transform a.h5 -o b.h5 --range 0 99000",
    ],
)
def test_bad_input_gives_one_line_and_exit_2(words, tmp_path, capsys):
    assert main(words.split()) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_a_run_that_was_cut_short_still_gives_its_spectrum_and_lines(comm):
    job, energies, weights = vibronic_dimer()
    short = make_job(**job_document(job) | {"solver": {"method": "time", "t_max": 320}})
    assert run(short, comm, output="short.h5").status == "not converged"
    assert main(["transform", "short.h5", "-o", "b.h5", "--method", "harmonic"]) == 0
    assert error(load_result("b.h5").absorption, result_of(job, energies, weights).absorption) < 1e-3
    found, strong = lines("short.h5", threshold=0.02), weights > 0.02 * weights.sum()
    np.testing.assert_allclose(found.position, energies[strong], atol=0.5)
    np.testing.assert_allclose(found.strengths["absorption"], weights[strong], atol=1e-3)


def test_all_of_them_take_a_result_with_emission(tmp_path, capsys):
    emitting_dimer(t_max=100).save("e.h5")
    assert main(["transform", "e.h5", "-o", "f.h5", "--method", "harmonic"]) == 0
    assert "cpl" in capsys.readouterr().out
    assert main(["lines", "f.h5", "--emission"]) == 0
    assert capsys.readouterr().out.split()[3:6] == ["fluorescence", "cpl", "dispersive"]
    assert main(["export", "f.h5", "--signals", "cpl", "g_lum", "--quantity", "counts-per-nm"]) == 0
    assert "f.h5: g_lum is undefined at" in capsys.readouterr().err
    assert (tmp_path / "f.csv").read_text().startswith("frequency (cm-1),delta_counts_per_nm (s-1 / nm),g_lum\n")
    assert main(["compare", "e.h5", "f.h5", "--signal", "cpl", "--quantity", "counts-per-energy"]) == 0
    assert "cpl is compared as counts-per-energy" in capsys.readouterr().out
    assert main(["compare", "e.h5", "f.csv", "--signal", "g_lum", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["error"] < 1e-6
    assert main(["plot", "e.h5", "f.h5", "a.h5", "--data", "f.csv", "--molar", "--convergence"]) == 0
