"""A batch system may start a job in the C locale, in which Python reads and writes only ASCII."""

import hpc_hops
from hpc_hops.cli.main import COMMANDS

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
JOB = """# λ in cm⁻¹
[aggregate]
hamiltonian = [[12000]]
dipoles = [[1, 0, 0]]
[bath]
temperature = 200
drude = {reorganization = 10, cutoff = 80}
[spectrum]
range = [11000, 13000]
points = 41
lorentzian_fwhm = 150
tolerance = 0.03
"""
FIT = '[fit]\nvary = ["site_energies"]\nstarts = 0\n[[fit.data]]\nfile = "Messung-ä.csv"\n'
LINES = [
    "run ü.toml --set solver.method=time",
    "export ü.h5 --signals absorption -o Messung-ä.csv",
    "fit fit.toml",
    "export fit.h5",
    "check fit.toml",
    "scan ü.toml bath.temperature 250",
    "bath ü.toml --write λ.toml",
    "plot ü.h5 --data Messung-ä.csv --labels λ Δε -o ü.svg",
    "compare ü.h5 Messung-ä.csv",
    "lines ü.h5",
    "transform ü.h5 -o ö.h5",
    "resonances ü.toml",
    "submit ü.toml --dry-run",
    "example monomer -o é",
    "example",
    "doctor --help",
]
PROGRAM = """
import sys, hpc_hops
from hpc_hops.cli.main import COMMANDS, main
assert sys.stdout.encoding == "ascii"
job = hpc_hops.load_job("fit.toml")
hpc_hops.fit(job, verbose=True)
for line in sys.argv[1:] + [f"{name} --help" for name in COMMANDS]:
    try:
        assert main(line.split()) == 0, line
    except SystemExit as end:
        assert end.code == 0, line
"""


def test_every_command_works_with_names_and_messages_beyond_ascii(mpirun, saved, tmp_path):
    assert {line.split()[0] for line in LINES} == set(COMMANDS)
    job = hpc_hops.load_job(saved(JOB, "ü.toml"))
    saved(JOB + FIT, "fit.toml")
    hpc_hops.export(hpc_hops.run(job), tmp_path / "Messung-ä.csv", signals=["absorption"])
    done = mpirun(1, ["-c", PROGRAM, *LINES], cwd=tmp_path, env=ASCII, timeout=150)
    assert done.returncode == 0, done.stderr
    assert abs(hpc_hops.load_result(tmp_path / "fit.h5").fit.values[0] - 12000) < 1
    assert "±" in (tmp_path / "fit-fitted.toml").read_text(encoding="utf-8")
