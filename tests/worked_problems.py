"""Check what the tutorials say of their results. Each check is given the folder, and what the page has printed.

Run as a script, this draws the manual's pictures anew.
"""

import re
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import oracles
import pytest
from manual import DOCS, ROOT, blocks, follow, shell

import hpc_hops

MOLAR_AREA = 108.9  # This is ∫ ε/ν̃ dν̃ for a dipole strength of 1 D², in 1/(M cm).
PICTURES = {
    "J.png": "j-aggregate.png",
    "H.png": "h-aggregate.png",
    "fmo-structure.png": "fmo-sites.png",
    "site3.png": "fmo-site3.png",
    "cool-J.png": "emission-j.png",
    "cool-H.png": "emission-h.png",
    "fit.png": "fit.png",
    "sites.png": "sites.png",
    "series.png": "fmo-series.png",
}


def loaded(folder, *names):
    results = [hpc_hops.load_result(folder / f"{name}.h5") for name in names]
    assert all(result.status == "converged" for result in results)
    return results


def area(values, axis):
    return np.sum((values[1:] + values[:-1]) * np.diff(axis)) / 2


def peak(result):
    return result.frequency[result.absorption.argmax()]


def at(result, nanometres):
    return np.abs(1e7 / result.frequency - nanometres).argmin()


def j_and_h(folder, said):
    one, four, eight, broken, stack = loaded(folder, "J-1", "J-4", "J-8", "broken", "H-8")
    g = oracles.line_shape(300, [(60, 120)], [(0.45 * 1350, 1350, 120)])
    assert oracles.error(one.absorption, 81 * oracles.monomer(19000, g, one.frequency)) < 0.01
    assert peak(one) - peak(eight) == pytest.approx(1000, abs=20) and peak(stack) > peak(one) + 1300
    widths = [10 * np.sum(result.absorption > result.absorption.max() / 2) for result in (one, eight)]
    assert widths == pytest.approx([300, 90], abs=10)
    for result in (eight, stack):
        assert area(result.absorption, result.frequency) == pytest.approx(np.pi * 8 * 81, rel=0.01)
    allowed = broken.error_estimates["absorption"] + four.error_estimates["absorption"]
    assert oracles.error(broken.absorption, 2 * four.absorption) < allowed
    assert float(re.search(r"best scale of A +(\S+)", said)[1]) == pytest.approx(0.5, rel=0.01)


def fmo(folder, said):
    exact, low, high = loaded(folder, "fmo-structure", "site3-12160", "site3-12260")
    # The typed example has the same dipoles from another source, and Adolphs and Renger's couplings.
    typed, built = hpc_hops.load_job(ROOT / "jobs" / "fmo.toml").aggregate, exact.job.aggregate
    assert built.dipoles == pytest.approx(typed.dipoles, abs=2e-3) and np.array_equal(built.positions, typed.positions)
    assert built.hamiltonian == pytest.approx(typed.hamiltonian, abs=6) and "strongest is -91.1" in said
    table = np.loadtxt(folder / "fmo-structure.csv", delimiter=",", skiprows=1)
    assert area(table[:, 1] * table[:, 0] / 1e7, 1e7 / table[:, 0]) == pytest.approx(MOLAR_AREA * 7 * 6.1**2, rel=0.03)
    red, middle, dip = (at(exact, place) for place in (823, 814, 809))
    shares = exact.sites["absorption"] / exact.absorption
    assert shares[2, red] > 0.7 and shares[:, [middle, at(exact, 803)]].max() < 0.5
    cosines = np.sqrt((2 * exact.ld / exact.absorption + 1)[[red, middle]] / 3)
    assert np.degrees(np.arccos(cosines)) == pytest.approx([70, 25], abs=2)
    assert low.absorption[at(low, 828)] > 10 * high.absorption[at(high, 828)]
    approximate = hpc_hops.load_result(folder / "excitons.h5")
    assert oracles.error(approximate.cd, exact.cd) == pytest.approx(0.08, abs=0.015)
    assert approximate.cd[dip] / exact.cd[dip] == pytest.approx(4 / 3, abs=0.08)


def emission(folder, said):
    assert blocks("tutorials/emission.md", "text")[0] in said
    for kind, sign in (("J", 1), ("H", -1)):
        results = loaded(folder, *(f"cool-{kind}-{kelvin}" for kelvin in (300, 150, 77)))
        origin = results[0].frequency > 17550
        ratios = [result.fluorescence[origin].sum() / result.fluorescence[~origin].sum() for result in results]
        assert np.all(sign * np.diff(ratios) > 0)
    assert (folder / "measured-like.png").exists()


def fit(folder, said):
    found = loaded(folder, "fit")[0].fit
    assert np.all(np.abs(found.values - [14980, 14750, 15090, 90]) < 3 * np.sqrt(np.diag(found.covariance)))
    shown = tomllib.loads(blocks("tutorials/fit.md", "toml")[0])
    assert shown["fit"] == tomllib.loads((folder / "fit.toml").read_text())["fit"] and "for 393 degrees" in said
    fitted = hpc_hops.load_job(folder / "fit-fitted.toml")
    assert np.diag(fitted.aggregate.hamiltonian).tolist() == found.parameters["site_energies"].tolist()


def cluster(folder):
    series = loaded(folder, *(f"series-{kelvin}" for kelvin in (4, 77, 150, 300)))
    heights = np.array([[result.absorption.max(), result.cd.max()] for result in series])
    assert np.all(np.diff(heights, axis=0) < 0) and np.all(np.diff(heights[:, 1] / heights[:, 0]) < 0)
    fitted, tube = loaded(folder, "fit", "cluster")
    assert fitted.fit.values == pytest.approx([14980, 14750, 15090, 90], abs=1) and tube.job.aggregate.sites == 12
    assert all((folder / f"{name}.png").exists() for name in ("series", "fit", "cluster"))


CHECKS = {
    "tutorials/j-and-h-aggregates.md": j_and_h,
    "tutorials/fmo.md": fmo,
    "tutorials/emission.md": emission,
    "tutorials/fit.md": fit,
}


def work_through(page, folder, *programs):
    CHECKS[page](folder, follow(page, folder, *programs))
    shown = re.findall(r'<img src="../images/([^"]+)"', (DOCS / page).read_text())
    assert shown and all((folder / made).exists() for made, name in PICTURES.items() if name in shown)


def first_spectrum(folder, *programs):
    page = "tutorials/first-spectrum.md"
    for language in ("csv", "toml"):
        (folder / f"trimer.{language}").write_text(blocks(page, language)[0])
    follow(page, folder, *programs)
    assert loaded(folder, "trimer", "warm", "sites")
    assert {"bath.png", "trimer.pdf", "errors.png", "spectra.csv", "series.png"} < {p.name for p in folder.iterdir()}


def redraw():
    from PIL import Image

    scan = (
        'hpc-hops scan fmo-structure.toml bath.temperature 4 77 150 300 -o series.h5 --set "spectrum.range=760-860 nm"'
    )
    with tempfile.TemporaryDirectory() as name:
        for page in CHECKS:
            work_through(page, Path(name))
        shell(f"{scan}\n{blocks('tutorials/cluster.md', 'sh')[-1].splitlines()[0]}", name).check_returncode()
        for made, shown in PICTURES.items():
            picture = Image.open(Path(name, made)).convert("RGB")
            smaller = picture.resize((picture.width * 2 // 3, picture.height * 2 // 3), Image.LANCZOS)
            smaller.quantize(256, Image.Quantize.MAXCOVERAGE).save(DOCS / "images" / shown, optimize=True)


if __name__ == "__main__":
    redraw()
