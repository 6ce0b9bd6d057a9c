"""The session of a fit, for tests that enter it in the middle."""

from contextlib import contextmanager
from functools import partial

import numpy as np

from hpc_hops.fitting.state import FitCheckpointer, FitSession, State
from hpc_hops.runtime.checkpoints import CheckpointPlace
from hpc_hops.workflows.launch import Options, runtime_for, with_checkpoints


@contextmanager
def session_of(setup, comm, checkpoint=None, max_seconds=None):
    options, state = (
        Options(checkpoint, max_seconds=max_seconds, verbose=False),
        State(np.zeros((0, len(setup.space.start)))),
    )
    place, kind = checkpoint and CheckpointPlace(checkpoint), partial(FitCheckpointer, state)
    with (
        runtime_for(setup.job, comm, options) as plain,
        with_checkpoints(plain, place, options, setup.fingerprint, kind=kind) as runtime,
    ):
        yield FitSession(setup, state, runtime, max_seconds or np.inf)
