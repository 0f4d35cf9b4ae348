"""The reference pages, from the names that `lsm` exports and the commands that it defines."""

import html
import inspect
import pprint
from collections.abc import Iterator
from functools import reduce
from typing import Any

import typer

import lsm
from lsm.cli.commands import app


def page(subject: str) -> str:
    return "\n\n".join(_commands() if subject == "commands" else _names(subject))


def _names(path: str) -> Iterator[str]:
    module: Any = reduce(getattr, path.split(".")[1:], lsm)
    # Functions come before the classes that they return.
    for name in sorted(module.__all__, key=lambda name: (not name.islower(), name)):
        found = getattr(module, name)
        if inspect.ismodule(found):
            continue
        if not callable(found):  # A constant does not know its module.
            yield f"## {name}\n\n```python\n{pprint.pformat(found, width=90)}\n```"
            continue
        if not inspect.isclass(found):
            yield _entry(found, name, 2)
            continue
        # In the source these methods are assignments, which have no signature or docstring.
        borrowed = {
            member: each
            for member, each in vars(found).items()
            if inspect.isfunction(each) and "." not in each.__qualname__ and member[0] != "_"
        }
        yield _entry(found, name, 2, filters=["!^_", *(f"!^{member}$" for member in borrowed)])
        for member, each in borrowed.items():
            yield _entry(each, member, 3)
            yield f"As a method, `{name.lower()}.{member}(...)` supplies the first argument."


def _entry(found: Any, heading: str, level: int, **options: Any) -> str:
    options |= {"heading": heading, "toc_label": heading, "heading_level": level}
    return f"::: {found.__module__}.{found.__qualname__}\n    options: {options}"


def _commands() -> Iterator[str]:
    root: Any = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        context = typer.Context(command, info_name=name)
        yield f"## lsm {name}"
        usage = " ".join(["lsm", *name.split(), *command.collect_usage_pieces(context)])
        yield f"{command.help}\n\n```sh\n{usage}\n```"
        sections: dict[str, list[str]] = {}
        for parameter in command.params:
            if record := parameter.get_help_record(context):
                flag, text = (html.escape(part).replace("|", "&#124;") for part in record)
                title = getattr(parameter, "rich_help_panel", None) or "General"
                sections.setdefault(title, []).append(f"| <code>{flag}</code> | {text} |")
        for title, rows in sections.items():
            yield "\n".join([f"| {title} | Meaning |", "|---|---|", *rows])
