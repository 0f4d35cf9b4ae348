"""Progress bars on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn


@contextmanager
def progress_bar(title: str, steps: int, show: bool | None) -> Iterator[Callable[[], None]]:
    """Yield a function that advances the bar. With `show=None` it appears only to a person."""
    console = Console(stderr=True)
    if not ((console.is_terminal or console.is_jupyter) if show is None else show):
        yield lambda: None
        return
    with Progress(*Progress.get_default_columns()[:3], TimeElapsedColumn(), console=console) as bar:
        task = bar.add_task(title, total=steps)
        yield lambda: bar.advance(task)
        bar.update(task, completed=steps)
