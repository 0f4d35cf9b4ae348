"""Any visits as states, and any regime's choices at them."""

from collections.abc import Sequence

import numpy as np

from lsm.core.chain.filtering import filter_beliefs
from lsm.core.panel.sizes import pad
from lsm.core.regime.basis import expand
from lsm.core.regime.policies import AbstractPolicy, policy_probabilities
from lsm.core.regime.state import Encoder, State
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.regimes.rules import Regime, feasible_sets, regime_probabilities


def make_states(
    visits: Visits,
    fits: Sequence[FittedModel | None],
    encoder: Encoder,
    settings: Settings,
    warnings: list[str],
) -> State:
    """With the mean belief of the fits. Without a fit there is one state, of belief one."""
    belief = np.ones((len(visits), 1))
    if models := [fit for fit in fits if fit is not None]:
        panel = models[0].panel_of(visits)
        belief = np.mean([filter_beliefs(fit.model, panel) for fit in models], axis=0)
    return encoder.states(
        visits, belief, feasible_sets(settings.feasible, visits, belief, warnings)
    )


def probabilities_of(
    regime: Regime | AbstractPolicy, visits: Visits, states: State, settings: Settings
) -> np.ndarray:
    """Any regime's probabilities at every visit, padded like the states."""
    if isinstance(regime, AbstractPolicy):
        scores = np.asarray(expand(regime.scores, states))
        if scores.shape != states.feasible.shape or not np.isfinite(scores).all():
            raise InputError(
                "A policy must give one finite score to each treatment at every visit."
            )
        return np.asarray(policy_probabilities(regime, states, np.asarray(settings.stochastic)))
    found = regime_probabilities(regime, visits, states, settings.decision_columns(visits))
    return pad(found, len(states.belief))
