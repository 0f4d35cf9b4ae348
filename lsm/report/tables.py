"""The report's tables, as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsm.procedures.results.answer import ShownValues
from lsm.procedures.results.columns import TreatmentShares
from lsm.procedures.results.endings import BreakdownSection
from lsm.procedures.results.section import Profile
from lsm.procedures.results.vocabulary import Vocabulary, effect_names, estimate_texts, number

_FLAWS = (
    "poor fit: wrong shape, and errors persist",
    "poor fit: wrong shape",
    "poor fit: errors persist between visits",
)


def profile(found: Profile) -> pd.DataFrame:
    rows = zip(found.table.to_numpy(), found.shares, strict=True)
    cells = [[f"{x:.0%}" if shares else number(x) for x in row] for row, shares in rows]
    return pd.DataFrame(cells, found.table.index, found.table.columns)


def estimates(values: ShownValues) -> pd.DataFrame:
    rows = {"Current care": "observed_value", "Learned regime": "value", "Gain": "gain"}
    cells = pd.Series({title: str(values.estimates[name]) for title, name in rows.items()})
    return cells.to_frame(f"Estimate ({100 * values.level:g}% interval)")


def checks(found: Sequence[Any]) -> pd.DataFrame:
    def row(check: Any) -> list[str]:
        p = check.p_value
        text = " ".join(filter(None, [check.finding, check.consequence, check.remedy]))
        return [check.status, "" if p is None else "< 0.0001" if p < 0.0001 else f"{p:.2g}", text]

    names = pd.Index([each.name for each in found], name="Check")
    return pd.DataFrame(list(map(row, found)), names, ["Status", "p-value", "What it found"])


def care(rows: Sequence[Any]) -> pd.DataFrame:
    titles = ["State", "Treatment", "Against", "Odds ratio (95% interval)"]
    return pd.DataFrame([list(map(str, row)) for row in rows], columns=titles).set_index("State")


def flow(entries: Sequence[Any]) -> pd.DataFrame:
    return pd.DataFrame(entries).rename(columns=str.title).set_index("Source")


def support(overlap: Any) -> pd.DataFrame:
    rows = {
        "Steps from one visit to the next": f"{overlap.transitions:,.0f}",
        "Their effective number, after weighting": f"{overlap.effective_sample_size:,.0f}",
        "Largest weight": f"{overlap.largest_weights[0]:,.1f}",
        "Mean weight (should be near 1)": f"{overlap.mean_weight:.2f}",
        "Choices that current care almost never makes": f"{overlap.rare_share:.1%}",
    }
    return pd.Series(rows).to_frame("")


def percentages(found: pd.DataFrame) -> pd.DataFrame:
    return found.map("{:.0%}".format)


def choices(found: TreatmentShares) -> pd.DataFrame:
    return percentages(found.regime) + " (" + percentages(found.care) + ")"


def breakdown(section: BreakdownSection) -> pd.DataFrame:
    found, cells = section.table, estimate_texts(section.table)
    columns = found["of"].map({"care": "Current care", "regime": "Learned regime", "gain": "Gain"})
    groups = cells.groupby([found.part.map(section.titles), columns], sort=False)
    return groups.first().unstack(sort=False).rename_axis(None)


def by_odds(found: pd.DataFrame) -> pd.DataFrame:
    gains = estimate_texts(found).where(found.odds > 1, "0")
    shown = {"Gain": gains, "Visits at which care changes": found.changed.map("{:.1%}".format)}
    return pd.DataFrame(shown).set_axis(found.odds.map("{:g}".format).rename("Odds"))


def sensitivity(found: pd.DataFrame) -> pd.DataFrame:
    titles = {"strength": "Strength", "least_gain": "Least gain", "most_gain": "Most gain"}
    titles |= {"lower": "Lower limit", "upper": "Upper limit"}
    shown = found.set_index(found.cause.rename("Cause"))[list(titles)].rename(columns=titles)
    return shown.apply(lambda column: column.map(number).where(column.notna(), "not found"))


def strengths(recorded: pd.Series) -> pd.DataFrame:
    return recorded.map("{:,.2f}".format).rename_axis("Recorded variable").to_frame("Strength")


def status(means: pd.DataFrame, names: Vocabulary) -> pd.DataFrame:
    shares = percentages(means.filter(regex="^belief_").set_axis(list(names.states), axis=1))
    return pd.concat([means.visits.map("{:,}".format).rename("Visits"), shares], axis=1)


def _with_intervals(found: pd.DataFrame, rows: pd.Series, columns: Any) -> pd.DataFrame:
    """Each estimate and its interval, in the row and the column that are named for it."""
    cells: dict[Any, dict[str, str]] = {}
    for row in found.assign(row=rows, column=columns).itertuples():
        known = np.isfinite(row.lower)
        interval = f"{number(row.lower)} to {number(row.upper)}" if known else "no interval"
        unasked = not known and getattr(row, "identified", False)
        text = number(row.estimate) if unasked else f"{number(row.estimate)} ({interval})"
        text = "infinite" if np.isinf(row.estimate) else text
        cells.setdefault(row.column, {})[row.row] = text
    return pd.DataFrame(cells).reindex(rows.unique()).fillna("")


def rates(parameters: pd.DataFrame, names: Vocabulary) -> pd.DataFrame:
    """From the estimates, or from a posterior's summary."""
    found = parameters[parameters.parameter == "rate"]
    found = found.rename(columns={"median": "estimate", "state": "from"})
    if found.empty:
        return pd.DataFrame()
    return _with_intervals(found, names.rows(found), found["of"] if names.treated else "Rate")


def by_state(found: pd.DataFrame, title: str, names: Vocabulary) -> pd.DataFrame:
    return _with_intervals(found, pd.Series(title, found.index), names.states)


def by_treatment(found: pd.DataFrame, names: Vocabulary, title: str = "Estimate") -> pd.DataFrame:
    """A table of prognosis. One that runs over time is shown at its last time."""
    found = found[found.time == found.time.max()] if "time" in found else found
    return _with_intervals(found, names.rows(found), found.get("treatment", title))


def hazard_ratios(found: pd.DataFrame, names: Vocabulary) -> pd.DataFrame:
    return _with_intervals(found, names.rows(found), effect_names(found))


def relief(found: pd.DataFrame, part: str, compared: bool) -> pd.DataFrame:
    """Treatments x measures: as they are, or less the reference."""
    found = found[(found.part == part) & (found.reference.notna() == compared)]
    rows = found.treatment.map(str) + (" less " + found.reference.map(str) if compared else "")
    return _with_intervals(found, rows, found.measure).rename_axis("Treatment")


def diagnostics(found: pd.DataFrame) -> pd.DataFrame:
    figures = found[["mean", "sd", "autocorrelation"]].map("{:.2f}".format)
    figures.columns = ["Mean (ideally 0)", "Spread (1)", "Link to the last visit's (0)"]
    verdict = np.select(
        [found.misshapen & found.linked, found.misshapen, found.linked], _FLAWS, "fits"
    )
    return figures.assign(Verdict=verdict).rename_axis("Measure")
