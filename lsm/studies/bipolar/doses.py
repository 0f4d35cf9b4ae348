"""The drugs, their dose levels and the 15 combinations, from the paper's appendix."""

import re
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import pandas as pd

from lsm.errors import InputError, listing
from lsm.schema.labels import name_key

CLASSES = ("A", "M")  # Antidepressants and mood stabilisers.
LEVELS = ("low", "medium", "high")
NO_DRUG = "no drug"


class Drug(NamedTuple):
    """A daily dose from `least` to `most` mg, both included, is medium."""

    kind: str
    least: float
    most: float

    def level(self, dose: float) -> int:
        return 0 if dose == 0 else 1 + (dose >= self.least) + (dose > self.most)


# The generic name, then others. The appendix spells Desyrel as Deseryl.
DRUGS = {
    ("trazodone", "desyrel", "deseryl"): Drug("A", 200, 400),
    ("nefazodone", "serzone"): Drug("A", 200, 400),
    ("citalopram", "celexa"): Drug("A", 20, 40),
    ("escitalopram", "lexapro"): Drug("A", 10, 20),
    ("fluoxetine", "prozac"): Drug("A", 20, 40),
    ("fluvoxamine", "luvox"): Drug("A", 100, 200),
    ("paroxetine", "paxil"): Drug("A", 20, 40),
    ("sertraline", "zoloft"): Drug("A", 50, 100),
    ("venlafaxine", "effexor"): Drug("A", 75, 150),
    ("bupropion", "wellbutrin"): Drug("A", 150, 300),
    ("carbamazepine", "tegretol"): Drug("M", 400, 800),
    ("valproate", "valproic acid", "divalproex", "depakote", "depakene"): Drug("M", 1000, 2000),
    ("olanzapine", "zyprexa"): Drug("M", 10, 20),
    ("quetiapine", "seroquel"): Drug("M", 400, 800),
    ("clozapine", "clozaril"): Drug("M", 200, 400),
    ("lithium", "eskalith", "lithobid"): Drug("M", 900, 1800),
    ("risperidone", "risperdal"): Drug("M", 2, 4),
    ("ziprasidone", "geodon"): Drug("M", 80, 160),
    ("aripiprazole", "abilify"): Drug("M", 15, 30),
    ("lamotrigine", "lamictal"): Drug("M", 100, 200),
}
_SALTS_AND_FORMS = re.compile(
    r"\b(hydrochloride|hcl|hydrobromide|oxalate|maleate|fumarate|carbonate|sodium|xr|xl|sr|er|cr)\b"
)


def drug_key(name: object) -> str:
    return " ".join(_SALTS_AND_FORMS.sub("", name_key(name).replace("-", " ")).split())


def label(levels: Iterable[int]) -> str:
    """From the level of each class, where 0 is none."""
    parts = [f"{LEVELS[n - 1]} {kind}" for kind, n in zip(CLASSES, levels, strict=True) if n]
    return " + ".join(parts) or NO_DRUG


# In the order of the paper's table.
COMBINATIONS = [*product((1, 2, 3), [0]), *product([0], (1, 2, 3)), *product((1, 2, 3), repeat=2)]
TREATMENTS = tuple(map(label, COMBINATIONS))


def treatment_design(treatments: Iterable[str] = TREATMENTS) -> pd.DataFrame:
    """For `lsm.fit`: each dose level of each class adds its own effect to the log rates."""
    labels, effects = list(treatments), TREATMENTS[:6]
    if unknown := [each for each in labels if each not in (*TREATMENTS, NO_DRUG)]:
        raise InputError(f"{listing(unknown)} are not among the recipe's combinations.")
    rows = [[float(effect in each.split(" + ")) for effect in effects] for each in labels]
    design = pd.DataFrame(rows, labels, effects)
    return design.loc[:, design.any()]
