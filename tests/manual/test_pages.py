"""The manual against the code: its output, its names and its paths."""

import pkgutil
import re
import shlex
import shutil
import subprocess
import sys

import pytest
import typer

import lsm
from lsm.cli.commands import app
from manual import examples, reference

ROOT = examples.ROOT
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
WITH_OUTPUT = [
    page
    for page in PAGES
    if any(cell["output"] for cell in examples.CELL.finditer(page.read_text()))
]
SLOW = {"results", "simulation-study", "wide-interval", "classes", "prompted"}
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def assert_shown(printed, shown):
    """Another processor may move a last decimal."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), printed
    for found, text in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        decimals = len(text.partition(".")[2])
        slack = 2.5 * 10**-decimals if decimals else 0
        assert float(found) == pytest.approx(float(text), abs=slack, rel=0), printed


def marked(page):
    mark = pytest.mark.slow if page.stem in SLOW else pytest.mark.notebook
    return pytest.param(page, marks=mark, id=page.stem)


@pytest.mark.parametrize("page", [*map(marked, WITH_OUTPUT)])
def test_a_page_shows_what_its_code_prints(page):
    for package in re.findall(r"^library\((\w+)\)", page.read_text(), re.M):
        load = ["Rscript", "-e", f"library({package})"]
        if not shutil.which("Rscript") or subprocess.run(load, capture_output=True).returncode:
            pytest.skip(f"needs R with {package}")
    for cell, printed, figure in examples.run(page):
        assert_shown(printed, cell["output"] or "")
        assert not cell["picture"] or figure.axes


def test_the_tutorial_is_among_the_pages_that_run():
    assert {"tutorial", "r", "msm"} <= {page.stem for page in WITH_OUTPUT}


@pytest.mark.notebook
def test_the_tutorials_commands_give_its_gain(tmp_path, monkeypatch):
    text = (ROOT / "docs/tutorial.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec(examples.CELL.search(text)["code"], {})
    commands = re.search(r"```sh\n(.*?)```", text, re.S)[1]
    start = f'lsm() {{ {shlex.quote(sys.executable)} -m lsm "$@"; }}\n'
    subprocess.run(["sh", "-ec", start + commands], check=True)
    assert_shown(str(lsm.load("results").gain), re.search(r"Gain: +(.*)", text)[1])
    assert (tmp_path / "advice.csv").read_text().count("\n") == 3601


def test_each_formula_names_a_function_that_exists():
    tables = re.findall(
        r"\| Function \|\n.*\n((?:\|.*\n)+)", (ROOT / "docs/formulas.md").read_text()
    )
    rows = "".join(tables).splitlines()
    assert len(rows) > 30
    for row in rows:
        [name] = re.findall(r"`([\w.]+)` \|$", row)
        assert callable(pkgutil.resolve_name(f"lsm.{name}")), name


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_paths_that_a_page_names_exist(page):
    paths = re.findall(r"`(\w+/[\w/]+(?:\.py)?)`", (ROOT / page).read_text())
    assert (
        paths
        and [p for p in paths if not (ROOT / p).exists() and not (ROOT / "lsm" / p).exists()] == []
    )


def test_the_methods_set_beside_msm_exist():
    names = re.findall(r"`fit\.(\w+)", (ROOT / "docs/msm.md").read_text())
    assert names and set(names) <= {*dir(lsm.Fit), *lsm.Fit.__dataclass_fields__}


def test_the_reference_has_every_name_and_flag():
    modules = {"lsm": lsm, "lsm.core": lsm.core, "lsm.plots": lsm.plots, "lsm.stepbd": lsm.stepbd}
    for path, module in modules.items():
        headings = set(re.findall(r"(?:'heading': '|## )(\w+)", reference.page(path)))
        assert {name for name in module.__all__ if f"lsm.{name}" not in modules} <= headings
    sections = dict(part.split("\n", 1) for part in reference.page("commands").split("## lsm ")[1:])
    for name, command in typer.main.get_command(app).commands.items():
        flags = [each.opts[0] for each in command.params if not getattr(each, "hidden", False)]
        assert [f for f in flags if f.startswith("--") and f not in sections[name]] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {lsm.__version__}\n" in (ROOT / "CITATION.cff").read_text()
