"""Written rules against the learned regime."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import NamedTuple

import pandas as pd

from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.evaluation import assess_fixed
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.regimes.rules import Regime


class Rules(NamedTuple):
    table: pd.DataFrame
    warnings: tuple[str, ...]


@in_float64
def against_rules(record: AnalysisRecord, rules: Mapping[str, Regime] | None = None) -> Rules:
    """Three rows for each: its `value`, its `gain` over care, and the learned regime's `lead`."""
    if not (isinstance(rules := rules or record.settings.rules, Mapping) and rules):
        raise InputError("Name some rules in a dict: here, or with --rule (rules=...).")
    problem, rows, warnings = record._problem, [], []
    learned = problem.probabilities(record.regime)[: len(problem.visits)]
    for name, rule in rules.items():
        value, _, own = assess_fixed(record, rule, f"the rule {name!r}")
        same = (problem.probabilities(rule)[: len(learned)] * learned).sum(axis=1)
        about = {"agreement": same[problem.counted].mean(), "warned": bool(own)}
        found = {"value": value, "gain": value - record._current_care}
        for of, each in (found | {"lead": record._learned - value}).items():
            rows.append({"rule": name, "of": of, **asdict(each.interval(record.settings.level))})
            rows[-1] |= about
        warnings += own
    return Rules(pd.DataFrame(rows), tuple(warnings))
