"""For whom the regime would change care, had it chosen at each recorded visit."""

from typing import NamedTuple

import numpy as np

from lsm.procedures.analysis.nudges import changed_share
from lsm.procedures.results.classes import regrouped
from lsm.procedures.results.columns import group_means, shown_measures
from lsm.procedures.results.policies import wording_of
from lsm.procedures.results.section import Subject
from lsm.procedures.results.vocabulary import number


class Change(NamedTuple):
    """The treatment whose use would grow most in one group of visits."""

    who: str
    visits: float  # The group's share of them.
    treatment: str
    now: float
    then: float
    changed: float  # The share of its visits at which the treatment would differ.


def changes(subject: Subject) -> list[Change]:
    """The largest come first."""
    analysis, problem = subject.analysis, subject.analysis._problem
    visits, treatments = problem.visits, problem.visits.schema.treatments
    then = problem.probabilities(analysis.regime)[: len(visits)]
    now = wording_of(analysis).care(analysis, then)
    known = (now.sum(axis=1) > 0)[:, None] & problem.counted[:, None]
    belief = np.asarray(problem.decisions.states.belief)[: len(visits)] * known
    names = ["all patients"]
    if len(subject.names.states) > 1:
        names = [f"patients in {name}" for name in subject.names.states]
        if not subject.fit.names and visits.schema.state_measure is None:
            measure = shown_measures(visits)[0]
            means = map(number, group_means(measure.values, belief))
            names = [f"{a} (mean {measure.name} {b})" for a, b in zip(names, means, strict=True)]
    names, belief = regrouped(subject, visits, then - now, known) or (names, belief)
    found = []
    for who, weights in zip(names, belief.T, strict=True):
        before, after, changed = (
            weights @ each / max(weights.sum(), 1e-300)
            for each in (now, then, changed_share(then - now))
        )
        most = int((after - before).argmax())
        shares = before[most], after[most], changed
        found.append(Change(who, weights.sum() / belief.sum(), str(treatments[most]), *shares))
    return sorted(found, key=lambda each: each.visits * (each.now - each.then))
