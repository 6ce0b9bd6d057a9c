"""A signal of a further observable is stored, drawn, exported and compared by what its `Signal` says of it."""

import dataclasses
import json

import h5py
import numpy as np
import pytest
from made_pictures import faults_of
from made_results import converged_emission, emitting_dimer, full_result, lorentzians

from hpc_hops import InputError, compare, export, lines, load_result, plot, transform
from hpc_hops.cli.main import main
from hpc_hops.model.signals import SIGNALS, Signal, dipoles


@pytest.fixture(autouse=True, params=[False, True], ids=["absorbed", "emitted"])
def signal(request, monkeypatch):
    """It counts states, and so has no dipoles in its unit and no molar form."""
    signal = Signal("dos", "density of states", dipoles, dipole_power=0, emits=request.param, observable="dos")
    monkeypatch.setitem(SIGNALS, "dos", signal)


def density(frequencies):
    return lorentzians(frequencies, [11900, 12400], [1, 1], 60).real / np.pi


def with_density(result):
    return dataclasses.replace(
        result,
        signals=result.signals | {"dos": density(result.frequency)},
        error_estimates=result.error_estimates | {"dos": 3e-4},
        error_parts=result.error_parts | {"dos": {"bath": 1e-4, "trace": 2e-4}},
    )


@pytest.mark.parametrize("make", [full_result, lambda: emitting_dimer(t_max=50)], ids=["absorption", "emission"])
def test_it_is_stored_beside_signals_that_have_a_correlation_function(tmp_path, make):
    result = with_density(make())
    result.save(tmp_path / "a.h5")
    back = load_result(tmp_path / "a.h5")
    for field in ("signals", "error_estimates", "error_parts", "correlation"):
        np.testing.assert_equal(getattr(back, field), getattr(result, field))
    assert (back.emission is None) == (result.emission is None)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["dos"].attrs["unit"] == "1 / cm-1"


@pytest.mark.parametrize("options", [{}, {"molar": True}, {"molar": True, "unit": "nm"}])
@pytest.mark.parametrize("make", [full_result, converged_emission])
def test_it_keeps_its_values_title_and_unit_in_tables_and_pictures(make, options):
    result = with_density(make())
    np.testing.assert_array_equal(export(result, **options)["dos (1 / cm-1)"], density(result.frequency))
    panel = plot(result, **options).axes[-1]
    assert panel.get_ylabel().split() == ["Density", "of", "states", "(1/cm$^{-1}$)"]
    np.testing.assert_array_equal(np.sort(panel.lines[0].get_ydata()), np.sort(density(result.frequency)))


def test_its_error_is_drawn_though_it_has_no_history():
    figure = plot(with_density(converged_emission()), convergence=True)
    history, parts = figure.axes[-2:]
    assert "density of states" in [text.get_text() for text in history.get_legend().get_texts()]
    assert "trace" in [label.get_text() for label in parts.get_yticklabels()]
    assert faults_of(figure) == []


def test_it_is_left_out_of_the_shares_of_the_sites():
    result = with_density(full_result())
    result = dataclasses.replace(result, sites={"absorption": np.outer([0.25, 0.75], result.absorption)})
    assert [bool(panel.collections) for panel in plot(result).axes] == [True, False, False, False]
    assert sum(heading.startswith("dos") for heading in export(result, sites=True)) == 1


def test_it_is_compared_with_results_and_with_measured_values(tmp_path, capsys):
    result = with_density(full_result())
    assert compare(result, result, signal="dos", molar=True).error == 0
    measured = (1e7 / result.frequency, 3 * density(result.frequency - 25))
    found = compare(result, measured, signal="dos", shift=True, scale=True, data_unit="nm", range=(11600, 12700))
    assert (found.shift, found.scale) == pytest.approx((25, 3), rel=1e-4)
    assert len(plot(result, signals="dos", data=measured, data_unit="nm", molar=True).axes[0].lines) == 2
    result.save(path := str(tmp_path / "a.h5"))
    assert main(["export", path, "--signals", "dos"]) == main(["plot", path, "--signals", "dos"]) == 0
    capsys.readouterr()
    words = ["compare", path, str(tmp_path / "a.csv"), "--signal", "dos", "--data-quantity", "lineshape", "--json"]
    assert main(words) == 0
    assert json.loads(capsys.readouterr().out)["error"] < 1e-12


def test_lines_and_transform_do_without_it():
    result = with_density(emitting_dimer(t_max=100))
    assert list(lines(result).strengths) == ["absorption", "cd"]
    new = transform(result, method="harmonic")
    assert "dos" not in new.signals and new.status == "fixed"
    assert any("No c(t) is stored for dos" in text for text in new.warnings)


def test_a_result_without_it_says_how_to_get_it():
    with pytest.raises(InputError, match=r'"dos" in spectrum\.signals'):
        export(full_result(), signals="dos")
