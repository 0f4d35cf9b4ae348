"""Run a page's code, and write what it prints and draws back into the page.

    python -m manual.examples docs/tutorial.md

A `python` or `r` block runs as a notebook's cell does. A `text` block straight after it holds its
output, and a picture straight after it is the figure on its last line.
"""

import ast
import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
CELL = re.compile(
    r"^```(?P<language>python|r)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n|\n!\[[^]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL | re.MULTILINE,
)
_BREAK = "<end of cell>"


class Result(NamedTuple):
    cell: re.Match[str]
    printed: str
    figure: Any = None


def run(page: Path) -> list[Result]:
    """Each cell's result. The R cells run first, as one script."""
    cells, names = list(CELL.finditer(page.read_text())), {"__name__": "__main__"}
    first = CELL.search((ROOT / "docs/tutorial.md").read_text())
    assert first is not None
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _python(first, {})  # It writes visits.csv, which the guides use too.
        results = list(_r([cell for cell in cells if cell["language"] == "r"]))
        results += [_python(cell, names) for cell in cells if cell["language"] == "python"]
    return sorted(results, key=lambda result: result.cell.start())


def _python(cell: re.Match[str], names: dict[str, Any]) -> Result:
    tree, printed = ast.parse(cell["code"]), io.StringIO()
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    wide = pd.option_context("display.width", 100, "display.max_columns", None)
    with contextlib.redirect_stdout(printed), wide, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        exec(compile(tree, "<example>", "exec"), names)
        value = eval(ast.unparse(last), names) if last else None
        if value is not None and not cell["picture"]:
            print(value)
    # A reader would see these, so the page must show them.
    shown = "".join(f"{each.category.__name__}: {each.message}\n" for each in caught)
    return Result(cell, shown + printed.getvalue(), value if cell["picture"] else None)


def _r(cells: Sequence[re.Match[str]]) -> Iterator[Result]:
    if not cells:
        return
    Path("page.R").write_text(f'cat("{_BREAK}")\n'.join(cell["code"] for cell in cells))
    here = os.environ | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(["Rscript", "page.R"], env=here, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    yield from map(Result, cells, done.stdout.split(_BREAK))


def refresh(page: Path) -> None:
    text = page.read_text()
    for cell, printed, figure in reversed(run(page)):
        if cell["picture"]:
            (page.parent / cell["picture"]).parent.mkdir(exist_ok=True)
            figure.savefig(page.parent / cell["picture"], dpi=130, metadata={"Software": None})
        elif cell["output"] is not None:
            lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
            text = text[: cell.start("output")] + lines + text[cell.end("output") :]
        if printed and cell["output"] is None:
            print(f"{page.name} has no text block for:\n{printed}")
    page.write_text(text)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        refresh(Path(argument).resolve())
