"""Every warning in the source has an entry in docs/warnings.md, and every entry a warning.

Warnings are plain strings, so they are found by where they stand: any sentence in a function that
handles warnings or returns several strings, or in a constant or a helper that it reads from its
own module, unless it goes into an error or a note. Text made in another module would be missed.
"""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
HANDLES_WARNINGS = re.compile(
    r"warning|\bemit\(|-> (tuple\[)?(list|Iterator|Sequence)\[(tuple\[(int, )?)?str\b", re.I
)
OTHER_USES = re.compile(r"(error|check\w*|require\w*|claim|_refuse|notes\.append)$", re.I)
# Sentences that stand where a warning could, but are notes or parts of another message.
NOT_WARNINGS = [
    "Estimated at zero or at another boundary",
    "Try fewer states, or raise --max-iterations",
    "such an effect also takes away the meaning",
    "The state has closed in on",
    "Otherwise another family may suit",
    "are collinear there",
    "It is predicted perfectly there",
    "If that is how a missing value is coded",
    "Raise --states until the answer settles",
    "The intervals are widened to allow for that",
]


def sentences(node):
    """The text of each statement that holds a sentence, with {} for what is filled in."""
    if isinstance(node, ast.Dict) or not isinstance(node, ast.expr):
        if isinstance(node, ast.Raise) or ast.unparse(node).startswith(("fix = ", "problem = ")):
            return
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            return
        for child in ast.iter_child_nodes(node):
            yield from sentences(child)
    elif isinstance(node, ast.List | ast.Tuple):
        for child in node.elts:
            yield from sentences(child)
    elif re.search(r"( \S+){3}[.?](\s|$)", text := " ".join(literals(node))):
        yield text


def literals(node):
    if isinstance(node, ast.JoinedStr):
        yield "".join(
            part.value if isinstance(part, ast.Constant) else "{}" for part in node.values
        )
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Call) and OTHER_USES.search(ast.unparse(node.func))):
        for child in ast.iter_child_nodes(node):
            yield from literals(child)


def warnings_in(source):
    # Some functions issue their notes as warnings.
    tree = ast.parse(source.replace("notes", "warnings") if "emit(notes)" in source else source)
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    texts = {ast.unparse(n.targets[0]): n for n in tree.body if isinstance(n, ast.Assign)}
    texts |= {f.name: f for f in functions if f.returns and ast.unparse(f.returns) == "str"}
    for function in functions:
        if ast.get_docstring(function):
            function.body = function.body[1:] or [ast.Pass()]
        code = ast.unparse(function).replace("with_warnings(", "(")
        if HANDLES_WARNINGS.search(code) and not function.name.endswith("notes"):
            used = {node.id for node in ast.walk(function) if isinstance(node, ast.Name)}
            for node in (function, *(texts[name] for name in used & texts.keys())):
                yield from sentences(node)


@pytest.fixture(scope="module")
def messages():
    # The report and the commands only pass warnings on, and the core has none.
    paths = [
        p
        for p in ROOT.glob("lsm/*/**/*.py")
        if not {"cli", "core", "report"} & {*p.relative_to(ROOT).parts}
    ]
    return {text: path.name for path in paths for text in warnings_in(path.read_text())}


@pytest.fixture(scope="module")
def entries():
    headings = re.findall(r"^### (.*)", (ROOT / "docs/warnings.md").read_text(), re.M)
    return [heading.strip("… ").replace("…", "{}") for heading in headings]


def test_every_warning_has_an_entry(messages, entries):
    known = [*entries, *NOT_WARNINGS]
    missing = {text: file for text, file in messages.items() if not any(k in text for k in known)}
    assert not missing, (
        f"Quote each in a heading of docs/warnings.md, or in NOT_WARNINGS: {missing}"
    )


def test_every_entry_has_a_warning(messages, entries):
    assert [
        each for each in (*entries, *NOT_WARNINGS) if not any(each in m for m in messages)
    ] == []


@pytest.mark.parametrize(
    "source",
    [
        "def f(problem): problem.warnings.append(f'It is new at {x} visits.')",
        "def f(): emit([f'It is new at {x} visits.'])",
        "def f() -> list[str]: return [f'It is new at {x} visits.']",
        "def f() -> Iterator[str]:\n text = f'It is new at {x} visits.'\n yield text",
        "NEW = 'It is new at {} visits.'\ndef f(warnings): warnings += [NEW.format(x)]",
        "def f(warnings):\n if a: raise E('It is just an error.')\n"
        " notes.append('It is just a note.')\n warnings += [f'It is new at {x} visits.']",
    ],
)
def test_a_new_warning_is_found(source):
    assert list(warnings_in(source)) == ["It is new at {} visits."]
