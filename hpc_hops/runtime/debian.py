from hpc_hops.runtime.start import *  # noqa: F403  # TRANSITIONAL
