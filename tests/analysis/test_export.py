"""Axes and molar units, against the sum rules with the constants as textbooks print them."""

import numpy as np
import pytest
from made_results import AGGREGATE, chiral_dimer, excitons, result_of
from scipy import constants
from scipy.integrate import trapezoid

from hpc_hops import InputError, export, make_job
from hpc_hops.result import Result

PER_EV = constants.e / (100 * constants.h * constants.c)


def gaussian_bands():
    """Narrow bands with no tails, so that each can be integrated alone."""
    result = chiral_dimer(spectrum={"points": 2601})
    energies, weights = excitons(result.job)
    shapes = np.sqrt(np.pi / 2) / 10 * np.exp(-(((result.frequency - energies[:, None]) / 10) ** 2) / 2)
    return Result(result.job, "fixed", dict(zip(result.signals, weights @ shapes, strict=True)), result.dispersion)


def test_the_dipole_sum_rule():
    wavenumber, epsilon, _, dichroism, _ = export(gaussian_bands(), molar=True).values()
    dipoles = np.array(AGGREGATE["dipoles"])
    assert 9.186e-3 * trapezoid(epsilon / wavenumber, wavenumber) == pytest.approx(np.sum(dipoles**2), rel=3e-4)
    along, across = 3 * np.sum(dipoles[:, 2] ** 2), 1.5 * np.sum(dipoles[:, :2] ** 2)
    assert 9.186e-3 * trapezoid(dichroism / wavenumber, wavenumber) == pytest.approx(along - across, rel=3e-4)


def test_each_band_has_the_rotational_strength_of_rosenfeld_and_they_sum_to_zero():
    wavenumber, _, difference, _, _ = export(gaussian_bands(), molar=True).values()
    energies, states = np.linalg.eigh(AGGREGATE["hamiltonian"])
    dipoles, centres = 1e-18 * np.array(AGGREGATE["dipoles"]), 1e-8 * np.array(AGGREGATE["positions"])
    for energy, state in zip(energies, states.T, strict=True):
        # R = Im ⟨0|μ|k⟩·⟨k|m|0⟩, with m = iπν̃ R × μ on each site.
        strength = np.pi * energy * (state @ dipoles) @ (state @ np.cross(centres, dipoles))
        band = np.abs(wavenumber - energy) < 100
        area = trapezoid((difference / wavenumber)[band], wavenumber[band])
        assert 2.297e-39 * area == pytest.approx(strength, rel=5e-4, abs=0)
    assert abs(np.sum(difference / wavenumber**2)) < 1e-10 * np.sum(np.abs(difference) / wavenumber**2)


def test_molar_values_do_not_depend_on_the_units_of_the_job():
    debye_per_au = constants.e * constants.value("Bohr radius") * constants.c * 1e21
    factors = {"hamiltonian": PER_EV, "dipoles": debye_per_au, "positions": 10}
    plain = chiral_dimer()
    job = make_job(
        units={"energy": "eV", "length": "nm", "dipole": "au"},
        aggregate={key: np.array(AGGREGATE[key]) / factor for key, factor in factors.items()},
        spectrum={
            "signals": list(plain.signals),
            "frequencies": plain.frequency / PER_EV,
            "lorentzian_fwhm": 40 / PER_EV,
        },
    )
    expected = export(plain, unit="nm", molar=True)
    for heading, values in export(result_of(job, *excitons(job)), unit="nm", molar=True).items():
        np.testing.assert_allclose(values, expected[heading], rtol=1e-6, atol=1e-9 * np.abs(values).max())


@pytest.mark.parametrize(
    ("unit", "heading", "first"),
    [
        (None, "frequency (cm-1)", 11500),
        ("EV", "frequency (eV)", 11500 / PER_EV),
        ("nm", "wavelength (nm)", 1e7 / 11500),
    ],
)
def test_the_file_holds_the_values_exactly_under_plain_headings(tmp_path, unit, heading, first):
    result = chiral_dimer()
    export(result, tmp_path / "a.csv", unit=unit)
    assert (tmp_path / "a.csv").read_text().startswith(f"{heading},absorption (debye^2 / cm-1),cd (angstrom debye^2")
    places, *columns = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1).T
    assert places[0] == pytest.approx(first, rel=1e-9)
    np.testing.assert_array_equal(columns, [*result.signals.values(), result.dispersion])


def relative_axis(unit):
    job = make_job(
        units={"energy": unit},
        aggregate={"hamiltonian": [[1.0]], "dipoles": [[1.0, 0, 0]]},
        spectrum={"frequencies": [-1.0, 0.0, 2.0], "lorentzian_fwhm": 1},
    )
    return result_of(job, [1.0], [1.0])


def test_only_positive_frequencies_have_a_wavelength():
    assert export(relative_axis("cm-1"), unit="nm")["wavelength (nm)"].tolist() == [5e6]


@pytest.mark.parametrize(
    ("energy", "options", "message"),
    [
        ("natural", {"unit": "eV"}, "natural units"),
        ("natural", {"molar": True}, "natural units"),
        ("cm-1", {"molar": True}, "positive frequencies"),
        ("cm-1", {"unit": "furlong"}, "THz or nm"),
    ],
)
def test_refusals(energy, options, message):
    with pytest.raises(InputError, match=message):
        export(relative_axis(energy), **options)


def test_a_result_is_not_overwritten_by_its_own_export(tmp_path):
    chiral_dimer().save(tmp_path / "a.h5")
    with pytest.raises(InputError, match="overwritten"):
        export(tmp_path / "a.h5", tmp_path / "a.h5")
