"""What a notebook is given for a result. tests/pip_alone has a real kernel."""

import base64
import html
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from made_fits import dimer_tables

import hpc_hops

RELEASED = sorted((Path(__file__).parents[1] / "released" / "version_1").glob("*.h5"))


def shown(result):
    start, _, words = result._repr_html_().partition("<pre")
    return base64.b64decode(start.partition("base64,")[2].partition('"')[0]), words


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.name)
def test_a_released_result_has_its_picture_and_its_status(path):
    result = hpc_hops.load_result(path)
    picture, words = shown(result)
    assert picture.startswith(b"\x89PNG") and f"{result.status}: " in words


def test_a_fit_has_its_parameters_and_a_warning_stays_text(monkeypatch):
    odd = "<script>$x$</pre>"
    result = replace(hpc_hops.fit(hpc_hops.make_job(**dimer_tables(starts=0))), status="not converged", warnings=(odd,))
    picture, words = shown(result)
    assert picture and all(text in words for text in ("not converged: ", "site_energies.2", html.escape(odd)))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    picture, words = shown(result)
    assert not picture and "not converged: " in words and "need matplotlib" in words
