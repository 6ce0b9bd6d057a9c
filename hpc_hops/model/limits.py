"""The largest input that is accepted. Each lies well above real use, and is checked before memory is taken."""

from hpc_hops.runtime.memory import require_memory

MAX_SITES = 20_000
MAX_RANDOM_NUMBERS = 21_201  # One sample of the disorder may have as many as SciPy's Sobol points have dimensions.
MAX_FREQUENCIES = 1_000_000
MAX_MODES = 100_000
MAX_DATA_BYTES = 2 * 1024**3
MAX_WORKBOOK_BYTES = 256 * 1024**2
MAX_POINTS = 10_000_000
MAX_KEY_DEPTH = 32
MAX_JOB_BYTES = 64 * 1024**2
MAX_NUMBERS = (MAX_SITES + 10) ** 2
MAX_MAGNITUDE = 1e30
LEAST_DIPOLE = 1e-100  # The square of a smaller one, and so the spectrum, is in danger of underflow.
PAIR_BYTES = 44  # A dense eigenproblem takes this for each matrix element: vectors, work space and derived arrays.


def require_dense(sites: int, source: str) -> None:
    """Refuse an aggregate that there is no room to diagonalise."""
    require_memory(PAIR_BYTES * sites**2, f"{source}: diagonalising {sites:,} sites", "Use a smaller aggregate")
