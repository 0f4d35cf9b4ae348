"""`report.html`, one self-contained page, and the short form that a notebook shows."""

import base64
import os
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from lsm.errors import InputError
from lsm.procedures.results.card import Carded, card_of
from lsm.procedures.results.record import ResultsRecord, gather
from lsm.procedures.results.section import Extras, Result
from lsm.procedures.results.vocabulary import number
from lsm.report import clinical_tables, tables
from lsm.storage.files import to_csv, write_file
from lsm.storage.result_folder import is_report


@dataclass
class Exhibits:
    """A page's plots and tables, kept as files while it is made."""

    form: str  # Of the plots.
    files: dict[str, bytes] = field(default_factory=dict)
    section: str = ""

    def keep(self, kind: str, name: str, suffix: str, content: bytes) -> None:
        number = 1 + sum(each.startswith(kind) for each in self.files)
        self.files[f"{kind}-{number:02}-{name.replace('_', '-')}.{suffix}"] = content


# The templates' macros cannot see what a page was given.
_exhibits: ContextVar[Exhibits | None] = ContextVar("exhibits", default=None)


def _embedded(plot: str, *data: Any) -> str:
    from lsm.report import drawings, figures  # matplotlib is slow to import, and few calls draw.

    content = figures.as_file("svg", draw := drawings.DRAWINGS[plot], *data)
    if kept := _exhibits.get():
        own = content if kept.form == "svg" else figures.as_file(kept.form, draw, *data)
        kept.keep("figure", plot, kept.form, own)
    return "data:image/svg+xml;base64," + base64.b64encode(content).decode()


def _tabled(frame: pd.DataFrame) -> str:
    if kept := _exhibits.get():
        # With a hyphen for its minus, a spreadsheet would take such a cell for a formula.
        frame = frame.replace(r"(?<![\w.])-(?=\d.*\)$)", "\u2212", regex=True)
        text = to_csv(frame.reset_index(names=frame.index.name or "", allow_duplicates=True))
        kept.keep("table", kept.section, "csv", text.encode(errors="backslashreplace"))
    return ""


def _entering(section: str) -> str:
    if kept := _exhibits.get():
        kept.section = section
    return ""


@cache
def _environment() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lsm.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"commas": "{:,.0f}".format, "percent": "{:.0%}".format}
    environment.filters |= {"number": number}
    environment.globals |= {"drawn": _embedded, "tables": tables, "clinical": clinical_tables}
    environment.globals |= {"tabled": _tabled, "entering": _entering}
    return environment


def fill(template: str, **parts: Any) -> str:
    return _environment().get_template(f"{template}.html.jinja").render(parts)


def render(results: ResultsRecord, exhibits: Exhibits | None = None) -> str:
    token = _exhibits.set(exhibits)
    try:
        return fill("report", results=results, names=results.names)
    finally:
        _exhibits.reset(token)


def write(result: Result, path: str | os.PathLike[str], extras: Extras) -> None:
    target = checked_target(path)
    save(target, render(gather(result, extras)))


def checked_target(path: str | os.PathLike[str]) -> Path:
    if (target := Path(path)).exists() and not is_report(target):
        raise InputError(f"{target} exists and is not a report. Choose another name.")
    return target


def save(target: Path, text: str) -> None:
    write_file(target, text.encode(errors="backslashreplace"))


def card(result: Carded) -> str:
    return fill("card", card=card_of(result))
