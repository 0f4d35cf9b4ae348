"""The commands and their signatures. The work is imported late, to keep `--help` quick."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from lsm import __version__
from lsm.cli import cache
from lsm.cli import options as o
from lsm.cli.base import Command, help_width
from lsm.cli.groups import Model, OneFit, Reading, including

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"terminal_width": help_width()},
)
_SCENARIO = (
    "markov, dirichlet, noisy, null, sticky, stepbd, mortal, mortal-null, habit, habit-null, "
    "habit-fixed, types, prompted, or the folder of a fitted model."
)


@contextmanager
def _lasting() -> Iterator[None]:
    """For imports, whose objects the collector would inspect in vain."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if collecting:
            gc.enable()


def _show_version(asked: bool) -> None:
    if asked:
        print(f"lsm {__version__}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Learn a treatment regime from irregular visits and a hidden health state."""
    cache.enable()


@app.command(cls=Command)
def demo(out: o.Out = Path("lsm-demo")) -> None:
    """Run a whole analysis on simulated patients."""
    with _lasting():
        from lsm.cli import jobs

    jobs.demo(out)


@app.command(cls=Command)
@including(Reading, Model, OneFit)
def fit(
    context: typer.Context,
    visits: o.VisitsFile,
    states: o.States,
    out: o.Out,
    *,
    seed: o.Seed = 0,
    **shared: Any,
) -> None:
    """Fit the latent model, and give each visit a belief over its states."""
    given = locals() | shared
    with _lasting():
        from lsm.cli import jobs

    jobs.fit(given)


@app.command("compare-states", cls=Command)
@including(Reading, Model)
def compare_states(
    visits: o.VisitsFile,
    states: o.StateCounts,
    *,
    classes: o.ClassCounts = "1",
    folds: o.Folds = 5,
    seed: o.Seed = 0,
    **shared: Any,
) -> None:
    """Print AIC, BIC and the held-out log-likelihood for numbers of states or classes, as CSV."""
    given = locals() | shared
    with _lasting():
        from lsm.cli import jobs

    jobs.compare_states(given)


@app.command(cls=Command)
@including(Reading, Model, OneFit)
def analyze(
    context: typer.Context,
    visits: o.VisitsFile,
    states: o.States,
    utility: o.Utility,
    out: o.Out,
    discount: o.Discount = None,
    average: o.Average = False,
    *,
    no_treatment: Annotated[bool, typer.Option("--no-treatment", hidden=True)] = False,
    half_life: o.HalfLife = None,
    terminal_utility: o.TerminalUtility = 0.0,
    policy: o.Policy = "deterministic",
    odds: o.Odds = None,
    basis: o.Basis = "linear",
    method: o.Method = "vlearning",
    estimator: o.Estimator = None,
    impute: o.Impute = None,
    score: o.Scores = None,
    impute_from: o.Predictors = None,
    imputed: o.Imputed = None,
    propensity: o.Propensity = None,
    feasible: o.Feasible = None,
    floor: o.Floor = 0.05,
    reference: o.Reference = "first",
    variance: o.Variance = "sandwich",
    seed: o.Seed = 0,
    **shared: Any,
) -> None:
    """Fit the latent model, learn the best regime, and estimate how good it is."""
    given = locals() | shared
    with _lasting():
        from lsm.cli import jobs

    jobs.analyze(given)


@app.command(cls=Command)
def recommend(
    result: Annotated[Path, typer.Argument(metavar="DIR", help="The folder from lsm analyze.")],
    visits: o.VisitsFile,
    bayes: o.ProbabilityBest = False,
    ties: o.Ties = None,
    missing: o.Missing = None,
    dates: o.Dates = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    page: o.Page = None,
    patient: o.OnePatient = None,
) -> None:
    """Print a recommendation for each visit, as CSV. A latest treatment may be blank."""
    given = dict(locals())
    with _lasting():
        from lsm.cli import recommending

    recommending.recommend(**given)


@app.command(cls=Command)
def table(
    result: o.FitFolder,
    name: o.TableName,
    time: o.Times = None,
    treatment: o.HeldTreatments = None,
    at: o.HeldValues = None,
    start: o.Start = None,
    horizon: o.Horizon = None,
    discount_rate: o.DiscountRate = None,
    to: o.Targets = None,
    reference: o.ReferenceTreatment = None,
    robust: o.Robust = False,
    level: o.Level = None,
) -> None:
    """Print a table from a fit, at any times, treatments and covariates, as CSV."""
    given = dict(locals())
    from lsm.cli import tables

    tables.table(**given)


@app.command(cls=Command)
def forecast(
    result: o.FitFolder,
    visits: o.History = None,
    patient: o.OnePatient = None,
    silence: o.Silence = None,
    time: o.Times = None,
    treatment: o.HeldTreatments = None,
    at: o.HeldValues = None,
    robust: o.Robust = False,
    level: o.Level = None,
    ties: o.Ties = None,
    missing: o.Missing = None,
    dates: o.Dates = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Print one patient's future state and survival under each treatment, as CSV."""
    given = dict(locals())
    from lsm.cli import tables

    tables.forecast(given)


@app.command("compare-fits", cls=Command)
def compare_fits(one: o.FitFolder, other: o.FitFolder) -> None:
    """Print the likelihood-ratio test between two nested fits, as CSV."""
    from lsm.cli import tables

    tables.compare_fits(one, other)


@app.command(cls=Command)
def simulate(
    scenario: Annotated[str, typer.Argument(help=_SCENARIO)],
    patients: Annotated[int, typer.Option(metavar="N", help="The number of patients.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    seed: o.Seed = 0,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Write a table of simulated visits under current care."""
    from lsm.cli import simulations

    simulations.simulate(scenario, patients, seed, out, force)


@app.command(cls=Command)
def study(
    scenarios: Annotated[list[str], typer.Argument(metavar="SCENARIO...", help=_SCENARIO)],
    patients: Annotated[list[int], typer.Option(metavar="N", help="A sample size; repeatable.")],
    replicates: Annotated[int, typer.Option(metavar="R", help="The cohorts of each size.")],
    out: o.Out,
    method: o.StudyMethods = None,
    discount: o.Discount = None,
    average: o.Average = False,
    half_life: o.HalfLife = None,
    odds: o.Odds = None,
    utility: o.StudyUtility = None,
    states: o.StudyStates = None,
    classes: o.StudyClasses = None,
    rollout_patients: o.RolloutPatients = 300,
    truth_patients: o.TruthPatients = 50_000,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    seed: o.Seed = 0,
    batch: o.Batch = "1",
) -> None:
    """Run a simulation study, by default under the scenario's criteria. Repeat to resume it."""
    given = dict(locals())
    from lsm.cli import simulations

    simulations.study(given)
