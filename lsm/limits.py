"""The sizes beyond which input is refused, before the memory is taken."""

from lsm.errors import InputError

FILE_BYTES = 1_000_000_000
ROWS = 2_000_000
CELLS = 200_000_000
STATES = 20
CLASSES = 8
TREATMENTS = 50
LEVELS = 50
EVENTS = 10
MEASURES = 50
PARAMETERS = 3_000
SHRUNK_PARAMETERS = 12_000
BASIS_FUNCTIONS = 500
REGIMES = 10_000
REGIME_CELLS = 250_000_000
IMPUTATIONS = 100
TREE_DEPTH = 6
REPLICATES = 100_000
SEED = 2**31 - 1
EXPRESSION_LENGTH = 2_000
EXPRESSION_DEPTH = 50


def check(count: int, limit: int, what: str, fix: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} are more than the limit of {limit:,}. {fix}")
