"""Make the three spectra that fit.toml is fitted to, as a spectrometer would record them: against nm, with noise."""

from pathlib import Path

import numpy as np

import hpc_hops

FOLDER = Path(__file__).parent
TRUTH = {"aggregate.energies": [14980, 14750, 15090], "disorder.site_fwhm": 90}
WAVELENGTHS = np.arange(635, 702, 0.5)

generator = np.random.default_rng(1)


def record(name: str, heading: str, signal: np.ndarray, height: float, noise: float, baseline: float = 0.0) -> None:
    values = height * signal / np.abs(signal).max() + generator.normal(0, noise, len(signal))
    values += baseline * (650 / WAVELENGTHS) ** 4
    table = np.column_stack([WAVELENGTHS, values])
    np.savetxt(FOLDER / name, table, "%.6g", ",", header=f"Wavelength (nm),{heading}", comments="")


def spectra(kelvin: float) -> hpc_hops.Result:
    keys = {"bath.temperature": kelvin, "spectrum.frequencies": 1e7 / WAVELENGTHS, "spectrum.tolerance": 1e-3}
    return hpc_hops.run(hpc_hops.load_job(FOLDER / "fit.toml", TRUTH | keys))


cold, warm = spectra(77), spectra(300)
record("absorbance-77K.csv", "Absorbance", cold.absorption * cold.frequency, 0.8, 0.004)
record("cd-77K.csv", "CD (mdeg)", cold.signals["cd"] * cold.frequency**2, 25, 0.4)
record("absorbance-300K.csv", "Absorbance", warm.absorption * warm.frequency, 0.5, 0.004, baseline=0.05)
