"""The words in which a result is summed up."""

from dataclasses import replace
from pathlib import Path

from made_results import full_result

from hpc_hops import load_result
from hpc_hops.io.results.summary import summary

RELEASED = Path(__file__).parents[2] / "released" / "version_1" / "later"


def words_of(result):
    return [" ".join(line.split()) for line in summary(result)]


def test_every_estimate_has_a_line_of_its_own():
    others = {"dispersion": 2.5e-4, "sites/cd": 1e-3, "emission/dipole_strength": 3e-5}
    lines = words_of(replace(full_result(), other_estimates=others))
    assert lines[0].startswith("converged: 420 rows, time on 3 ranks in 2 groups")
    assert any(line.startswith("cd error below 4.0e-04 (bath ") for line in lines)
    assert lines[-3:] == [
        "dispersion error below 2.5e-04",
        "site shares of cd error below 1.0e-03",
        "dipole strength error below 3.0e-05",
    ]


def test_the_levels_of_the_sampling_are_named():
    result = load_result(RELEASED / "multilevel.h5")
    counts = {"samples_0": 4096, "rows_0": 0, "samples_1": 64, "rows_1": 1200}
    expected = "disorder averaged over 4,096 samples of Redfield theory, with corrections from 64 samples on 1,200 rows"
    assert expected in words_of(replace(result, counts=counts))


def test_an_approximate_theory_and_an_emitting_state_are_told():
    assert "theory Redfield theory, whose error is not estimated" in words_of(load_result(RELEASED / "redfield.h5"))
    result = load_result(RELEASED / "fluorescence.h5")
    assert f"emission dipole strength {result.emission.dipole_strength:.4g} debye^2; " in "\n".join(words_of(result))
