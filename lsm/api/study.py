"""A study's replicates, and the tables that summarise them."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from lsm.errors import InputError, with_warnings
from lsm.findings import Finding
from lsm.provenance import code_of
from lsm.storage import study_folder as store
from lsm.storage.study_folder import HORIZONS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CELL = ["scenario", "patients", "criterion", "method"]
_INTERVALS = ("value", "printed", "observed_value", "gain", "optimal_value")
_PARTS = ("estimate", "lower", "upper", "truth")
_FIGURES = [*HORIZONS, "rollout_se", "gap_closed"]
_FIGURES += [f"{name}_{part}" for name in _INTERVALS for part in _PARTS]
_FLAGS = ["converged", "poor_overlap"]
_CHECK = "check_"  # Each check's status has a column with this prefix.


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `lsm.study`.

    `rows` has one row for each replicate, criterion and method; a failed one has its `error`.
    `truth` has the values of current care and of each scenario's best regime.
    `provenance` says what made each replicate, and with 0 `patients`, each scenario's `truth`.
    """

    settings: dict[str, Any]
    rows: pd.DataFrame
    truth: pd.DataFrame
    pending: int  # Replicates that have not been run.
    provenance: pd.DataFrame = field(default_factory=pd.DataFrame)
    interruptions: tuple[str, ...] = ()  # Why this run's machines could not finish some tasks.

    @property
    def warnings(self) -> tuple[Finding, ...]:
        rows, found = self.rows, []
        if self.pending:
            sentence = f"{self.pending:,} replicates have not been run."
            found.append(Finding("replicates-pending", sentence, replicates=self.pending))
        if count := len(self.interruptions):
            cause = Counter(self.interruptions).most_common(1)[0][0]
            sentence = (
                f"{count:,} tasks were stopped by their machine, as when memory runs out. Repeat "
                f"the study to try them again. The commonest cause: {cause}"
            )
            found.append(Finding("replicates-interrupted", sentence, tasks=count, cause=cause))
        if len(codes := Counter(map(code_of, self.provenance.to_dict("records")))) > 1:
            shares = "; ".join(f"{count:,} by {code}" for code, count in codes.items())
            sentence = f"The study mixes results from different code: {shares}."
            found.append(Finding("study-mixed-code", sentence, tasks=dict(codes)))
        if count := len(errors := rows.error.dropna()):
            cause = errors.mode()[0]
            sentence = (
                f"{count:,} of {len(rows):,} analyses failed, and are in no mean. "
                f"The commonest cause: {cause}"
            )
            found.append(
                Finding("analyses-failed", sentence, failed=count, analyses=len(rows), cause=cause)
            )
        if count := int((~rows.converged).sum()):
            sentence = f"{count:,} of {len(rows):,} analyses did not converge. They are kept."
            found.append(
                Finding("analyses-not-converged", sentence, unconverged=count, analyses=len(rows))
            )
        return tuple(found)

    def values(self) -> pd.DataFrame:
        """The true values of each method's regimes: their mean and spread over the replicates.

        `gap_closed` is the share of the way from current care to the best regime.
        """
        table = self.rows.assign(unconverged=~self.rows.converged).groupby(CELL, sort=False)
        return table.agg(
            replicates=("replicate", "size"),
            failed=("error", "count"),
            unconverged=("unconverged", "sum"),
            long_run=("long_run", "mean"),
            long_run_sd=("long_run", "std"),
            follow_up=("follow_up", "mean"),
            follow_up_sd=("follow_up", "std"),
            gap_closed=("gap_closed", "mean"),
            gap_closed_se=("gap_closed", "sem"),
            gap_closed_least=("gap_closed", "min"),
        ).reset_index()

    def intervals(self) -> pd.DataFrame:
        """Each interval's coverage and half-width, with their Monte Carlo standard errors.

        `above` is the share that lie wholly above the truth. `printed` is `value` with the paper's
        variance. The truth for `optimal_value` is the better of the learned and the best regime,
        or for a stochastic policy the learned one.
        """
        found = []
        for cell, rows in self.rows.groupby(CELL, sort=False):
            for name in _INTERVALS:
                known = rows[[f"{name}_{part}" for part in _PARTS]].dropna()
                if len(known):
                    counts = name, len(rows), len(rows) - len(known)
                    found.append((*cell, *counts, *_coverage(*(known[c] for c in known))))
        figures = ["coverage", "coverage_se", "above", "half_width", "half_width_se", "bias", "sd"]
        return pd.DataFrame(found, columns=[*CELL, "interval", "replicates", "failed", *figures])

    def checks(self) -> pd.DataFrame:
        """How often each check of the assumptions fails, and `any`, with Monte Carlo errors.

        Only methods with `checks=True` are here. A check is counted where it was tested.
        """
        found = []
        for cell, rows in self.rows.groupby(CELL, sort=False):
            statuses = rows.filter(regex=f"^{_CHECK}").dropna(how="all")
            statuses = statuses.rename(columns=lambda name: name.removeprefix(_CHECK))
            failed = {k: x[x.isin(["passed", "failed"])] == "failed" for k, x in statuses.items()}
            for name, each in ({"any": (statuses == "failed").any(axis=1)} | failed).items():
                if count := len(each):
                    share = each.mean()
                    found.append((*cell, name, count, share, np.sqrt(share * (1 - share) / count)))
        return pd.DataFrame(found, columns=[*CELL, "check", "replicates", "fails", "fails_se"])

    def power(self) -> pd.DataFrame:
        """The share of cohorts whose interval for the gain lies above zero.

        `lower` and `upper` are its exact 95% limits, for the number of replicates alone. A failed
        analysis shows no gain. `gain` is the learned regimes' mean true gain, and `width` is the
        median of the interval's whole width. Methods without intervals are left out.
        """
        found = []
        for cell, rows in self.rows.groupby(CELL, sort=False):
            if self.settings["methods"][cell[-1]]["intervals"]:
                known, count = rows.dropna(subset=["gain_lower", "gain_upper"]), len(rows)
                shown = int((known.gain_lower > 0).sum())
                power = shown / count, *scipy.stats.binomtest(shown, count).proportion_ci()
                sizes = known.gain_truth.mean(), (known.gain_upper - known.gain_lower).median()
                found.append((*cell, count, count - len(known), *power, *sizes))
        figures = ["replicates", "failed", "power", "lower", "upper", "gain", "width"]
        return pd.DataFrame(found, columns=[*CELL, *figures])

    def plot(self) -> "Figure":
        """Each method's true long-run values, between current care's and the best regime's."""
        from lsm.report.study_plots import plot_values  # matplotlib is slow to import.

        return plot_values(self.rows, self.truth)

    def __repr__(self) -> str:
        return with_warnings(self._headline(), self.warnings)

    def _headline(self) -> str:
        counts = ["replicates", "failed"]
        values = self.values()[[*CELL, *counts, "long_run", "long_run_sd", "gap_closed"]]
        intervals = self.intervals()[[*CELL, "interval", "coverage", "half_width"]]
        tables = {
            "True values of the scenarios' own regimes": self.truth,
            "True values of the learned regimes": values,
            "Intervals": intervals[intervals.interval != "printed"],
            "Checks that failed": self.checks().query("fails > 0"),
        }
        shown = (
            f"{title}\n{table.to_string(index=False, float_format='{:.3f}'.format, na_rep='')}"
            for title, table in tables.items()
            if len(table)
        )
        return "\n\n".join(["A study of simulated patients.", *shown])


def _coverage(estimate: Any, lower: Any, upper: Any, truth: Any) -> tuple[float, ...]:
    covered = ((lower <= truth) & (truth <= upper)).mean()
    half, error = (upper - lower) / 2, estimate - truth
    se = np.sqrt(covered * (1 - covered) / len(truth))
    return covered, se, (lower > truth).mean(), half.mean(), half.sem(), error.mean(), error.std()


def _with_truth(row: dict[str, Any], own: dict[str, dict[str, float]]) -> dict[str, Any]:
    """One saved row, with what it needs from the scenario's own regimes."""
    if "error" in row:
        return row
    care, best = own["care"], own.get("best")
    found = {horizon: (best or care)[horizon] + row["lead"][horizon] for horizon in HORIZONS}
    value, observed = found["long_run"], care["long_run"]
    found["rollout_se"] = row["lead"]["se"]
    if best and best["long_run"] - observed > 3 * np.hypot(best["se"], care["se"]):
        found["gap_closed"] = (value - observed) / (best["long_run"] - observed)
    optimal = max(value, best["long_run"]) if best and not row["stochastic"] else value
    truths = dict(zip(_INTERVALS, (value, value, observed, value - observed, optimal), strict=True))
    for name, interval in row.get("intervals", {}).items():
        found |= {f"{name}_{part}": x for part, x in {**interval, "truth": truths[name]}.items()}
    return row | found | {_CHECK + name: status for name, status in row.get("checks", {}).items()}


def read_study(folder: Path) -> Study:
    manifest = store.read_manifest(folder)
    truth: list[dict[str, Any]] = []
    rows: list[dict[str, Any]] = []
    makers: list[dict[str, Any]] = []
    own: dict[tuple[str, str], dict[str, Any]] = {}
    path, pending = folder / store.STUDY_FILE, 0
    try:
        for task in store.tasks(manifest):
            path = task.path(folder)
            if not (path.exists() and store.Task(task.scenario).path(folder).exists()):
                pending += bool(task.patients)
                continue
            made, saved = store.read_record(path, manifest)
            makers.append(task._asdict() | made)
            for row in saved:
                known = own.setdefault((task.scenario, row["criterion"]), {})
                if task.patients:
                    rows.append(task._asdict() | _with_truth(row, known))
                else:
                    known[row["method"]] = row
                    truth.append({"scenario": task.scenario, **row})
        checks = sorted({name for row in rows for name in row if name.startswith(_CHECK)})
        table = pd.DataFrame(
            rows, columns=[*CELL, "replicate", "error", *_FLAGS, *_FIGURES, *checks]
        )
        table = table.astype(dict.fromkeys(_FLAGS, "boolean") | dict.fromkeys(_FIGURES, float))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}).") from None
    order = np.lexsort([pd.factorize(table[key])[0] for key in reversed(CELL)])
    columns = ["scenario", "criterion", "method", "long_run", "se", "follow_up"]
    return Study(
        manifest["settings"] | {"replicates": manifest["replicates"]},
        table.iloc[order].reset_index(drop=True),
        pd.DataFrame(truth, columns=columns).rename(columns={"method": "regime"}),
        pending,
        pd.DataFrame(makers).fillna("unknown"),
    )
