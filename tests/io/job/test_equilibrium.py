"""What a job may and may not combine with emission."""

import numpy as np
import oracles
import pytest

import hpc_hops

AGGREGATE = {"hamiltonian": [[12000, 300], [300, 12000]], "dipoles": [[1, 0, 0], [1, 0.1, 0]]}
DRUDE = {"temperature": 77, "drude": {"reorganization": 35, "cutoff": 100}}


def job_with(**tables):
    return hpc_hops.make_job(
        **{"aggregate": AGGREGATE, "bath": DRUDE, "spectrum": {"signals": "fluorescence"}} | tables
    )


def exponentials(temperature, prefactors, frequencies):
    return {"temperature": temperature, "exponentials": {"prefactors": prefactors, "frequencies": frequencies}}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"bath": DRUDE | {"pade_terms": 2}}, "bath.pade_terms: .* only at real times"),
        ({"bath": DRUDE | {"fit": "spectral-density"}}, "bath.fit .* only at real times"),
        ({"hierarchy": {"depth": 3, "terminator": True}}, "hierarchy.terminator: .* imaginary time"),
        ({"disorder": {"site_fwhm": 50, "method": "exponent"}}, "disorder.method .* each complex"),
        ({"bath": exponentials(77, [[4000, -3500]], [[0, 100]])}, "site 1 are not in detailed balance"),
        ({"bath": exponentials(300, [[4000, 0]], [[-200, 10]])}, "needs the partner"),
        ({"bath": exponentials(0, [[4000, 0]], [[0, 10]])}, "every Ω must be negative"),
        ({"spectrum": {"signals": "cpl"}}, "aggregate.positions"),
    ],
)
def test_what_has_no_equilibrium_is_refused_with_the_reason(tables, words):
    with pytest.raises(hpc_hops.InputError, match=words):
        job_with(**tables)
    assert job_with(**tables | {"spectrum": {}}).spectrum.signals == ("absorption",)


def test_exponentials_in_balance_to_their_printed_digits_are_taken():
    half = 3500 / np.tan(100 / (2 * 77 * oracles.KELVIN))
    assert job_with(bath=exponentials(77, [[round(half, 1), -3500]], [[0, 100]])).bath.parts
    assert job_with(bath=exponentials(77, [[4000, 0]], [[-1500, 10]])).bath.parts


def test_the_warning_about_the_range_follows_the_signals_that_are_wanted():
    """An H-dimer emits near 11,650 and absorbs near 12,300."""

    def warnings(signals, low, high):
        return " ".join(job_with(spectrum={"signals": signals, "range": [low, high]}).warnings)

    assert not warnings(["fluorescence"], 11000, 11900) and not warnings(["absorption"], 12000, 13000)
    assert "miss most of the emission" in warnings(["fluorescence"], 12000, 13000)
    assert "miss most of the spectrum" in warnings(["absorption", "fluorescence"], 11000, 11900)
