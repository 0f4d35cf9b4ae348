"""What the commands print."""

import sys
from collections.abc import Iterable

import pandas as pd

from lsm.findings import as_findings
from lsm.storage.files import to_csv


def say(label: str, messages: Iterable[str]) -> None:
    for message in messages:
        print(f"{label}{message}", file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    say("Warning: ", (f"{e} [{e.code}; in the manual, {e.manual}]" for e in as_findings(warnings)))


def print_csv(table: pd.DataFrame) -> None:
    sys.stdout.buffer.write(to_csv(table).encode())
    sys.stdout.flush()
