"""Let a command take a group of flags as one typed argument."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any, NamedTuple, get_args

import typer

from lsm.cli.record import Invocation

Function = Callable[..., None]


class Parsed(NamedTuple):
    """In a field's annotation: how the flag's text becomes the keyword's value."""

    parse: Callable[[Any], Any]


@dataclass(frozen=True, kw_only=True)
class Flags:
    def keywords(self) -> dict[str, Any]:
        """For the Python call. A flag with no value is left to that call's default."""
        found = {}
        for field in fields(self):
            if (value := getattr(self, field.name)) is not None and value is not False:
                parsers = [each for each in get_args(field.type) if isinstance(each, Parsed)]
                found[field.name] = parsers[0].parse(value) if parsers else value
        return found

    def flag(self, name: str) -> str:
        """How the command line spells a field."""
        command = typer.Typer(add_completion=False)
        command.command()(type(self))
        return next(e.opts[0] for e in typer.main.get_command(command).params if e.name == name)


def with_groups(command: Function) -> Function:
    """Typer sees each group's fields in its place, and the command gets the group.

    An argument annotated `Invocation` gets the record of the whole command line.
    """
    own = inspect.signature(command).parameters
    groups = {
        name: each.annotation
        for name, each in own.items()
        if isinstance(each.annotation, type) and issubclass(each.annotation, Flags)
    }
    records = [name for name, each in own.items() if each.annotation is Invocation]
    flat = [inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)]
    for name, each in own.items():
        if name in groups:
            flat += inspect.signature(groups[name]).parameters.values()
        elif name not in records:
            flat.append(each.replace(kind=each.KEYWORD_ONLY))

    @wraps(command)
    def regrouped(context: typer.Context, **given: Any) -> None:
        arguments = {name: given[name] for name in own.keys() - {*groups, *records}}
        arguments |= {name: Invocation.of(context.command, given) for name in records}
        for name, group in groups.items():
            arguments[name] = group(**{field.name: given[field.name] for field in fields(group)})
        command(**arguments)

    regrouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    regrouped.__annotations__ = {each.name: each.annotation for each in flat}
    return regrouped
