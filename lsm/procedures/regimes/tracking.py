"""A fit's filter for simulated visits, and the models that it cannot follow."""

import numpy as np

from lsm.core.simulate.online import Tracker
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.precision import to_host
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.structure import Structure


def tracker_of(fit: FittedModel, longest_gap: int | None = None) -> Tracker:
    require_tracked(structure := fit.structure, fit.visits)
    layout = fit.visits.schema.variables, structure.blocks, structure.rate_covariates
    return to_host(Tracker.create(fit.model, *layout, longest_gap, structure.initial_covariates))


def untracked(structure: Structure, visits: Visits) -> list[str]:
    """The parts of a model that planning and rollouts cannot simulate."""
    schema, later = visits.schema, ~table.first_visits(visits)
    parts = {
        "a rate change": bool(structure.rate_changes),
        "an emission covariate": bool(structure.emission_covariates),
    }
    for covariate in structure.layout(schema).rate_covariates:
        steps = np.diff(table.carry_forward(visits, table.values(visits, covariate)), prepend=0)
        parts[f"the time-varying rate covariate {covariate.name!r}"] = (abs(steps[later]) > 0).any()
    return [part for part, present in parts.items() if present]


def require_tracked(structure: Structure, visits: Visits) -> None:
    if parts := untracked(structure, visits):
        raise InputError(
            f"Planning, model-based values and rollouts cannot yet simulate {' or '.join(parts)}. "
            "V-learning, with the weighted or doubly-robust estimator, needs no simulation."
        )
