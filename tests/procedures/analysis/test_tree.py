import re

import numpy as np
import pytest

import lsm
from lsm.procedures.regimes.tree import Inputs, grow


def test_the_printed_tree_is_the_regime(analysis):
    tree, table = analysis.tree(depth=1), analysis.recommend()
    state, cut, yes, no = re.match(
        r"P\(State (\d)\) > (.+)\?\nyes: give (\w+) .*\nno:  give (\w+)", tree.text()
    ).groups()
    by_hand = np.where(table[f"belief_{state}"] > float(cut), yes, no)
    assert (
        tree.agreement == pytest.approx((by_hand == table.recommended).mean())
        and tree.agreement > 0.95
    )
    with pytest.warns(lsm.ResultWarning, match="optimistic"):
        own = analysis.evaluate(tree.regime)
    assert own.value == analysis.evaluate({yes: f"belief[{state}] > {cut}", no: True}).value
    assert tree.value != own.value and tree.value.lower < own.value.estimate < tree.value.upper


def test_a_known_rule_is_recovered_with_no_spare_splits():
    values = np.random.default_rng(0).random((4000, 3)) + np.array([0, 1e8, 0])
    choice = np.where(values[:, 0] > 0.3, 0, 1 + (values[:, 1] > 1e8 + 0.6))
    tree = grow(Inputs(()), values, np.eye(3)[choice], 4)
    found = [
        (tree.asks[n], tree.thresholds[n]) for n, _ in tree.reach(values) if not tree.is_leaf(n)
    ]
    assert found == [(0, 0.3), (1, 1e8 + 0.6)]


def test_an_infeasible_treatment_gives_way_to_the_next():
    belief = np.linspace(0, 1, 100)[:, None]
    tree = grow(Inputs(()), belief, np.eye(3)[np.digitize(belief[:, 0], [0.1, 0.6])], 1)
    for feasible, expected in (([True, True, True], 1), ([True, False, True], 0)):
        state = lsm.core.State(np.zeros(1), np.zeros(0), np.zeros(3), np.array(feasible), {})
        assert tree(state) == expected
