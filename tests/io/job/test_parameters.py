"""A job that is varied by a parameter is the job that a user would have written with that value."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from made_structures import X, Y, pdb, ring

from hpc_hops import InputError, make_job
from hpc_hops.io.job import schema
from hpc_hops.io.job.document import fingerprint
from hpc_hops.io.job.keys import keys_of, parameter_named
from hpc_hops.io.job.load import overridden, with_spectrum
from hpc_hops.io.job.scan import scan_of
from hpc_hops.model import geometry
from hpc_hops.model.formula import key
from hpc_hops.model.parameters import with_arrays

SPECTRUM = {"range": [11000, 13000], "points": 5, "lorentzian_fwhm": 50, "ld_axis": [1, 2, 2]}
DRUDE = {"reorganization": 30, "cutoff": 100}
CHAIN = {"sites": 3, "spacing": 9, "dipole": [0, 2, 3], "energy": 12000}
ARRAYS = {
    "aggregate": {
        "energies": {"values": [800, 810, 805], "unit": "nm"},
        "energies_are": "zero-phonon",
        "couplings": "point-dipole",
        "dipoles": {"values": [[2, 1, 0.5], [0, 2, -1], [1, 0, 1]], "layout": "columns", "unit": "au"},
        "positions": [[0, 0, 0], [1, 0, 7], [7, 3, 2]],
    },
    "bath": {
        "temperature": 77,
        "drude": [DRUDE | {"correlation_length": 8}, DRUDE | {"sites": [3, 1], "shared": [1, -0.5]}],
        "brownian": {"frequency": 200, "huang_rhys": 0.1, "damping": 5, "shared": 0.7},
        "modes": {"frequency": {"values": [10, 20], "unit": "meV"}, "huang_rhys": 0.05, "damping": [1, 2]},
        "table": {"frequencies": [300, 100, 0], "values": [0, 4, 0], "convention": "pi_J", "reorganization": 12},
        "renger_marcus": {"huang_rhys": 0.4},
    },
    "disorder": {"site_fwhm": [30, 40, 50], "correlation_length": 6, "coupling_fwhm": 7},
}
BUILT = {
    "aggregate": {
        "couplings": "point-dipole",
        "ring": {"sites": 4, "radius": 9, "dipole": [[1, 4, 1], [0, 3, 2]], "energy": [12000, 12100], "coupling": 90},
        "helix": {"sites": 3, "radius": 3, "rise": 5, "twist": 30, "dipole": [4, 0, 1], "energy": 12000},
        "chain": CHAIN | {"origin": [40, 0, 0]},
        "magnetic_dipoles": np.arange(30).reshape(10, 3) / 30 + 0.1,
        "magnetic_origin": [1, 2, 3],
    },
    "bath": {"temperature": 200, "drude": DRUDE | {"correlation_length": 8}},
}


def from_files(saved):
    structure = saved(pdb([atom for n in (1, 2) for atom in ring("A", "CLA", 600 + n, 11 * n * X, Y)]), "two.pdb")
    modes = {"file": saved("20 0.1\n45 0.05\n", "modes.txt"), "columns": ["frequency", "huang_rhys"], "damping": 4}
    return {
        "aggregate": {
            "couplings": {"file": saved("0 10\n10 0\n", "couplings.txt"), "unit": "meV"},
            "structure": {"file": structure, "dipole_length": 4, "energy": {"*": 12400, "602": 12300}},
        },
        "bath": {
            "temperature": 77,
            "modes": modes,
            "table": {"file": saved("0 0\n10 0.03\n20 0.001\n40 0\n", "j.txt"), "convention": "huang_rhys"},
        },
    }


def chain(**tables):
    return make_job(aggregate={"couplings": "point-dipole", "chain": CHAIN}, spectrum=SPECTRUM, **tables)


def named(job, name):
    return parameter_named(job, name, "job: derivatives")


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        (ARRAYS, {"aggregate.dielectric", "aggregate.energies", "bath.drude.2.shared", "bath.table.values"}),
        (BUILT, {"aggregate.ring.phase", "aggregate.helix.twist", "aggregate.magnetic_origin", "spectrum.ld_axis"}),
        (None, {"aggregate.couplings.factor", "aggregate.structure.energy.602", "bath.modes.factor"}),
    ],
    ids=["arrays", "builders", "files"],
)
def test_every_key_gives_the_job_that_is_read_with_that_value(saved, tables, expected):
    job = make_job(**tables or from_files(saved), spectrum=SPECTRUM)
    keys = set(keys_of(job).values())
    assert expected <= {each.name for each in keys}
    for each in keys:
        value = each.value(job)
        value = value * (1.02 + 0.01 * np.arange(value.size).reshape(value.shape)) + 0.001 * (not value.any())
        varied = each.applied(job, value)
        assert np.array_equal(each.value(varied), value), each.name
        has_options = f"{each.name}.factor" in keys_of(job)  # Setting the array itself would remove its unit.
        read = overridden(job, {f"{each.name}.values" if has_options else each.name: value.tolist()}, "job")
        assert fingerprint(varied) == fingerprint(read), each.name


def test_only_what_depends_on_a_key_is_built_again():
    job = make_job(**ARRAYS, spectrum=SPECTRUM)
    warmer = named(job, "bath.temperature").applied(job, 300)
    assert warmer.differences(job) == {"bath"} and warmer.spectrum is job.spectrum
    assert warmer.disorder.correlation is job.disorder.correlation
    assert all(new is old for new, old in zip(warmer.bath.parts, job.bath.parts, strict=True))
    assert named(job, "bath.drude.1.reorganization").applied(job, 40).differences(job) == {"bath", "aggregate"}
    assert named(job, "spectrum.gaussian_fwhm").applied(job, 9).differences(job) == {"spectrum"}
    moved = named(job, "positions").applied(job, 2 * job.aggregate.positions)
    assert moved.differences(job) == {"aggregate", "bath", "disorder"}
    assert not pickle.loads(pickle.dumps(job)).differences(job)


def test_a_mode_keeps_its_huang_rhys_factor_as_its_frequency_varies():
    job = chain(bath={"temperature": 77, "brownian": {"frequency": 200, "huang_rhys": 0.1, "damping": 5}})
    assert named(job, "bath.brownian.1.frequency").applied(job, 300).bath.reorganizations(3) == pytest.approx([30] * 3)


def test_energies_and_dipoles_that_were_passed_stay_while_a_key_varies():
    dipoles = np.array([[0, 0, 2.0]] * 3)
    job = with_arrays(chain(), site_energies=[12100, 12000, 11900], dipoles=dipoles)
    wider = named(job, "aggregate.chain.spacing").applied(job, 10).aggregate
    assert np.diag(wider.hamiltonian).tolist() == [12100, 12000, 11900] and np.array_equal(wider.dipoles, dipoles)
    assert wider.hamiltonian[0, 1] == pytest.approx(-2 * 5034.1166 * 2**2 / 10**3)


def test_one_width_of_a_coupling_varies_with_its_mirror_image():
    job = chain(disorder={"coupling_fwhm": [[0, 3, 4], [3, 0, 5], [4, 5, 0]]})
    parameter = named(job, "disorder.coupling_fwhm")
    widths = parameter.value(job).copy()
    widths[0, 1] = 9
    assert parameter.applied(job, widths).disorder.coupling_fwhm.tolist() == [[0, 9, 4], [9, 0, 5], [4, 5, 0]]


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("bath.temperature", -5, "bath.temperature must be non-negative, not -5"),
        ("bath.drude.2.cutoff", 0, "bath.drude.2.cutoff must be positive"),
        ("bath.table.values", [0, -4, 0], "bath.table.values are too negative"),
        ("disorder.site_fwhm", [1, -2, 3], "disorder.site_fwhm must be non-negative, not -2"),
        ("disorder.site_fwhm", [1, 2], r"disorder.site_fwhm has the shape \(2,\)"),
        ("aggregate.dielectric", np.nan, "aggregate.dielectric is nan"),
        ("aggregate.energies", [800, 0, 805], "aggregate.energies has the wavelength 0"),
        ("positions", np.zeros((3, 3)), "aggregate has sites 1 and 2 at the same place"),
        ("spectrum.ld_axis", [0, 0, 0], "spectrum.ld_axis has no direction"),
    ],
)
def test_a_bad_value_is_refused_by_its_key(name, value, message):
    job = make_job(**ARRAYS, spectrum=SPECTRUM)
    with pytest.raises(InputError, match=f"^job: {message}"):
        named(job, name).applied(job, value)


def test_a_factor_that_differs_between_the_columns_of_a_file_cannot_vary(saved):
    path = saved("frequency / 10^3 cm-1,reorganization (cm-1)\n0.2,10\n0.7,30\n", "modes.csv")
    job = chain(bath={"temperature": 77, "modes": {"file": path, "damping": 5}})
    assert job.bath.parts[0].density.frequencies.tolist() == [200, 700]
    with pytest.raises(InputError, match="has no value in the job"):
        named(job, "bath.modes.factor")


def test_a_part_among_several_needs_its_number():
    with pytest.raises(InputError, match=r"has 2 of drude.*bath\.drude\.1\.cutoff"):
        named(make_job(**ARRAYS, spectrum=SPECTRUM), "bath.drude.cutoff")


def test_a_varied_job_is_scanned_as_its_result_file_would_be():
    job = chain()
    job = with_spectrum(named(job, "aggregate.chain.spacing").applied(job, 12), frequencies=[12000], gaussian_fwhm=7)
    wider = scan_of(job, "spectrum.lorentzian_fwhm", [5]).job(0)
    assert wider.aggregate.positions[:, 2].tolist() == [0, 12, 24]
    assert wider.spectrum.frequencies.tolist() == [12000] and wider.spectrum.gaussian_fwhm == 7
    with pytest.raises(InputError, match=r"aggregate\.chain cannot be combined"):
        scan_of(job, "aggregate.chain.sites", [5]).job(0)


@pytest.mark.parametrize("unit", ["cm-1", "meV"])
def test_a_large_job_holds_its_matrix_once_and_can_still_be_varied(unit):
    sites = 400
    aggregate = {
        "hamiltonian": {"values": 1500 * np.eye(sites) + 1, "unit": unit},
        "dipoles": np.ones((sites, 3)),
        "energies_are": "zero-phonon" if unit == "meV" else "vertical",
    }
    job = make_job(aggregate=aggregate, bath={"temperature": 77, "drude": DRUDE}, spectrum=SPECTRUM)
    job = pickle.loads(pickle.dumps(job))
    assert len(pickle.dumps(job)) < 1.1 * job.aggregate.hamiltonian.nbytes
    stronger = named(job, "bath.drude.reorganization").applied(job, 40).aggregate.hamiltonian
    assert np.allclose(stronger - job.aggregate.hamiltonian, 10 * np.eye(sites) if unit == "meV" else 0)
    brighter = named(job, "aggregate.dipoles.factor").applied(job, 2).aggregate
    assert np.array_equal(brighter.hamiltonian, job.aggregate.hamiltonian) and (brighter.dipoles == 2).all()


def test_a_new_builder_is_one_class(monkeypatch):
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Stack(geometry.Shape):
        distance: float = key("the distance between the planes")

        def geometry(self):
            return self._helix(rise=self.distance, twist=90)

    # These three entries are what listing the class in SHAPES gives on import.
    monkeypatch.setitem(geometry.SHAPES, "stack", Stack)
    monkeypatch.setitem(schema.BUILDERS, "stack", schema.builder_keys(Stack))
    monkeypatch.setitem(schema.TABLES["aggregate"], "stack", schema.deferred)
    stack = {"sites": 3, "distance": 4, "dipole": [3, 0, 0], "energy": 12000}
    job = make_job(aggregate={"couplings": "point-dipole", "stack": stack}, spectrum=SPECTRUM)
    distance = named(job, "aggregate.stack.distance")
    assert distance.applied(job, 5).aggregate.hamiltonian[0, 1:] == pytest.approx([0, -5034.1166 * 9 / 1000], abs=1e-4)
    assert distance.sensitivity(job, (), 50, "job: fit.vary").positive
