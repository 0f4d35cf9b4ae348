"""Progress on standard error: a bar for a person, and plain lines for a pipe or a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from threading import Event, Thread

from rich.console import Console

Advance = Callable[[], None]
_PAUSES = (10.0, 10.0, 10.0, 15.0, 15.0, 30.0, 30.0, 60.0)  # Between lines. The last repeats.
_commands: list[ExitStack] = []  # While a command runs, it holds the stage that is on show.


def progress_bar(title: str, steps: int, show: bool | None) -> AbstractContextManager[Advance]:
    """Gives a function that advances the bar. `None` shows it to a person, and in a command."""
    if _commands:
        return nullcontext(stage(title, show, steps))
    shown = _watched() if show is None else show
    return _shown(title, steps) if shown else nullcontext(lambda: None)


@contextmanager
def command() -> Iterator[None]:
    """Within this, each stage is on show until the next, so that no wait is silent."""
    _commands.append(ExitStack())
    try:
        with _commands[-1]:
            yield
    finally:
        _commands.pop()


def stage(title: str, show: bool | None = None, steps: int | None = None) -> Advance:
    """Begin a command's next stage. Outside a command, this does nothing."""
    if not _commands or show is False:
        return lambda: None
    finish()
    return _commands[-1].enter_context(_shown(title, steps))


def finish() -> None:
    """End the stage on show, before the results are printed."""
    for stages in _commands:
        stages.close()


def _watched() -> bool:
    console = Console(stderr=True)
    return console.is_jupyter or (console.is_terminal and not console.is_dumb_terminal)


@contextmanager
def _shown(title: str, steps: int | None) -> Iterator[Advance]:
    if not _watched():
        yield from _lines(title, steps)
        return
    from rich.progress import Progress, TimeElapsedColumn  # A pipe need not wait for it.

    columns = *Progress.get_default_columns()[:3], TimeElapsedColumn()
    console = Console(stderr=True, soft_wrap=True)
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(f"{title:<38}", total=steps)
        yield lambda: bar.advance(task)
        bar.update(task, total=1, completed=1)


def _lines(title: str, steps: int | None) -> Iterator[Advance]:
    start, done, ended = time.monotonic(), 0, Event()

    def advance() -> None:
        nonlocal done
        done += 1

    def remind() -> None:
        pauses = iter(_PAUSES)
        while not ended.wait(next(pauses, _PAUSES[-1])):
            share = f", {min(done / steps, 1):.0%} done" if steps else ""
            sys.stderr.write(f"  still working after {time.monotonic() - start:.0f} s{share}\n")

    print(f"{title}...", file=sys.stderr, flush=True)
    thread = Thread(target=remind, daemon=True)
    thread.start()
    try:
        yield advance
    finally:
        ended.set()
        thread.join()
