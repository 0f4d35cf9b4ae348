"""What the library raises and warns, and the checks on options that every layer shares."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from typing import Any


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the fix."""


class ResultWarning(UserWarning):
    """A reason to distrust a result. The result keeps the same text in its `warnings`."""


def emit(messages: Iterable[str]) -> None:
    for message in messages:
        # Past this function, the entry point and its float64 wrapper, to the user's line.
        warnings.warn(message, ResultWarning, stacklevel=4)


def with_warnings(text: str, messages: Iterable[str]) -> str:
    return "\n".join([text, *(f"Warning: {message}" for message in messages)])


def listing(items: Iterable[object], most: int = 12) -> str:
    shown = [repr(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(option: str, value: object, choices: Sequence[object]) -> None:
    if not isinstance(value, str | numbers.Real | None) or value not in choices:
        raise InputError(f"{option} must be one of {listing(choices)}, not {value!r}.")


def check_whole(option: str, value: object, least: int, most: int) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{option} must be a whole number from {least} to {most}, not {value!r}.")


def require(module: str, extra: str, purpose: str) -> Any:
    """Import a module that only some users install."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs an extra: pip install 'latent-state-models[{extra}]'"
        ) from None


def with_defaults(
    function: Callable[..., Any], chosen: Mapping[str, Any], *others: str
) -> dict[str, Any]:
    """A value for each of the function's arguments but `others`."""
    parameters = inspect.signature(function).parameters
    options = {name: each.default for name, each in parameters.items() if name not in others}
    for name in chosen.keys() - options.keys():
        hint = suggestion(str(name), list(options))
        raise InputError(f"{name!r} is not an option of lsm.{function.__name__} here.{hint}")
    return {**options, **chosen}
