"""What the commands print."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from warnings import catch_warnings, simplefilter

import pandas as pd

from lsm import progress
from lsm.errors import ResultWarning
from lsm.findings import as_findings
from lsm.storage.files import to_csv


def say(label: str, messages: Iterable[str]) -> None:
    for message in messages:
        print(f"{label}{message}", file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    say("Warning: ", (f"{e} [{e.code}; in the manual, {e.manual}]" for e in as_findings(warnings)))


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Print, at the end, those that the work gives."""
    with catch_warnings(record=True) as caught:
        simplefilter("always", ResultWarning)
        yield
    progress.finish()
    given = (each.message for each in caught)
    warn(each.args[0] if isinstance(each, ResultWarning) else str(each) for each in given)


def print_csv(table: pd.DataFrame) -> None:
    sys.stdout.buffer.write(to_csv(table).encode())
    sys.stdout.flush()
