from hpc_hops.runtime.stop import *  # noqa: F403  # TRANSITIONAL
