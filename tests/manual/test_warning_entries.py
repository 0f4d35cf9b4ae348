"""Every finding's code has an entry in docs/warnings.md, and every entry a finding."""

import ast
import copy
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from lsm.findings import UNCODED, Finding, as_findings

ROOT = Path(__file__).parents[2]


def codes_in(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Finding":
            yield getattr(node.args[0], "value", None)
    yield from re.findall(r'\{"finding": "([\w-]+)"', source)  # Those that a migration adds.


def test_the_codes_and_the_entries_agree():
    sources = (path.read_text("utf-8") for path in ROOT.glob("lsm/**/*.py"))
    codes = {code for source in sources for code in codes_in(source) if isinstance(code, str)}
    entries = re.findall(r"^### (.*)", (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
    assert sorted(entries) == sorted({*codes, UNCODED})
    assert all(re.fullmatch(r"[a-z]+(-[a-z]+)*", code) for code in codes)


def test_a_finding_is_a_string_that_keeps_its_code():
    finding = Finding("poor-overlap", "Too few.", share=np.float64(0.5), columns=["x"])
    assert finding == "Too few." and json.dumps([finding]) == '["Too few."]'
    for again in (copy.deepcopy(finding), pickle.loads(pickle.dumps(finding))):
        assert json.loads(json.dumps(again.to_dict())) == {
            "code": "poor-overlap",
            "message": "Too few.",
            "figures": {"share": 0.5, "columns": ["x"]},
            "manual": "docs/warnings.md#poor-overlap",
        }
    assert [each.code for each in as_findings([finding, "Old."])] == ["poor-overlap", UNCODED]
    with pytest.raises(AttributeError):
        finding.code = "other"
