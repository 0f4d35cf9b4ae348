"""Whether the patients who leave early are like those who stay, as censoring assumes."""

import numpy as np
import scipy

from lsm.core.arrays import one_hot
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.state import State
from lsm.core.regime.weights import closing_weights
from lsm.data import visits as table
from lsm.findings import Finding
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.prognosis.conditions import elapsed

_MANY = 0.1  # Of the patients.
_P_VALUE = 1e-3
_CONTRAST = 2.0  # In the chance of leaving. A large cohort would show any trifle to be significant.


def dropout_warnings(problem: Problem) -> list[Finding]:
    """A logistic regression of leaving on the belief and the treatment, with a test."""
    visits, count = problem.visits, len(problem.visits)
    rows = visits.times(), table.patient_codes(visits), np.ones(count, bool)
    since, last = elapsed(visits), table.last_visits(visits)
    # A few who stay on must not make everyone else's planned end look early.
    early = (closing_weights(*rows) > 0.5) & (since < 0.8 * np.quantile(since[last], 0.75))
    number = np.arange(count) - np.searchsorted(rows[1], rows[1])
    early &= number < number.max()  # A protocol may fix the number of visits, and not their span.
    left = early & last
    if visits.schema.events or left.sum() < max(_MANY * len(visits.patients), 10):
        return []
    states, given = problem.decisions.states, table.treatment_codes(visits)
    health = (states.belief if states.belief.shape[1] > 1 else states.features)[:count]
    given = np.where(given < 0, table.previous_treatments(visits), given)
    treated = one_hot(given, len(visits.schema.treatments))
    both = (health[:, :, None] * treated[:, None]).reshape(count, -1)
    # The treatment may harm some and help others, but only many departures can show that.
    inputs = np.hstack([health, treated, *[both] * int(left.sum() > 10 * both.shape[1])])

    def regression(columns: np.ndarray) -> tuple[float, np.ndarray]:
        ones = np.ones((count, 2))
        at = State(ones[:, :1], columns, 0 * ones, ones > 0, {})
        model = Propensity.fit(at, np.where(early, left, -1))
        return float(model.loss(at)), np.exp(model.log_probabilities(at))[early, 1]

    (plain, _), (full, chances) = regression(inputs[:, :0]), regression(inputs)
    freedom = np.linalg.matrix_rank(np.cov(inputs[early].T), 1e-8)
    least, most = np.quantile(chances, [0.1, 0.9])
    if 2 * (plain - full) < scipy.special.chdtri(freedom, _P_VALUE) or most < _CONTRAST * least:
        return []
    return [
        Finding(
            "informative-dropout",
            f"{left.sum():,} of {len(visits.patients):,} patients leave early, and leaving depends "
            f"on their health or treatment: its chance after a visit runs from {least:.1%} to "
            f"{most:.1%}. The values treat them as if they went on like the others, so a treatment "
            "under which patients die or give up can look best. If leaving is an outcome, declare "
            "it with --terminal.",
            patients=left.sum(),
            least=least,
            most=most,
        )
    ]
