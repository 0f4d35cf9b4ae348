"""Whether the patients who leave early are like those who stay, as censoring assumes."""

from typing import NamedTuple

import numpy as np

from lsm.core.arrays import one_hot
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.state import State
from lsm.core.regime.weights import censoring_weights, closing_weights
from lsm.data import visits as table
from lsm.data.visits import Visits, elapsed
from lsm.procedures.analysis.endings import whole_gap_rows

_MANY = 0.1  # Of the patients.
_PLANNED = 0.75  # A few who stay on must not make everyone else's planned end look early.


class Leaving(NamedTuple):
    """Who left early, and what foretold it. Arrays have an entry for each ordinary visit."""

    at_risk: np.ndarray  # Well before the planned end, and with no terminal event next.
    left: np.ndarray  # The visits after which a patient left early.
    chance: np.ndarray  # Of leaving after each visit, were it at risk.
    statistic: float  # The likelihood ratio's, against one chance for all.
    freedom: int
    least: float  # The 10% quantile of the chance, over the visits at risk,
    most: float  # and the 90% quantile.
    inputs: np.ndarray  # What the chance was regressed on.


def _planned_end(spans: np.ndarray, ended: np.ndarray) -> float:
    """From each patient's follow-up. An event hides how long theirs would have been."""
    if not ended.any() or ended.all():
        return float(np.quantile(spans, _PLANNED))
    weight, order = censoring_weights(spans, ended, np.ones(len(spans))), np.argsort(spans)
    reached = np.searchsorted(np.cumsum(weight[order]), _PLANNED * len(spans))
    return float(spans[order][min(int(reached), len(spans) - 1)])


def _departures(recorded: Visits) -> tuple[np.ndarray, np.ndarray]:
    """The visits at risk, and those after which a patient left."""
    rows = recorded if recorded.schema.events else table.only_visits(recorded)
    patient, codes = table.patient_codes(rows), rows.event_codes()
    since, last, visit = elapsed(rows), table.last_visits(rows), codes == table.VISIT
    fits = closing_weights(rows.times(), patient, np.ones(len(rows), bool), whole_gap_rows(rows))
    early = (fits > 0.5) & (since < 0.8 * _planned_end(since[last], codes[last] >= 0))
    # A closing row says how long the patient was really followed.
    censored_early = early[last][patient[visit]]
    number = np.arange(visit.sum()) - np.searchsorted(patient[visit], patient[visit])
    # A protocol may fix the number of visits, and not their span.
    at_risk = early[visit] & (number < number.max()) & ~np.roll(codes >= 0, -1)[visit]
    return at_risk, at_risk & censored_early & table.last_visits(table.only_visits(recorded))


def leaving(recorded: Visits, states: State) -> Leaving | None:
    """A logistic regression of leaving on the belief and the treatment. None if few leave."""
    visits, (at_risk, left) = table.only_visits(recorded), _departures(recorded)
    if left.sum() < max(_MANY * len(visits.patients), 10):
        return None
    count, given = len(visits), table.treatment_codes(visits)
    health = (states.belief if states.belief.shape[1] > 1 else states.features)[:count]
    given = np.where(given < 0, table.previous_treatments(visits), given)
    treated = one_hot(given, len(visits.schema.treatments))
    inputs = np.hstack([health, treated])
    # The treatment may harm some and help others, but only many departures can show that.
    if left.sum() > 10 * health.shape[1] * treated.shape[1]:
        inputs = np.hstack([inputs, (health[:, :, None] * treated[:, None]).reshape(count, -1)])

    def regression(columns: np.ndarray) -> tuple[float, np.ndarray]:
        ones = np.ones((count, 2))
        at = State(ones[:, :1], columns, 0 * ones, ones > 0, {})
        model = Propensity.fit(at, np.where(at_risk, left, -1))
        return float(model.loss(at)), np.exp(model.log_probabilities(at))[:, 1]

    (plain, _), (full, chance) = regression(inputs[:, :0]), regression(inputs)
    freedom = int(np.linalg.matrix_rank(np.cov(inputs[at_risk].T), 1e-8))
    least, most = np.quantile(chance[at_risk], [0.1, 0.9]).tolist()
    return Leaving(at_risk, left, chance, 2 * (plain - full), freedom, least, most, inputs)
