"""A notebook as a page, with whatever outputs it has saved."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any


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
