"""When two spellings are one name or one label."""

import re
import unicodedata
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np

Label: TypeAlias = str | int | float

# Full-width forms, the minus sign and the Swiss thousands mark. NFKC would make 10² into 102.
_ASCII = {code + 0xFEE0: code for code in range(33, 127)} | {0x2212: 45, 0x2019: 39}
_NOT_RAISED = re.compile("[^²³¹¼-¾\u2070-\u209f\u2150-\u215f]+")
_LABEL_NUMBER = re.compile(r"[+-]?((0|[1-9]\d*)([.,]\d*)?|[.,]\d+)(e[+-]\d\d?)?", re.ASCII)
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def tidy(text: str) -> str:
    """Drop stray and invisible spaces, and spell accents one way."""
    if text.isascii():
        return " ".join(text.split())
    return " ".join(re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", text)).split())


def name_key(name: object) -> str:
    return unicodedata.normalize("NFKC", tidy(str(name))).casefold()


def number_text(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_ASCII)).casefold()


def plain_label(cell: Any) -> Label:
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if isinstance(cell, float) and len(repr(cell)) > 14 and float(np.float32(cell)) == cell:
        return float(str(np.float32(cell)))  # 0.1 in 32 bits is 0.10000000149011612 in 64.
    return cell if isinstance(cell, str | int | float) else str(cell)


def label_key(label: Any) -> str:
    """What two spellings of one label share: 0.5, ".5" and "0,50"; "High" and "high"."""
    key = tidy(str(plain_label(label)))
    if not key.isascii():
        key = _NOT_RAISED.sub(lambda run: unicodedata.normalize("NFKC", run[0]), key)
    key = number_text(key)
    if (
        key.isdigit()
        or not _LABEL_NUMBER.fullmatch(key)
        or ("," in key and AMBIGUOUS.fullmatch(key))
    ):
        return key
    if len(key := key.replace(",", ".")) > 14 and float(key) % 1:
        key = f"{plain_label(float(key)):.15g}"  # Rounding makes 0.1 + 0.2 differ from 0.3.
    return f"{(Decimal(key) + 0).normalize():f}"


def patient_key(label: Any) -> str:
    """An id is no amount: the patients 1.1 and 1.10 differ."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", name_key(plain_label(label)))


def label_order(label: Label) -> tuple[int, float, str]:
    """This fixes positions, which saved results and users' functions rely on. Never change it."""
    key = name_key(plain_label(label))
    number = re.fullmatch(r"-?\d+([.,]\d+)?", key)
    return (0, float(key.replace(",", ".")), key) if number else (1, 0.0, key)
