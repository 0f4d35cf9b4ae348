"""Which format a file has, by its content. Parquet, and the files of Stata, SAS and SPSS."""

import base64
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from lsm import limits
from lsm.errors import InputError, require

ValueLabels: TypeAlias = dict[str, dict[Any, str]]  # By column, then by code.

_SIGNATURES = {
    "spreadsheet": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SPSS": rb"\$FL[23]",
    "R": rb"RD[AXB][23]\n|X\n\x00\x00|B\n[\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}\r?\n",
    "other": rb"%PDF|ARROW1|\x28\xb5\x2f\xfd|\x80[\x02-\x05]",
}
_READERS = {
    "Stata": "read_dta",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "SPSS": "read_sav",
}
_WIDTH = r"[BCDNPSXZ]?\d*\.?\d*"
# Each family of formats, its origin if it is a date, and the unit and length of its step.
_DISPLAYS = {
    "Stata": [
        ("%-?t[cC].*", "1960-01-01", "us", 1e3),
        ("%-?t?d.*", "1960-01-01", "us", 86_400e6),
        ("%-?tw.*", "1960", "W", 1),
        *((f"%-?t{code}.*", "1960-01", "M", step) for code, step in (("m", 1), ("q", 3), ("h", 6))),
    ],
    "SPSS": [
        (f"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS){_WIDTH}", "1582-10-14", "us", 1e6),
        (f"[DM]?TIME{_WIDTH}", "", "us", 1e6),
    ],
    "SAS": [
        (
            f"(DATETIME|(DATE|MDY)AMPM|(E|B|IS)8601D[TNZX]|NLDATM.*|DT(DATE|MONYY)){_WIDTH}",
            "1960-01-01",
            "us",
            1e6,
        ),
        (f"(TIME|TIMEAMPM|HHMM|MMSS|TOD|(E|B|IS)8601TM){_WIDTH}", "", "us", 1e6),
        (
            "(DATE|DDMMYY|MMDDYY|YYMM(DD)?|MMYY|MONYY|YYMON|YYQ|(WEEK|WORD)DAT[EX]|JULIAN|NLDATE.*"
            f"|(E|B|IS)8601DA){_WIDTH}",
            "1960-01-01",
            "us",
            86_400e6,
        ),
    ],
}
_KNOWN = "Save it as CSV, Excel, Parquet, Stata, SAS, SPSS or R's rds."


def kind_of(content: bytes, path: Path) -> str:
    kind = next((k for k, start in _SIGNATURES.items() if re.match(start, content)), "text")
    if kind == "other":
        raise InputError(f"{path} is in a format that cannot be read. {_KNOWN}")
    return kind


@contextmanager
def explained(kind: str, fix: str = _KNOWN) -> Iterator[None]:
    """These libraries raise all sorts on a damaged file, and a Rust panic is no Exception."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        if "Cell limit exceeded" in str(error):  # Calamine's own, before it takes the memory.
            raise InputError(
                f"A sheet is too large: {error}. Drop unused columns, and any stray cell far from "
                "the table."
            ) from None
        fix = "Name its encoding with --encoding." if isinstance(error, UnicodeError) else fix
        raise InputError(
            f"The file looks like {kind} but cannot be read ({error}). It may be damaged, or "
            f"locked with a password. {fix}"
        ) from None


def most_rows(records: bool) -> int:
    """`records`, from which visits are built, may be many more than visits."""
    return limits.ROWS * (10 if records else 1)


def check_size(rows: int, columns: int, records: bool = False) -> None:
    limits.check(rows, most_rows(records), "rows", "Analyse a sample of the patients.")
    limits.check(rows * columns, limits.CELLS, "cells", "Drop unused columns.")


def read_parquet(source: IO[bytes], records: bool = False) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    import pyarrow

    with explained("Parquet"):
        file = parquet.ParquetFile(source)
        check_size(file.metadata.num_rows, file.metadata.num_columns, records)
        frame = file.read().to_pandas(integer_object_nulls=True)
        # A dictionary of numbers comes back as plain numbers, but the writer's schema tells.
        if written := (file.metadata.metadata or {}).get(b"ARROW:schema"):
            for field in pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(written))):
                if pyarrow.types.is_dictionary(field.type) and field.name in frame:
                    frame[field.name] = frame[field.name].astype("category")
    return frame


def read_labelled(
    kind: str, source: IO[bytes], encoding: str | None, records: bool = False
) -> tuple[pd.DataFrame, ValueLabels]:
    import pyreadstat

    def read(**options: Any) -> Any:
        source.seek(0)
        reader = getattr(pyreadstat, _READERS[kind])
        return reader(source, encoding=encoding, disable_datetime_conversion=True, **options)

    with explained(f"a {kind} file"):
        _, about = read(metadataonly=True)
        # Where the header does not count the rows, one column does.
        first = {"usecols": about.column_names[:1], "row_limit": most_rows(records) + 1}
        check_size(about.number_rows or len(read(**first)[0]), about.number_columns, records)
        frame, _ = read()
    if len(frame) < (about.number_rows or 0):
        raise InputError(f"The file has {len(frame):,} of its {about.number_rows:,} rows.")
    for name in frame.select_dtypes("number"):
        if about.readstat_variable_types[name] == "float":
            # So that a 32-bit 0.1 equals the 0.1 in an expression.
            codes, distinct = pd.factorize(frame[name].astype("float32"), use_na_sentinel=False)
            frame[name] = distinct.to_numpy().astype(str).astype(float)[codes]
        frame[name] = _as_displayed(frame[name], kind, about.original_variable_types[name] or "")
    return frame, about.variable_value_labels


def is_old_stata(content: bytes) -> bool:
    return bool(
        re.match(rb"<stata_dta><header><release>117|[\x68-\x73][\x01\x02]\x01\x00", content)
    )


def _as_displayed(column: pd.Series, kind: str, display: str) -> Any:
    """Only its display format marks a number as a date or a duration."""
    for pattern, origin, unit, step in _DISPLAYS[kind.split()[0]]:
        if not re.fullmatch(pattern, display if kind == "Stata" else display.upper()):
            continue
        if unit == "W":  # Each of Stata's years has 52 weeks.
            years = np.datetime64(origin, "Y") + (column // 52).to_numpy().astype("timedelta64[Y]")
            return (years + (column % 52 * 7).to_numpy().astype("timedelta64[D]")).astype("M8[us]")
        return after(origin, column * float(step), unit)
    return column


def after(origin: str, steps: Any, unit: str) -> np.ndarray:
    """The dates so many units after `origin`, or with no origin, the durations."""
    whole = pd.Series(steps).round().where(lambda each: each.abs() < 9e18)
    elapsed = whole.to_numpy().astype(f"timedelta64[{unit}]")
    return (np.datetime64(origin) + elapsed).astype("datetime64[us]") if origin else elapsed
