"""TRANSITIONAL"""

from hpc_hops.model.budget import BATH as BATH
from hpc_hops.model.budget import budget_of as budget_of
