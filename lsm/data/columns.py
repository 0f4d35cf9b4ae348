"""A table that is being read, as separate columns.

A DataFrame takes longer to give or replace a column than one patient's cells take to check.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd


class Columns:
    """Subscripts, iteration and length are a DataFrame's. Columns are replaced, never edited."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.index: pd.Index = frame.index
        self._columns: dict[str, pd.Series] = dict(frame.items())

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __getitem__(self, name: str) -> pd.Series:
        return self._columns[name]

    def __setitem__(self, name: str, cells: Any) -> None:
        """From a Series, an array of numbers, or None for blanks."""
        if cells is None:
            cells = pd.Series(np.full(len(self), None), self.index, object, name)
        elif not (isinstance(cells, pd.Series) and cells.name == name and self._fits(cells)):
            cells = pd.Series(cells, self.index, cells.dtype, name)
        self._columns[name] = cells

    def _fits(self, column: pd.Series) -> bool:
        return bool(column.index.equals(self.index))

    def pop(self, name: str) -> pd.Series | None:
        return self._columns.pop(name, None)

    def rename(self, old: str, new: str) -> None:
        self._columns = {new if name == old else name: self[name] for name in self}
        self[new] = self[new]

    def blank_rows(self, names: Iterable[str]) -> np.ndarray:
        """The rows that are blank in every one of these columns."""
        blank = np.ones(len(self), bool)
        for name in names:
            blank &= np.asarray(pd.isna(self[name].array))
            if not blank.any():
                break
        return blank

    def rows(self, kept: Any) -> Self:
        return type(self)(self.frame()[kept])

    def frame(self, names: Iterable[str] | None = None) -> pd.DataFrame:
        """A copy of these columns, by default all."""
        chosen = self._columns if names is None else {name: self[name] for name in names}
        return pd.DataFrame(chosen, self.index)
