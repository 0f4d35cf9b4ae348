"""Outcomes that a clinician knows, under a regime and under current care."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from lsm.errors import listing
from lsm.findings import Finding
from lsm.precision import in_float64
from lsm.procedures.analysis.diagnostics import CHECK_LEVEL
from lsm.procedures.analysis.limits import check_outcomes
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.checks.verdicts import fit_checks
from lsm.procedures.clinical.course import SimulatedCourse, simulation_for
from lsm.procedures.inference.crossfit import chance_variance
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.rubin import pool
from lsm.procedures.prognosis.cohort import observed_curves
from lsm.procedures.prognosis.conditions import Times, checked_times
from lsm.procedures.regimes.rules import Regime

SURVIVAL, RESTRICTED_MEAN = "survival", "restricted mean survival time"
INCIDENCE, NEEDED = "cumulative incidence of ", "number_needed_to_treat"
_CURVE = 25  # Points.


class _Outcome(NamedTuple):
    """A constant plus a multiple of the sum of some columns of the course."""

    name: str
    columns: tuple[int, ...]
    most: float | None = 1.0  # Where it is not negative. For a length of time, infinity.
    constant: float = 0.0
    factor: float = 1.0


class OutcomeTables(NamedTuple):
    table: pd.DataFrame
    curves: pd.DataFrame  # Without intervals. The regime `observed` has the data's own.
    warnings: tuple[Finding, ...]


def _outcomes(record: AnalysisRecord) -> tuple[list[_Outcome], int]:
    """With the number of columns that they are made from."""
    assert record.fit is not None
    schema, states = record.visits.schema, record.fit.state_names
    names: list[tuple[str, float | None]] = [(f"{INCIDENCE}{e}", 1.0) for e in schema.events]
    names += [(f"time in {name}", np.inf) for name in states]
    for each in schema.measures:
        shares = [(f"share with {each.name} = {level}", 1.0) for level in each.levels]
        names += shares or [(f"mean of {each.name}", None)]
    names += [(f"use of {label}", 1.0) for label in schema.treatments]
    found = [_Outcome(name, (place,), most) for place, (name, most) in enumerate(names)]
    if events := len(schema.events):
        alive = tuple(range(events, events + len(states)))
        found.insert(events, _Outcome(RESTRICTED_MEAN, alive, np.inf))
        found.insert(0, _Outcome(SURVIVAL, tuple(range(events)), 1.0, 1.0, -1.0))
    return found, len(names)


def _times(record: AnalysisRecord, times: Times) -> np.ndarray:
    """By default the horizon, or else as long as a few patients are followed, and half of that."""
    horizon, times = (
        record.settings.criterion.horizon,
        (record.settings.outcome_times if times is None else times),
    )
    if times is None:
        followed = checked_times(None, record.visits)
        last = followed[-1] if horizon is None else horizon
        times = [last / 2, last]
    found = np.unique(checked_times(times, record.visits))
    check_outcomes(found, record.settings, record.fit.states if record.fit else 1)
    return found


def _courses(
    record: AnalysisRecord, regime: Regime | None, times: np.ndarray, columns: int
) -> list[SimulatedCourse]:
    """Of current care, and of the regime."""
    simulation, regimes, trained = simulation_for(record._problem), [regime], []
    if regime is None:
        folds = record._crossed
        regimes, trained = list(folds.regimes), simulation.source.without_folds(folds.fold)
    else:
        record._problem.probabilities(regime)  # Refuses a regime that is not one.
    both: list[list] = [[simulation.care_regime], regimes]
    return [SimulatedCourse(simulation, each, times, columns, trained) for each in both]


@in_float64
def outcomes(
    record: AnalysisRecord,
    times: Times = None,
    regime: Regime | None = None,
    only: str | None = None,
) -> OutcomeTables:
    """Under the learned regime, unless one is given. `only` names the one outcome to tabulate."""
    asked, (shown, columns) = _times(record, times), _outcomes(record)
    grid = np.append(asked, np.linspace(0, asked.max(), _CURVE))
    members = [_courses(each, regime, grid, columns) for each in record._members]
    names, rows = ("care", "learned" if regime is None else "regime"), []
    for place, time in enumerate(asked):
        known: dict[tuple[int, int], Linearised] = {}
        for outcome in (each for each in shown if only in (None, each.name)):
            for cell in {(side, c) for side in (0, 1) for c in outcome.columns} - set(known):
                found = [own[cell[0]].linearised(place, cell[1]) for own in members]
                known[cell] = pool(found) if record.imputations else found[0]
            sums = (reduce(add, (known[side, c] for c in outcome.columns)) for side in (0, 1))
            care, own = (each * outcome.factor for each in sums)
            care, own = (replace(e, value=e.value + outcome.constant) for e in (care, own))
            if regime is None:
                change = (own - care) * np.sign(own.value - care.value)
                own = replace(own, selection_variance=chance_variance(change))
            most = time if outcome.most == np.inf else outcome.most
            for name, each in {names[1]: own, "care": care, "difference": own - care}.items():
                interval = each.interval(record.settings.level)
                if most is not None:
                    interval = interval.within(-most * (name == "difference"), most)
                rows.append(
                    {"regime": name, "time": time, "outcome": outcome.name, **asdict(interval)}
                )
    table = _with_number_needed(pd.DataFrame(rows))
    curves = [
        pd.DataFrame({"regime": name, "time": grid, "outcome": each.name}).assign(
            estimate=each.constant + each.factor * estimates[:, each.columns].sum(axis=1)
        )[len(asked) :]
        for side, name in enumerate(names)
        for estimates in [np.mean([own[side].estimates for own in members], axis=0)]
        for each in shown
    ]
    curves += list(_observed(record, grid[len(asked) :]))
    warnings = tuple(_warnings(record, regime, table))
    return OutcomeTables(table, pd.concat(curves, ignore_index=True), warnings)


def _with_number_needed(table: pd.DataFrame) -> pd.DataFrame:
    """For one more patient to be alive, or to be spared an event. It is negative for harm."""
    sign = (table.outcome == SURVIVAL) - 1.0 * table.outcome.str.startswith(INCIDENCE)
    needed = (sign / table.estimate).where((table.regime == "difference") & (sign != 0))
    return table.assign(**{NEEDED: needed})


def _observed(record: AnalysisRecord, times: np.ndarray) -> Iterator[pd.DataFrame]:
    """The Kaplan-Meier and Aalen-Johansen curves, if they start where the simulation does."""
    visits, reference = record.visits, record.settings.reference
    times = times[times <= checked_times(None, visits)[-1] + record._problem.endings.gap.mean()]
    if visits.schema.events and reference == "first" and len(times):
        curves, errors = observed_curves(visits, times)
        for place, name in enumerate(
            [SURVIVAL, *(f"{INCIDENCE}{e}" for e in visits.schema.events)]
        ):
            labels = {"regime": "observed", "time": times, "outcome": name}
            yield pd.DataFrame(labels).assign(estimate=curves[:, place], se=errors[:, place])


def _warnings(
    record: AnalysisRecord, regime: Regime | None, table: pd.DataFrame
) -> Iterator[Finding]:
    problem, care = record._problem, table[table.regime == "care"]
    choices = problem.probabilities(record.regime if regime is None else regime)
    yield from problem.overlap(choices).extrapolation("the regime")
    reach = checked_times(None, record.visits)[-1]
    if (last := table.time.max()) > 1.05 * reach + problem.endings.gap_quantile(0.5):
        yield Finding(
            "outcomes-projected",
            f"Few patients were followed beyond {reach:g}, so the outcomes at {last:g} are a "
            "projection of the model, which the data cannot check.",
            reach=reach,
        )
    assert record.fit is not None
    if failed := [each.name for each in fit_checks(record.fit) if each.failed]:
        yield Finding(
            "outcomes-doubted",
            f"The outcomes over time are simulated from the latent model, which fails the checks "
            f"{listing(failed)}. Their intervals do not allow for that. See `fit.checks()`.",
            checks=failed,
        )
    if seen := list(_observed(record, care.time.unique())):
        both = pd.concat(seen).merge(care, on=["time", "outcome"], suffixes=("", "_model"))
        # The model uses the same patients, so the difference varies less than the curve does.
        error = np.maximum(both.se.fillna(0), both.se_model)
        apart = abs(both.estimate - both.estimate_model) / np.maximum(error, 1e-6)
        if len(both) and apart.max() > -scipy.special.ndtri((1 - CHECK_LEVEL) / 2 / len(both)):
            worst = both.loc[apart.idxmax()]
            yield Finding(
                "outcomes-contradicted",
                f"Under current care the model puts the {worst.outcome} at {worst.time:g} at "
                f"{worst.estimate_model:.3f}, but the patients show {worst.estimate:.3f}. Do not "
                "rely on its outcomes. Try more states, rate covariates, or rates that change.",
                by_model=worst.estimate_model,
                observed=worst.estimate,
            )
