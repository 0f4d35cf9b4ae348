"""The options that the commands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer


def option(panel: str, text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def data(text: str, metavar: str | None = None) -> Any:
    return option("Data", text, metavar)


def model(text: str, metavar: str | None = None) -> Any:
    return option("Model", text, metavar)


def regime(text: str, metavar: str | None = None, *names: str) -> Any:
    return option("Regime", text, metavar, *names)


VisitsFile = Annotated[Path, typer.Argument(metavar="VISITS", help="A table, one row per visit.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Seed = Annotated[int, typer.Option(metavar="S", help="The seed of every random choice.")]

Patient = Annotated[str, data("The column of patient ids.", "COL")]
Time = Annotated[str, data("The column of visit times or dates.", "COL")]
Treatment = Annotated[str, data("The column of the treatment chosen at each visit.", "COL")]
NoTreatment = Annotated[bool, option("Data", "The table has no treatment.", None, "--no-treatment")]
Measures = Annotated[
    list[str] | None,
    data(
        "A column that the hidden state explains, as COL or COL:FAMILY; repeat for more. The "
        "families are gaussian (default), bernoulli, binomial(N), poisson and categorical; state, "
        "for the state itself; and misclassified, for the state recorded with error. By "
        "default, every numeric column with no other role.",
        "COL",
    ),
]
Covariates = Annotated[
    list[str] | None, data("A column that regimes may use; repeat for more.", "COL")
]
Terminal = Annotated[
    str | None,
    data(
        "Marks a row as death, or another terminal event, at its exact time: a column, or an "
        "expression such as 'state == 4'. Several labels are competing events.",
        "COL|EXPR",
    ),
]
EndTime = Annotated[
    str | None, data("The time of the event or of censoring, if it is on every row.", "COL")
]
Certain = Annotated[str | None, data("Marks where a misclassified state is surely right.", "COL")]
Prompted = Annotated[
    str | None,
    data("Marks a visit that illness prompted with 1, and a scheduled one with 0.", "COL"),
]
Ties = Annotated[
    Literal["error", "first", "last"] | None,
    data("What to do with different rows for one patient and time."),
]
Missing = Annotated[
    list[str] | None,
    data(
        "A code for a missing value, such as -999, or COL=99 for one column; repeatable.", "VALUE"
    ),
]
Dates = Annotated[Literal["dmy", "mdy", "ymd"] | None, data("The order within dates, if unclear.")]
Decimal = Annotated[str | None, data("The decimal mark, '.' or ',', if unclear.", "MARK")]
Encoding = Annotated[str | None, data("The encoding, if not UTF-8, UTF-16 or cp1252.", "NAME")]
Sheet = Annotated[str | None, data("A workbook's sheet or an R file's table, if unclear.", "NAME")]

States = Annotated[int, model("The number of living states; 1 for none hidden.", "K")]
Classes = Annotated[int, model("Hidden classes of patients, each with its own rates.", "C")]
Lags = Annotated[int, model("Regress Gaussian measures on their previous values.", "1|0")]
Covariance = Annotated[Literal["full", "diagonal"], model("Of the Gaussian measures in a state.")]
Centre = Annotated[
    bool, option("Model", "Measure lagged values from their mean.", None, "--centre")
]
Transitions = Annotated[
    str, model("The allowed moves: all, adjacent, forward, or a list such as '1>2,2>1'.", "MOVES")
]
Errors = Annotated[
    str, model("The possible misclassifications, as true>recorded; like --transitions.", "MOVES")
]
RateCovariates = Annotated[
    list[str] | None,
    model(
        "A covariate that multiplies the rates, or only some: 'age: 1>2,2>3'; repeatable.", "COL"
    ),
]
RateChanges = Annotated[
    list[str] | None, model("A time or date from which the rates take new values; repeatable.", "T")
]
EmissionCovariates = Annotated[
    list[str] | None,
    model("A covariate that shifts the measures, or only one: 'MEASURE: COL'; repeatable.", "COL"),
]
InitialCovariates = Annotated[
    list[str] | None, model("A covariate for the first state and the class; repeatable.", "COL")
]
Design = Annotated[
    Path | None,
    model(
        "A table of the treatments, then a column for each additive effect on log rates.", "FILE"
    ),
]
Restarts = Annotated[int, model("The number of starting points.", "N")]
MaxIterations = Annotated[int, model("The most likelihood evaluations from one start.", "N")]

Utility = Annotated[str, regime("What a transition is worth, such as '2 - abs(next.x1)'.", "EXPR")]
Discount = Annotated[float | None, regime("Maximise utility discounted by G per visit.", "G")]
Average = Annotated[bool, regime("Maximise long-run average utility.", None, "--average")]
HalfLife = Annotated[
    float | None, regime("Maximise utility over time, which counts half as much after T.", "T")
]
TerminalUtility = Annotated[float, regime("The value after a terminal event.", "V")]
Policy = Annotated[
    Literal["deterministic", "stochastic", "nudge"],
    regime("The kind of regime: deterministic, stochastic, or a nudge to current care.", "KIND"),
]
Odds = Annotated[float | None, regime("The most that a nudge multiplies any odds by (4).", "X")]
Basis = Annotated[Literal["linear", "quadratic", "radial"], regime("Of the value and the regime.")]
Method = Annotated[Literal["vlearning", "planning"], regime("How the regime is learned.")]
Estimator = Annotated[
    Literal["weighted", "doubly-robust", "model"] | None,
    regime(
        "How it is valued: weighted (for vlearning), doubly-robust or model (for planning).", "NAME"
    ),
]
Propensity = Annotated[
    str | None, regime("The known probability of the treatment received.", "COL")
]
Feasible = Annotated[
    list[str] | None,
    regime("Where a treatment may be given, such as '1: available == 1'; repeatable.", "'T: EXPR'"),
]
Floor = Annotated[float, regime("A stochastic regime's least probability.", "P")]
Reference = Annotated[str, regime("Where patients start: first, all, or an expression.", "VISITS")]
Variance = Annotated[Literal["sandwich", "printed"], regime("The full sandwich, or the paper's.")]

StateCounts = Annotated[str, model("The numbers of states, such as 1-5 or 2,4,6.", "LIST")]
ClassCounts = Annotated[str, model("The numbers of hidden classes, such as 1-3.", "LIST")]
Folds = Annotated[int, model("The folds of patients that are held out in turn.", "N")]
Devices = Annotated[
    int | None, model("Share the patients among this many GPUs or CPU devices.", "N")
]
Bayes = Annotated[bool, option("Model", "Also sample the posterior, by NUTS.", None, "--bayes")]
Draws = Annotated[int | None, model("The draws in each of 4 chains (1000). Implies --bayes.", "N")]
ProbabilityBest = Annotated[
    bool, typer.Option("--bayes", help="Add the probability that each treatment is best.")
]

Impute = Annotated[int | None, option("Blanks", "Impute blanks M times, and pool.", "M")]
Scores = Annotated[
    list[str] | None,
    option("Blanks", "A score to recompute from imputed items; repeatable.", "'COL = EXPR'"),
]
Predictors = Annotated[
    list[str] | None, option("Blanks", "Another column to impute from; repeatable.", "COL")
]
Imputed = Annotated[
    list[Path] | None,
    option("Blanks", "Your own completed copy of VISITS; repeat for each.", "FILE"),
]

StateNames = Annotated[
    list[str] | None, option("Report", "A state's name; repeat for each, in order.", "NAME")
]
Status = Annotated[
    str | None,
    option("Report", "A clinical status to compare the states with, and name them by.", "COL"),
]
AggregatesOnly = Annotated[
    bool, option("Report", "Plot no single patient's history.", None, "--aggregates-only")
]

FitFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder from lsm fit.")]
TABLES = (
    "hazard-ratios",
    "transition-probabilities",
    "survival",
    "cumulative-incidence",
    "time-in-states",
    "first-passage-times",
    "next-state-probabilities",
    "prevalence",
    "kaplan-meier",
    "class-responses",
    "class-separation",
    "rates",
    "sojourn-times",
    "summary",
    "history",
    "residuals",
)
TableName = Annotated[str, typer.Argument(metavar="NAME", help=f"One of {', '.join(TABLES)}.")]
History = Annotated[
    Path | None,
    typer.Argument(metavar="[VISITS]", help="The patient's visits. By default, the fitted ones."),
]
Page = Annotated[Path | None, option("Report", "Also write one patient's page, as HTML.", "FILE")]
OnePatient = Annotated[str | None, data("The patient, if the visits hold several.", "ID")]
Silence = Annotated[
    float | None, option("Table", "The time since the last row, with no visit in it.", "T")
]
Times = Annotated[list[float] | None, option("Table", "A time from now; repeatable.", "T")]
HeldTreatments = Annotated[
    list[str] | None, option("Table", "A treatment to hold throughout; repeatable.", "LABEL")
]
HeldValues = Annotated[
    list[str] | None, option("Table", "A rate covariate's value; repeatable.", "COL=VALUE")
]
Start = Annotated[str | None, option("Table", "The time or date now, if the rates change.", "T")]
Horizon = Annotated[float | None, option("Table", "Count expected times up to here.", "T")]
DiscountRate = Annotated[float | None, option("Table", "Time t counts exp(-R t).", "R")]
Targets = Annotated[
    list[str] | None, option("Table", "A state or event to reach; repeat if any will do.", "STATE")
]
ReferenceTreatment = Annotated[
    str | None, option("Table", "The treatment that hazard ratios compare with.", "LABEL")
]
Robust = Annotated[bool, option("Table", "Cluster the errors by patient.", None, "--robust")]
Level = Annotated[float | None, option("Table", "Of the intervals (0.95).", "P")]

StudyMethods = Annotated[
    list[str] | None,
    regime(
        "An estimator, as latent|plain - linear|quadratic - deterministic|stochastic with no "
        "spaces; or nudge, planning, planning-nudge, planning-doubly-robust or "
        "vlearning-doubly-robust. Repeatable. By default, the first eight.",
        "NAME",
    ),
]
StudyUtility = Annotated[str | None, regime("The utility, for a fitted model.", "EXPR")]
StudyStates = Annotated[int | None, model("The states to fit, if not the scenario's.", "K")]
StudyClasses = Annotated[int | None, model("The classes to fit, if not the scenario's.", "C")]
RolloutPatients = Annotated[int, option("Truth", "New patients for each learned regime.", "N")]
TruthPatients = Annotated[int, option("Truth", "Patients for current and best care.", "N")]
Workers = Annotated[int, option("Machines", "The number of local processes.", "N")]
Scheduler = Annotated[str | None, option("Machines", "A Dask scheduler to use instead.", "ADDRESS")]
Batch = Annotated[
    str,
    option(
        "Machines", "The replicates that a process runs together, or auto to fit its memory.", "N"
    ),
]
