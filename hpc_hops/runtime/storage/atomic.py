from hpc_hops.runtime.storage.filesystem import *  # noqa: F403  # TRANSITIONAL
