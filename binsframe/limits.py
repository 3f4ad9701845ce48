"""Size limits, and the sizes at which the work changes method. docs/limits.md states them."""

from binsframe.errors import LimitError

MAX_BINS = 10_000
MAX_DEGREE = 6
MAX_POLY_DEGREE = 20
MAX_COEFFICIENTS = 6_000  # of a fit whose covariance, a dense square, is needed
MAX_GROUPS = 10_000
MAX_PAIRS = 5_000
MAX_ARMS = 20
MAX_LEVELS = 100  # of a text x
MAX_X = 1_000
MAX_SPECIFICATIONS = 50
MAX_DUMMIES = 2_000
MAX_CLUSTER_COLUMNS = 4
MAX_GRID = 100_000
MAX_RESULT_ROWS = 20_000_000
MAX_DRAWS = 1_000_000
MAX_DRAWS_BY_GRID = 5_000_000_000
MAX_BOOTSTRAP = 100_000
MAX_RAW_POINTS = 100_000
MAX_FORMULA_LENGTH = 10_000  # in characters
MAX_FORMULA_TERMS = 200  # once its products are multiplied out; also the slopes by level that they may give
MAX_FORMULA_DEPTH = 20
MAX_TERM_PARTS = 100  # names, numbers and signs inside one function
MAX_COLLECTED_ROWS = 20_000_000  # brought into memory from a scan or Dask for a model that needs them

BATCH_VALUES = 5_000_000  # rows × columns of a batch in memory; a query costs 2 ms however small its batch
FEWEST_STREAMED_ROWS = 30_000  # fewer are summed in their own order, and so to the same last digit in every run
FEWEST_FOLDED_ROWS = 20_000  # from which a quantile is solved on a slice of the rows
SCAN_BATCH_ROWS = 750_000  # polars' allocator gives a column of 8 MB back at once, and must fetch it again
SMALL_SCAN_ROWS = 2_000_000  # a lazy frame up to this size is read once and kept
HELD_FRAME_VALUES = 20_000_000  # rows × columns of a lazy frame that assign reads whole, and keeps
HELD_VALUES = 2_000_000  # single values of a column that a streaming pass may bring back


def batch_rows(columns: int) -> int:
    return max(BATCH_VALUES // max(columns, 1), 1)


def check_limit(asked: float, limit: int, what: str, remedy: str) -> None:
    if asked > limit:
        raise LimitError(f"{what}: {asked:,} is past the limit of {limit:,}. {remedy}")
