"""The report's account of a multi-state model, and the tables that go beside it as CSV."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lsm.caching import cached_property
from lsm.data import visits as table
from lsm.precision import in_float64
from lsm.procedures.latent.covariates import shown_time
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis import outlook, patients, ratios
from lsm.procedures.prognosis.cohort import Followed
from lsm.procedures.prognosis.conditions import checked_times, earliest, events
from lsm.procedures.prognosis.delta import Intervals
from lsm.report import content, prognosis_plots, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CELLS = 5_000_000  # Derivatives, for the probabilities at every time of the usual grid.


def is_multistate(fit: FittedModel) -> bool:
    """Whether the model goes beyond the paper's, whose report has no need of these tables."""
    schema, structure = fit.visits.schema, fit.structure
    inputs = structure.rate_covariates, structure.emission_covariates, structure.initial_covariates
    return bool(schema.events or schema.state_measure or structure.rate_changes or any(inputs))


class Prognosis:
    """Each table is computed once."""

    def __init__(self, fit: FittedModel) -> None:
        self.fit, self.events = fit, events(fit)
        self.start = shown_time(earliest(fit), fit.visits.schema)
        times, treatments = checked_times(None, fit.visits), len(fit.visits.schema.treatments)
        cells = (
            fit.classes
            * treatments
            * (fit.states + len(self.events)) ** 2
            * len(fit.information.observed)
        )
        stride = min(-(-cells * len(times) // _MOST_CELLS), max(len(times) // 5, 1))
        self.times = times[::-stride][::-1] if stride > 1 else times
        self.horizon = float(times[-1])

    @cached_property
    @in_float64
    def tables(self) -> dict[str, pd.DataFrame]:
        """By the names of the methods of `Fit`. A table that would be empty is left out."""
        fit = self.fit
        cohort, intervals = Followed(fit, fit.visits), Intervals(fit.information, False, 0.95)
        found = {
            "hazard_ratios": ratios.hazard_ratios(fit),
            "transition_probabilities": outlook.transition_probabilities(fit, self.times),
            "time_in_states": outlook.time_in_states(fit, self.horizon),
            "first_passage_times": outlook.first_passage_times(fit),
            "next_state_probabilities": outlook.next_state_probabilities(fit),
            "prevalence": cohort.prevalence(intervals),
        }
        found["time_in_states"].insert(0, "horizon", self.horizon)
        if self.events:
            found["survival"] = outlook.survival(fit, self.times)
            found["kaplan_meier"] = cohort.kaplan_meier(intervals)
        if len(self.events) > 1:
            found["cumulative_incidence"] = outlook.cumulative_incidence(fit, self.times)
            either = outlook.first_passage_times(fit, self.events)
            both = [found["first_passage_times"], either]
            found["first_passage_times"] = pd.concat(both, ignore_index=True)
        return {name: each for name, each in found.items() if len(each)}

    @cached_property
    def example(self) -> pd.DataFrame | None:
        """The forecast for a patient with a history of middling length, and no event."""
        visits = self.fit.visits
        alive = np.flatnonzero(visits.event_codes()[table.last_visits(visits)] < 0)
        if not len(alive):
            return None
        lengths = np.bincount(table.patient_codes(visits))[alive]
        chosen = table.patient_codes(visits) == alive[np.argsort(lengths)[len(alive) // 2]]
        return patients.forecast(self.fit, patients.rows_of(visits, chosen), self.times)

    @property
    def passages(self) -> pd.DataFrame:
        """The finite first-passage times."""
        found = self.tables["first_passage_times"]
        return found[np.isfinite(found.estimate)]

    @property
    def branches(self) -> bool:
        """Whether some state has more than one way out."""
        return bool((np.bincount(self.fit.model.rates.moves[0]) > 1).any())

    def figure(self, name: str) -> Figure:
        found = {"forecast": lambda: self.example, "first_passage_times": lambda: self.passages}
        rows = found[name]() if name in found else self.tables[name]
        return prognosis_plots.DRAWINGS[name](self.fit, rows)

    def cells(self, name: str) -> pd.DataFrame:
        """A table as text. One that runs over time is shown at its last time."""
        found, fit = self.tables[name], self.fit
        found = found[found.time == found.time.max()] if "time" in found else found
        rows = content.row_names(fit, found)
        if name == "hazard_ratios":
            return tables.with_intervals(found, rows, content.effect_names(found))
        return tables.with_intervals(found, rows, found.get("treatment", "Estimate"))
