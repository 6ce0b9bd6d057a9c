from hpc_hops.runtime.collective import *  # noqa: F403  # TRANSITIONAL
