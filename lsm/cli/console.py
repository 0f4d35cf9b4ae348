"""What the commands print."""

import sys
from collections.abc import Iterable
from typing import Any

import pandas as pd

from lsm.storage.files import to_csv

Options = dict[str, Any]


def say(label: str, messages: Iterable[str]) -> None:
    for message in messages:
        print(f"{label}{message}", file=sys.stderr)


def print_csv(table: pd.DataFrame) -> None:
    sys.stdout.buffer.write(to_csv(table).encode())
    sys.stdout.flush()


def pick(given: Options, names: str) -> Options:
    return {name: given[name] for name in names.split()}
