"""What a fit makes of its tables before any work."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_fits import GRID, dimer_tables, spectrum

import hpc_hops
from hpc_hops.fitting.setup import setup_of
from hpc_hops.io.job.document import fingerprint
from hpc_hops.io.job.overrides import apply_overrides

BAND = np.exp(-(((GRID - 12100) / 150) ** 2))
BATH = {
    "bath": {
        "temperature": 77,
        "drude": {"reorganization": 30, "cutoff": 100},
        "brownian": {"frequency": 200, "huang_rhys": 0.1, "damping": 0},
    }
}


def setup(changes=(), **keys):
    tables = dimer_tables(**keys) | {
        "bath": {name: dict(part) if isinstance(part, dict) else part for name, part in BATH["bath"].items()}
    }
    apply_overrides(tables, dict(changes))
    return setup_of(hpc_hops.make_job(**tables))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fit": None}, "fit is missing"),
        ({"fit.data": None}, "fit.data is missing"),
        ({"fit.vary": ["site_energy"]}, 'Did you mean "site_energies"'),
        ({"fit.vary": ["spectrum.tolerance"]}, "no parameter of the model"),
        ({"fit.vary": ["disorder.correlation_matrix"]}, "cannot vary. Vary a strength"),
        ({"fit.vary": ["solver.method"]}, "no parameter of the model"),
        ({"fit.vary": ["bath.drude.cutof"]}, 'Did you mean "bath.drude.cutoff"'),
        ({"fit.vary": ["bath.brownian.reorganization"]}, 'Did you mean "bath.brownian.huang_rhys"'),
        ({"fit.vary": ["bath.brownian.damping"]}, "is zero and cannot be less"),
        ({"fit.vary": ["bath.drude.7.cutoff"]}, "the job has 1 of drude"),
        ({"fit.vary": ["disorder.site_fwhm"]}, "has no value in the job"),
        ({"fit.vary": ["aggregate.couplings"]}, "Name couplings instead"),
        ({"fit.vary": ["bath.drude.sites"], "bath.drude.sites": [1]}, "cannot vary"),
        ({"fit.vary": ["site_energies.3"]}, "is 2 numbers, counted from 1"),
        ({"fit.vary": ["couplings.1.1"]}, "two different sites"),
        ({"fit.bounds": {"shift": [0, 1]}}, "fit.bounds has 'shift', which does not vary"),
        ({"fit.bounds": {"site_energies": [2, 1]}}, r"must be \[lower, upper\]"),
        ({"fit.bounds": {"site_energies": [12080, 12500]}}, "but it starts at 12050"),
        ({"fit.priors": {"site_energies": -3}}, "positive width"),
        ({"fit.tie": [["site_energies", "site_energies.1"]]}, "differ in size"),
        ({"fit.period": 3}, "must divide the 2 sites"),
        ({"spectrum.range": [11800, 12700]}, "covers 11500 to 12700 cm-1, outside the job's range of 11800"),
        ({"fit.data.unit": "eV"}, "If its axis is in another unit"),
        ({"fit.data.range": [3, 4]}, "has 0 points to fit"),
        ({"fit.data.quantity": "counts-per-nm"}, "no measure of absorption"),
        ({"fit.data.values": np.zeros(121)}, "is flat"),
        ({"fit.data.values": [1, 2]}, "2 entries for the 121"),
        ({"fit.data.signal": "cd", "aggregate.positions": None}, "needs the centre of each site"),
        ({"fit.data.set": {"bath.temperatur": 4}}, r"fit.data.set: unknown key bath.temperatur"),
        ({"fit.data.set": {"units.energy": "eV"}}, "must be the same for all"),
        ({"fit.data.set": {"bath.temperature": 4}, "fit.vary": ["bath.temperature"]}, "every .* sets it"),
        (
            {"fit.data.range": [12000, 12035], "fit.vary": ["site_energies", "dipoles"]},
            "8 parameters, and the data only 4",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(changes, words):
    with pytest.raises(hpc_hops.InputError, match=words) as refusal:
        setup(changes)
    assert str(refusal.value).startswith("job: ")


@pytest.mark.parametrize(
    ("heading", "signal", "quantity", "taken", "power"),
    [
        ("nm,Abs", "absorption", None, "absorbance", 1),
        ("nm,%T", "absorption", None, "absorbance", 1),
        ("nm,Abs", "absorption", "lineshape", "lineshape", 0),
        ("nm,absorption (debye^2 / cm-1)", "absorption", None, "lineshape", 0),
        ("nm,CD [mdeg]", "cd", None, "ellipticity", 2),
        ("nm,delta A", "cd", "absorbance", "absorbance", 2),
        ("nm,LD", "ld", None, "absorbance", 1),
        ("nm,intensity", "fluorescence", None, "counts-per-nm", 5),
        ("cm-1,intensity", "fluorescence", None, "counts-per-energy", 3),
        ("nm,intensity", "fluorescence", "counts-per-energy", "counts-per-energy", 3),
        ("nm,irradiance (W/m2/nm)", "fluorescence", None, "power-per-nm", 6),
        ("nm,MCD", "cd", "ellipticity", "ellipticity", 2),
        ("nm,CPL", "cpl", None, "counts-per-nm", 6),
    ],
)
def test_each_quantity_has_its_power_of_the_wavenumber(saved, heading, signal, quantity, taken, power):
    axis, values = 1e7 / GRID if heading.startswith("nm") else GRID, 100 * 10**-BAND if "%T" in heading else BAND
    rows = (f"{a:.12g},{b:.12g}" for a, b in zip(axis, values, strict=True))
    path = saved("\n".join([heading, *rows]), "data.csv")
    (data,) = setup(data=[{"file": path, "signal": signal, "quantity": quantity}]).data
    assert data.quantity == taken and taken in data.reading[0]
    assert np.allclose(data.frequencies, GRID) and np.allclose(data.values, BAND, atol=1e-9)
    assert np.allclose(data.factors / data.factors[0], (GRID / GRID[0]) ** power)


def test_an_export_and_a_result_file_are_line_shapes(tmp_path):
    tables = dimer_tables() | {"spectrum": {"signals": ["cd"], "frequencies": GRID, "lorentzian_fwhm": 80}}
    result = hpc_hops.run(hpc_hops.make_job(**tables))
    result.save(tmp_path / "result.h5")
    hpc_hops.export(result, tmp_path / "result.csv", unit="nm")
    for data in setup(data=[{"file": tmp_path / name, "signal": "cd"} for name in ("result.h5", "result.csv")]).data:
        assert data.quantity == "lineshape" and np.allclose(data.values, result.cd)


def test_a_range_that_was_left_open_takes_in_the_data():
    wide = np.linspace(9000, 16000, 200)
    data = [{"axis": wide, "values": np.cos(wide / 900)}]
    found = setup({"spectrum.range": None, "spectrum.points": None}, data=data)
    assert found.job.spectrum.frequencies[[0, -1]].tolist() == [9000, 16000]


def test_ties_bounds_and_priors_find_their_parameters():
    ring = {
        "couplings": "point-dipole",
        "ring": {"sites": 6, "radius": 12, "energy": [12000, 12200], "dipole": [0, 5, 1]},
    }
    space = setup(
        {"aggregate": ring},
        vary=["site_energies", "couplings.2.1", "couplings[2][3]", "bath.drude.cutoff", "aggregate.ring.radius"],
        period=2,
        tie=["couplings.1.2", "couplings.2.3"],
        bounds={
            "site_energies": [11000, np.inf],
            "site_energies.2": [12100, 12300],
            "bath": {"drude": {"cutoff": [0, 500]}},
        },
        priors={"site_energies.1": 30, "aggregate.ring.radius": [13, 0.5]},
    ).space
    assert space.labels == (
        "site_energies.1",
        "site_energies.2",
        "couplings.1.2",
        "bath.drude.cutoff",
        "aggregate.ring.radius",
    )
    assert space.lower[:2].tolist() == [11000, 12100] and space.upper[[0, 1, 3]].tolist() == [np.inf, 12300, 500]
    assert 0 < space.lower[3] < 1
    assert space.means[[0, 4]].tolist() == [12000, 13] and space.widths[[0, 4]].tolist() == [30, 0.5]
    named = space.by_name(np.arange(5.0))
    assert named["site_energies"].tolist() == [0, 1] * 3 and named["couplings.2.1"] == named["couplings[2][3]"] == 2


@functools.cache
def at_two_temperatures():
    data = [spectrum(BAND), spectrum(BAND, set={"bath": {"temperature": 300}})]
    vary = ["site_energies.2", "shift", "couplings", "bath.temperature", "bath.brownian.huang_rhys"]
    return setup({"aggregate.energies_are": "zero-phonon"}, data=data, vary=vary)


@given(st.lists(st.floats(0.7, 1.4), min_size=5, max_size=5))
def test_the_job_at_any_values_is_the_one_that_a_user_would_write(factors):
    """Zero-phonon energies stay where they are put as the bath grows, and one spectrum keeps its own temperature."""
    found = at_two_temperatures()
    energy, shift, coupling, temperature, factor = x = (found.space.start + np.eye(5)[1] * 10) * factors
    for setting, kelvin in zip(found.settings, (temperature, 300), strict=True):
        job = found.job_at(setting, x)
        stokes = 30 + 200 * factor
        expected = [[12050 + shift + stokes, coupling], [coupling, energy + shift + stokes]]
        assert np.allclose(job.aggregate.hamiltonian, expected, 1e-13)
        assert job.bath.temperature / job.units.kelvin == pytest.approx(kelvin)


def test_a_run_takes_no_notice_of_the_fit():
    tables = dimer_tables(data=[{"file": "not yet measured.csv"}])
    assert fingerprint(hpc_hops.make_job(**tables)) == fingerprint(hpc_hops.make_job(**tables | {"fit": {}}))


def test_the_files_of_the_job_are_read_once(saved):
    path = saved("1 0 0\n0.9 1.1 0\n", "dipoles.txt")
    found = setup({"aggregate.dipoles": str(path)}, vary=["aggregate.dipoles.factor"])
    path.unlink()
    assert found.job_at(found.settings[0], np.array([2.0])).aggregate.dipoles.tolist() == [[2, 0, 0], [1.8, 2.2, 0]]


@pytest.mark.parametrize(
    ("keys", "strength", "position"),
    [
        ({"bath.brownian.1.huang_rhys": 0.1}, 20, [2, 0, 8]),
        ({"bath.brownian.reorganization": 50}, 50, [2, 0, 8]),
        ({"positions.2.2": 3}, 60, [2, 3, 8]),
        ({"aggregate.positions.2.3": 5}, 60, [2, 0, 5]),
    ],
)
def test_what_a_spectrum_sets_is_held_in_any_spelling(keys, strength, position):
    vary = ["bath.brownian.huang_rhys", "positions.2.1", "aggregate.positions.2.3"]
    found = setup(data=[spectrum(BAND), spectrum(BAND, set=keys)], vary=vary)
    job = found.job_at(found.settings[1], np.array([0.3, 2, 8]))
    assert job.bath.reorganizations(2) == pytest.approx([30 + strength] * 2)
    assert job.aggregate.positions[1].tolist() == position
