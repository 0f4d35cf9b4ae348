"""How the account of a built table's records travels with the table."""

import os
from pathlib import Path

import pandas as pd

from lsm.data.files import Source

COLUMNS = ["source", "fate", "rows", "patients"]
KEY = "flow"  # In a frame's `attrs`. The last entry counts the built table itself.
DOSE = "treatment_dose"  # It follows the decision, so it is never a measure by default.


def beside(table: Path) -> Path:
    return table.with_name(f"{table.stem}.flow.csv")


def attached(source: Source) -> pd.DataFrame | None:
    """The flow table in a frame's `attrs`, or in the file beside a table's."""
    try:
        if isinstance(source, str | os.PathLike):
            found = pd.read_csv(beside(Path(source)))
        else:
            found = pd.DataFrame(source.attrs[KEY])
        found = found[COLUMNS].astype({"rows": int, "patients": int})
    except (OSError, ValueError, KeyError, AttributeError, TypeError):
        return None
    return found if len(found) else None


def brought_up_to_date(flow: pd.DataFrame | None, patients: pd.Series) -> pd.DataFrame | None:
    """With one more entry, if rows were added or removed after the table was built."""
    if flow is None:
        return None
    now = [len(patients), patients.nunique()]
    if flow.iloc[-1, 2:].tolist() == now:
        return flow
    changed = pd.DataFrame([["result", "as read, after later changes", *now]], columns=COLUMNS)
    return pd.concat([flow, changed], ignore_index=True)
