"""The look that the plots share. Matplotlib is imported only when it is to draw."""

from __future__ import annotations

import base64
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, cast

import numpy as np

from lsm.procedures.latent.record import FittedModel
from lsm.report.content import short
from lsm.report.palettes import shades
from lsm.report.sketching.sketch import Sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

P = ParamSpec("P")
WIDTH = 8.6
BLUE, GREY = "#0072b2", "#8a93a0"
HATCHED: dict[str, Any] = {"edgecolor": "white", "linewidth": 0}
_sketching = ContextVar("sketching", default=False)


def styled(function: Callable[P, Figure]) -> Callable[P, Figure]:
    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Figure:
        if _sketching.get():
            return function(*args, **kwargs)
        import matplotlib

        from lsm.report.canvas import STYLE

        with matplotlib.rc_context(STYLE):
            return function(*args, **kwargs)

    return wrapped


def sketch(plot: Callable[P, Figure], *args: P.args, **kwargs: P.kwargs) -> Sketch:
    """The plot without matplotlib. It must keep to the calls that `sketching` takes."""
    token = _sketching.set(True)
    try:
        return cast(Sketch, plot(*args, **kwargs))
    finally:
        _sketching.reset(token)


def _blank(size: tuple[float, float]) -> Figure:
    if _sketching.get():
        return cast("Figure", Sketch(size))
    from lsm.report.canvas import NotebookFigure

    return NotebookFigure(figsize=size, layout="constrained")


def grid(count: int, across: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """`count` panels of this height, in rows of equal length as far as can be."""
    rows = -(-count // across)
    figure = _blank((WIDTH, 0.5 + rows * height))
    panels = figure.subplots(rows, -(-count // rows), squeeze=False, **shared).ravel().tolist()
    for spare in panels[count:]:
        spare.set_visible(False)
    return figure, panels[:count]


def state_colours(count: int) -> list[Any]:
    """Cool, where treatments are warm. Both run from light to dark, for colour-blind readers."""
    return list(shades("YlGnBu", np.linspace(0.35, 0.97, count)))


def outcome_colours(fit: FittedModel) -> list[Any]:
    return state_colours(fit.states) + ["0.3"] * len(fit.visits.schema.events)


def treatment_colours(count: int) -> list[Any]:
    return list(shades("warm", np.linspace(1, 0, count)))


def hatches(count: int) -> list[str]:
    """Past 6 shades, neighbours need a pattern too."""
    return [("", "////", "...")[index % 3 * (count > 6)] for index in range(count)]


def legend(
    figure: Figure, labels: list[Any], fills: list[Any], title: str, hatched: bool = True
) -> None:
    names = [short(label) for label in labels]
    across = max(1, min(len(names), 100 // (7 + max(map(len, names)))))
    marks = hatches(len(fills)) if hatched else [""] * len(fills)
    entries = list(zip(names, fills, marks, strict=True))
    if isinstance(figure, Sketch):
        figure.set_legend(entries, across, title)
    else:
        from matplotlib.patches import Patch

        patches = [Patch(facecolor=fill, hatch=hatch, **HATCHED) for _, fill, hatch in entries]
        figure.legend(patches, names, loc="outside lower center", ncols=across, title=title)
    figure.set_figheight(figure.get_figheight() + 0.25 + 0.2 * -(-len(names) // across))


def as_percent(axis: Any) -> None:
    axis.set_major_formatter(lambda share, _: f"{round(100 * share, 6) + 0:g}%")


def data_address(figure: Figure | Sketch) -> str:
    if isinstance(figure, Sketch):
        text = figure.to_svg()
    else:
        from lsm.report.canvas import to_svg

        text = to_svg(figure)
    content = text.encode(errors="backslashreplace")
    return "data:image/svg+xml;base64," + base64.b64encode(content).decode()
