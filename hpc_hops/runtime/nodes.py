from hpc_hops.runtime.groups import *  # noqa: F403  # TRANSITIONAL
