"""The order in which to show labels. Their positions, which models rely on, never follow it."""

import re
from collections.abc import Sequence
from functools import lru_cache

from lsm.schema.labels import Label, label_key

# Each scale runs upwards, and a bar joins words of one rank.
_SCALES = (
    "very_low|lowest|minimal low|lo|lower|light|small|short|reduced|half "
    "mid|med|medium|middle|moderate|intermediate|normal|standard|average "
    "high|hi|higher|heavy|large|long|full|intensive very_high|highest|max|maximum",
    "normal minimal|slight mild moderate moderately_severe|marked severe very_severe|extreme",
    "never rarely|seldom sometimes|occasionally often|frequently|usually always",
    "never former|past|ex current",
    "very_poor poor|bad fair good very_good excellent",
    "much_worse worse same|unchanged|stable better|improved much_better",
    "strongly_disagree disagree neutral agree strongly_agree",
    "decrease|down same|maintain|keep|hold increase|up",
    "i ii iii iv v vi vii viii ix x",
)
_LOWEST = "none|no|absent|zero|off|placebo|control"
_RANKS = [
    {word: rank for rank, step in enumerate([_LOWEST, *scale.split()]) for word in step.split("|")}
    for scale in _SCALES
]
_MILLIGRAMS = {"μg": 1e-3, "ug": 1e-3, "mcg": 1e-3, "g": 1e3}
_AMOUNT = re.compile(r"((?:^-)?(?:\d+(?:[.,]\d+)?|\.\d+)) ?((?:μg|ug|mcg|mg|g)\b)?")


def display_order(labels: Sequence[Label]) -> tuple[int, ...]:
    """Positions in `labels`: low before high, and 5 mg before 10 mg."""
    return _display_order(*labels)


@lru_cache(typed=True)  # The labels 1 and True are equal, but are not spelled alike.
def _display_order(*labels: Label) -> tuple[int, ...]:
    keys = [label_key(label) for label in labels]
    words = list(map(_word, labels))
    ranks = max(_RANKS, key=lambda scale: sum(word in scale for word in words))
    if sum(word in ranks for word in words) < 2:
        ranks = dict.fromkeys(_LOWEST.split("|"), 0)
    # A comma before three digits marks thousands, unless another label has a decimal comma.
    if not any(re.search(r"\d,(?!\d{3}\b)\d|\b0,\d", str(label)) for label in labels):
        keys = [re.sub(r"(?<=\d),(?=\d{3})", "", key) for key in keys]
    places = [(ranks.get(word, 99), *_natural(key)) for word, key in zip(words, keys, strict=True)]
    return tuple(sorted(range(len(labels)), key=places.__getitem__))


def _word(label: Label) -> str:
    return re.sub(r"[ -]", "_", re.sub(r"[ _-]dose$|^(stage|grade) ", "", label_key(label)))


def numeric_order(labels: Sequence[Label]) -> tuple[int, ...]:
    """Positions in `labels` from least to most, or nothing unless all are different numbers."""
    words = [re.sub(r"^(stage|grade) ", "", label_key(label)) for label in labels]
    numbers = [float(word) for word in words if re.fullmatch(r"-?\d+(\.\d+)?", word)]
    return _ranked(numbers) if len(set(numbers)) == len(labels) else ()


def evident_order(labels: Sequence[Label]) -> tuple[int, ...]:
    """The order of numbers, or of words that are all steps of one usual scale; or else nothing."""
    words = list(map(_word, labels))
    ranks = ([scale[word] for word in words if word in scale] for scale in _RANKS)
    orders = {_ranked(each) for each in ranks if len(set(each)) == len(labels)}
    return numeric_order(labels) or (orders.pop() if len(orders) == 1 else ())


def _ranked(numbers: Sequence[float]) -> tuple[int, ...]:
    return tuple(sorted(range(len(numbers)), key=numbers.__getitem__))


def _natural(text: str) -> tuple[list[tuple[str, float]], int]:
    """Text and amounts in turn. Of bands that start at one amount, `<5` is first and `>5` last."""
    *parts, rest = _AMOUNT.split(text.lstrip("<>≤≥=([ "))
    amounts = [
        (before, float(number.replace(",", ".")) * _MILLIGRAMS.get(unit, 1))
        for before, number, unit in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    ]
    below, above = text.startswith(("<", "≤")), text.startswith((">", "≥"))
    return [*amounts, ("" if below else rest, -float("inf"))], above - below


def declared_order(labels: Sequence[Label], levels: Sequence[object]) -> tuple[int, ...]:
    """Positions in `labels` as a factor's levels run, or nothing if that adds no knowledge."""
    rank = {label_key(level): index for index, level in enumerate(levels)}
    if not all(label_key(label) in rank for label in labels):
        return ()
    order = tuple(sorted(range(len(labels)), key=lambda index: rank[label_key(labels[index])]))
    return () if order == display_order(labels) else order
