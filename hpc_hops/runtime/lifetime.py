from hpc_hops.runtime.petsc import *  # noqa: F403  # TRANSITIONAL
