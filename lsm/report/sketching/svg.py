"""SVG elements, and the room that text takes. Lengths are in points, and y runs downwards."""

import unicodedata
from html import escape
from typing import Any

import numpy as np

FONT_SIZE, LINE = 9.5, 1.2
_FONTS = "'DejaVu Sans','Bitstream Vera Sans','Lucida Grande',Arial,Helvetica,sans-serif"
# In DejaVu Sans, as shares of the font's size. The fonts that stand in for it are no wider.
_BY_WIDTH = {
    0.3: "'IJijl",
    0.35: " ,./:;\\f|",
    0.45: '!()-[]t"r',
    0.55: "*_`?Lcsz\u201c\u201d",
    0.65: "FPkvxy$0123456789EKSTYabdeghnopqu{}",
    0.75: "ABCRVXZHNU",
    0.85: "&DGOQ#+<=>^w~\u2212",
}
_WIDTHS = {char: width for width, chars in _BY_WIDTH.items() for char in chars}
_HATCHES = {
    "////": (6, 6, '<path d="M-1 1l2-2M0 6l6-6M5 7l2-2" stroke="white"/>'),
    "...": (4, 8, '<path d="M1 2h0M3 6h0" stroke="white" stroke-width="1.8"/>'),
}


def extent(words: str, size: float = FONT_SIZE) -> tuple[float, float]:
    """Width and height. A letter that is not listed counts as a wide one."""
    lines = unicodedata.normalize("NFD", words).splitlines()
    widths = [
        sum(_WIDTHS.get(char, 1) for char in line if not unicodedata.combining(char))
        for line in lines
    ]
    return size * max(widths, default=0), size * LINE * len(lines)


def colour(given: Any) -> str:
    """From a name, a grey level in text, or red, green and blue from 0 to 1."""
    if isinstance(given, str):
        return colour([float(given)] * 3) if given[0].isdigit() else given
    return "#" + bytes(round(255 * channel) for channel in given).hex()


def _element(tag: str, inside: str = "", /, **attributes: Any) -> str:
    pairs = ""
    for name, value in attributes.items():
        shown = value if isinstance(value, str) else f"{value:.2f}"
        pairs += f' {name.replace("_", "-")}="{shown}"'
    return f"<{tag}{pairs}>{inside}</{tag}>" if inside else f"<{tag}{pairs}/>"


def text(
    x: float,
    y: float,
    words: str,
    size: float = FONT_SIZE,
    anchor: str = "middle",
    fill: Any = "black",
    upright: bool = False,
) -> str:
    """The middle of the lines is level with `y`, before any turn about that point."""
    lines = words.splitlines()
    first = y + size * (0.33 - LINE * (len(lines) - 1) / 2)
    look = {"font_size": size, "text_anchor": anchor, "fill": colour(fill)}
    look |= {"transform": f"rotate(-90 {x:.2f} {y:.2f})"} if upright else {}
    return "".join(
        _element("text", escape(line), x=x, y=first + index * LINE * size, **look)
        for index, line in enumerate(lines)
    )


def _trace(x: Any, y: Any, end: str = "") -> str:
    """A piece for each row, with a break at any point that is not finite."""
    steps = []
    xs, ys = np.broadcast_arrays(np.atleast_2d(x), y)
    for row in zip(xs.tolist(), ys.tolist(), strict=True):
        move = "M"
        for across, down in zip(*row, strict=True):
            finite = abs(across + down) < np.inf
            steps.append(f"{move}{across:.2f} {down:.2f}" * finite)
            move = "L" if finite else "M"
        steps.append(end * (move == "L"))
    return "".join(steps)


def lines(x: Any, y: Any, stroke: Any = "black", width: float = 0.8, style: str = "-") -> str:
    dashes = {"-": "none", "--": f"{3.7 * width} {1.6 * width}", ":": f"{width} {1.65 * width}"}
    look = {"stroke": colour(stroke), "stroke_width": width, "stroke_dasharray": dashes[style]}
    return _element("path", d=_trace(x, y), fill="none", stroke_linecap="butt", **look)


def areas(x: Any, y: Any, fill: Any, hatch: str = "", **look: Any) -> str:
    fills = [colour(fill), *([f"url(#hatch{list(_HATCHES).index(hatch)})"] if hatch else [])]
    return "".join(_element("path", d=_trace(x, y, "z"), fill=each, **look) for each in fills)


def corners(left: Any, right: Any, low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    """The x and the y of rectangles, with a row for each."""
    a, b, c, d = np.broadcast_arrays(left, right, low, high)
    return np.stack([a, b, b, a], axis=-1), np.stack([c, c, d, d], axis=-1)


def marker(x: float, y: float, shape: str, size: float, fill: Any, edge: Any) -> str:
    look = {"fill": colour(fill), "stroke": colour(edge)}
    if not np.isfinite(x + y):
        return ""
    if shape == "o":
        return _element("circle", cx=x, cy=y, r=size / 2, **look)
    outline = size / 4 * np.array([0, 1, 2, 1, 2, 1, 0, -1, -2, -1, -2, -1])
    return areas(x + outline, y + np.roll(outline, 3), fill, stroke=look["stroke"])


def box(x: float, y: float, width: float, height: float, pad: float, fill: Any, edge: Any) -> str:
    """Rounded, around something of this size that is centred on the point."""
    width, height = width + 2 * pad, height + 2 * pad
    place = {"x": x - width / 2, "y": y - height / 2, "width": width, "height": height}
    return _element("rect", rx=pad, fill=colour(fill), stroke=colour(edge), **place)


def document(width: float, height: float, elements: list[str]) -> str:
    patterns = "".join(
        _element("pattern", mark, id=f"hatch{n}", width=w, height=h, patternUnits="userSpaceOnUse")
        for n, (w, h, mark) in enumerate(_HATCHES.values())
    )
    paper = _element("rect", width=width, height=height, fill="white")
    return _element(
        "svg",
        "\n".join([_element("defs", patterns), paper, *filter(None, elements)]),
        xmlns="http://www.w3.org/2000/svg",
        width=f"{width:.2f}pt",
        height=f"{height:.2f}pt",
        viewBox=f"0 0 {width:.2f} {height:.2f}",
        font_family=_FONTS,
        stroke_linecap="round",
        stroke_linejoin="round",
    )
