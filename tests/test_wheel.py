"""A wheel carries everything that a run needs, and asks pip for nothing that belongs to the MPI stack."""

import re
import shutil
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_a_wheel_runs_an_example_outside_the_checkout(mpirun, tmp_path):
    source, installed, work = tmp_path / "source", tmp_path / "installed", tmp_path / "work"
    for folder in ("hpc_hops", "jobs"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for file in ("setup.py", "setup.cfg", "pyproject.toml", "MANIFEST.in", "LICENSE"):
        shutil.copy(ROOT / file, source)
    build = ["-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "--no-index", "-w", tmp_path, source]
    built = mpirun(1, build, timeout=170)
    assert built.returncode == 0, built.stdout + built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(installed)

    metadata = next(installed.glob("*.dist-info/METADATA")).read_text()
    required = set(re.findall(r"^Requires-Dist: (\w+)[^;\n]*$", metadata, re.MULTILINE))
    assert "numpy" in required
    assert not required & {"h5py", "mpi4py", "petsc4py", "slepc4py"}

    work.mkdir()
    (installed / "__main__.py").write_text(  # Running this folder puts it first on the path.
        "import sys, hpc_hops.cli.main as cli\nassert cli.__file__.startswith(sys.argv[0])\nsys.exit(cli.main())\n"
    )
    for ranks, words in ((1, ["example", "tabulated-bath"]), (2, ["run", "tabulated-bath.toml"])):
        done = mpirun(ranks, [installed, *words], cwd=work)
        assert done.returncode == 0, done.stderr
    assert (work / "tabulated-bath.h5").exists()
