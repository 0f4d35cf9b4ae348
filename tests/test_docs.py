import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run_examples(page):
    names = {"__name__": __name__}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
        exec(example, names)
    return names


def test_the_example_scenario_runs():
    names = run_examples("docs/scenarios.md")
    assert len(names["table"]) == 1500 and names["cohorts"].replicate.nunique() == 20


@pytest.mark.slow
def test_the_python_examples_run(tmp_path, monkeypatch, unwarned):
    monkeypatch.chdir(tmp_path)
    names = run_examples("docs/python.md")
    assert names["again"].value == names["analysis"].value
    assert names["chosen"].regime_name == "rule"
    assert names["simple"].gain.lower > 0


@pytest.mark.slow
def test_the_multistate_example_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = run_examples("docs/multistate.md")
    assert len(names["survival"]) == 6 and names["test"].df[0] == 7


@pytest.mark.slow
def test_the_core_example_runs():
    names = run_examples("docs/core.md")
    assert names["converged"] and 1.5 < float(names["value"]) < 3
    assert 0 < float(names["error"]) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("page", ["calendar-time", "nudges"])
def test_the_clinic_examples_run(page, unwarned):
    assert run_examples(f"docs/{page}.md")["analysis"].gain.lower > 0


def test_links_lead_to_files():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
