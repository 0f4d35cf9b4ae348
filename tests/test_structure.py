"""Rules of the design that no linter checks."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "lsm"
SHAPED = re.compile(r"(Float|Int|Bool|Key|Num|Real|Shaped|UInt\d*)\[[^'\]]*'[^']*'\]")


@pytest.fixture(scope="module")
def nodes():
    trees = {path: ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}
    return [(path, node) for path, tree in trees.items() for node in ast.walk(tree)]


def test_no_two_classes_share_a_name(nodes):
    names = Counter(n.name.lstrip("_") for _, n in nodes if isinstance(n, ast.ClassDef))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_inputs_are_arguments_and_not_context_variables(nodes):
    imports = [ast.unparse(n) for _, n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
    assert imports and [each for each in imports if "contextvars" in each] == []


def test_the_cores_arrays_have_their_shapes(nodes):
    bare = {
        node.name
        for path, node in nodes
        if isinstance(node, ast.FunctionDef) and path.is_relative_to(ROOT / "core")
        for each in (*node.args.args, *node.args.kwonlyargs)
        if re.search(
            r"\b(AnyArray|Array|ArrayLike|ndarray)\b",
            SHAPED.sub("", ast.unparse(each.annotation or ast.Constant(""))),
        )
    }
    # It takes lists too, and names a wrong shape in an error of its own.
    assert bare == {"panel_from_arrays"}
