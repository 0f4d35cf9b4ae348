"""The flags, as typed objects. Each field is one flag, and is named for its keyword in Python.

So a new keyword of `lsm.read_visits`, `lsm.fit` or `lsm.analyze` needs only a field here.
"""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import lsm
from lsm.cli import parsing
from lsm.cli.groups import Flags, Parsed
from lsm.cli.options import Export, Odds, OnePatient, Ties, data, model, option, regime
from lsm.errors import InputError, check_whole
from lsm.schema.variables import FAMILIES

Many = list[str] | None
blanks, report, table = (partial(option, panel) for panel in ("Blanks", "Report", "Table"))
CRITERIA = "--discount G, --average, --half-life T or --horizon T"
_REPLICATES = typer.Option(metavar="R", help="The cohorts of each size.")
_MOVES = re.compile(r"\s*:([^:]*>[^:]*|\s*(all|adjacent|forward)\s*)$")


@dataclass(frozen=True, kw_only=True)
class FileFlags(Flags):
    """How to read a file, whatever its columns mean."""

    ties: Ties = None
    missing: Annotated[
        Many,
        data(
            "A code for a missing value, such as -999, or COL=99 for one column; repeatable.",
            "VALUE",
        ),
    ] = None
    dates: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, data("The order within dates, if unclear.")
    ] = None
    decimal: Annotated[str | None, data("The decimal mark, '.' or ',', if unclear.", "MARK")] = None
    encoding: Annotated[
        str | None, data("The encoding, if not UTF-8, UTF-16 or cp1252.", "NAME")
    ] = None
    sheet: Annotated[
        str | None, data("A workbook's sheet or an R file's table, if unclear.", "NAME")
    ] = None
    stop: Annotated[
        str | None, data("Rows are (time, stop] intervals, with the event at the stop.", "COL")
    ] = None
    wide: Annotated[
        bool, data("Each row is a patient, with columns such as score_6m.", flag="--wide")
    ] = False


@dataclass(frozen=True, kw_only=True)
class ColumnFlags(Flags):
    patient: Annotated[str, data("The column of patient ids.", "COL")] = "patient"
    time: Annotated[str, data("The column of visit times or dates.", "COL")] = "time"
    treatment: Annotated[str, data("The column of the treatment chosen at each visit.", "COL")] = (
        "treatment"
    )
    no_treatment: Annotated[bool, data("The table has no treatment.", flag="--no-treatment")] = (
        False
    )
    measures: Annotated[
        Many,
        data(
            "A column that the hidden state explains, as COL or COL:FAMILY; repeat for more. The "
            f"families are {', '.join(FAMILIES)}. The default is gaussian; state is the state "
            "itself, and misclassified the state recorded with error; ordinal(none,mild,severe) "
            "gives an order. By default, every numeric "
            "column with no other role is a measure.",
            "COL",
            "--measure",
        ),
    ] = None
    covariates: Annotated[
        Many,
        data(
            "A column that regimes may use, as COL, COL:categorical or COL:gaussian; repeatable.",
            "COL",
            "--covariate",
        ),
    ] = None
    terminal: Annotated[
        str | None,
        data(
            "Marks a row as death, or another terminal event: a column, or an "
            "expression such as 'state == 4'. Several labels are competing events.",
            "COL|EXPR",
        ),
    ] = None
    end_time: Annotated[
        str | None, data("The time of the event or of censoring, if it is on every row.", "COL")
    ] = None
    certain: Annotated[
        str | None, data("Marks where a misclassified state is surely right.", "COL")
    ] = None
    exact_times: Annotated[
        bool, data("Each row is the moment of a move of the recorded state.", flag="--exact-times")
    ] = False
    exact_column: Annotated[
        str | None, data("Marks with 1 the rows that are; the others are visits.", "COL")
    ] = None
    prompted: Annotated[
        str | None,
        data("Marks a visit that illness prompted with 1, and a scheduled one with 0.", "COL"),
    ] = None
    event_times: Annotated[
        Literal["exact", "interval"],
        data("With interval, an event happened at some time in the gap before its row."),
    ] = "exact"
    cluster: Annotated[
        str | None, data("Each patient's site, which variances and folds then respect.", "COL")
    ] = None
    weights: Annotated[str | None, data("Each patient's sampling weight.", "COL")] = None


@dataclass(frozen=True, kw_only=True)
class ReadingFlags(FileFlags, ColumnFlags):
    """For `lsm.read_visits`."""

    ties: Ties = "error"

    def keywords(self) -> dict[str, Any]:
        found = super().keywords()
        if "exact_column" in found:
            found["exact_times"] = found.pop("exact_column")
        return found | ({"treatment": None} if found.pop("no_treatment", False) else {})


@dataclass(frozen=True, kw_only=True)
class TreatedFlags(ReadingFlags):
    no_treatment: Annotated[bool, typer.Option("--no-treatment", hidden=True)] = False

    def __post_init__(self) -> None:
        if self.no_treatment:
            raise InputError(
                "A regime chooses among treatments. For a table with none, use lsm fit."
            )


@dataclass(frozen=True, kw_only=True)
class ModelFlags(Flags):
    """For `lsm.fit` and `lsm.compare_states`."""

    lags: Annotated[
        int, model("Regress Gaussian and bounded measures on their previous values.", "1|0")
    ] = 1
    covariance: Annotated[
        Literal["full", "diagonal"], model("Of the Gaussian and bounded measures in a state.")
    ] = "full"
    centre: Annotated[bool, model("Measure lagged values from their mean.", flag="--centre")] = (
        False
    )
    transitions: Annotated[
        str,
        model("The allowed moves: all, adjacent, forward, or a list such as '1>2,2>1'.", "MOVES"),
    ] = "all"
    errors: Annotated[
        str,
        model("The possible misclassifications, as true>recorded; like --transitions.", "MOVES"),
    ] = "adjacent"
    rate_covariates: Annotated[
        Many,
        model(
            "A covariate that multiplies the rates, or only some: 'age: 1>2,2>3'; or a formula, "
            "such as '~ ns(age, 3) * sex'; repeatable.",
            "COL",
            "--rate-covariate",
        ),
    ] = None
    advancing: Annotated[
        Many,
        model("A rate covariate that rises with time, as age or 'age: 1/12'; repeatable.", "COL"),
    ] = None
    frailty: Annotated[
        bool, model("Each patient has a normal effect on the log rates.", flag="--frailty")
    ] = False
    frailty_on: Annotated[str | None, model("A frailty on these moves alone.", "MOVES")] = None
    frailty_nodes: Annotated[int | None, model("Of the frailty's quadrature (15).", "N")] = None
    equal: Annotated[
        Many, model("Parameters to hold equal: 'rate 1>2 = rate 2>3'; repeatable.", "NAMES")
    ] = None
    fixed: Annotated[
        Many,
        model("A parameter to hold at a value: 'rate 1>2 = 0.1'; repeatable.", "NAME=X", "--fix"),
        Parsed(
            lambda texts: {
                text.rpartition("=")[0].strip(): text.rpartition("=")[2] for text in texts
            }
        ),
    ] = None
    rate_changes: Annotated[
        Many,
        model(
            "A time or date from which the rates take new values; repeatable.", "T", "--rate-change"
        ),
    ] = None
    emission_covariates: Annotated[
        Many,
        model(
            "A covariate that shifts the measures, or only one: 'MEASURE: COL'; repeatable.",
            "COL",
            "--emission-covariate",
        ),
    ] = None
    initial_covariates: Annotated[
        Many,
        model(
            "A covariate for the first state and the class; repeatable.",
            "COL",
            "--initial-covariate",
        ),
    ] = None
    treatment_design: Annotated[
        Path | None,
        model(
            "A table of the treatments, then a column for each additive effect on log rates.",
            "FILE",
        ),
    ] = None
    treatment_shift: Annotated[
        bool,
        model(
            "The treatment in force shifts each measure, whatever the state.",
            flag="--treatment-shift",
        ),
    ] = False
    shrink: Annotated[
        bool,
        model("Pool the rates and covariances in part, for a large model.", flag="--shrink"),
    ] = False
    care_sees_state: Annotated[
        bool,
        model(
            "Clinicians see the hidden state, so the treatment given is evidence of it. A regime "
            "is then planned, and valued by the model.",
            flag="--care-sees-state",
        ),
    ] = False
    restarts: Annotated[int, model("The number of starting points.", "N")] = 8
    max_iterations: Annotated[
        int, model("The most likelihood evaluations from one start.", "N")
    ] = 2000

    def keywords(self) -> dict[str, Any]:
        found = super().keywords()
        if "frailty_on" in found:
            found["frailty"] = found.pop("frailty_on")
        return found

    @property
    def columns(self) -> list[str]:
        """The covariates that these flags name, without the moves or the measure."""
        from lsm.data.notation import formula_columns  # It waits for JAX.

        on_rates = (_MOVES.sub("", text) for text in self.rate_covariates or ())
        return [
            *(name for text in on_rates for name in formula_columns(text)),
            *(text.rpartition(":")[2].strip() for text in self.emission_covariates or ()),
            *(self.initial_covariates or ()),
        ]


@dataclass(frozen=True, kw_only=True)
class FitFlags(ModelFlags):
    """For `lsm.fit` alone."""

    classes: Annotated[int, model("Hidden classes of patients, each with its own rates.", "C")] = 1
    devices: Annotated[
        int | None, model("Share the patients among this many GPUs or CPU devices.", "N")
    ] = None


@dataclass(frozen=True, kw_only=True)
class PosteriorFlags(Flags):
    bayes: Annotated[bool, model("Also sample the posterior, by NUTS.", flag="--bayes")] = False
    draws: Annotated[
        int | None, model("The draws in each of 4 chains (1000). Implies --bayes.", "N")
    ] = None

    def __post_init__(self) -> None:
        if self.draws is not None:
            check_whole("draws", self.draws, 10, 10**5)

    @property
    def wanted(self) -> bool:
        return self.bayes or self.draws is not None


@dataclass(frozen=True, kw_only=True)
class ReportFlags(Flags):
    state_names: Annotated[
        Many, report("A state's name; repeat for each, in order.", "NAME", "--state-name")
    ] = None
    status: Annotated[
        str | None,
        report("A clinical status to compare the states with, and name them by.", "COL"),
    ] = None
    aggregates_only: Annotated[
        bool, report("Plot no single patient's history.", flag="--aggregates-only")
    ] = False
    export: Export = None


@dataclass(frozen=True, kw_only=True)
class CriterionFlags(Flags):
    discount: Annotated[
        float | None, regime("Maximise utility discounted by G per visit.", "G")
    ] = None
    average: Annotated[bool, regime("Maximise long-run average utility.", flag="--average")] = False
    half_life: Annotated[
        float | None, regime("Maximise utility over time, which counts half as much after T.", "T")
    ] = None

    horizon: Annotated[
        float | None,
        regime(
            "Count only the time up to T after a patient's first visit. Alone, the utility is a "
            "rate. It may go with --half-life, or with --discount, which may then be 1.",
            "T",
        ),
    ] = None
    cost: Annotated[
        Many,
        regime("Take X from the utility of each decision for treatment T; repeatable.", "T=X"),
    ] = None

    def criteria(self) -> "list[lsm.Criterion]":
        found: list[Any] = [] if self.discount is None else [lsm.Discounted(self.discount)]
        found += [lsm.Average()] * self.average
        found += [] if self.half_life is None else [lsm.HalfLife(self.half_life)]
        found = found or ([] if self.horizon is None else [lsm.Horizon(self.horizon)])
        cost = parsing.costs(self.cost) if self.cost else None
        if cost and not found:
            raise InputError(f"--cost needs a criterion: {CRITERIA}.")
        return [replace(each, horizon=self.horizon, cost=cost) for each in found]


@dataclass(frozen=True, kw_only=True)
class RegimeFlags(Flags):
    """For `lsm.analyze`."""

    utility: Annotated[
        str, regime("What a transition is worth, such as '2 - abs(next.x1)'.", "EXPR")
    ]
    terminal_utility: Annotated[
        Many,
        regime(
            "The value after a terminal event, such as died=0; repeat for each. A bare V serves "
            "the events that are not named.",
            "[LABEL=]V",
        ),
        Parsed(parsing.terminal_utility),
    ] = None
    policy: Annotated[
        Literal["deterministic", "stochastic", "nudge"],
        regime(
            "The kind of regime: deterministic, stochastic, or a nudge to current care.", "KIND"
        ),
    ] = "deterministic"
    odds: Odds = None
    basis: Annotated[
        Literal["linear", "quadratic", "radial"], regime("Of the value and the regime.")
    ] = "linear"
    method: Annotated[Literal["vlearning", "planning"], regime("How the regime is learned.")] = (
        "vlearning"
    )
    estimator: Annotated[
        Literal["weighted", "doubly-robust", "model"] | None,
        regime(
            "How it is valued: weighted (for vlearning), doubly-robust or model (for planning).",
            "NAME",
        ),
    ] = None
    propensity: Annotated[
        str | None, regime("The known probability of the treatment received.", "COL")
    ] = None
    negative_control: Annotated[
        str | None, regime("An outcome that no treatment can affect, as a check.", "COL")
    ] = None
    feasible: Annotated[
        Many,
        regime(
            "Where a treatment may be given, such as '1: available == 1'; repeatable.", "'T: EXPR'"
        ),
        Parsed(parsing.feasible),
    ] = None
    floor: Annotated[float, regime("A stochastic regime's least probability.", "P")] = 0.05
    reference: Annotated[
        str, regime("Where patients start: first, all, or an expression.", "VISITS")
    ] = "first"
    variance: Annotated[
        Literal["sandwich", "printed"], regime("The full sandwich, or the paper's.")
    ] = "sandwich"
    harm: Annotated[
        str | None, regime("A second outcome, such as toxicity, written as a utility is.", "EXPR")
    ] = None
    harm_limit: Annotated[
        float | None, regime("Learn the best regime whose harm stays within X.", "X")
    ] = None
    outcome_times: Annotated[
        list[float] | None,
        report("Give survival and other outcomes at this time; repeatable.", "T", "--outcome-time"),
    ] = None
    subgroups: Annotated[
        Many,
        report(
            "Give the gain by a column or a condition at baseline; repeatable.",
            "EXPR",
            "--subgroup",
        ),
    ] = None
    rules: Annotated[
        Many,
        report(
            "A rule to compare with, such as \"step up: 'b' if x > 1 else 'a'\"; repeatable.",
            "'NAME: EXPR'",
            "--rule",
        ),
        Parsed(parsing.rules),
    ] = None
    tree_columns: Annotated[
        Many, report("Confine the tree to this column; repeatable.", "COL", "--tree-column")
    ] = None


@dataclass(frozen=True, kw_only=True)
class BlankFlags(Flags):
    """For `lsm.impute`, unless `imputed` names the user's own data sets."""

    imputations: Annotated[
        int | None, blanks("Impute blanks M times, and pool.", "M", "--impute")
    ] = None
    scores: Annotated[
        Many,
        blanks("A score to recompute from imputed items; repeatable.", "'COL = EXPR'", "--score"),
        Parsed(partial(parsing.by_column, "--score", "'COLUMN = EXPRESSION'")),
    ] = None
    predictors: Annotated[
        Many, blanks("Another column to impute from; repeatable.", "COL", "--impute-from")
    ] = None
    imputed: Annotated[
        list[Path] | None, blanks("Your own completed copy of VISITS; repeat for each.", "FILE")
    ] = None

    def __post_init__(self) -> None:
        if self.imputations is None and (self.scores or self.predictors):
            raise InputError("--score and --impute-from need --impute M.")


@dataclass(frozen=True, kw_only=True)
class OutlookFlags(Flags):
    """For the methods of `Fit` that give tables."""

    times: Annotated[list[float] | None, table("A time from now; repeatable.", "T", "--time")] = (
        None
    )
    treatment: Annotated[Many, table("A treatment to hold throughout; repeatable.", "LABEL")] = None
    covariates: Annotated[
        Many,
        table("A rate covariate's value; repeatable.", "COL=VALUE", "--at"),
        Parsed(partial(parsing.by_column, "--at", "COLUMN=VALUE")),
    ] = None
    robust: Annotated[bool, table("Cluster the errors by patient.", flag="--robust")] = False
    level: Annotated[float | None, table("Of the intervals (0.95).", "P")] = None


@dataclass(frozen=True, kw_only=True)
class TableFlags(OutlookFlags):
    start: Annotated[str | None, table("The time or date now, if the rates change.", "T")] = None
    horizon: Annotated[float | None, table("Count expected times up to here.", "T")] = None
    discount_rate: Annotated[float | None, table("Time t counts exp(-R t).", "R")] = None
    to: Annotated[Many, table("A state or event to reach; repeat if any will do.", "STATE")] = None
    reference: Annotated[
        str | None, table("The treatment that hazard ratios compare with.", "LABEL")
    ] = None
    by: Annotated[Many, table("What splits the subgroups; repeatable.", "EXPR", "--subgroup")] = (
        None
    )
    expression: Annotated[str | None, table("The harm.", "EXPR", "--harm")] = None
    rules: Annotated[
        Many,
        table("A rule to compare; repeatable.", "'NAME: EXPR'", "--rule"),
        Parsed(parsing.rules),
    ] = None
    regime: Annotated[
        str | None,
        table("For outcomes: a treatment or a rule, in place of the learned regime.", "EXPR"),
    ] = None


@dataclass(frozen=True, kw_only=True)
class ForecastFlags(OutlookFlags):
    patient: OnePatient = None
    silence: Annotated[
        float | None, table("The time since the last row, with no visit in it.", "T")
    ] = None


@dataclass(frozen=True, kw_only=True)
class StudyFlags(Flags):
    """For `lsm.study`."""

    patients: Annotated[list[int], typer.Option(metavar="N", help="A sample size; repeatable.")]
    replicates: Annotated[int, _REPLICATES]
    utility: Annotated[str | None, regime("The utility, for a fitted model.", "EXPR")] = None
    rollout_patients: Annotated[
        int, option("Truth", "New patients for each learned regime.", "N")
    ] = 300
    truth_patients: Annotated[int, option("Truth", "Patients for current and best care.", "N")] = (
        50_000
    )
    workers: Annotated[int, option("Machines", "The number of local processes.", "N")] = 1
    scheduler: Annotated[
        str | None, option("Machines", "A Dask scheduler to use instead.", "ADDRESS")
    ] = None
    batch: Annotated[
        str,
        option(
            "Machines",
            "Replicates that are simulated and rolled out together: a number, or auto.",
            "N",
        ),
        Parsed(lambda text: int(text) if text.isdecimal() else text),
    ] = "1"
    allow_other_code: Annotated[
        bool,
        typer.Option(
            "--allow-other-code",
            help="Resume a study that other code began. It then warns that its replicates are "
            "mixed.",
        ),
    ] = False


@dataclass(frozen=True, kw_only=True)
class PowerFlags(StudyFlags):
    """For `lsm.power`."""

    patients: Annotated[  # type: ignore[assignment]
        list[str],
        typer.Option(metavar="LIST", help="The sample sizes, such as 200,400,800."),
        Parsed(parsing.sample_sizes),
    ]
    replicates: Annotated[int, _REPLICATES] = 200


@dataclass(frozen=True, kw_only=True)
class StudyFitFlags(Flags):
    states: Annotated[int | None, model("The states to fit, if not the scenario's.", "K")] = None
    classes: Annotated[int | None, model("The classes to fit, if not the scenario's.", "C")] = None


@dataclass(frozen=True, kw_only=True)
class StudyMethodFlags(Flags):
    method: Annotated[
        Many,
        regime(
            "An estimator, as latent|plain - linear|quadratic - deterministic|stochastic with no "
            "spaces; or nudge, planning, planning-nudge, planning-doubly-robust or "
            "vlearning-doubly-robust. Repeatable. By default a study has the first eight, and "
            "power has the saved analysis's.",
            "NAME",
        ),
    ] = None
    odds: Odds = None
