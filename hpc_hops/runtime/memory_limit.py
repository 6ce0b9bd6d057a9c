from hpc_hops.runtime.memory import *  # noqa: F403  # TRANSITIONAL
