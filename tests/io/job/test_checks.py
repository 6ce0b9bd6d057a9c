from __future__ import annotations

import re

import numpy as np
import pytest

from hpc_hops.errors import InputError
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.io.job.load import make_job

DRUDE = {"reorganization": 35, "cutoff": 100}
WIDE = {"range": [-1e5, 1e5], "points": 2}
MODE = {"frequency": 1000, "huang_rhys": 0.5, "damping": 0}
UNCOUPLED = {"hamiltonian": np.diag([12000, 12200])}


@pytest.mark.parametrize(
    ("tables", "warning"),
    [
        ({"aggregate": {"hamiltonian": [[1.5, 0.01], [0.01, 1.6]]}, "spectrum": WIDE}, "1.6 cm-1.*implausibly small"),
        ({"units": {"energy": "eV"}}, "eV, which is implausibly large"),
        ({"aggregate": {"hamiltonian": [[12000, 0.01], [0.01, 12200]]}}, "strongest coupling"),
        ({"aggregate": {"hamiltonian": [[12000, 100], [100, 122]]}, "spectrum": WIDE}, "site 2 has the energy 122"),
        ({"bath": {"drude": {"reorganization": 0.004, "cutoff": 0.01}}}, "λ of bath.drude"),
        ({"bath": {"drude": {"reorganization": 35, "cutoff": 0.02}}}, "highest frequency"),
        (
            {"bath": {"table": {"frequencies": [0, 1e-3, 1e-2], "values": [0, 1e-4, 0], "convention": "J"}}},
            "λ of bath.table",
        ),
        ({"aggregate": {"positions": [[0, 0, 0], [0, 0, 1.1]]}}, "neighbours is 1.1 angstrom"),
        ({"aggregate": {"dipoles": [[26, 3, -11], [55, 2, 9]]}}, "longest dipole"),
        ({"spectrum": {"range": [700, 900]}}, "miss most of the spectrum.*740-850 nm"),
        ({"bath": {"temperature": 3000}}, "bath.temperature is 3000 K"),
        ({"spectrum": {"range": [12150, 13000]}, "aggregate": {"dipoles": [[1, 0, 0], [-1, 0, 0]]}}, "miss most"),
    ],
)
def test_implausible_input_gets_one_warning(dimer, tables, warning):
    (only,) = dimer(**tables).warnings
    assert re.search(warning, only)


@pytest.mark.parametrize(
    "tables",
    [
        {"bath": {"drude": DRUDE, "brownian": {"frequency": 46, "huang_rhys": 0.001, "damping": 5}}},
        {"bath": {"drude": {"reorganization": 1, "cutoff": 100}}},
        {"aggregate": {"hamiltonian": [[0, 100], [100, 200]]}, "spectrum": {"range": [-500, 700]}},
        {
            "aggregate": {"hamiltonian": [[0, 1], [1, 0]]},
            "spectrum": {"range": [-5, 5]},
            "units": {"energy": "natural"},
        },
        {"aggregate": {"positions": [[0, 0, 0], [0, 0, 1.1]]}, "units": {"length": "nm"}},
    ],
)
def test_ordinary_input_gets_none(dimer, tables):
    assert dimer(**tables).warnings == ()


def test_the_range_of_a_large_aggregate_is_judged_by_its_bright_states():
    chain = {"sites": 300, "spacing": 9, "dipole": [0, 0, 5], "energy": 18000, "coupling": -600}
    aggregate = {"chain": chain, "couplings": "nearest-neighbour"}
    assert not make_job(aggregate=aggregate, spectrum={"range": [16700, 17000]}).warnings
    assert "miss most" in make_job(aggregate=aggregate, spectrum={"range": [17000, 20000]}).warnings[0]


@pytest.mark.parametrize("seed", range(5))
def test_couplings_that_disagree_with_the_geometry(seed):
    random = np.random.default_rng(seed)
    ring = {"sites": 18, "radius": 26, "dipole": [[1, 6, 1], [-2, -6, 1]], "energy": 12000}
    right = make_job(aggregate={"ring": ring, "couplings": "point-dipole"}, spectrum=WIDE).aggregate
    factors = random.uniform(0.3, 0.6, (18, 18))
    screened = np.where(np.eye(18), 12000, right.hamiltonian * (factors + factors.T))

    def warnings(dipoles, positions):
        aggregate = {"hamiltonian": screened, "dipoles": dipoles, "positions": positions}
        return "".join(make_job(aggregate=aggregate, spectrum=WIDE).warnings)

    order = random.permutation(18)
    assert not warnings(right.dipoles, right.positions)
    assert "disagree with the geometry" in warnings(right.dipoles[order], right.positions[order])
    assert "disagree with the geometry" in warnings(right.dipoles[order], right.positions)
    assert "other sign" in warnings(right.dipoles * (-1.0) ** np.arange(18)[:, None], right.positions)


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"bath": {"brownian": MODE}},
        {"bath": {"drude": DRUDE | {"reorganization": 0}}},
        {"bath": {"table": {"frequencies": [0, 100], "values": [0, 0], "convention": "J"}}},
        {"bath": {"drude": DRUDE | {"sites": 1}}, "aggregate": UNCOUPLED},
        {"disorder": {"site_fwhm": 0}},
    ],
)
def test_delta_peaks_ask_for_a_broadening(dimer, tables):
    with pytest.raises(InputError, match="lorentzian_fwhm"):
        require_broadening(dimer(**tables))
    require_broadening(dimer(**tables, spectrum={"gaussian_fwhm": 5}))


@pytest.mark.parametrize(
    "tables",
    [
        {"bath": {"drude": DRUDE | {"sites": 1}}},
        {"bath": {"drude": DRUDE | {"sites": 1}}, "aggregate": UNCOUPLED | {"dipoles": [[1, 0, 0], [0, 0, 0]]}},
        {"disorder": {"site_fwhm": 30}},
    ],
)
def test_lines_with_a_width_of_their_own_need_none(dimer, tables):
    assert require_broadening(dimer(**tables)) is None
