from hpc_hops.runtime.storage.publish import *  # noqa: F403  # TRANSITIONAL
