"""What MkDocs needs beyond `docs/`: pages from elsewhere, the reference, and formulas as MathML.

Links are written to work in the repository, and are redirected here to work on the site.
"""

import html
import os
import re
import sys
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))  # MkDocs loads this file by its path, and not as part of a package.

from manual import notebooks, reference  # noqa: E402

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# Where on the site each file from outside `docs/` goes.
OUTSIDE = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md": "CHANGELOG.md",
    ROOT / "LICENSE": "LICENSE.txt",
    ROOT / "CITATION.cff": "CITATION.cff",
    ROOT / "tests/reference/README.md": "reference-sets.md",
    **{
        path: path.relative_to(ROOT).as_posix()
        for path in (*ROOT.glob("examples/*.*"), *NOTEBOOKS, *ROOT.glob("notebooks/*.py"))
    },
}
_PAGES = {path: f"notebooks/{path.stem}.md" for path in NOTEBOOKS}
_PLACES = OUTSIDE | _PAGES | {ROOT / "notebooks": "notebooks/index.md"}
_SOURCES = {place: path for path, place in _PLACES.items()}


def on_files(files: Any, config: Any) -> Any:
    for path, place in OUTSIDE.items():
        files.append(File.generated(config, place, abs_src_path=str(path)))
    index = ["# Notebooks\n"]
    for path, place in _PAGES.items():
        files.append(File.generated(config, place, content=(text := notebooks.page(path))))
        index.append(f"- [{text.splitlines()[0].lstrip('# ')}](notebooks/{path.name})")
    files.append(File.generated(config, "notebooks/index.md", content="\n".join(index)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    here = page.file.src_uri
    source = _SOURCES.get(here, ROOT / "docs" / here)

    def redirect(link: re.Match[str]) -> str:
        target = (source.parent / link[0]).resolve()
        if target == source:  # A notebook's page offers the notebook itself.
            return link[0]
        place = _PLACES.get(target) or os.path.relpath(target, ROOT / "docs")
        return Path(os.path.relpath(place, Path(here).parent)).as_posix()

    markdown = re.sub(r"(?<=\]\()[\w./-]+(?=[)#])", redirect, markdown)
    return re.sub(r"<!-- generated: (\S+) -->", lambda found: reference.page(found[1]), markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so a formula needs no script and no network."""

    def formula(found: re.Match[str]) -> str:
        mathml = convert(html.unescape(found[3]), display="inline" if found[2] == "(" else "block")
        if unknown := re.search(r">(\\\w+)<", mathml):
            raise ValueError(f"{unknown[1]} has no MathML, in the formula {found[3]}")
        return found[1] + mathml

    def breakable(name: re.Match[str]) -> str:
        return re.sub("[./]", r"\g<0><wbr>", name[0])

    content = re.sub(r"(?<=<code>)[\w./]{25,}(?=</code>)", breakable, content)
    return re.sub(r'(class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', formula, content, flags=re.S)
