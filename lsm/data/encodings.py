"""Bytes as text. A code page is not marked in a file, so a guess at it is checked."""

import codecs
import re

import pandas as pd

from lsm.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
ADVICE = (
    "Name the file's encoding with --encoding, such as cp1252 (Western), cp1250 (Central "
    "European), cp1251 (Cyrillic), cp1254 (Turkish), gbk or big5 (Chinese), cp932 (Japanese), "
    "cp949 (Korean) or mac_roman."
)
# Statistical detectors need more text than a few labels, so the check is one of spelling.
_ALPHABETS = (
    "àâæçéèêëîïôœùûü",
    "äöüßåéæø",
    "áéíóúñüàèòìùïç",
    "áâãàçéêíóôõú",
    "áðéíóúýþæö",
    "äöõüšž",
)
_LETTER = "A-Za-zÀ-ÖØ-öø-ÿŒœŠšŽžŸ"
_SIGN = "°±²³×€£§®™©«»¿¡¼½¾„“”•‰÷"  # noqa: RUF001
_JOINER = "µºª·´–—‘’…"  # noqa: RUF001
_FOREIGN = re.compile(
    rf"[^ -~{_LETTER}{_SIGN}{_JOINER}]|[{_LETTER}][{_SIGN}][{_LETTER}]|[^ -~]{{4}}"
    rf"|[{_SIGN}]{{2}}|[±×][^ -~]|[a-z][ŒŠŽŸ]"  # noqa: RUF001
)


def marked(content: bytes) -> str | None:
    """The encoding that the first bytes give away."""
    head = content[:200]
    unmarked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    marks = (name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark))
    return next(marks, unmarked if head.count(0) > len(head) / 4 else None)


def decode(content: bytes, encoding: str | None, notes: list[str]) -> tuple[str, str | None]:
    """The text, and its encoding if that is a guess for `check_guess`."""
    encoding, guess = encoding or marked(content), None
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding called {encoding!r}. {ADVICE}") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"The file is not {encoding} text. {ADVICE}") from None
        # One stray byte must not turn every accent of a UTF-8 file into other letters.
        text = content.decode(guess := "utf-8", "replace")
        if len(text) - len(text.encode("ascii", "ignore")) < 2 * text.count("\ufffd"):
            text = content.decode(guess := "cp1252", "replace")
            notes.append("The file is not UTF-8 and was read as cp1252. If not, set --encoding.")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"The file is not {encoding or 'UTF-8 or cp1252'} text: row {row} has a zero byte. "
            f"Delete it if it is a stray. {ADVICE}"
        )
    return text.removeprefix("\ufeff").removesuffix("\x1a"), guess


def check_guess(column: pd.Series, guess: str | None) -> None:
    """Refuse a column whose name or cells the guessed encoding has garbled."""
    for cell in (column.name, *column.unique()) if guess else ():
        if not isinstance(cell, str) or cell.isascii():
            continue
        if "\ufffd" in cell or (guess == "cp1252" and not _western(cell)):
            where = "The header" if cell == column.name else f"Row {(column == cell).idxmax()}"
            raise InputError(
                f"{where} has a byte that is not UTF-8, and {cell!r} in column {column.name!r} "
                f"looks garbled. {ADVICE}"
            )


def _western(text: str) -> bool:
    for word in re.findall(f"[{_LETTER}]+", text):
        accented = {letter for letter in word.lower() if not letter.isascii()}
        if accented and not any(accented <= set(alphabet) for alphabet in _ALPHABETS):
            return False
        if not re.search("[A-Za-z]", word) and word not in set("àèéåøöÅÄÖÆØ"):
            return False
    return not _FOREIGN.search(text)
