from __future__ import annotations

import contextlib
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants

from hpc_hops import load_job, make_job
from hpc_hops.errors import InputError
from hpc_hops.io.job.document import fingerprint, job_document
from hpc_hops.io.job.schema import BATH_PARTS, BUILDERS, TABLES
from hpc_hops.model import units

JOB = """# Förster's dimer
[aggregate]
hamiltonian = [[12000, 100], [100, 12200]]
dipoles = [[1, 0, 0], [0, 1, 0]]
[bath]
temperature = 77
[[bath.drude]]
reorganization = 35
cutoff = 100
[[bath.brownian]]
frequency = 180
huang_rhys = 0.05
damping = 10
[[bath.brownian]]
frequency = 700
huang_rhys = 0.1
damping = 10
[spectrum]
range = [11000, 13000]
points = 5
"""
PER_CENTIMETRE = constants.h * constants.c * 100


def test_constants_agree_with_scipy():
    hartree, bohr = (constants.value(name) for name in ("Hartree energy", "Bohr radius"))
    joules = {"cm-1": PER_CENTIMETRE, "eV": constants.e, "meV": constants.e / 1e3, "hartree": hartree}
    for name, size in (joules | {"THz": constants.h * 1e12}).items():
        assert units.WAVENUMBERS[name] == pytest.approx(size / PER_CENTIMETRE, rel=1e-9)
        assert units.Units(name).kelvin == pytest.approx(constants.k / size, rel=1e-9)
        assert units.Units(name).femtosecond == pytest.approx(1e-15 * size / constants.hbar, rel=1e-9)
    assert units.ANGSTROMS["bohr"] == pytest.approx(bohr * 1e10, rel=1e-8)
    assert units.DEBYES["au"] == pytest.approx(constants.e * bohr / (1e-21 / constants.c), rel=1e-8)


@pytest.mark.parametrize(
    ("key", "name", "spellings"),
    [
        ("energy", "cm-1", ["cm^-1", "1/cm", "CM-1", "cm⁻¹", "cm**-1", "cm^{-1}", "Wavenumbers", "cm\u22121"]),
        ("energy", "hartree", ["Hartree", "a.u.", "Ha"]),
        ("energy", "meV", ["mev"]),
        ("length", "angstrom", ["Å", "\u212b", "Ångström", "A"]),
        ("length", "bohr", ["a.u.", "Bohr"]),
        ("dipole", "debye", ["D", "Debye"]),
    ],
)
def test_spellings_of_units(dimer, key, name, spellings):
    assert {getattr(dimer(units={key: spelling}).units, key) for spelling in spellings} == {name}


def test_spellings_of_choices(dimer):
    job = dimer(spectrum={"signals": "LD, Absorption"}, bath={"fit": "Spectral_Density"}, solver={"method": "TIME"})
    assert (job.spectrum.signals, job.bath.fit, job.solver.method) == (("absorption", "ld"), "spectral-density", "time")


def test_temperatures_and_times_are_converted(dimer):
    solver = {"method": "time", "t_max": 1000, "dt": 0.3}
    job, natural = dimer(solver=solver), dimer(solver=solver, units={"energy": "natural"})
    assert job.bath.temperature == pytest.approx(53.5177, rel=1e-5)
    assert job.solver.t_max == pytest.approx(1000 / 5308.837, rel=1e-6)
    assert (natural.bath.temperature, natural.solver.t_max, natural.solver.dt) == (77, 1000, 0.3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_job_file_in_any_encoding(saved, encoding):
    other = saved(JOB.replace("\n", "\r\n").encode(encoding), "other.toml")
    assert fingerprint(load_job(other)) == fingerprint(load_job(saved(JOB, "job.toml")))


def test_paths_are_relative_to_the_job_file(saved, tmp_path):
    (tmp_path / "data").mkdir()
    saved("1.5 0.01\n0.01 1.6\n", "data/h.dat")
    path = saved(JOB.replace("[[12000, 100], [100, 12200]]", "{ file = 'data\\h.dat', unit = 'eV' }"), "job.toml")
    assert load_job(path).aggregate.hamiltonian[0, 0] == pytest.approx(12098.316)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cutoff = 100", "cutoff = 100,5", "line 9.*decimal point"),
        ("cutoff = 100", "cutoff = .5", "line 9.*digit on each side"),
        ("temperature = 77", "temperature = 77 K", "line 6.*without a unit"),
        ("points = 5", "signals = [“cd”]", "curly quotes"),
        ("points = 5", "signals = cd", "in quotes"),
        ("[[bath.brownian]]", "[bath.brownian]", "double brackets"),
        ("[100, 12200]]", "[100+5j, 12200]]", "Complex"),
        ("points = 5\n", "signals = [", "cut off"),
        ("[spectrum]", "[spectra]", "unknown key spectra. Did you mean spectrum"),
        ("reorganization", "reorganisation", "Did you mean bath.drude.reorganization"),
        ("cutoff", "gamma", "The keys here are reorganization, cutoff"),
        ("frequency = 700", "frequncy = 700", "unknown key bath.brownian.2.frequncy"),
        ("points = 5", "depth = 5", r"belongs under \[hierarchy\]"),
        ("temperature = 77", "", "bath.temperature is missing"),
    ],
)
def test_slips_in_a_job_file_name_the_remedy(saved, old, new, message):
    with pytest.raises(InputError, match=f"job.toml.*{message}"):
        load_job(saved(JOB.replace(old, new), "job.toml"))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"bath": {"temperature": -1}}, "bath.temperature must be non-negative"),
        ({"bath": {"temperature": float("nan")}}, "finite"),
        ({"bath": {"temperature": True}}, "must be a number"),
        ({"bath": {"pade_terms": 2, "fit": "correlation"}}, "pade_terms has no part"),
        ({"spectrum": {"points": 2.5}}, "whole number"),
        ({"spectrum": {"points": 10**9}}, "over the limit of 1,000,000"),
        ({"spectrum": {"frequencies": [1]}}, "cannot be combined with spectrum.range"),
        ({"spectrum": {"range": [5, 5]}}, "empty"),
        ({"spectrum": {"signals": ["cd"]}}, "aggregate.positions"),
        ({"spectrum": {"signals": ["absorbtion"]}}, 'Did you mean "absorption"'),
        ({"spectrum": {"ld_axis": [0, 0, 0]}}, "no direction"),
        ({"spectrum": {"tolerance": 5}}, "0.01"),
        ({"hierarchy": {"truncation": "adaptive", "depth": 3}}, 'belongs to truncation = "depth"'),
        ({"hierarchy": {"terminator": True}}, "terminator = true needs"),
        ({"hierarchy": {"form": "paper"}, "solver": {"method": "time"}}, 'form = "paper" needs'),
        ({"hierarchy": {"form": "paper", "depth": 2}}, 'solver.method is "sweep"'),
        ({"solver": {"t_max": 1, "dt": 2}}, "longer than"),
        ({"disorder": {"site_fwhm": [1, 2, 3]}}, "3 widths for 2 sites"),
        ({"disorder": {"samples": 4}}, "site_fwhm is missing"),
        ({"aggregate": {"dielectric": 2}}, "cannot be combined"),
        (
            {"units": {"energy": "natural"}, "aggregate": {"hamiltonian": {"values": np.eye(2), "unit": "eV"}}},
            "natural",
        ),
    ],
)
def test_bad_values_name_their_key(dimer, tables, message):
    with pytest.raises(InputError, match=message):
        dimer(**tables)


@pytest.mark.parametrize("points", [1, 2, 1000, 1001])
def test_any_number_of_points(dimer, points):
    frequencies = dimer(spectrum={"points": points}).spectrum.frequencies
    assert len(frequencies) == points and frequencies[0] == 11000 and (points == 1 or frequencies[-1] == 13000)


def test_listed_frequencies_keep_their_order_and_may_be_wavelengths(dimer):
    spectrum = {"range": None, "points": None, "frequencies": {"values": [800, 1000, 500], "unit": "nm"}}
    assert dimer(spectrum=spectrum).spectrum.frequencies.tolist() == [12500, 10000, 20000]


def test_the_default_grid_covers_the_lines(dimer):
    frequencies = dimer(spectrum={"range": None, "points": 33, "gaussian_fwhm": 50}).spectrum.frequencies
    assert len(frequencies) == 33 and 10000 < frequencies[0] < 11900 and 12300 < frequencies[-1] < 14000


def test_overrides(saved):
    path = saved(JOB + "[hierarchy]\ntruncation = 'adaptive'\n", "job.toml")
    words = ["solver.method=time", "hierarchy.depth = 4", "spectrum.signals=absorption,ld", "bath.drude.cutoff=53"]
    words += ["bath.brownian[2].reorganization=7", "bath.brownian.1.damping=0", "solver.petsc_options=-ts_type rk"]
    job = load_job(path, [*words, "spectrum.frequencies=[12000]", "aggregate.hamiltonian.unit=meV"])
    drude, first, second = (part.density for part in job.bath.parts)
    assert (job.solver.method, job.solver.petsc_options) == ("time", "-ts_type rk")
    assert (job.hierarchy.truncation, job.hierarchy.depth, job.spectrum.signals) == ("depth", 4, ("absorption", "ld"))
    assert (drude.cutoff, first.damping, second.damping, second.reorganization) == (53, 0, 10, 7)
    assert job.spectrum.frequencies.tolist() == [12000]
    assert job.aggregate.hamiltonian[0, 1] == pytest.approx(806.5544)
    assert len(load_job(path, ["bath.brownian="]).bath.parts) == 1
    assert load_job(path, {"bath.temperature": 0}).bath.temperature == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["depth"], "KEY=VALUE"),
        (["solver.metod=time"], "Did you mean solver.method"),
        (["bath.brownian.damping=1"], "bath.brownian.1.damping"),
        (["bath.brownian.0.damping=1"], "from 1"),
        (["bath.temperature.x=1"], "not a table"),
        (["hierarchy.truncation=adaptive", "hierarchy.depth=2"], "belongs to"),
    ],
)
def test_bad_overrides(saved, words, message):
    with pytest.raises(InputError, match=message):
        load_job(saved(JOB, "job.toml"), words)


def test_a_job_is_immutable_and_owns_its_arrays(dimer):
    matrix = np.array([[12000.0, 100], [100, 12200]])
    job = dimer(aggregate={"hamiltonian": matrix}, disorder={"site_fwhm": 50})
    matrix[0, 0] = 0
    for copy in (job, pickle.loads(pickle.dumps(job))):
        assert copy.aggregate.hamiltonian[0, 0] == 12000
        arrays = copy.aggregate.hamiltonian, copy.aggregate.dipoles, copy.spectrum.frequencies, copy.disorder.site_fwhm
        assert not any(array.flags.writeable for array in arrays)


def full_job(temperature=77.0, t_max=500.0, axis=(1, 2, 3), energy="eV", groups=None, sites=(2,)):
    ring = {"sites": 3, "radius": 9, "dipole": [1, 4, 1], "energy": 1.5}
    bath = {
        "temperature": temperature,
        "drude": [{"reorganization": 0.004, "cutoff": 0.01, "sites": sites}, {"reorganization": 0.001, "cutoff": 0.03}],
        "modes": {"frequency": [0.02, 0.1], "huang_rhys": 0.1, "damping": 0.001},
        "table": {"frequencies": [0, 0.01, 0.1], "values": [0, 1, 0], "convention": "pi_J", "reorganization": 0.002},
        "renger_marcus": {"huang_rhys": 0.5},
        "exponentials": {"prefactors": [1e-5 - 1e-6j], "frequencies": [[0, 0.01]]},
    }
    return make_job(
        units={"energy": energy},
        aggregate={"ring": ring, "couplings": "point-dipole", "energies_are": "zero-phonon"},
        bath=bath,
        spectrum={"range": [1.4, 1.9], "points": 7, "signals": ["cd", "ld"], "ld_axis": axis},
        solver={"method": "time", "t_max": t_max, "groups": groups},
        disorder={"site_fwhm": 0.01, "seed": 3},
    )


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(1e-3, 1e3), st.floats(1, 1e5), st.floats(0.1, 9), st.sampled_from(list(units.WAVENUMBERS)))
def test_a_document_is_the_same_job_to_the_last_bit(temperature, t_max, z, energy):
    job = full_job(temperature, t_max, (1, 2, z), energy)
    again = make_job(**job_document(job))
    assert (again.bath.temperature, again.solver) == (job.bath.temperature, job.solver)
    assert np.array_equal(again.aggregate.hamiltonian, job.aggregate.hamiltonian)
    assert np.array_equal(again.bath.reorganizations(3), job.bath.reorganizations(3))
    assert fingerprint(again) == fingerprint(job) == fingerprint(pickle.loads(pickle.dumps(job)))


def test_the_fingerprint_follows_what_changes_the_spectrum():
    assert fingerprint(full_job(groups=2)) == fingerprint(full_job())
    changes = [{}, {"temperature": 77.001}, {"t_max": 501}, {"axis": (1, 2, 4)}, {"energy": "meV"}, {"sites": (1,)}]
    assert len({fingerprint(full_job(**change)) for change in changes}) == len(changes)


KEYS = [f"{table}.{key}" for table, keys in TABLES.items() for key in keys] + list(TABLES)
KEYS += [f"bath.{kind}.1.{key}" for kind, keys in BATH_PARTS.items() for key in keys]
KEYS += [f"aggregate.{kind}.{key}" for kind, keys in BUILDERS.items() for key in keys]
SCALARS = st.sampled_from([0, 1, -1, 2.5, 1e300, 10**400, float("inf"), True, None, "", "x", "\0", "1-2", "eV", 1j])
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["file", "values", "unit"]), inner),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def job_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("load") / "job.toml"
    path.write_text(JOB, encoding="utf-8")
    return path


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_of_any_key_gives_a_job_or_an_input_error(job_file, key, value):
    with contextlib.suppress(InputError):
        job = load_job(job_file, {key: value})
        assert fingerprint(make_job(**job_document(job))) == fingerprint(job)
