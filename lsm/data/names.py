"""Names as people type them: in any letter case, and with stray spaces."""

from collections.abc import Iterable, Sequence

from lsm.errors import InputError, listing, suggestion
from lsm.schema.labels import name_key

HEADER_SEARCH_ROWS = 50


def find_column(name: str, columns: Iterable[str], role: str = "", fix: str = "") -> str:
    """The column called `name`, in whatever letter case the table has it."""
    known = list(columns)
    matches = [name] if name in known else [c for c in known if name_key(c) == name_key(name)]
    if len(matches) > 1:
        raise InputError(f"{name!r} could be any of the columns {listing(matches)}. Rename one.")
    if not matches and name_key(f"{name} (2)") in map(name_key, known):
        raise InputError(
            f"More than one column is called {name!r}. Rename one, or pick one "
            f"by its place, as in '{name} (2)'."
        )
    if not matches:
        raise InputError(
            f"There is no column {name!r}{role}.{suggestion(name, known)} "
            f"The columns are {listing(known, 30)}.{fix}"
        )
    return matches[0]


def header_score(cells: Iterable[object], expected: Sequence[str]) -> tuple[int, int]:
    """How like a header a row is: the expected names that it shows, then its distinct cells."""
    names = {name_key(cell) for cell in cells} - {""}
    return len(names & set(map(name_key, expected))) if len(names) > 1 else 0, len(names)
