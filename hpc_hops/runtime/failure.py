from hpc_hops.runtime.abort import *  # noqa: F403  # TRANSITIONAL
from hpc_hops.runtime.collective import *  # noqa: F403  # TRANSITIONAL
