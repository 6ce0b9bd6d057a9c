"""The headings that `export` writes are understood for every signal, also for one that a contributor adds."""

import subprocess
import sys
from dataclasses import replace

import pytest

from hpc_hops.io.spectra.measured import read_spectrum
from hpc_hops.model.signals import ABSORPTION, FLUORESCENCE, SIGNALS

# By their names alone, STARK would be refused, and SIDE taken for the fluorescence.
STARK = replace(ABSORPTION, name="stark", molar_name="epsilon_stark", length_power=2)
DOS = replace(ABSORPTION, name="dos", molar_name="", dipole_power=0)  # Its unit looks like that of an axis.
SIDE = replace(FLUORESCENCE, name="side_emission", molar_name="side_counts")


@pytest.mark.parametrize(
    ("heading", "signal", "quantity"),
    [
        ("stark (angstrom^2 debye^2 / cm-1)", "stark", "lineshape"),
        ("stark (nm^2 debye^2 / eV) (not converged)", "stark", "lineshape"),
        ("dos (1 / cm-1)", "dos", "lineshape"),
        ("epsilon_stark (M-1 cm-1)", "stark", "absorbance"),
        ("side_emission (debye^2 / cm-1)", "side_emission", "lineshape"),
        ("side_counts_per_nm (s-1 / nm)", "side_emission", "counts-per-nm"),
    ],
)
def test_a_further_signal_is_read_alone_and_beside_others(saved, monkeypatch, heading, signal, quantity):
    for each in (STARK, SIDE, DOS):
        monkeypatch.setitem(SIGNALS, each.name, each)
    alone = read_spectrum(saved(f"wavelength (nm),{heading}\n500,0.5\n510,2\n"))
    assert alone.quantities == {signal: quantity} and alone.columns[signal].tolist() == [0.5, 2]
    both = read_spectrum(saved(f"wavelength (nm),fluorescence (debye^2 / cm-1),{heading}\n500,3,0.5\n510,4,2\n"))
    assert {name: list(values) for name, values in both.columns.items()} == {"fluorescence": [3, 4], signal: [0.5, 2]}


def test_a_unit_that_export_does_not_write_is_no_line_shape(saved):
    found = read_spectrum(saved("nm,fluorescence (counts / eV)\n500,0.5\n510,2\n"))
    assert found.quantities == {"fluorescence": "counts-per-energy"}


def test_a_further_signal_can_be_measured_as_an_absorbance():
    """The quantities are listed when they are imported, so the signal is added in a new interpreter."""
    program = """
import dataclasses, importlib
from hpc_hops.model import quantities, signals
signals.SIGNALS["stark"] = dataclasses.replace(signals.ABSORPTION, name="stark")
importlib.reload(quantities)
print([name for name, quantity in quantities.QUANTITIES.items() if "stark" in quantity.signals])
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert printed == "['absorbance', 'epsilon', 'lineshape']\n"
