"""Measured points with gaps, and arrays from pandas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_fits import DIPOLES, GRID, TRUTH, dimer, dimer_tables, noisy, spectrum

import hpc_hops
from hpc_hops.fitting.setup import setup_of
from hpc_hops.io.job.document import fingerprint

VALUES = noisy(dimer()["absorption"])
WITH_GAPS = {
    "masked": lambda values, gaps: np.ma.masked_array(np.where(gaps, 9.0, values), gaps),
    "NaN": lambda values, gaps: np.where(gaps, np.nan, values),
    "None": lambda values, gaps: [None if gap else value for value, gap in zip(values, gaps, strict=True)],
    "Series": lambda values, gaps: pd.Series(values, index=values).mask(gaps),
    "nullable": lambda values, gaps: pd.Series(values, dtype="Float64").mask(gaps),
    "DataFrame": lambda values, gaps: pd.Series(values, dtype="Float64").mask(gaps).to_frame(),
}


def observed(data):
    return setup_of(hpc_hops.make_job(**dimer_tables([data]))).data[0]


@given(st.sampled_from(list(WITH_GAPS)), st.sampled_from(["axis", "values"]), st.sets(st.integers(1, 119), min_size=1))
def test_gaps_are_left_out_with_a_warning(kind, key, places):
    gaps, data = np.isin(np.arange(121), list(places)[:100]), spectrum(VALUES)
    found = observed(data | {key: WITH_GAPS[kind](data[key], gaps)})
    assert np.array_equal(found.frequencies, GRID[~gaps]) and np.array_equal(found.values, VALUES[~gaps])
    assert "left out" in found.warnings[0]


def test_empty_cells_in_a_file_give_the_fit_of_the_other_points(saved):
    rows = [f"{x},{y}" for x, y in zip(GRID, VALUES, strict=True)]
    holed = [*rows[:50], f"{GRID[50]},", f"{GRID[51]},NaN", *rows[52:]]
    paths = [saved("\n".join(lines), f"{n}.csv") for n, lines in enumerate((holed, rows[:50] + rows[52:]))]
    tables = (dimer_tables([{"file": path, "quantity": "lineshape"}], energies=TRUTH, starts=0) for path in paths)
    first, second = (hpc_hops.fit(hpc_hops.make_job(**each)) for each in tables)
    assert first.fit.lines() == second.fit.lines() and "left out" in first.warnings[0] and not second.warnings


def test_the_name_of_a_series_is_its_heading():
    axis, values = pd.Series(1e7 / GRID, name="Wavelength (nm)"), pd.Series(100 * 10**-VALUES, name="%T")
    found = observed({"axis": axis, "values": values})
    assert np.allclose(found.frequencies, GRID) and np.allclose(found.values, VALUES)


@pytest.mark.parametrize("dtype", [float, "Float64", object])
def test_pandas_objects_serve_wherever_arrays_do(dtype):
    def wrapped(values):
        return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values).astype(dtype)

    def job(array):
        return hpc_hops.make_job(
            aggregate={"energies": array(TRUTH), "couplings": array([[0, 9], [9, 0]]), "dipoles": array(DIPOLES)},
            bath={"temperature": 0, "modes": {"frequency": array([200]), "huang_rhys": array([0.01]), "damping": 50}},
            disorder={"site_fwhm": array([30, 40])},
            spectrum={"frequencies": array(GRID), "ld_axis": array([0, 1, 0]), "lorentzian_fwhm": 90},
        )

    assert fingerprint(job(wrapped)) == fingerprint(job(np.array))
    with hpc_hops.prepare(hpc_hops.make_job(**dimer_tables())) as model:
        result = model.evaluate(site_energies=wrapped(TRUTH), dipoles=wrapped(2 * DIPOLES))
    assert np.allclose(result.absorption, 4 * dimer()["absorption"], rtol=1e-3)


def test_a_missing_number_of_the_model_is_refused():
    with pytest.raises(hpc_hops.InputError, match="row 2, column 1: nan is not a finite number"):
        hpc_hops.make_job(**dimer_tables(dipoles=pd.DataFrame([[1, 0, 0], [None, 1, 0]], dtype="Int64")))
