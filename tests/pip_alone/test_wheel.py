"""A wheel carries everything that a run needs. With pip alone it gives the spectra of the stack with PETSc."""

import json
import re
import zipfile

import numpy as np
import oracles
import pytest
from manual import ROOT, shell

import hpc_hops

pytestmark = [pytest.mark.pip, pytest.mark.timeout(900)]
EVERY_SIGNAL = "spectrum.signals=absorption,cd,ld,fluorescence,cpl"
JOBS = {
    "every signal": ("emission", [EVERY_SIGNAL, "spectrum.by_site=true"]),
    "disorder as an exponent": ("protein", []),
    "sampled disorder with emission": ("disorder", ["spectrum.signals=absorption,cd,fluorescence"]),
    "general couplings, sampled": ("couplings", ["disorder.method=sampling"]),
    "a table": ("tabulated-bath", []),
}
# A fixed hierarchy on fixed exponents leaves the routes nothing to choose. Prefactors that cancel break the sweep down.
FIXED = """
[aggregate]
energies = 12000
dipoles = [1, 0, 0]
[[bath.exponentials]]
prefactors = [[9000, 0], [{second}, 0]]
frequencies = [[0, 60], [0, 300]]
[hierarchy]
depth = 8
[spectrum]
range = [11400, 12600]
points = 121
lorentzian_fwhm = 20
tolerance = 1e-6
"""


def succeed(script, folder, programs):
    done = shell(script, folder, programs)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_flags_are_tried_on_the_compiler_that_cxx_names(wheel):
    calls = (wheel.parents[1] / "fussy++.log").read_text().splitlines()
    kernels = [call for call in calls if "-c hpc_hops/kernels/" in call]
    assert kernels and all("-fno-math-errno" in call and "-fcx-limited-range" not in call for call in kernels)


def test_it_asks_pip_for_no_part_of_the_stack_and_runs_on_one(wheel, mpirun, tmp_path):
    installed = tmp_path / "installed"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(installed)
    metadata = next(installed.glob("*.dist-info/METADATA")).read_text()
    required = set(re.findall(r"^Requires-Dist: (\w+)(?!.*extra ==)", metadata, re.MULTILINE))
    assert "numpy" in required and not required & {"h5py", "mpi4py", "mpich", "petsc4py", "slepc4py"}
    (installed / "__main__.py").write_text(  # Running this folder puts it first on the path.
        "import sys, hpc_hops.cli.main as cli\nassert cli.__file__.startswith(sys.argv[0])\nsys.exit(cli.main())\n"
    )
    for ranks, words in ((1, ["example", "tabulated-bath"]), (2, ["run", "tabulated-bath.toml"])):
        done = mpirun(ranks, [installed, *words], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "tabulated-bath.h5").exists()


def test_it_loads_no_petsc_and_no_mpi_of_the_system(from_wheel, tmp_path):
    program = f"import hpc_hops; hpc_hops.run(hpc_hops.load_job('{ROOT}/jobs/monomer.toml'), output='a.h5')"
    loaded = succeed(f'''python -c "{program}; print(open('/proc/self/maps').read())"''', tmp_path, from_wheel)
    libraries = set(re.findall(r"\S*/lib(?:mpi|petsc|slepc|hdf5)\S*", loaded))
    assert libraries and all(path.startswith(str(from_wheel.parent)) for path in libraries)
    assert not any("petsc" in path for path in libraries)
    said = succeed("hpc-hops doctor", tmp_path, from_wheel)
    assert re.findall(r"^(?:warning|fault) +(\w+)", said, re.MULTILINE) == ["PETSc"] and "Jobs can run" in said


@pytest.mark.parametrize("name", JOBS)
def test_both_routes_give_the_same_spectra(from_wheel, tmp_path, name):
    example, changes = JOBS[name]
    options = "".join(f" --set {change}" for change in changes)
    succeed(f"hpc-hops example {example}\nhpc-hops run {example}.toml -o a.h5{options}", tmp_path, from_wheel)
    alone, stacked = hpc_hops.load_result(tmp_path / "a.h5"), hpc_hops.run(hpc_hops.load_job(tmp_path / "a.h5"))
    assert alone.status == stacked.status == "converged" and "petsc" not in alone.versions
    # Each has its own NumPy and SciPy, whose rounding may lead to other exponents and rows.
    for signal, values in stacked.signals.items():
        allowed = max(alone.error_estimates[signal], stacked.error_estimates[signal])
        assert oracles.error(alone.signals[signal], values) < allowed


@pytest.mark.parametrize("second", [2000, -9000], ids=["by the sweep", "after its breakdown"])
def test_on_the_same_rows_they_agree_with_each_other_and_with_a_dense_solve(from_wheel, tmp_path, second):
    (tmp_path / "job.toml").write_text(FIXED.format(second=second))
    said = succeed("hpc-hops run job.toml", tmp_path, from_wheel)
    alone, stacked = hpc_hops.load_result(tmp_path / "job.h5"), hpc_hops.run(hpc_hops.load_job(tmp_path / "job.toml"))
    matrix = oracles.paper_matrix(np.array([[12000.0]]), [(0, 9000.0, 60.0), (0, second, 300.0)], oracles.states(2, 8))
    exact = oracles.green_function(matrix, 1, alone.frequency, 10)[:, 0, 0].real
    assert oracles.error(alone.absorption, exact) < 1e-6 and ("SciPy solved" in said) == (second < 0)
    assert oracles.error(alone.absorption, stacked.absorption) < (1e-6 if second < 0 else 1e-11)


def test_derivatives_agree(from_wheel, tmp_path):
    program = f"""
import json, hpc_hops
job = hpc_hops.load_job("{ROOT}/jobs/disorder.toml", ["disorder.samples=16", "hierarchy.depth=3", "bath.pade_terms=1"])
found = hpc_hops.prepare(job).evaluate(derivatives=["site_energies"]).derivatives["cd"]["site_energies"]
print(json.dumps(found.tolist()))
"""
    (tmp_path / "program.py").write_text(program)
    alone, stacked = (json.loads(shell("python program.py", tmp_path, *more).stdout) for more in ([from_wheel], []))
    assert oracles.error(np.array(alone), np.array(stacked)) < 1e-4


@pytest.mark.parametrize(
    "command",
    [
        "hpc-hops run monomer.toml --set solver.method=time",
        "hpc-hops scan monomer.toml solver.method sweep frequency",
        "hpc-hops resonances monomer.toml",
        "mpiexec -n 3 hpc-hops run monomer.toml",
        "mpiexec -n 2 hpc-hops scan monomer.toml bath.temperature 77 300 --groups 1",
    ],
)
def test_what_needs_petsc_says_so_once_and_how_to_get_it(from_wheel, tmp_path, command):
    done = shell(f"hpc-hops example monomer\n{command}", tmp_path, from_wheel)
    assert done.returncode == 2 and done.stderr.count("needs PETSc") == 1 and "`make setup`" in done.stderr
    assert not list(tmp_path.glob("*.h5"))


@pytest.mark.parametrize("values", ["100 200", "100 150 200 250 300"])
def test_a_scan_takes_three_ranks_all_the_same(from_wheel, tmp_path, values):
    scan = f"mpiexec -n 3 hpc-hops scan monomer.toml bath.temperature {values} --set solver.petsc_options=-ksp_view"
    done = shell(f"hpc-hops example monomer\n{scan}", tmp_path, from_wheel)
    assert done.returncode == 0 and done.stderr.count("since there is no PETSc") == 1, done.stderr
    for kelvin in map(int, values.split()):
        result = hpc_hops.load_result(tmp_path / f"monomer-temperature-{kelvin}.h5")
        exact = oracles.monomer(15000, oracles.line_shape(kelvin, [(40, 100)], [(150, 750, 40)]), result.frequency)
        assert oracles.error(result.absorption, 4.5**2 * exact) < 1e-3
