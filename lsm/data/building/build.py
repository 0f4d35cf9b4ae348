"""`build_visits`, which puts the parts together."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from lsm.data import flow
from lsm.data.building import measures, treatments
from lsm.data.building import specification as spec
from lsm.data.building.cohort import Roster
from lsm.data.building.records import NOT_CHOSEN, UNIT_COLUMNS, SourceTable, title_of
from lsm.data.building.specification import about
from lsm.data.building.timeline import Timeline, snapped, whole
from lsm.errors import InputError, ResultWarning, suggestion
from lsm.findings import Finding
from lsm.schema.labels import name_key

_PARTS = ("patients", "decisions", "measures", "treatments", "outcomes")
_RESERVED = ("patient", "time", "treatment", flow.DOSE, "outcome", "end")
K = TypeVar("K", bound=spec.TableKeys)


class Built(NamedTuple):
    table: pd.DataFrame
    flow: pd.DataFrame
    warnings: list[str]


def build_visits(
    specification: str | os.PathLike[str] | Mapping[str, Any] | None = None, /, **keys: Any
) -> pd.DataFrame:
    """Join tables of patients, results, treatments and outcomes into the table for `read_visits`.

    No record enters the measures of a decision that came before it. `attrs["flow"]` of the result
    says what became of each source row and patient, and `read_visits` passes it on to the report.

    Args:
        specification: A TOML file, or a dict with the same keys.
        **keys: The sections `patients`, `decisions`, `measures`, `treatments` and `outcomes`, and
            the keys that they share, such as `patient`. Each replaces the specification's. A
            section's `table` is a file, or a pandas or Polars frame.
    """
    if isinstance(specification, str | os.PathLike):
        specification = spec.load(specification)
    if not isinstance(specification, Mapping | None):
        raise InputError("Pass a TOML file, or sections such as patients={'table': frame}.")
    built = build({**(specification or {}), **keys})
    for each in built.warnings:
        warnings.warn(each, ResultWarning, stacklevel=2)
    return built.table


def build(keys: Mapping[str, Any]) -> Built:
    return _Builder(keys).run()


class _Builder:
    def __init__(self, keys: Mapping[str, Any]) -> None:
        others = {key: value for key, value in keys.items() if key not in _PARTS}
        for key in (key for key, value in others.items() if isinstance(value, Mapping | list)):
            if key != "missing":
                hint = suggestion({"visits": "decisions"}.get(key, key), _PARTS)
                raise InputError(
                    f"There is no section {key!r}.{hint} They are {', '.join(_PARTS)}."
                )
        with about("the specification"):
            self.keys, self.shared = keys, spec.section(spec.Shared, others)
        self.patients = self._sections("patients", spec.PatientKeys, many=True)
        self.measures = self._sections("measures", spec.MeasureKeys, many=True)
        self.decisions = self._sections("decisions", spec.DecisionKeys)
        self.treatments = self._sections("treatments", spec.TreatmentKeys)
        self.outcomes = self._sections("outcomes", spec.OutcomeKeys)
        self.timeline, self.warnings = Timeline(), list[str]()
        self.sources: list[SourceTable] = []
        self._check()

    def _sections(self, part: str, kind: type[K], many: bool = False) -> dict[str, K]:
        found: dict[str, K] = {}
        if len(given := spec.as_list(self.keys.get(part))) > 1 and not many:
            raise InputError(f"There can be only one section {part!r}.")
        for place, each in enumerate(given):
            with about(part):
                keys = spec.section(kind, each, self.shared)
            title = title_of(part, keys.table, place)
            found[f"{title} {place + 1}" if title in found else title] = keys
        return found

    def _check(self) -> None:
        """What can be refused before any table is read."""
        plan = next(iter(self.decisions.values()), spec.DecisionKeys())
        if (plan.table is None) == (plan.every is None):
            raise InputError("Give `decisions` either a `table` of visits, or a grid with `every`.")
        if plan.every is not None and not self.patients:
            raise InputError("A grid of decisions needs a table of `patients`.")
        if plan.start is None and (plan.every is not None or plan.limit is not None):
            raise InputError("`every` and `limit` count from a `start`. Give it in `decisions`.")
        if plan.every is not None and plan.limit is None and not self.outcomes:
            raise InputError("A grid of decisions needs an end: give `outcomes`, or a `limit`.")
        if plan.while_treated and not self.treatments:
            raise InputError("`while_treated` needs `treatments`.")
        names = [str(name) for keys in self.patients.values() for name in keys.columns]
        ending = [each for keys in self.outcomes.values() for each in (keys.event, keys.censor)]
        ending += [keys.time for keys in self.outcomes.values()]
        if late := {*map(name_key, names)} & {*map(name_key, ending)}:
            raise InputError(
                f"{late.pop()!r} tells how follow-up ends, so it is not known at a decision. Take "
                "it out of the patients' `columns`."
            )
        for title, keys in self.measures.items():
            with about(title):
                names += measures.columns_of(keys)
        if (taken := pd.Index([*map(name_key, [*_RESERVED, *names])])).has_duplicates:
            twice = taken[taken.duplicated()][0]
            raise InputError(f"The table would have two columns called {twice!r}. Rename one.")

    def _open(self, title: str, keys: spec.TableKeys, named: Iterable[Any]) -> SourceTable:
        columns = [each for each in named if isinstance(each, str)]
        self.sources.append(SourceTable(keys, title, self.timeline, self.warnings, columns))
        return self.sources[-1]

    def run(self) -> Built:
        [(title, plan)] = self.decisions.items()
        cohort, own = None, dict[str, pd.Series]()
        moments = [plan.start, *(keys.censor for keys in self.outcomes.values())]
        for name, keys in self.patients.items():
            with about(name):
                records = self._open(name, keys, [*keys.columns, *moments])
                cohort = cohort or Roster(records)
                own |= cohort.add(records, keys)
        visits = None
        with about(title):
            if plan.table is not None:
                visits = self._open(title, plan, [plan.time])
                cohort = cohort or Roster(visits)
                cohort.join(visits)
                visits.timed(plan.time)
        assert cohort is not None
        doses = self._read_treatments(cohort)
        outcomes = self._follow(cohort, plan)
        with about(title):
            rows, step = self._decide(cohort, plan, visits, doses)
        if outcomes is not None:
            outcomes.question_clock(outcomes.keys.time, outcomes.rows.time, rows.time)
        columns = {"patient": cohort.ids[rows.patient], "time": self.timeline.written(rows.time)}
        for name, given in self.treatments.items():
            with about(name):
                assert doses is not None
                doses.leave(~cohort.kept[doses.rows.patient], NOT_CHOSEN)
                columns |= treatments.assign(doses, given, rows, step)
        entries = [entry for each in self.sources for entry in each.flow(cohort.kept)]
        for name, wanted in self.measures.items():
            with about(name):
                columns |= self._measure(name, wanted, cohort, rows, step)
            # It may be long, so it is let go before the next is read.
            entries += self.sources.pop().flow(cohort.kept)
        for name, each in own.items():
            each = each.take(rows.patient).reset_index(drop=True)
            columns[name] = whole(each) if each.dtype == float else each
        if self.outcomes or plan.limit is not None:
            columns["outcome"] = cohort.outcome[rows.patient]
            columns["end"] = self.timeline.written(rows.end)
        entries += [("cohort", fate, 0, count) for fate, count in cohort.losses.items()]
        entries += [("result", "built", len(rows), int(cohort.kept.sum()))]
        table, account = pd.DataFrame(columns), pd.DataFrame(entries, columns=flow.COLUMNS)
        table.attrs[flow.KEY] = account.to_dict("list")
        return Built(table, account, list(dict.fromkeys(self.warnings)))

    def _read_treatments(self, cohort: Roster) -> SourceTable | None:
        for title, keys in self.treatments.items():
            with about(title):
                named = keys.start or keys.time, keys.stop, keys.name, keys.dose, keys.unit
                cohort.join(records := self._open(title, keys, [*named, *UNIT_COLUMNS]))
                treatments.read(records, keys)
                return records
        return None

    def _follow(self, cohort: Roster, plan: spec.DecisionKeys) -> SourceTable | None:
        """Set each patient's start, end and outcome. Returns the table of outcomes, if any."""
        outcomes = None
        for title, keys in self.outcomes.items():
            with about(title):
                if keys.table is not None or keys.censor is None:
                    outcomes = self._open(title, keys, [keys.time, keys.event])
                    cohort.end_with(outcomes, keys)
                if keys.censor is not None:
                    cohort.censor(cohort.moments(keys.censor, "censor"), outcomes)
        with about("decisions"):
            if plan.start is not None:
                cohort.start = cohort.moments(plan.start, "start")
                cohort.keep(np.flatnonzero(~np.isnan(cohort.start)), f"{plan.start} is blank")
            if plan.limit is not None:
                limit = self.timeline.length(plan.limit, "limit")
                cohort.censor(snapped(cohort.start + limit), outcomes)
        unknown = int((cohort.kept & np.isinf(cohort.end)).sum())
        if unknown and self.outcomes:
            fate = "They are left out" if plan.table is None else "Theirs ends at their last visit"
            sentence = (
                f"{unknown:,} patients have no end of follow-up in {next(iter(self.outcomes))}. "
                f"{fate}, which overstates the rates of events. Say when it ends with `censor`."
            )
            self.warnings.append(Finding("no-end-of-follow-up", sentence, patients=unknown))
        return outcomes

    def _decide(
        self,
        cohort: Roster,
        plan: spec.DecisionKeys,
        visits: SourceTable | None,
        doses: SourceTable | None,
    ) -> tuple[pd.DataFrame, float | None]:
        """The decisions in order, and the grid's step."""
        step = None
        if visits is not None:
            visits.leave(~cohort.kept[visits.rows.patient], NOT_CHOSEN)
            rows = cohort.visits(visits)
        elif 0 < (step := self.timeline.length(plan.every, "every")) < np.inf:
            rows = cohort.grid(step)
        else:
            raise InputError(f"`every` cannot be {plan.every!r}.")
        if plan.while_treated and doses is not None:
            spans = doses.rows.groupby("patient").agg(first=("time", "min"), last=("stop", "max"))
            spanned = rows.join(spans, on="patient")
            rows = rows[inside := spanned.time.between(spanned["first"], spanned["last"])]
            if visits is not None:
                visits.leave(~inside, "left out: before the first treatment or after the last")
        cohort.keep(rows.patient, "has no decision")
        return rows.assign(end=cohort.end[rows.patient]).reset_index(drop=True), step

    def _measure(
        self,
        title: str,
        keys: spec.MeasureKeys,
        cohort: Roster,
        decisions: pd.DataFrame,
        step: float | None,
    ) -> dict[str, np.ndarray]:
        columns = measures.columns_of(keys)
        values = [*columns, *(each.value for each in columns.values()), "value"]
        named = [keys.time, keys.name, *values, keys.unit, *UNIT_COLUMNS]
        cohort.join(records := self._open(title, keys, named))
        return measures.summarise(records, keys, decisions, step)
