"""`report.html`, one self-contained page, and the short form that a notebook shows."""

import os
from functools import cache
from pathlib import Path
from typing import Any

from lsm.errors import InputError
from lsm.procedures.results.card import Carded, card_of
from lsm.procedures.results.record import ResultsRecord, gather
from lsm.procedures.results.section import Extras, Result
from lsm.procedures.results.vocabulary import number
from lsm.report import tables
from lsm.storage.files import write_file
from lsm.storage.result_folder import is_report


def _embedded(plot: str, *data: Any) -> str:
    from lsm.report import drawings, figures  # matplotlib is slow to import, and few calls draw.

    return figures.embedded(drawings.DRAWINGS[plot], *data)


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
    environment.globals |= {"drawn": _embedded, "tables": tables}
    return environment


def fill(template: str, **parts: Any) -> str:
    return _environment().get_template(f"{template}.html.jinja").render(parts)


def render(results: ResultsRecord) -> str:
    return fill("report", results=results, names=results.names)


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
