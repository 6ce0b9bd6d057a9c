from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pytest

from hpc_hops.io.job.load import make_job
from hpc_hops.model.job import Job


@pytest.fixture
def dimer() -> Callable[..., Job]:
    """dimer(**tables): an ordinary dimer whose tables are updated with these. A key set to None is removed."""

    def make(**tables: dict[str, Any]) -> Job:
        base: dict[str, dict[str, Any]] = {
            "aggregate": {"hamiltonian": [[12000, 100], [100, 12200]], "dipoles": [[1, 0, 0], [0, 1, 0]]},
            "bath": {"temperature": 77},
            "spectrum": {"range": [11000, 13000], "points": 5},
        }
        return make_job(**{name: base.get(name, {}) | tables.get(name, {}) for name in base | tables})

    return make
