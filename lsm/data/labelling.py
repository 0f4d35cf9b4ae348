"""Checks that two labels are not merged, and one is not split, by how they are written."""

import re
from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from lsm.data import cells
from lsm.errors import listing
from lsm.findings import Finding
from lsm.schema.labels import AMBIGUOUS, Label, label_key, label_order, name_key

_FEW_LEVELS = 10


def resolve_thousands(column: pd.Series, marks: set[str], known: Sequence[Label]) -> pd.Series:
    """Respell a label such as `1,000` where it could be another label, 1 or 1000."""
    if column.dtype != object:
        return column
    distinct = column.dropna().unique()
    unsure = [
        cell for cell in distinct if AMBIGUOUS.fullmatch(cell if isinstance(cell, str) else "")
    ]
    if not unsure:
        return column
    marks = marks if len(marks) == 1 else cells.decimal_marks([column])
    others = {label_key(each): each for each in (*known, *distinct) if each not in unsure}
    spelling = {}
    for cell in (cell for cell in unsure if cell not in known):
        mark, small, large = (
            cell[-4],
            label_key(cell.replace(",", ".")),
            cell[:-4] + cell[-3:],
        )
        if len(marks) != 1 and (large in others or (small in others and mark == ",")):
            raise cells.cell_error(column, (column == cell).to_numpy(), cells.ASK_DECIMAL)
        if len(marks) == 1 and (small in others or large in others):
            spelling[cell] = others.get(small, cell) if mark in marks else others.get(large, large)
    return pd.Series(
        cells.map_cells(column, lambda cell: spelling.get(cell, cell)),
        column.index,
        object,
        column.name,
    )


def compare_spellings(
    column: pd.Series, marks: set[str], notes: list[str], warnings: list[str]
) -> None:
    """Say which spellings count as one label, and which alike ones count as two."""
    spellings, stems = defaultdict(list), defaultdict(list)
    distinct = pd.unique(column.to_numpy())
    for label in sorted(distinct[pd.notna(distinct)], key=label_order):
        spellings[label_key(label)].append(label)
    for key, same in spellings.items():
        # Without spaces, end punctuation, or zeros that do not change an amount.
        stem = re.sub(r"(?<![\d.,])0+(?=\.?\d)|\.0+(?!\d)|(?<=\.\d)0+(?!\d)|[ _]", "", key)
        stems[stem.rstrip(".").strip(",;:!?'\"")].append(same[0])
        if len(same) == 1:
            continue
        if marks == {"."} and all("," in str(label) for label in same):
            problem = f"may or may not be the label {same[0]!r}. Spell them alike, or rename one."
            raise cells.cell_error(column, (column == same[1]).to_numpy(), problem)
        sentence = (
            f"{listing(same)} in {column.name!r} count as one label. If they differ, rename them."
        )
        # Case alone tells apart short codes, such as the genotypes AA, Aa and aa.
        if key.isalpha() and len(key) == 2:
            warnings.append(Finding("labels-merged", sentence, column=column.name))
        else:
            notes.append(sentence)
    for alike in (alike for alike in stems.values() if len(alike) > 1):
        sentence = f"{listing(alike)} count as different labels. Is that a typo?"
        warnings.append(Finding("labels-alike", sentence, column=column.name))


def covariate_family(column: pd.Series, factor: bool, warnings: list[str]) -> str:
    """Numbers mixed with text must not become categories in silence."""
    if not factor and cells.mostly_numbers(column):
        return "gaussian"
    numbers = cells.are_numbers(column)
    text = ~numbers & column.notna().to_numpy()
    # One typo makes R read a column of measurements as a factor.
    if text.any() and column[numbers].nunique() > (_FEW_LEVELS if factor else 0):
        fix = (
            "Correct it, or declare it with --missing. If the cells are labels, add "
            f"--covariate '{column.name}:categorical'."
        )
        # A laboratory's limit of detection, as against a band such as 5-10.
        limit = column[text].astype(str).str.fullmatch(r"[<>≤≥]=? ?[\d.,]+").all()
        error = cells.cell_error(column, text, f"is text among numbers. {fix}")
        if limit:
            raise error
        sentence = f"{column.name!r} is read as categories. {error}"
        warnings.append(
            Finding("text-among-numbers", sentence, column=column.name, rows=text.sum())
        )
    return "categorical"


def factor_levels(column: pd.Series) -> list[object]:
    """Levels in alphabetical order were not chosen by anyone, unless the factor is ordered."""
    levels = list(column.cat.categories)
    by_default = levels in (sorted(levels, key=str), sorted(levels, key=name_key))
    return [] if by_default and not column.cat.ordered else levels
