"""The kinds of option that several commands take."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer


def option(panel: str, text: str, metavar: str | None = None, flag: str | None = None) -> Any:
    """`flag` is needed where it is not the field's name, and for a switch."""
    flags = [] if flag is None else [flag]
    return typer.Option(*flags, help=text, metavar=metavar, rich_help_panel=panel)


data, model, regime = (partial(option, panel) for panel in ("Data", "Model", "Regime"))

VisitsFile = Annotated[Path, typer.Argument(metavar="VISITS", help="A table, one row per visit.")]
AnalysisFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder from lsm analyze.")]
FitFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder from lsm fit.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Seed = Annotated[int, typer.Option(metavar="S", help="The seed of every random choice.")]
States = Annotated[int, model("The number of living states; 1 for none hidden.", "K")]
Odds = Annotated[float | None, regime("The most that a nudge multiplies any odds by (4).", "X")]
OnePatient = Annotated[str | None, data("The patient, if the visits hold several.", "ID")]
Ties = Annotated[
    Literal["error", "first", "last"] | None,
    data("What to do with different rows for one patient and time."),
]
Export = Annotated[
    Literal["svg", "pdf"] | None,
    option("Report", "Also save each of the report's plots in this format, and each table as CSV."),
]
OF_REGIME = "baseline", "outcomes", "subgroups", "harm", "frontier", "rules", "sensitivity"
TABLES = (
    *OF_REGIME,
    "checks",
    "hazard-ratios",
    "relief",
    "transition-probabilities",
    "survival",
    "cumulative-incidence",
    "time-in-states",
    "first-passage-times",
    "passage-probabilities",
    "observed-moves",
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
