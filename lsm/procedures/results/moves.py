"""How patients move between states."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import expm

from lsm.data import visits as table
from lsm.procedures.latent.covariates import Start, Values
from lsm.procedures.latent.estimates import labelled_rows
from lsm.procedures.prognosis.conditions import Labels, conditions
from lsm.procedures.prognosis.large import affordable
from lsm.procedures.results.section import Section, Subject, parameters

_MOST_DIAGRAMS = 12


class TypicalMoves(NamedTuple):
    gap: float  # The median.
    chances: np.ndarray  # Over it: panels x states x outcomes.
    titles: list[str]


def typical_moves(subject: Subject) -> TypicalMoves:
    names, schema, gaps = subject.names, subject.visits.schema, table.gaps(subject.visits)
    between = (gaps > 0) & table.ordinary_visits(subject.visits)
    gap = float(np.median(gaps[between if between.any() else gaps > 0]))
    titles, size = names.panel_titles(names.treatments), len(names.labels)
    rates = np.zeros((len(titles), size, size))
    for row in labelled_rows(subject.once(parameters).query("parameter == 'rate'")):
        position = schema.treatment_index(row.of) if schema.treated else 0
        panel = ((row.group or 1) - 1) * len(names.treatments)
        panel += schema.treatment_order.index(position)
        rates[panel, names.labels.index(row.state), names.labels.index(row.to)] = row.estimate
    generators = rates - np.eye(size) * rates.sum(axis=2, keepdims=True)
    return TypicalMoves(gap, expm(gap * generators)[:, : len(names.states)], titles)


class RateDiagram(NamedTuple):
    moves: list[tuple[int, int]]
    rates: list[np.ndarray]  # For each of the first panels.
    identified: np.ndarray  # Panels x moves.
    titles: list[str]  # Of every panel.


def rate_diagram(
    subject: Subject, treatment: Labels = None, covariates: Values = None, start: Start = None
) -> RateDiagram:
    fit, schema = affordable(subject.fit), subject.visits.schema
    given, moves = conditions(fit, treatment, covariates, start), fit.model.rates.moves
    rows = fit.summary(covariates=covariates, start=given.start).query("parameter == 'rate'")
    panels = len(given.rates) // len(given.treatments), len(schema.treatments), len(moves[0])
    known = rows.identified.to_numpy().reshape(panels)
    return RateDiagram(
        list(zip(*moves, strict=True)),
        [rates.value[0] for rates in given.rates[:_MOST_DIAGRAMS]],
        np.vstack(known[:, list(map(schema.treatment_order.index, given.treatments))]),
        subject.names.panel_titles(tuple(schema.treatments[a] for a in given.treatments)),
    )


@dataclass(frozen=True, eq=False)
class MovesSection(Section):
    name = "moves"
    parameters: pd.DataFrame
    typical: TypicalMoves | None  # None if the model has no move.

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.has_fit:
            return None
        moves = subject.fit.structure.moves.any()
        return cls(subject.once(parameters), typical_moves(subject) if moves else None)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"parameters": self.parameters}
