from hpc_hops.runtime.installation import *  # noqa: F403  # TRANSITIONAL
