"""Carry the latent model's posterior through to a regime's value and to today's choice."""

from dataclasses import replace

import numpy as np

from lsm.core.model.latent import LatentModel
from lsm.core.regime.policies import AbstractPolicy, policy_probabilities
from lsm.data.visits import Visits
from lsm.procedures.analysis.learners import plan_under
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.states import make_states
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.inference.modelled import COHORTS
from lsm.procedures.regimes.rules import Regime


def posterior_value(
    problem: Problem, regime: Regime | AbstractPolicy, models: list[LatentModel]
) -> Estimate:
    """The regime's model-based value under each draw, summarised."""
    simulation, chooser = problem.simulation, problem.chooser(regime)
    cohorts = [simulation.cohort(chooser, index) for index in range(COHORTS)]
    # A draw needs only its difference from the fit, for which one cohort is enough.
    at_fit = [simulation.value_under(simulation.world.model, [each]) for each in cohorts]
    values = np.mean(at_fit) + np.array(
        [
            simulation.value_under(model, [cohorts[index % COHORTS]]) - at_fit[index % COHORTS]
            for index, model in enumerate(models)
        ]
    )
    level = problem.settings.level
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2]).tolist()
    return Estimate(float(values.mean()), lower, upper, float(values.std(ddof=1)))


def probability_best(problem: Problem, visits: Visits, models: list[LatentModel]) -> np.ndarray:
    """Visits x treatments: the share of draws whose own filter and plan choose each treatment."""
    settings = replace(problem.settings, policy="deterministic", regimes=None)
    votes = np.zeros((len(visits), len(visits.schema.treatments)))
    for index, model in enumerate(models):
        # Each plan has its own random numbers, so that their noise cannot pass for certainty.
        regime, _ = plan_under(problem, model, replace(settings, seed=index))
        fit = replace(problem.modelled_fit, model=model)
        states = make_states(visits, [fit], problem.encoder, settings, [])
        chosen = np.asarray(policy_probabilities(regime, states, np.asarray(False)))
        votes += chosen[: len(visits)]
    return votes / len(models)
