"""`report.html`, one self-contained page, and the short form that a notebook shows."""

import base64
import os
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
    """Draws a page's plots. Given a `form` for them, it keeps them and the tables as files."""

    form: str | None = None
    files: dict[str, bytes] = field(default_factory=dict)

    def drawn(self, plot: str, *data: Any) -> str:
        """As an address for the page."""
        from lsm.report import drawings, figures  # matplotlib is slow to import.

        content = figures.as_file("svg", draw := drawings.DRAWINGS[plot], *data)
        if self.form is not None:
            own = content if self.form == "svg" else figures.as_file(self.form, draw, *data)
            self._keep("figure", f"{plot}.{self.form}", own)
        return "data:image/svg+xml;base64," + base64.b64encode(content).decode()

    def tabled(self, section: str, frame: pd.DataFrame) -> str:
        if self.form is not None:
            # With a hyphen for its minus, a spreadsheet would take such a cell for a formula.
            frame = frame.replace(r"(?<![\w.])-(?=\d.*\)$)", "\u2212", regex=True)
            text = to_csv(frame.reset_index(names=frame.index.name or "", allow_duplicates=True))
            self._keep("table", f"{section}.csv", text.encode(errors="backslashreplace"))
        return ""

    def _keep(self, kind: str, name: str, content: bytes) -> None:
        place = 1 + sum(each.startswith(kind) for each in self.files)
        self.files[f"{kind}-{place:02}-{name.replace('_', '-')}"] = content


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
    environment.globals |= {"tables": tables, "clinical": clinical_tables}
    return environment


def fill(template: str, **parts: Any) -> str:
    return (
        _environment()
        .get_template(f"{template}.html.jinja")
        .render({"drawn": Exhibits().drawn} | parts)
    )


def render(results: ResultsRecord, exhibits: Exhibits | None = None) -> str:
    exhibits = exhibits or Exhibits()
    kept = {"drawn": exhibits.drawn, "tabled": exhibits.tabled}
    return fill("report", results=results, names=results.names, **kept)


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
