"""One picture of each kind, with names and numbers as awkward as users have them, and what is wrong with a picture."""

import dataclasses
import itertools
from unittest import mock

import numpy as np
from made_results import AGGREGATE, chiral_dimer, converged_emission, emitting_dimer, excitons, full_result, result_of
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from hpc_hops import make_job, plot
from hpc_hops.io.results.contents import ScanPoint
from hpc_hops.io.results.fitted import Fitted, FittedSpectrum
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.plan import fit_baths
from hpc_hops.plotting import style
from hpc_hops.plotting.bath import draw_baths

LONG = "LH2_Rps_acidophila_wild_type_77K_in_glycerol_buffer_second_preparation"
STRONG = AGGREGATE | {"dipoles": 4 * np.array(AGGREGATE["dipoles"])}  # Its ε is of the order of 1e6.
TOUCHING = 0.5  # An overlap of so many pixels is due to rounding.


def named(result, source, **fields):
    return dataclasses.replace(result, job=dataclasses.replace(result.job, source=source), **fields)


def scan(values, key="bath.temperature", unit="K", stem="dimer-temperature", base=None, statuses=()):
    """Return spectra that grow in the order of the `values`. `statuses` maps some of their places to a status."""
    base = base or chiral_dimer()
    return [
        named(
            base,
            f"{stem}-{value}.h5",
            scan=ScanPoint(key, str(value), unit),
            signals={name: each * (1 + place / len(values)) for name, each in base.signals.items()},
            status=dict(statuses).get(place, "converged"),
        )
        for place, value in enumerate(values)
    ]


def five_signals():
    result = emitting_dimer(aggregate=STRONG)
    return dataclasses.replace(result, signals=result.signals | {"ld": -0.3 * result.cd / 9})


def with_sites(count):
    """Return the result of uncoupled sites, each of which has one line."""
    energies = np.linspace(11800, 12500, count)
    grid = {"range": [11500, 12800], "points": 131, "lorentzian_fwhm": 90}
    job = make_job(aggregate={"hamiltonian": np.diag(energies), "dipoles": [[9.0, 0, 0]] * count}, spectrum=grid)
    shares = np.array([result_of(job, [energy], [81.0]).absorption for energy in energies])
    return result_of(job, energies, np.full(count, 81.0), sites={"absorption": shares})


def in_natural_units():
    aggregate = {
        "hamiltonian": [[0, 1.0], [1.0, 0]],
        "dipoles": AGGREGATE["dipoles"],
        "positions": AGGREGATE["positions"],
    }
    grid = {"signals": ["absorption", "cd", "ld"], "range": [-3, 3], "points": 201, "lorentzian_fwhm": 0.2}
    job = make_job(units={"energy": "natural"}, aggregate=aggregate, spectrum=grid)
    return result_of(job, *excitons(job))


def fitted(spectra, names, source="measured.csv", height=1.0, poor=False):
    result, count = chiral_dimer(), len(names)
    places, shape = result.frequency[::5], height * result.absorption[::5] / result.absorption.max()
    noise = np.random.default_rng(0).normal(0, 0.01 * height, len(places))
    each = [
        FittedSpectrum(
            source, "absorption", "lineshape", places, shape + base + noise, shape + base, base + 0 * shape,
            0.01 * height + 0 * shape, 1.0, 0.01 * height, True, not poor,
        )
        for base in 0.5 * height * (np.arange(spectra) % 2 != poor)
    ]  # fmt: skip
    values, unfixed = np.linspace(-12345.678, 12345.678, count), (" + ".join(names),) * poor
    fit = Fitted(
        {}, {}, tuple(names), values, values, 1e-4 * np.eye(count), 1234.5, 1200, tuple(each),
        np.empty((0, count)), np.empty(0), 2 * poor, unfixed,
    )  # fmt: skip
    return dataclasses.replace(result, fit=fit, status="not converged" if poor else "converged")


def baths(*drudes):
    aggregate = {"hamiltonian": 12000 * np.eye(40), "dipoles": [[1.0, 0, 0]] * 40}
    grid = {"range": [10000, 14000], "points": 101, "lorentzian_fwhm": 100}
    job = make_job(aggregate=aggregate, bath={"temperature": 300, "drude": list(drudes)}, spectrum=grid)
    with style.styled():
        return draw_baths(job, fit_baths(Absorption.of(job), 1e-2))


def measured(result):
    return 1e7 / result.frequency[::8], np.roll(result.absorption, 6)[::8] / result.absorption.max()


ODD, EVEN = list(range(1, 40, 2)), list(range(2, 41, 2))
PARAMETERS = ["site_energies.1", " = ".join(f"couplings.1.{n}" for n in range(2, 9)), "shift"]
KINDS = {
    "one signal in a narrow range": lambda: plot(chiral_dimer(), signals="absorption", range=(11935, 11937.5)),
    "natural units": lambda: plot(in_natural_units()),
    "five molar signals": lambda: plot(
        five_signals(), signals=["absorption", "cd", "ld", "dispersion", "g_abs"], molar=True, labels=["dimer"]
    ),
    "emission in eV": lambda: plot(five_signals(), unit="eV"),
    "molar emission and g factors in nm": lambda: plot(
        five_signals(), signals=["absorption", "fluorescence", "cd", "cpl", "g_abs", "g_lum"], molar=True, unit="nm"
    ),
    "long names, normalized": lambda: plot(
        [named(chiral_dimer(), f"{LONG}_{n}.h5", status="not converged") for n in range(3)], normalize=True
    ),
    "convergence with emission": lambda: plot(converged_emission(), convergence=True),
    "convergence of three": lambda: plot(
        [
            named(full_result(), f"{LONG}.h5"),
            named(chiral_dimer(), "fixed.h5", rows=1234567),
            named(chiral_dimer(), f"{LONG}_excitons.h5", status="approximate"),
        ],
        signals="absorption",
        convergence=True,
    ),
    "27 sites": lambda: plot(with_sites(27), molar=True),
    "groups of sites": lambda: plot(with_sites(27), sites=[f"{LONG}=1-9", "10,12,14,16,18,20,22,24,26"]),
    "a fit": lambda: plot(fitted(1, PARAMETERS, f"{LONG}.csv", 3e6, poor=True)),
    "a fit of five spectra": lambda: plot(fitted(5, PARAMETERS[::2], height=2e-5), unit="nm"),
    "two baths": lambda: baths(
        {"reorganization": 3000, "cutoff": 500, "sites": ODD}, {"reorganization": 35, "cutoff": 100, "sites": EVEN}
    ),
    "measured data": lambda: plot(
        five_signals(),
        signals="absorption",
        data=measured(five_signals()),
        data_unit="nm",
        molar=True,
        labels=["a", LONG],
    ),
    "a family of 12 with emission": lambda: plot(
        scan(range(25, 301, 25), base=five_signals(), statuses={3: "not converged"}),
        signals=["absorption", "fluorescence"],
        molar=True,
    ),
    "a family of 40": lambda: plot(
        scan(
            range(-200, 200, 10),
            "aggregate.couplings.1.2",
            "cm-1",
            statuses=dict.fromkeys([3, 37, 38, 39], "not converged"),
        ),
        signals="absorption",
    ),
}


def faults_of(figure):
    """Return a sentence for each text that overlaps another or the edge, and for each legend that covers a panel."""
    renderer, drawn = FigureCanvasAgg(figure).get_renderer(), {}

    # A figure holds many texts that it never draws, such as the labels of ticks beyond the limits.
    def draw(text, renderer, original=Text.draw):
        original(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn[text] = Text.get_window_extent(text, renderer).padded(-TOUCHING)

    with style.styled(), mock.patch.object(Text, "draw", draw):
        figure.draw(renderer)
        legends = [panel.get_legend().get_window_extent(renderer) for panel in figure.axes if panel.get_legend()]
    assert drawn
    boxes = [(repr(text.get_text()), box) for text, box in drawn.items()]
    faults = [f"{a} overlaps {b}" for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)]
    faults += [f"{text} is cut off" for text, box in boxes if figure.bbox.count_contains(box.corners()) < 4]
    frames = [panel.bbox.padded(-TOUCHING) for panel in figure.axes if panel.axison]
    faults += ["a legend covers a panel" for legend in legends if legend.count_overlaps(frames)]
    faults += ["a panel is squeezed" for frame in frames if frame.width < 2 * figure.dpi]
    return faults
