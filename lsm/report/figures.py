"""The look that the plots share."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from lsm.procedures.results.vocabulary import Vocabulary, short

P = ParamSpec("P")
WIDTH = 8.6
BLUE, GREY = "#0072b2", "#8a93a0"
HATCHED: dict[str, Any] = {"edgecolor": "white", "linewidth": 0}
_STYLE: Any = {
    "text.parse_math": False,  # A label with dollar signs is still a label.
    "text.usetex": False,
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
    "svg.fonttype": "none",
    "svg.hashsalt": "lsm",
}


def styled(function: Callable[P, Figure]) -> Callable[P, Figure]:
    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE):
            return function(*args, **kwargs)

    return wrapped


class NotebookFigure(Figure):
    """Shows itself in a notebook, without pyplot's global state."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with matplotlib.rc_context(_STYLE):
            self.savefig(buffer, format="png", dpi=90, metadata={"Software": None})
        return buffer.getvalue()

    def _repr_svg_(self) -> str:
        buffer = io.StringIO()
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            # The text stays text, so the browser's fonts supply any letter that matplotlib's lack.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
        return buffer.getvalue()


def as_file(form: str, draw: Callable[..., Any], *data: Any) -> bytes:
    """A plot as `svg` or `pdf`. The user's own matplotlib settings do not reach it."""
    with matplotlib.style.context("default"):
        figure, buffer = draw(*data), io.BytesIO()
        if form == "svg":
            return figure._repr_svg_().encode(errors="backslashreplace")
        with matplotlib.rc_context(_STYLE):
            figure.savefig(buffer, format=form, metadata={"CreationDate": None})
    return buffer.getvalue()


def grid(count: int, across: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """`count` panels of this height, in rows of equal length as far as can be."""
    rows = -(-count // across)
    figure = NotebookFigure(figsize=(WIDTH, 0.5 + rows * height), layout="constrained")
    panels = figure.subplots(rows, -(-count // rows), squeeze=False, **shared).ravel().tolist()
    for spare in panels[count:]:
        spare.set_visible(False)
    return figure, panels[:count]


def state_colours(count: int) -> list[Any]:
    """Cool, where treatments are warm. Both run from light to dark, for colour-blind readers."""
    return list(matplotlib.colormaps["YlGnBu"](np.linspace(0.35, 0.97, count)))


def outcome_colours(names: Vocabulary) -> list[Any]:
    return state_colours(len(names.states)) + ["0.3"] * len(names.events)


def treatment_colours(count: int) -> list[Any]:
    return list(matplotlib.colormaps["inferno"](np.linspace(0.88, 0.35, count)))


def hatches(count: int) -> list[str]:
    """Past 6 shades, neighbours need a pattern too."""
    return [("", "////", "...")[index % 3 * (count > 6)] for index in range(count)]


def legend(
    figure: Figure, labels: Sequence[Any], fills: list[Any], title: str, hatched: bool = True
) -> None:
    names = [short(label) for label in labels]
    across = max(1, min(len(names), 100 // (7 + max(map(len, names)))))
    marks = hatches(len(fills)) if hatched else [""] * len(fills)
    patches = [Patch(facecolor=a, hatch=b, **HATCHED) for a, b in zip(fills, marks, strict=True)]
    figure.legend(patches, names, loc="outside lower center", ncols=across, title=title)
    figure.set_figheight(figure.get_figheight() + 0.25 + 0.2 * -(-len(names) // across))


def as_percent(axis: Any) -> None:
    axis.set_major_formatter(lambda share, _: f"{round(100 * share, 6) + 0:g}%")
