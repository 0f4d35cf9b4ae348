"""A run's options, and the command that repeats it. Neither holds a full path."""

import os
import shlex
from pathlib import Path
from typing import Any

from lsm.cli.console import Options

REPEAT_FOLDER = "lsm-repeat"


def recorded(given: Options) -> tuple[Options, str]:
    """Every option, under its name on the command line; and a command with those not at default."""
    command = given["context"].command
    options, words = {}, ["lsm", command.name]
    for parameter in command.params:
        value = _without_folders(given[parameter.name])
        if value is None or value is False or parameter.name == "out":
            continue
        options[parameter.name.replace("_", "-")] = value
        if parameter.param_type_name == "argument":
            words.append(f"./{value}" if value.startswith("-") else value)
        elif value != parameter.default:
            for each in value if isinstance(value, list) else [value]:
                words += [parameter.opts[0], *[str(each)] * (each is not True)]
    return options, shlex.join([*words, "--out", REPEAT_FOLDER])


def _without_folders(value: Any) -> Any:
    """A relative path stays as typed. Full ones keep what tells them apart."""
    if isinstance(value, Path):
        return _without_folders([value])[0]
    if not (isinstance(value, list) and value and isinstance(value[0], Path)):
        return value
    shared = os.path.commonpath([path.parent for path in value if path.is_absolute()] or ["."])
    return [(path.relative_to(shared) if path.is_absolute() else path).as_posix() for path in value]
