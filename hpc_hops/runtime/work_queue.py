from hpc_hops.runtime.scheduler import *  # noqa: F403  # TRANSITIONAL
