"""Carry the latent model's posterior through to a regime's value and to today's choice."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lsm.core.regime.policies import policy_probabilities
from lsm.data.visits import Visits, only_visits, with_keys
from lsm.precision import in_float64
from lsm.procedures.analysis.advice import by_treatment
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.simulation import COHORTS, Simulation
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.regimes.rules import Regime


@in_float64
def posterior_value(record: AnalysisRecord, regime: Regime, draws: int = 200) -> Estimate:
    """The regime's model-based value under each draw, summarised."""
    record._problem.probabilities(regime)  # Refuses a regime that is not one.
    simulation, level = Simulation(record._problem.for_regime(regime)), record.settings.level
    models = simulation.source.fit._models(draws)
    cohorts = [simulation.cohort(regime, index) for index in range(COHORTS)]
    # A draw needs only its difference from the fit, for which one cohort is enough.
    at_fit = np.array([simulation.value_under(simulation.world.model, each) for each in cohorts])
    drawn = [simulation.value_under(model, cohorts[i % COHORTS]) for i, model in enumerate(models)]
    values = at_fit.mean() + drawn - np.resize(at_fit, len(drawn))
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2]).tolist()
    return Estimate(float(values.mean()), lower, upper, float(values.std(ddof=1)))


@in_float64
def probability_best(record: AnalysisRecord, visits: Visits, draws: int = 100) -> pd.DataFrame:
    """The share of draws whose own filter and plan choose each treatment at each visit."""
    simulation, visits, votes = Simulation(record._problem.for_regime(0)), only_visits(visits), []
    for index, model in enumerate(simulation.source.fit._models(draws)):
        # Each plan has its own random numbers, so that their noise cannot pass for certainty.
        regime, _ = simulation.plan(model, floor=0.0, seed=index, pessimistic=False)
        fit = replace(simulation.source.fit, model=model.without_care())
        states = record._encoder.states(visits, [fit], record.settings.feasible, [])
        votes.append(np.asarray(policy_probabilities(regime, states, np.asarray(False))) > 0)
    return with_keys(visits, pd.DataFrame(by_treatment("best", np.mean(votes, axis=0), visits)))
