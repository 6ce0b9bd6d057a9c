from __future__ import annotations

import numpy as np
import pytest

from hpc_hops.errors import InputError
from hpc_hops.model.densities import KINDS

EV = 8065.543937349212
OMEGA = np.linspace(0, 2000, 2001)
# J = λ (ω/ω_c)² exp(−ω/ω_c) has ∫ J/ω dω = λ.
DENSITY = 40 * (OMEGA / 80) ** 2 * np.exp(-OMEGA / 80)


def parts(unit: float) -> dict[str, dict]:
    """One part of every kind, with energies in a unit of this many cm⁻¹."""
    return {
        "drude": {"reorganization": 35 / unit, "cutoff": 100 / unit},
        "brownian": {"frequency": 180 / unit, "huang_rhys": 0.05, "damping": 10 / unit},
        "ohmic": {"reorganization": 35 / unit, "cutoff": 100 / unit, "power": 3},
        "log_normal": {"huang_rhys": 0.3, "cutoff": 38 / unit, "sigma": 0.7},
        "renger_marcus": {"huang_rhys": 0.5},
        "lorentzian": {"frequency": 180 / unit, "width": 20 / unit, "reorganization": 12 / unit},
        "modes": {"frequency": {"values": [100, 700], "unit": "1/cm"}, "huang_rhys": [0.1, 0.2], "damping": 9 / unit},
        "table": {"frequencies": OMEGA, "values": DENSITY, "convention": "huang_rhys", "unit": "cm-1"},
        "exponentials": {
            "prefactors": {"values": [[4000, -3500]], "unit": "cm-1"},
            "frequencies": [[0, 100 / unit]],
        },
    }


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_the_same_in_any_unit(dimer, kind):
    here = dimer(bath={kind: parts(1)[kind]}).bath.parts[0].density
    there = dimer(units={"energy": "eV"}, bath={kind: parts(EV)[kind]}).bath.parts[0].density
    assert there.reorganization * EV == pytest.approx(here.reorganization, rel=1e-10)
    assert there.J(OMEGA[1:] / EV) * EV == pytest.approx(here.J(OMEGA[1:]), rel=1e-9)


def test_each_site_has_its_own_parts_and_zero_phonon_energies_gain_its_reorganization(dimer):
    aggregate = {"hamiltonian": np.diag([12000, 12100, 12200]), "dipoles": np.eye(3), "energies_are": "zero-phonon"}
    drude = [{"reorganization": 10, "cutoff": 50, "sites": 3}, {"reorganization": 200, "cutoff": 50, "sites": [1]}]
    mode = {"frequency": 180, "huang_rhys": 0.05, "damping": 10, "sites": ["3-3"]}
    job = dimer(aggregate=aggregate, bath={"drude": drude, "brownian": mode})
    assert [part.sites for part in job.bath.parts] == [(2,), (0,), (2,)]
    assert np.diag(job.aggregate.hamiltonian).tolist() == [12200, 12100, 12219]


@pytest.mark.parametrize(
    ("bath", "message"),
    [
        ({"drude": {"reorganization": 1, "cutoff": 1, "sites": [0, 1]}}, "sites must be a whole number from 1"),
        ({"drude": {"reorganization": 1, "cutoff": 1, "sites": "1-3"}}, "names site 3"),
        ({"drude": {"reorganization": 1, "cutoff": 1, "sites": [1, 1]}}, "site 1 twice"),
        ({"drude": {"reorganization": 1, "cutoff": 0}}, "bath.drude.cutoff must be positive"),
        ({"drude": {"reorganization": 1}}, "bath.drude.cutoff is missing"),
        ({"drude": 35}, r"written \[\[bath.drude\]\]"),
        ({"brownian": {"frequency": 1, "damping": 1}}, "bath.brownian.reorganization or huang_rhys"),
        ({"exponentials": {"prefactors": [1, 0], "frequencies": [[0, 1]]}}, "must be pairs"),
        ({"exponentials": {"prefactors": [[1, 0]], "frequencies": [[0, -1]]}}, "grows"),
        ({"table": {"frequencies": [0, 1], "values": [0, 1]}}, "convention is missing"),
        ({"modes": {"frequency": [1, 2], "huang_rhys": 0.1}}, "damping is missing"),
        ({"modes": {"frequency": [1, 2], "huang_rhys": [1, 2, 3], "damping": 0}}, "3 values for 2 modes"),
    ],
)
def test_bad_parts(dimer, bath, message):
    with pytest.raises(InputError, match=message):
        dimer(bath=bath)


def rows(omega, values):
    return "".join(f"{float(a)!r} {float(b)!r}\n" for a, b in zip(omega, values, strict=True))


@pytest.mark.parametrize(("unit", "size"), [("cm-1", 1), ("eV", EV)])
@pytest.mark.parametrize("convention", ["J", "pi_J", "huang_rhys"])
def test_conventions_and_units_of_a_table(dimer, saved, convention, unit, size):
    omega, density = OMEGA[1:] / size, DENSITY[1:] / size
    values = {"J": density, "pi_J": np.pi * density, "huang_rhys": density / omega**2}[convention]
    job = dimer(bath={"table": {"file": saved(rows(omega, values)), "unit": unit, "convention": convention}})
    assert job.bath.parts[0].density.reorganization == pytest.approx(40, rel=1e-3)
    assert not job.warnings


CLEAN = "0 0\n50 20\n100 30\n200 10\n400 0\n"


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("400 0\n200 10\n100 30\n50 20\n0 0\n", None),
        ("0,1\n" + CLEAN.replace(" ", ","), None),
        ("J omega\n0 0\n20 50\n30 100\n10 200\n0 400\n", None),
        ("0 50 100 200 400\n0 20 30 10 0\n", None),
        (CLEAN.replace("100 30\n", "100 30\n100 30\n"), "line 4: a point is repeated"),
        (CLEAN.replace("400 0", "400 -0.2"), "line 5: negative values"),
        ("-100 -30\n-50 -20\n" + CLEAN, "negative frequencies"),
        (CLEAN.replace("0 0\n50", "0 1.2\n50"), None),
    ],
)
def test_tables_that_can_be_put_right(dimer, saved, content, warning):
    job = dimer(bath={"table": {"file": saved(content), "convention": "J"}})
    density = job.bath.parts[0].density
    assert (density.frequencies.tolist(), density.values.tolist()) == ([0, 50, 100, 200, 400], [0, 20, 30, 10, 0])
    assert [warning in text for text in job.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("100 30", "1000 30"), "line 4: the frequency 200 is out of order"),
        (CLEAN.replace("100 30", "50 30"), "line 3: the frequency 50 comes twice"),
        (CLEAN.replace("200 10", "200 -10"), "line 4: the value -10 is too negative"),
        ("-100 4\n-50 8\n" + CLEAN, "line 1: the values at negative frequencies"),
        ("-0.2 0 -0.4 0\n1e-9 2e-9 0.7 0.1\n1e-9 -2e-9 0.7 -0.1\n", "has two columns.*this has 4"),
        ("50 20\n", "at least two"),
    ],
)
def test_tables_that_cannot(dimer, saved, content, message):
    with pytest.raises(InputError, match=message):
        dimer(bath={"table": {"file": saved(content), "convention": "J"}})


def test_rescaling_a_table(dimer):
    table = {"frequencies": OMEGA, "values": DENSITY, "convention": "J", "reorganization": 80}
    assert dimer(bath={"table": table}).bath.parts[0].density.J(OMEGA) == pytest.approx(2 * DENSITY, rel=1e-3)
    assert dimer(bath={"table": table | {"values": 0 * OMEGA, "reorganization": None}}).bath.reorganizations(2)[0] == 0
    with pytest.raises(InputError, match="all zero"):
        dimer(bath={"table": table | {"values": 0 * OMEGA}})


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("100,20,10\r\n250,25,10", {"columns": ["frequency", "reorganization", "damping"]}),
        ("0.2\t100\n0.1\t250\n", {"columns": ["huang_rhys", "frequency"], "damping": 10}),
        ("1 100 0.2\n2 250 0.1\n", {"columns": ["frequency", "huang_rhys"], "damping": 10}),
        ("a 100 7 0.2 5\nb 250 7 0.1 5\n", {"columns": ["skip", "frequency", "skip", "huang_rhys"], "damping": 10}),
        ("S;Frequency (cm-1)\n0,2;100\n0,1;250\n", {"damping": 10}),
        (rows([100 / EV, 250 / EV], [0.2, 0.1]), {"columns": ["frequency", "huang_rhys"], "damping": 10, "unit": "eV"}),
    ],
)
def test_lists_of_modes(dimer, saved, content, keys):
    modes = dimer(bath={"modes": {"file": saved(content), **keys}}).bath.parts[0].density
    assert np.allclose([modes.frequencies, modes.reorganizations, modes.dampings], [[100, 250], [20, 25], [10, 10]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("100 0.2\n-250 0.1\n", "line 2: the frequency must be positive"),
        ("100 0.2\n250 -0.1\n", "line 2: the huang_rhys must be zero or positive"),
        ("100 0.2 5\n250 0.1 5\n", "names 2 columns, but .* has 3"),
        ("omega lambda\n100 20\n250 25\n", 'heads "lambda"'),
    ],
)
def test_bad_lists_of_modes(dimer, saved, content, message):
    with pytest.raises(InputError, match=message):
        dimer(bath={"modes": {"file": saved(content), "columns": ["frequency", "huang_rhys"], "damping": 1}})


def test_a_table_that_starts_far_above_zero_is_no_spectral_density(dimer, saved):
    with pytest.raises(InputError, match=r'line 1: J is not zero at ω = 0.*"huang_rhys"'):
        dimer(bath={"table": {"file": saved(CLEAN.replace("0 0\n50", "0 9\n50")), "convention": "J"}})
