"""The runtime of a fit, for tests that enter it in the middle."""

from contextlib import contextmanager
from functools import partial

from hpc_hops.fitting.stopping import FitCheckpointer
from hpc_hops.runtime.checkpointer import CheckpointPlace
from hpc_hops.workflows.launch import Options, runtime_for, with_checkpoints


@contextmanager
def runtime_of(setup, comm, checkpoint=None, max_seconds=None):
    options = Options(checkpoint, max_seconds=max_seconds, verbose=False)
    place, kind = checkpoint and CheckpointPlace(checkpoint), partial(FitCheckpointer, max_seconds)
    with (
        runtime_for(setup.job, comm, options) as plain,
        with_checkpoints(plain, place, options, setup.fingerprint, kind=kind) as runtime,
    ):
        yield runtime
