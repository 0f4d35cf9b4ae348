"""A run's options, and the command that repeats it. Neither holds a full path."""

import os
import shlex
from pathlib import Path
from typing import Any, NamedTuple, Self

REPEAT_FOLDER = "lsm-repeat"


class Invocation(NamedTuple):
    options: dict[str, Any]  # Every one, under its name on the command line.
    command: str  # With those that are not at their defaults.

    @classmethod
    def of(cls, command: Any, given: dict[str, Any]) -> Self:
        options, words = {}, ["lsm", command.name]
        for parameter in command.params:
            value, flag = _without_folders(given[parameter.name]), parameter.opts[0]
            if value is None or value is False or flag == "--out":
                continue
            options[flag.removeprefix("--")] = value
            if parameter.param_type_name == "argument":
                words.append(f"./{value}" if value.startswith("-") else value)
            elif value != parameter.default:
                for each in value if isinstance(value, list) else [value]:
                    words += [flag, *[str(each)] * (each is not True)]
        return cls(options, shlex.join([*words, "--out", REPEAT_FOLDER]))


def _without_folders(value: Any) -> Any:
    """A relative path stays as typed. Full ones keep what tells them apart."""
    if isinstance(value, Path):
        return _without_folders([value])[0]
    if not (isinstance(value, list) and value and isinstance(value[0], Path)):
        return value
    shared = os.path.commonpath([path.parent for path in value if path.is_absolute()] or ["."])
    return [(path.relative_to(shared) if path.is_absolute() else path).as_posix() for path in value]
