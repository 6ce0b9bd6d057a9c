"""Lines that no bath gives a width, against the Debye-Waller factor exp(−∫ J/ω² coth(ω/2T) dω)."""

import re

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from hpc_hops import InputError, make_job, run
from hpc_hops.bath.sharp import sharp_lines
from hpc_hops.cli.main import main
from hpc_hops.io.job.checks import require_broadening

MONOMER = {"hamiltonian": [[15000]], "dipoles": [[0, 2, 0]]}
DIMER = {"hamiltonian": [[15000, -140], [-140, 15000]], "dipoles": [[0, 2, 0], [0, 2, 0]]}
# A triangle from 200 to 400 cm⁻¹, with nothing below it.
GAPPED = {"frequencies": [0, 200, 300, 400], "values": [0, 0, 250, 0], "convention": "J"}


def job_of(temperature, aggregate=MONOMER, spectrum=(), disorder=None, **parts):
    grid = {"range": [14000, 16500], "points": 501} | dict(spectrum)
    return make_job(aggregate=aggregate, bath={"temperature": temperature, **parts}, spectrum=grid, disorder=disorder)


def debye_waller(density, temperature, low, high):
    def integrand(omega):
        coth = 1 / np.tanh(omega / (2 * oracles.KELVIN * temperature)) if temperature else 1
        return density(omega) / omega**2 * coth

    return np.exp(-quad(integrand, low, high, limit=200)[0])


def cubic(reorganization, cutoff):
    return {"reorganization": reorganization, "cutoff": cutoff, "power": 3}


def refused_weight(job):
    with pytest.raises(InputError, match=r"spectrum\.lorentzian_fwhm") as caught:
        require_broadening(job)
    return float(re.search(r"a weight of ([\d.]+)", str(caught.value))[1])


@settings(max_examples=25)
@given(st.floats(2, 60), st.floats(30, 150), st.sampled_from([0, 2, 10, 30]))
def test_the_weight_under_a_super_ohmic_bath(reorganization, cutoff, temperature):
    def density(omega):
        return reorganization * (omega / cutoff) ** 3 * np.exp(-omega / cutoff) / 2

    lines = sharp_lines(job_of(temperature, ohmic=cubic(reorganization, cutoff)))
    assert lines.weight == pytest.approx(debye_waller(density, temperature, 0, 40 * cutoff), rel=2e-3)
    assert lines.position == pytest.approx(15000 - reorganization)


@pytest.mark.parametrize("temperature", [0, 77, 300])
def test_a_gap_leaves_the_line_sharp_at_any_temperature(temperature):
    exact = debye_waller(lambda omega: 250 - 2.5 * abs(omega - 300), temperature, 200, 400)
    assert refused_weight(job_of(temperature, table=GAPPED)) == pytest.approx(exact, abs=0.006)


def test_the_lowest_exciton_of_a_j_dimer_has_half_the_huang_rhys_factor():
    assert refused_weight(job_of(0, DIMER, ohmic=cubic(24, 30))) == pytest.approx(np.exp(-0.4 / 2), abs=0.006)


def test_a_sharp_site_beside_a_broad_one_counts_with_its_share():
    aggregate = {"hamiltonian": np.diag([15000, 15000]), "dipoles": [[1, 0, 0], [0, 2, 0]]}
    broad = {"reorganization": 30, "cutoff": 80, "sites": [2]}
    job = job_of(0, aggregate, ohmic=cubic(24, 30) | {"sites": [1]}, disorder={"site_fwhm": [0, 50]}, drude=broad)
    assert sharp_lines(job).weight == pytest.approx(np.exp(-0.4) / 5, rel=1e-3) and refused_weight(job) == 0.13


def test_an_ohmic_bath_gives_no_width_at_absolute_zero():
    assert refused_weight(job_of(0, drude={"reorganization": 5, "cutoff": 120})) > 0.5


@pytest.mark.parametrize(
    "keys",
    [
        {"spectrum": {"lorentzian_fwhm": 12}},
        {"spectrum": {"gaussian_fwhm": 12}},
        {"disorder": {"site_fwhm": 40}},
        {"drude": {"reorganization": 10, "cutoff": 50}},
        {"spectrum": {"range": [15100, 15600]}},
    ],
    ids=["lorentzian", "gaussian", "disorder", "an ohmic part", "only the side band"],
)
def test_what_gives_the_line_a_width_or_leaves_it_out_is_accepted(keys):
    assert refused_weight(job_of(40, table=GAPPED))
    require_broadening(job_of(40, table=GAPPED, **keys))


def test_a_bright_exciton_that_relaxes_has_a_width():
    h_dimer = DIMER | {"hamiltonian": [[15000, 60], [60, 15000]]}
    assert sharp_lines(job_of(0, h_dimer, ohmic=cubic(24, 40))) is None


@pytest.mark.ranks
def test_every_rank_is_refused(comm):
    with pytest.raises(InputError, match="zero-phonon line near 14976"):
        run(job_of(0, ohmic=cubic(24, 30)), comm)


def test_the_command_exits_with_2_and_writes_nothing(cli, saved, capsys):
    tables = "[aggregate]\nhamiltonian = [[15000]]\ndipoles = [[0, 2, 0]]\n[bath]\ntemperature = 0\n"
    path = saved(f"{tables}[[bath.log_normal]]\ncutoff = 38\nsigma = 0.7\nhuang_rhys = 0.3\n", "cold.toml")
    done = cli("run", path, cwd=path.parent, ranks=3)
    assert done.returncode == main(["check", str(path)]) == 2
    for message in (done.stderr, capsys.readouterr().err):
        assert message.count(f"a weight of {np.exp(-0.3):.2f}") == 1
    assert list(path.parent.iterdir()) == [path]


def test_given_exponentials_without_dephasing_broaden_an_exciton_that_relaxes():
    """With p = −iλw, Re ∫α dt vanishes, and Re g tends to −Re p/w²."""
    rate = 10 + 120j
    part = {"prefactors": [[(-30j * rate).real, (-30j * rate).imag]], "frequencies": [[-rate.imag, rate.real]]}
    h_dimer = DIMER | {"hamiltonian": [[15000, 60], [60, 15000]]}
    weight = np.exp((-30j / rate).real)
    assert sharp_lines(job_of(0, exponentials=part)).weight == pytest.approx(weight)
    assert sharp_lines(job_of(0, h_dimer, exponentials=part)) is None
