"""Small models that are chosen to break the error estimate, and a run of each against its exact results.

They are rich in H-aggregates, dark and nearly dark sites, near and exact degeneracies, 0 to 10 K, wide broadenings,
loose tolerances, ranges that hold only a tail, and weak CD and CPL. A model is a function of DRAWS numbers between 0
and 1, so that a search can move it a little.

| kind | model |
|---|---|
| vibronic | 2 to 4 coupled sites with an undamped mode, and in some a common continuous bath |
| uncoupled | 2 to 4 uncoupled sites, each with a continuous bath of its own |
| sampled vibronic | A disordered dimer with an undamped mode |
| sampled uncoupled | 2 or 3 disordered, uncoupled sites with continuous baths |
| sampled excitons | 2 or 3 disordered, coupled sites with no bath or a common one |
"""

import warnings
from dataclasses import dataclass

import numpy as np
import oracles
from scipy import special
from stick_spectra import ABSORBING, EMITTING, Sticks

import hpc_hops

KINDS = ("vibronic", "uncoupled", "sampled vibronic", "sampled uncoupled", "sampled excitons")
DRAWS = 96
POINTS = 201


class Draws:
    """Turns a model's numbers, one after the other, into values from various distributions."""

    def __init__(self, numbers):
        self._numbers = iter(np.clip(numbers, 1e-3, 1 - 1e-3))

    def uniform(self, low=0.0, high=1.0):
        return float(low + (high - low) * next(self._numbers))

    def between(self, low, high):
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def choice(self, *options):
        return options[int(self.uniform(0, len(options)))]

    def normal(self, *shape):
        return special.ndtri([self.uniform() for _ in range(np.prod(shape))]).reshape(shape)


def numbers_of(kind, seed):
    return np.random.default_rng([KINDS.index(kind), seed, 30]).random(DRAWS)


def tables_of(kind, numbers):
    """Return the tables of a job without its range, and where in the band the range is to lie."""
    draws, sampled = Draws(numbers), kind.startswith("sampled")
    sites = draws.choice(2, 2, 2, 3, 3, 3 if sampled else 4)
    sites = 2 if kind == "sampled vibronic" else sites
    signals = draws.choice(ABSORBING, EMITTING, EMITTING, EMITTING, EMITTING)
    signals = signals[: min(draws.choice(1, 2), 1 if "uncoupled" in kind else 2)]
    temperature = draws.choice(0.0, 0.0, *[draws.between(0.5, 10)] * 4, *[draws.between(10, 100)] * 2)
    width = draws.between(40, 200)
    bath, lowering = _bath(draws, kind, sites)
    if "drude" in bath or "ohmic" in bath:  # Their cost grows steeply in the cold, and they fail no more often there.
        temperature = temperature and max(temperature, 3.0)
    detuning = draws.choice(0.0, draws.between(0.1, 10), draws.between(10, 100), *[draws.between(100, 600)] * 2)
    detuning = draws.choice(detuning, width * draws.uniform(0.5, 2.5)) if sampled else detuning
    steps = np.array([0.0, 1.0, draws.uniform(0.2, 1.5), draws.uniform(0.2, 1.5)])[:sites]
    coupling = draws.choice(1, 1, -1) * draws.between(0.5, 500) * ("uncoupled" not in kind)
    neighbours = np.eye(sites, k=1) + draws.choice(0, 1) * np.eye(sites, k=sites - 1) * (sites > 2)
    hamiltonian = np.diag(12000 + detuning * steps + lowering) + coupling * (neighbours + neighbours.T)
    dipoles = 5 * ([0, 0, 1] + draws.choice(0.0, draws.between(1e-3, 0.1), 0.2, 1.0) * draws.normal(4, 3)[:sites])
    dipoles[: draws.choice(1, sites - 1)] *= draws.choice(0.0, draws.between(1e-3, 0.3), 1.0, 1.0)
    gaussian, lorentzian = draws.between(40, 700), draws.between(20, 300)
    gaussian, lorentzian = draws.choice((gaussian, 0.0), (gaussian, 0.0), (0.0, lorentzian), (gaussian, lorentzian / 4))
    tables = {
        "aggregate": {"hamiltonian": hamiltonian, "dipoles": dipoles, "positions": 8 * draws.normal(4, 3)[:sites]},
        "bath": {"temperature": temperature, **bath},
        "spectrum": {
            "signals": list(signals),
            "gaussian_fwhm": gaussian,
            "lorentzian_fwhm": lorentzian,
            "tolerance": draws.choice(0.1, 0.03, 0.01, 0.01, 0.01 if sampled else 1e-3, 3e-3 if sampled else 1e-3),
        },
    }
    tail = draws.choice(None, None, None, "red", "blue"), draws.between(1e-4, 0.1)
    if sampled:
        widths = width * np.exp(draws.choice(0.0, 0.3) * draws.normal(3)[:sites])
        tables["disorder"] = {"site_fwhm": widths, "method": "sampling", "seed": int(draws.uniform(0, 1000))}
        tables["spectrum"] |= draws.choice({}, {"gaussian_fwhm": 0.0, "lorentzian_fwhm": 0.0})
    tables["spectrum"]["by_site"] = draws.choice(False, False, False, True)
    return tables, tail


def _bath(draws, kind, sites):
    """Return the parts of a bath, and the reorganization energy by which they lower each site."""
    factors = np.exp(draws.choice(0.0, 0.0, 0.4) * draws.normal(4)[:sites].clip(-1, 1))
    frequency, huang_rhys = draws.between(150, 1500), draws.between(0.03, {2: 1.2, 3: 0.6, 4: 0.15}[sites])
    continuous = draws.choice("drude", "ohmic", "ohmic")
    part = {"reorganization": draws.between(3, 40), "cutoff": draws.between(25, 150)}
    part |= {"power": 3} if continuous == "ohmic" else {}
    common, strength = (
        draws.choice({}, {}, {}, {continuous: [part | {"shared": [1.0] * sites}]}),
        part["reorganization"],
    )
    if "uncoupled" in kind:
        parts = [part | {"reorganization": strength * each, "sites": [n + 1]} for n, each in enumerate(factors)]
        return {continuous: parts}, strength * factors
    if "vibronic" not in kind:
        return common, 0.0
    mode = {"frequency": frequency, "damping": 0}
    modes = [mode | {"huang_rhys": huang_rhys * each, "sites": [n + 1]} for n, each in enumerate(factors)]
    return {"brownian": modes} | common, frequency * huang_rhys * factors


@dataclass
class Outcome:
    """Holds the true and the claimed error of each quantity of a result, and the `uncertainty` of the reference."""

    status: str
    tolerance: float
    errors: dict
    claims: dict
    uncertainty: float
    result: object = None

    @property
    def ratios(self):
        """The true errors over the claims, which count as no smaller than the reference can resolve."""
        return {name: error / max(self.claims[name], 2 * self.uncertainty) for name, error in self.errors.items()}

    @property
    def worst(self):
        return max(self.ratios.values()) if self.status == "converged" else 0.0

    @property
    def worst_as_claimed(self):
        """The largest true error over its claim, however small the claim is."""
        return max(error / max(self.claims[name], 1e-16) for name, error in self.errors.items())


def with_reference(kind, numbers):
    """Return the tables of the whole job, its exact results by their names, and how uncertain those are."""
    tables, tail = tables_of(kind, numbers)
    rough, fine = Sticks(tables), Sticks(tables, 1.25)
    if not fine.dipole_strength > 1e-9:  # Nothing emits.
        return tables, {}, np.inf
    tables["spectrum"] |= _range(tables, fine, *tail)
    rough, fine = (exact_results(tables, each) for each in (rough, fine))
    for name in set(fine) & {"cd", "cpl"}:  # A signal that symmetry forbids has no relative error.
        if np.abs(fine[name]).sum() < 1e-7 * np.abs(fine[tables["spectrum"]["signals"][0]]).sum():
            fine = {key: values for key, values in fine.items() if not key.endswith(name)}
    return tables, fine, max(oracles.error(rough[name], fine[name]) for name in fine) + 1e-6


def exact_results(tables, sticks=None):
    sticks, spectrum = sticks or Sticks(tables, 1.25), tables["spectrum"]
    shares = sticks.shares(np.linspace(*spectrum["range"], spectrum["points"]))
    exact = dict(zip(spectrum["signals"], shares.sum(axis=1).real, strict=False))
    if spectrum.get("by_site"):
        exact |= {f"sites/{name}": each for name, each in zip(spectrum["signals"], shares.real, strict=False)}
    if sticks.emits:
        return exact | {"populations": sticks.populations, "dipole_strength": np.array(sticks.dipole_strength)}
    return exact | {"dispersion": shares[0].sum(axis=0).imag}


def _range(tables, sticks, wing, share):
    """Return a range that holds the whole band, or one `wing` of it with this `share` of the light."""
    spectrum, disorder = tables["spectrum"], tables.get("disorder", {}).get("site_fwhm", np.zeros(1))
    width = max(spectrum["gaussian_fwhm"], spectrum["lorentzian_fwhm"], disorder.min() / 2)
    places = np.arange(2000, 22000, width / 2)
    light = np.cumsum(sticks.shares(places)[0].sum(axis=0).real.clip(0))
    share = max(share, 0.02) if spectrum["lorentzian_fwhm"] else share
    outermost = 0.01 if spectrum["lorentzian_fwhm"] else 1e-3
    low, red, blue, high = np.interp([outermost, share, 1 - share, 1 - outermost], light / light[-1], places)
    low, high = {"red": (red - 6 * width, red), "blue": (blue, blue + 6 * width)}.get(wing, (low - width, high + width))
    return {"range": [low, high], "points": max(POINTS, int(3 * (high - low) / width))}


def judged(tables, exact, uncertainty, comm=None, **options):
    """Run a job and compare it with its exact results. A run that is stopped counts as not converged."""
    tolerance = tables["spectrum"]["tolerance"]
    if not uncertainty < tolerance / 10:
        return Outcome("no reference", tolerance, {}, {}, uncertainty)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = hpc_hops.run(hpc_hops.make_job(**tables), comm, max_memory="1G", **options)
        except hpc_hops.Stopped:
            return Outcome("stopped", tolerance, {}, {}, uncertainty)
    found = result.signals | {"dispersion": result.dispersion} | vars(result.emission or result)
    found |= {f"sites/{name}": shares for name, shares in result.sites.items()}
    errors = {name: oracles.error(found[name], values) for name, values in exact.items()}
    if "dispersion" in exact:  # It is measured against the absorption where that is larger.
        errors["dispersion"] *= min(np.abs(exact["dispersion"]).sum() / np.abs(exact["absorption"]).sum(), 1.0)
    claims = {name.removeprefix("emission/"): each for name, each in result.other_estimates.items()}
    claims |= result.error_estimates
    return Outcome(result.status, tolerance, errors, claims, uncertainty, result)
