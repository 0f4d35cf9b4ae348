"""The names, arguments and flags that a program can use, as plain data.

`python -m tests.api.surface` prints them. `released.json` is its output at the last release.
"""

import dataclasses
import inspect
import json
import typing
from functools import cached_property

import typer.main

import lsm
from lsm.cli.commands import app


def arguments(function):
    """Each argument's name, kind, and default where that is a plain value."""
    found = []
    for each in inspect.signature(function).parameters.values():
        plain = isinstance(each.default, str | int | float | None) or each.default == ()
        default = "required" if each.default is each.empty else repr(each.default) * plain
        found.append(f"{each.name} {each.kind.name.lower()} {default}".strip())
    return found


def members(kind):
    found = dict.fromkeys(getattr(kind, "_fields", ()))
    if dataclasses.is_dataclass(kind):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    inherited = dir(str) if issubclass(kind, str) else ()
    for name in (
        set(dir(kind))
        - set(inherited)
        - set(dir(tuple))
        - set(dir(int))
        - set(dir(ValueError))
        - set(found)
    ):
        static = inspect.getattr_static(kind, name, None)
        method = callable(getattr(kind, name, None)) and not isinstance(static, cached_property)
        found[name] = arguments(getattr(kind, name)) if method else None
    return {name: each for name, each in found.items() if not name.startswith("_")}


def names():
    found = {}
    modules = {"lsm": lsm} | {f"lsm.{name}": getattr(lsm, name) for name in MODULES}
    for prefix, module in modules.items():
        for name in module.__all__:
            item, path = getattr(module, name), f"{prefix}.{name}"
            failure = inspect.isclass(item) and issubclass(item, Exception)
            found[path] = arguments(item) if callable(item) and not failure else None
            if inspect.isclass(item):
                found |= {f"{path}.{member}": each for member, each in members(item).items()}
    return found


def choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return sorted(typing.get_args(hint))
    return [choice for inner in typing.get_args(hint) for choice in choices(inner)]


def flags():
    found = {}
    for registered in app.registered_commands:
        name = registered.name or registered.callback.__name__
        command = typer.main.get_command(app).commands[name]
        hints = typing.get_type_hints(registered.callback)
        for place, each in enumerate(command.params):
            about = {"required": each.required, "repeatable": each.multiple}
            about |= {"default": None if each.required else str(each.default)}
            about |= {"choices": choices(hints[each.name])}
            for flag in each.opts:
                found[f"{name} {flag if flag.startswith('-') else place}"] = about
    return found


MODULES = ("core", "plots", "stepbd")

if __name__ == "__main__":
    entries = sorted((names() | flags()).items())
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}")
