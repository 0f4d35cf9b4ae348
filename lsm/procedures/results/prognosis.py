"""What lies ahead under a multi-state model, and how well it follows the cohort."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from lsm.data import visits as table
from lsm.data.visits import Visits, elapsed
from lsm.procedures.latent.covariates import shown_time
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.structure import Structure
from lsm.procedures.prognosis import outlook, patients, ratios
from lsm.procedures.prognosis.cohort import Followed, observed_curves
from lsm.procedures.prognosis.conditions import earliest, events, fewer_times, outlook_times
from lsm.procedures.prognosis.delta import Intervals
from lsm.procedures.prognosis.large import affordable, is_large
from lsm.procedures.results.moves import RateDiagram, rate_diagram
from lsm.procedures.results.section import Section, Subject
from lsm.schema.variables import Schema

_MOST_CELLS = 5_000_000  # Derivatives, for the probabilities at every time of the usual grid.


def _is_multistate(schema: Schema, structure: Structure) -> bool:
    """Whether the model goes beyond the paper's, whose report has no need of these tables."""
    inputs = structure.rate_covariates, structure.emission_covariates, structure.initial_covariates
    return bool(schema.events or schema.state_measure or structure.rate_changes or any(inputs))


def certain_tables(schema: Schema, structure: Structure) -> list[str]:
    """Those that a fit's results will have, whatever its estimates."""
    names = ["transition_probabilities", "time_in_states", "prevalence"]
    if structure.moves.any():
        effects = len(schema.treatments) > 1 or structure.rate_covariates or structure.rate_changes
        names += ["first_passage_times", "next_state_probabilities"]
        names += ["hazard_ratios"] * bool(effects)
    names += ["survival", "kaplan_meier"] * bool(schema.events)
    names += ["cumulative_incidence"] * (len(schema.events) > 1)
    return names * _is_multistate(schema, structure) + ["relief"] * structure.treatment_shift


def _wanted(subject: Subject) -> bool:
    """An analysis has none: its subject is the regime, and it may pool several fits."""
    if subject.is_analysis or subject.extras.prognosis is not None:
        return bool(subject.extras.prognosis) and not subject.is_analysis
    return _is_multistate(subject.visits.schema, subject.fit.structure)


@dataclass(frozen=True, eq=False)
class PrognosisSection(Section):
    name = "prognosis"
    found: dict[str, pd.DataFrame]  # By the names of the methods of `Fit`. None is empty.
    diagram: RateDiagram | None  # None for a large model, which has no plots.
    horizon: float
    start: str | None  # The time, if the rates change with it.
    at_means: bool  # Whether the rates have covariates.
    passages: pd.DataFrame | None  # The finite first-passage times.
    branches: bool  # Whether some state has more than one way out.
    example: pd.DataFrame | None  # One patient's forecast.

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not _wanted(subject):
            return None
        fit, structure, drawn = affordable(subject.fit), subject.fit.structure, not subject.is_large
        found = _outlook(fit, times := _times(subject))
        passages = found.get("first_passage_times")
        return cls(
            found,
            rate_diagram(subject) if drawn else None,
            float(times[-1]),
            shown_time(earliest(fit), fit.visits.schema) if structure.rate_changes else None,
            bool(structure.rate_covariates),
            None if passages is None else passages[np.isfinite(passages.estimate)],
            bool((structure.moves.sum(axis=1) > 1).any()),
            _example(fit, times) if subject.extras.individuals and drawn else None,
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.found


def _times(subject: Subject) -> np.ndarray:
    names, times = subject.names, outlook_times(None, subject.fit)
    cells = len(names.panel_titles(names.treatments)) * len(names.outcomes) ** 2
    return fewer_times(times, -(-cells * subject.fit.parameter_count * len(times) // _MOST_CELLS))


def _outlook(fit: FittedModel, times: np.ndarray) -> dict[str, pd.DataFrame]:
    horizon, ends = float(times[-1]), events(fit)
    found = {
        "hazard_ratios": ratios.hazard_ratios(fit),
        "transition_probabilities": outlook.transition_probabilities(fit, times),
        "time_in_states": outlook.time_in_states(fit, horizon),
        "next_state_probabilities": outlook.next_state_probabilities(fit),
    }
    found["time_in_states"].insert(0, "horizon", horizon)
    if ends:
        found["survival"] = outlook.survival(fit, times)
    if len(ends) > 1:
        found["cumulative_incidence"] = outlook.cumulative_incidence(fit, times)
    if not is_large(fit):  # Each target takes as long as all of `time_in_states`.
        targets = [None, ends] if len(ends) > 1 else [None]
        passages = [outlook.first_passage_times(fit, each) for each in targets]
        found["first_passage_times"] = pd.concat(passages, ignore_index=True)
    return {name: each for name, each in found.items() if len(each)}


def _example(fit: FittedModel, times: np.ndarray) -> pd.DataFrame | None:
    """For a patient with a history of middling length, and no event."""
    visits = fit.visits
    alive = np.flatnonzero(visits.event_codes()[table.last_visits(visits)] < 0)
    if not len(alive):
        return None
    lengths = np.bincount(table.patient_codes(visits))[alive]
    chosen = table.patient_codes(visits) == alive[np.argsort(lengths)[len(alive) // 2]]
    return patients.forecast(fit, patients.rows_of(visits, chosen), times)


class SurvivalCheck(NamedTuple):
    table: pd.DataFrame  # Of `Fit.kaplan_meier`.
    times: np.ndarray  # At which an observed curve may step.
    observed: np.ndarray  # Times x curves.
    steps: bool  # Or else it is straight between them.


def survival_check(found: pd.DataFrame, visits: Visits) -> SurvivalCheck:
    end = found.time.max()
    times = np.union1d(elapsed(visits)[table.last_visits(visits)].clip(max=end), [0, end])
    steps = visits.schema.event_times == "exact"
    times = times if steps else np.union1d(found.time, np.linspace(0, end, 200))
    return SurvivalCheck(found, times, observed_curves(visits, times)[0], steps)


def cohort_checks(subject: Subject) -> tuple[pd.DataFrame | None, SurvivalCheck | None]:
    """The observed prevalence and survival, against the model's. A large one's take too long."""
    if not _wanted(subject) or subject.is_large:
        return None, None
    fit = subject.fit
    cohort, intervals = Followed(fit, fit.visits), Intervals(fit.information, False, 0.95)
    curves = survival_check(cohort.kaplan_meier(intervals), fit.visits) if events(fit) else None
    return cohort.prevalence(intervals), curves
