"""The nodes of a cluster may have unlike processors, which round differently and give eigenvectors other phases."""

import json
import math
import platform

import pytest
from made_fits import TRUTH, dimer_tables

import hpc_hops
from hpc_hops.fitting.residuals import Objective

# Three equal sites without a coupling, so that every level is degenerate.
RESONANCES = """
import os, sys
from hpc_hops.runtime.launcher import launch
if launch().rank == 1:
    os.environ["OPENBLAS_CORETYPE"] = "Nehalem"
from hpc_hops.runtime.start import start
comm = start()
import hpc_hops, numpy as np
from hpc_hops.solvers.eigen import eigenvalues
eigenvalues.DENSE_ROWS = int(sys.argv[1])
found = hpc_hops.resonances(hpc_hops.make_job(
    aggregate={"hamiltonian": 12000 * np.eye(3), "dipoles": np.eye(3)},
    bath={"temperature": 0, "brownian": [{"frequency": 1000, "huang_rhys": 0.2, "damping": 0}]},
    spectrum={"range": [11500, 13100], "lorentzian_fwhm": 50},
    hierarchy={"depth": 8},
))
strengths = found.strengths["absorption"].real
comm.rank or print([float(strengths[abs(found.position - line) < 1].sum()) for line in (11800, 12800)])
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="one rank's OpenBLAS is given an older x86 processor")
@pytest.mark.parametrize("dense_rows", [1000, 0], ids=["dense", "sparse"])
def test_resonances_have_the_strengths_of_a_progression(mpirun, dense_rows):
    done = mpirun(3, ["-c", RESONANCES, dense_rows])
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx([3 * math.exp(-0.2) * 0.2**quanta for quanta in (0, 1)], abs=1e-5)


@pytest.mark.ranks
def test_a_fit_stays_in_step(comm, monkeypatch):
    exact = Objective.residuals
    monkeypatch.setattr(Objective, "residuals", lambda *given: exact(*given) + 1e-9 * comm.rank)
    fit = hpc_hops.fit(hpc_hops.make_job(**dimer_tables(energies=TRUTH + 30, starts=0)), comm).fit
    assert fit.values == pytest.approx(TRUTH, abs=2)
