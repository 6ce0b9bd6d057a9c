"""Every key of a job file, with the kind of its value. A test keeps docs/reference/job-file.md in step with this."""

from __future__ import annotations

import dataclasses

from hpc_hops.io.job import values
from hpc_hops.io.job.values import Parser, choice, deferred, flag, name, number, several, text, unit, whole, words
from hpc_hops.io.tables.table import DELIMITERS
from hpc_hops.model.densities import KINDS
from hpc_hops.model.fit import BASELINES
from hpc_hops.model.geometry import SHAPES
from hpc_hops.model.limits import MAX_FREQUENCIES, MAX_SITES
from hpc_hops.model.methods import EXCITONS, METHODS
from hpc_hops.model.quantities import QUANTITIES
from hpc_hops.model.signals import SIGNALS
from hpc_hops.model.units import ANGSTROMS, DEBYES, WAVENUMBERS

Keys = dict[str, Parser]
POSITIVE = number("positive")
NON_NEGATIVE = number("non-negative")
MODE_COLUMNS = ("frequency", "reorganization", "huang_rhys", "damping")

# The options that `read_table` takes by these names.
READING: Keys = {
    "dataset": text,
    "delimiter": choice(*DELIMITERS, also={mark: word for word, mark in DELIMITERS.items()}),
    "decimal": choice(".", ",", also={"point": ".", "dot": ".", "comma": ","}),
    "skip_rows": whole(0),
    "sheet": name,
    "cells": text,
    "block": whole(1),
    "frame": whole(1),
}
FILE: Keys = {"file": text, "unit": text, "factor": POSITIVE, "columns": several(values.column), **READING}
ARRAY: Keys = {
    **FILE,
    "values": deferred,
    "layout": choice("full", "upper", "lower", "rows", "columns"),
    "by": choice("residue", "position"),
}


def _declared_keys(kind: type) -> Keys:
    """Return the keys that a dataclass of the model declares with `key`."""
    return {
        field.name: number(field.metadata["bound"]) if field.metadata["shape"] == "number" else deferred
        for field in dataclasses.fields(kind)
        if field.metadata
    }


def builder_keys(kind: type) -> Keys:
    return {
        "sites": whole(1, MAX_SITES),
        "dipole": deferred,
        "energy": several(number()),
        "coupling": several(number()),
        "origin": several(number(), 3),
        **_declared_keys(kind),
    }


BUILDERS: dict[str, Keys] = {
    **{kind: builder_keys(builder) for kind, builder in SHAPES.items()},
    "structure": {
        "file": text,
        "dipole_length": values.or_table(POSITIVE),
        "energy": values.or_table(several(number())),
        "chains": words(name),
        "residues": words(name),
        "atoms": words(text),
        "model": values.or_word(whole(1), "all"),
        "assembly": name,
        "location": name,
        "order": choice("file", "residue"),
        "unwrap": flag,
    },
}
CORRELATION: Keys = {"correlation_length": values.or_infinite(NON_NEGATIVE), "correlation_matrix": deferred}
# The ways in which a part of the bath can act on several sites. A part takes one of them at most.
WAYS: Keys = {"shared": deferred, **CORRELATION, "bonds": deferred}


def _bath_part(kind: str) -> Keys:
    """A kind's keys are the fields of its dataclass, but for the two kinds that come from files."""
    keys: Keys
    if kind == "modes":
        names = choice(*MODE_COLUMNS, "skip", also={"reorganisation": "reorganization", "": "skip"})
        keys = {**FILE, "columns": words(names), **dict.fromkeys(MODE_COLUMNS, deferred)}
    elif kind == "table":
        convention = choice("J", "pi_J", "huang_rhys", also={"πJ": "pi_J"})
        keys = {
            **FILE,
            "frequencies": deferred,
            "values": deferred,
            "convention": convention,
            "reorganization": NON_NEGATIVE,
        }
    else:
        keys = _declared_keys(KINDS[kind])
    return {**keys, "sites": words(values.span), "residues": words(name), **WAYS}


BATH_PARTS: dict[str, Keys] = {kind: _bath_part(kind) for kind in KINDS}

TABLES: dict[str, Keys] = {
    "units": {"energy": unit(*WAVENUMBERS, "natural"), "length": unit(*ANGSTROMS), "dipole": unit(*DEBYES)},
    "aggregate": {
        **dict.fromkeys(("hamiltonian", "energies", "couplings", "dipoles", "positions", "magnetic_dipoles"), deferred),
        "magnetic_origin": values.or_word(several(number(), 3), "site"),
        "dielectric": POSITIVE,
        "energies_are": choice("vertical", "zero-phonon"),
        **dict.fromkeys(BUILDERS, deferred),
    },
    "bath": {
        "temperature": NON_NEGATIVE,
        "pade_terms": whole(0, 200),
        "fit": choice("spectral-density", "correlation"),
        **dict.fromkeys(BATH_PARTS, deferred),
    },
    "spectrum": {
        "signals": words(choice(*SIGNALS)),
        "ld_axis": several(number(), 3),
        "range": deferred,
        "points": whole(1, MAX_FREQUENCIES),
        "frequencies": deferred,
        "lorentzian_fwhm": NON_NEGATIVE,
        "gaussian_fwhm": NON_NEGATIVE,
        "tolerance": POSITIVE,
        "by_site": flag,
    },
    "hierarchy": {
        "truncation": choice("adaptive", "depth", "energy"),
        "depth": whole(0),
        "max_energy": POSITIVE,
        "max_particles": whole(1),
        "max_modes": whole(1),
        "max_quanta": whole(1),
        "terminator": flag,
        "form": choice("number-state", "paper"),
    },
    "solver": {
        "method": choice(*METHODS, EXCITONS),
        "groups": whole(1),
        "t_max": POSITIVE,
        "dt": POSITIVE,
        "petsc_options": text,
    },
    "disorder": {
        "site_fwhm": deferred,
        **CORRELATION,
        "coupling_fwhm": deferred,
        "samples": whole(1),
        "seed": whole(0, 2**63 - 1),
        "method": choice("exponent", "sampling"),
    },
    "fit": {
        "vary": words(text),
        **dict.fromkeys(("data", "bounds", "priors", "tie"), deferred),
        "period": whole(1, MAX_SITES),
        "starts": whole(0, 10**6),
        "seed": whole(0, 2**63 - 1),
    },
}

OTHER_QUANTITIES = {"%T": "percent-transmittance", "T": "transmittance", "A": "absorbance"}
# How a measured spectrum is read. To `compare` and `plot`, each is a keyword with data_ before it.
MEASURED: Keys = {key: parser for key, parser in FILE.items() if key not in ("file", "frame")}
MEASURED["medium"] = choice("air", "vacuum")
FIT_DATA: Keys = {
    "file": text,
    "axis": values.measurements,
    "values": values.measurements,
    **MEASURED,
    "signal": choice(*SIGNALS),
    "quantity": choice(*QUANTITIES, also=OTHER_QUANTITIES),
    "noise": values.deviations,
    "range": deferred,
    "scale": POSITIVE,
    "baseline": values.or_flag(choice(*BASELINES), "none", "constant"),
    "set": deferred,
}
