"""The tables of a clinical paper, as text."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lsm.procedures.results.vocabulary import estimate_texts, number

_REGIMES = {"care": "Current care", "learned": "Learned regime", "difference": "Difference"}


def _described(row: pd.Series) -> str:
    if not row.patients:
        return ""
    if pd.notna(row["count"]):
        return f"{row['count']:,.0f} ({row['mean']:.0%})"
    return f"{number(row['mean'])} ({number(row.sd)})"


def baseline(found: pd.DataFrame) -> pd.DataFrame:
    found = found.set_index("characteristic").rename_axis(None)
    middle, low, high = (found[name].map(number) for name in ("median", "q1", "q3"))
    shown = {
        "Mean (sd), or number": found.apply(_described, axis=1),
        "Median (quartiles)": (middle + " (" + low + " to " + high + ")").where(
            found.q1.notna(), ""
        ),
    }
    return pd.DataFrame(shown | ({"Blank": found.blank} if found.blank.any() else {}))


def cohorts(found: pd.DataFrame) -> pd.DataFrame:
    found, shown = found.set_index("characteristic").rename_axis(None), {}
    for name in ("original", "new"):
        own = found.filter(regex=f"^{name}_").rename(columns=lambda each: each.partition("_")[2])
        shown[f"{name.title()} cohort"] = own.apply(_described, axis=1)
    change = found.standardised_difference
    return pd.DataFrame(
        shown | {"Difference": change.map("{:.2f}".format).where(change.notna(), "")}
    )


def prediction(found: pd.DataFrame) -> pd.DataFrame:
    shown = estimate_texts(found).to_frame("Log-likelihood for each visit")
    return shown.set_axis(found.cohort.str.title().rename("Cohort"))


def _across(found: pd.DataFrame, rows: str, columns: str, titles: dict[str, str]) -> pd.DataFrame:
    cells = found.assign(text=estimate_texts(found)).pivot(index=rows, columns=columns).text
    return cells.loc[found[rows].unique(), list(titles)].rename(columns=titles).rename_axis(None)


def outcomes(found: pd.DataFrame) -> pd.DataFrame:
    shown = _across(found, "outcome", "regime", _REGIMES)
    return shown.rename(index=lambda name: name[0].upper() + name[1:])


def numbers_needed(found: pd.DataFrame, events: Sequence[str]) -> pd.DataFrame:
    """A difference whose interval holds zero gives one that runs through infinity."""
    rows, shown = found[found.regime == "difference"].set_index("outcome").loc[list(events)], {}

    def words(needed: float) -> str:
        return (
            "infinite" if np.isinf(needed) else number(abs(needed)) + " to harm" * bool(needed < 0)
        )

    for name, row in rows.iterrows():
        sign = 1 if name == "survival" else -1
        best, worst = (sign / e if e else np.inf for e in (row.upper, row.lower)[::sign])
        through = " through infinity to " if row.lower < 0 < row.upper else " to "
        needed = words(row.number_needed_to_treat)
        shown[name.capitalize()] = f"{needed} ({words(best)}{through}{words(worst)})"
    return pd.Series(shown).to_frame("Number needed to treat")


def subgroups(found: pd.DataFrame) -> pd.DataFrame:
    joint = found.assign(lower=found.simultaneous_lower, upper=found.simultaneous_upper)
    first = found.subgroup != found.subgroup.shift()
    shown = {
        "Patients": found.patients.map("{:,}".format),
        "Gain": estimate_texts(found),
        "Simultaneous interval": estimate_texts(joint).str.extract(r"\((.*)\)")[0],
        "p, that all gain alike": found.p_value.map("{:.2g}".format).where(first, ""),
    }
    return pd.DataFrame(shown).set_axis(list(found.subgroup + ": " + found.group))


def harm(found: pd.DataFrame) -> pd.DataFrame:
    return _across(found.assign(outcome="Harm"), "outcome", "regime", _REGIMES)


def assurance(found: pd.DataFrame) -> str:
    if "limit" not in found:
        return ""
    sure = "over 99%" if found.assurance[0] > 0.99 else f"{found.assurance[0]:.0%}"
    return f"The confidence that the regime's is within the limit of {found.limit[0]:g} is {sure}."


def frontier(found: pd.DataFrame) -> pd.DataFrame:
    shown = {
        name.title(): estimate_texts(
            found.filter(like=name).set_axis(["estimate", "lower", "upper"], axis=1)
        )
        for name in ("gain", "harm")
    }
    return pd.DataFrame(shown).set_axis(found.price.map(number).rename("Price"))


def rules(found: pd.DataFrame) -> pd.DataFrame:
    titles = {"value": "Value", "gain": "Gain over care", "lead": "The learned regime's lead"}
    agreement = found.groupby("rule").agreement.first().map("{:.0%}".format)
    return _across(found, "rule", "of", titles).assign(Agreement=agreement)
