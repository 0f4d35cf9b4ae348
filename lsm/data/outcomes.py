"""From the events that rows mark to one outcome for each patient, or an error with the rows."""

import numpy as np
import pandas as pd

from lsm.data.rows import left_out
from lsm.data.terminal import NO_EVENT
from lsm.data.visits import CLOSING
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.schema.labels import plain_label


class Outcomes:
    """Each method returns the `time` and `code` of the endings, and which rows remain visits."""

    def __init__(
        self, patients: pd.Series, times: pd.Series, codes: pd.Series, own_row: pd.Series
    ) -> None:
        self.patients, self.times = patients, times
        self.codes, self.own_row = codes.loc[times.index], own_row.loc[times.index]
        self.group = pd.Series(pd.factorize(patients)[0], times.index)

    def on_own_rows(
        self, unmeasured: pd.Series, warnings: list[str]
    ) -> tuple[pd.DataFrame, pd.Series]:
        """A marked row is the event. A survivor's last row, if `unmeasured`, is a closing row."""
        marked, times = self.own_row, self.times
        when = self._each(times.where(marked), "min")
        late, event = times > when, marked & (times == when)
        self._refuse(
            late & marked,
            "the terminal event is marked more than once, at different times",
            "If the outcome is repeated on every row, name the column of its time with "
            "--end-time. Otherwise delete the rows after the event.",
            beside=event,
        )
        fix = "Correct the times, or delete the rows after the event."
        self._refuse(late, "a visit comes after the terminal event", fix, beside=event)
        self._outcome()
        after = times > self._each(times.where(~unmeasured), "max")
        closing = after & (times == self._each(times, "max")) & when.isna()
        ending, codes = marked | closing, self.codes.mask(closing, CLOSING)
        ends = self._once(ending, warnings) & self._followed(~ending, warnings)
        return pd.DataFrame({"time": times, "code": codes})[ends], ~ending

    def at_end_times(
        self, end_times: pd.Series, unmeasured: pd.Series, warnings: list[str]
    ) -> tuple[pd.DataFrame, pd.Series]:
        """The outcome and its time belong to the patient, on whichever rows they stand."""
        name, times, marked = repr(end_times.name), self.times, self.codes >= 0
        end, outcome = self._each(end_times, "max"), self._outcome()
        fix = "Give each patient one end time. If each row is an interval, name it with --stop."
        self._refuse(end_times < end, f"{name} has different values", fix, end_times == end)
        self._refuse(marked & end.isna(), f"a terminal event has no time in {name}", "Fill it in.")
        fix = "Correct it, and check that both columns have the same origin and unit."
        self._refuse(times > end, f"the end time in {name} is before this visit", fix)
        denied = self._each((self.codes == NO_EVENT), "any")
        self._refuse(
            marked & (denied | self.own_row) & (times < end),
            f"the terminal event is marked on only some rows, and before the time in {name}",
            f"Repeat the outcome on every row, or make {name} the time of the event.",
        )
        if (unknown := end.isna()).any() and not unknown.all():
            sentence = (
                f"{name} is blank for the patients {self._who(unknown)}, so their follow-up ends "
                "at their last visit. That overstates the rates of events if they were followed on."
            )
            patients = self.group[unknown].nunique()
            warnings.append(Finding("blank-end-time", sentence, patients=patients))
        # A row that measures nothing at the end time is the ending itself.
        later = self.group.loc[times.sort_values(kind="stable").index].duplicated()
        later = later.loc[times.index] | self._each(~unmeasured, "any")
        ending = self.own_row | (unmeasured & (times == end) & later)
        own = self._once(ending, warnings) & self._followed(~ending, warnings)
        last = self._each(times, "max")
        # Nothing is learned from being alive at the time of a visit.
        needed = ~self._each(ending, "any") & ((outcome >= 0) | (end > last)) & (times == last)
        copied = needed & ~self.group.where(needed).duplicated()
        found = pd.DataFrame({"time": end, "code": outcome.where(outcome >= 0, CLOSING)})
        return found[own | copied], ~ending

    def _each(self, values: pd.Series, how: str) -> pd.Series:
        """Each patient's `min`, `max` or `any`, on all of their rows. Blanks are skipped."""
        cells, group = values.to_numpy(), self.group.to_numpy()
        found = np.empty_like(cells)
        found[group] = cells
        (np.fmin if how == "min" else np.fmax).at(found, group, cells)
        return pd.Series(found[group], values.index)

    def _outcome(self) -> pd.Series:
        outcome, marked = self._each(self.codes, "max"), self.codes >= 0
        fix = "Keep the one that came first."
        self._refuse(marked & (self.codes != outcome), "the terminal events differ", fix, marked)
        return outcome

    def _once(self, ending: pd.Series, warnings: list[str]) -> pd.Series:
        if (again := ending & self.group.where(ending).duplicated()).any():
            warnings.append(left_out(again.index[again], "repeat the end of follow-up"))
        return ending & ~again

    def _followed(self, visits: pd.Series, warnings: list[str]) -> pd.Series:
        """An event with no time at risk before it says nothing about a rate."""
        if not (followed := self._each(visits, "any")).all():
            sentence = (
                f"The patients {self._who(~followed)} are left out, as they have a terminal event "
                f"but no visit (rows {listing(followed.index[~followed].tolist())}). To count "
                "them, add a row at the time when they entered."
            )
            patients = self.group[~followed].nunique()
            warnings.append(Finding("event-without-visit", sentence, patients=patients))
        return followed

    def _who(self, rows: pd.Series) -> str:
        return listing(map(plain_label, self.patients[rows].unique()))

    def _refuse(
        self, bad: pd.Series, problem: str, fix: str, beside: pd.Series | None = None
    ) -> None:
        if not bad.any():
            return
        groups = self.group[bad].unique()
        shown = (self.group == groups[0]) & (bad if beside is None else bad | beside)
        rows = sorted(shown.index[shown].tolist())
        others = f" ({len(groups):,} patients have this problem.)" if len(groups) > 1 else ""
        raise InputError(
            f"Patient {self._who(shown)}, row{'s' * (len(rows) > 1)} {listing(rows)}: "
            f"{problem}. {fix}{others}"
        )
