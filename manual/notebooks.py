"""Run a notebook and save its outputs; and show those as a page.

python -m manual.notebooks notebooks/1-first-analysis.ipynb
"""

import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def run(path: Path) -> Any:
    """The notebook with new outputs: its results as text and pictures, and no progress or paths."""
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        for module in path.parent.glob("*.py"):
            shutil.copy(module, folder)
        place = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=1800, resources=place, record_timing=False).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [
            each
            for each in cell.outputs
            if each.output_type == "execute_result" or each.get("name") == "stdout"
        ]
        for data in (each.data for each in cell.outputs if "data" in each):
            for kind in data.keys() - {"text/plain", "image/png"}:
                del data[kind]
    return notebook


def page(path: Path) -> str:
    cells = json.loads(path.read_text())["cells"]
    parts = [part for cell in cells for part in _cell(cell)]
    return "\n\n".join([*parts, f"[Download this notebook]({path.name})"])


def _cell(cell: dict[str, Any]) -> Iterator[str]:
    source = "".join(cell["source"])
    yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
    for output in cell.get("outputs", ()):
        data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
        if picture := data.get("image/png"):
            yield f"![The plot that this code draws](data:image/png;base64,{picture.strip()})"
        elif text := data.get("text/plain") or "".join(output.get("text", ())):
            yield f"```text\n{text.rstrip()}\n```"


if __name__ == "__main__":
    for argument in map(Path, sys.argv[1:]):
        argument.write_text(json.dumps(run(argument), indent=1, ensure_ascii=False) + "\n")
