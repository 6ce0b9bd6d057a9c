"""A range in a unit of its own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_fits import dimer_tables, spectrum
from scipy import constants

from hpc_hops import InputError, load_job, make_job

SITE = {"energies": 12000, "dipoles": [1, 0, 0]}


def ends(given, unit="cm-1"):
    job = make_job(units={"energy": unit}, aggregate=SITE, spectrum={"range": given, "points": 3})
    return job.spectrum.frequencies


@pytest.mark.parametrize(
    "given",
    [
        "800-1000 nm",
        "1000 to 800nm",
        " 800.0 – 1000 Nanometres",
        "0.8-1 µm",
        "10000-12500 1/cm",
        {"values": [800, 1000], "unit": "nm"},
        {"values": np.array([10000, 12500])},
    ],
    ids=str,
)
def test_the_points_are_evenly_spaced_in_energy(given):
    assert ends(given) == pytest.approx([10000, 11250, 12500])


@given(st.integers(200, 900), st.integers(1, 900))
def test_wavelengths_in_a_job_in_electronvolts(short, more):
    product = constants.h * constants.c / constants.e * 1e9
    assert ends(f"{short}-{short + more} nm", "eV")[::2] == pytest.approx([product / (short + more), product / short])


def test_another_energy_unit():
    assert ends("1.5-2 eV")[::2] == pytest.approx(np.array([1.5, 2]) * constants.e / constants.h / constants.c / 100)


def test_set_gives_a_range_its_unit_and_a_new_range_has_the_jobs(saved):
    path = saved("[aggregate]\nenergies = 12000\ndipoles = [1, 0, 0]\n[spectrum]\nrange = [800, 1000]\n", "job.toml")
    assert 'Wavelengths need their unit, as in range = "' in load_job(path).warnings[0]
    for words in (
        ["spectrum.range.unit=nm"],
        ["spectrum.range=800-1000 nm"],
        ["spectrum.range.unit=nm", "spectrum.range=[10000, 12500]"],
    ):
        job = load_job(path, words)
        assert job.spectrum.frequencies[[0, -1]] == pytest.approx([10000, 12500]) and not job.warnings


def test_the_part_of_a_measured_spectrum():
    job = make_job(**dimer_tables([spectrum(np.ones(121), range="800-840 nm")]))
    assert job.fit.data[0].range == pytest.approx((1e7 / 840, 12500))


@pytest.mark.parametrize(
    ("given", "unit", "message"),
    [
        ("0-800 nm", "cm-1", "must be positive"),
        ("700-800 nm", "natural", "cannot be converted"),
        ("700-800 furlongs", "cm-1", "spectrum.range.unit must be"),
        ("700-800", "cm-1", '"740-850 nm"'),
        (["700 nm", "800 nm"], "cm-1", '"740-850 nm"'),
        ({"unit": "nm"}, "cm-1", "spectrum.range.values is missing"),
        ([1, 2, 3], "cm-1", "list of 2"),
        ("800-800 nm", "cm-1", "is empty"),
    ],
)
def test_refusals(given, unit, message):
    with pytest.raises(InputError, match=message):
        ends(given, unit)
