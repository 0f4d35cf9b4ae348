"""Tables as the docs print them."""

from collections.abc import Iterable, Sequence
from typing import Any


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "") -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    table = [lines[0], "|---" * len(header) + "|", *lines[1:], ""]
    return "\n".join([f"## {title}", "", *table] if title else table)
