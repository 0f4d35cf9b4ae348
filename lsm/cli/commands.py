"""The commands and their signatures. The work is imported late, to keep `--help` quick."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

import typer

from lsm import __version__
from lsm.cli import flags as f
from lsm.cli import options as o
from lsm.cli import parsing
from lsm.cli.base import Command, help_width
from lsm.cli.groups import with_groups
from lsm.cli.record import Invocation
from lsm.storage import cache

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"terminal_width": help_width()},
)
_SCENARIO = (
    "markov, dirichlet, noisy, null, sticky, stepbd, mortal, mortal-null, habit, habit-null, "
    "habit-fixed, types, prompted, masking, indication, indication-null, or the folder of a "
    "fitted model."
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
def build(
    specification: Annotated[
        Path, typer.Argument(metavar="SPEC", help="A TOML file that names the source tables.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Build a table of visits from patients, results, treatments and outcomes."""
    from lsm.cli import building

    building.write_table(specification, out, force)


@app.command(cls=Command)
@with_groups
def fit(
    visits: o.VisitsFile,
    states: o.States,
    out: o.Out,
    reading: f.ReadingFlags,
    model: f.FitFlags,
    posterior: f.PosteriorFlags,
    report: f.ReportFlags,
    typed: Invocation,
    seed: o.Seed = 0,
) -> None:
    """Fit the latent model, and give each visit a belief over its states."""
    with _lasting():
        from lsm.cli import jobs

    jobs.fit(jobs.FitJob(visits, states, out, reading, model, posterior, report, typed, seed))


@app.command("compare-states", cls=Command)
@with_groups
def compare_states(
    visits: o.VisitsFile,
    states: Annotated[str, o.model("The numbers of states, such as 1-5 or 2,4,6.", "LIST")],
    reading: f.ReadingFlags,
    model: f.ModelFlags,
    classes: Annotated[str, o.model("The numbers of hidden classes, such as 1-3.", "LIST")] = "1",
    folds: Annotated[int, o.model("The folds of patients that are held out in turn.", "N")] = 5,
    seed: o.Seed = 0,
) -> None:
    """Print AIC, BIC and the held-out log-likelihood for numbers of states or classes, as CSV."""
    sizes = parsing.counts("--states", states), parsing.counts("--classes", classes)
    with _lasting():
        from lsm.cli import jobs

    jobs.compare_states(visits, reading, model, *sizes, folds, seed)


@app.command(cls=Command)
@with_groups
def analyze(
    visits: o.VisitsFile,
    states: o.States,
    out: o.Out,
    criterion: f.CriterionFlags,
    regime: f.RegimeFlags,
    reading: f.TreatedFlags,
    model: f.FitFlags,
    posterior: f.PosteriorFlags,
    report: f.ReportFlags,
    blanks: f.BlankFlags,
    typed: Invocation,
    seed: o.Seed = 0,
) -> None:
    """Fit the latent model, learn the best regime, and estimate how good it is."""
    with _lasting():
        from lsm.cli import jobs

    job = jobs.FitJob(visits, states, out, reading, model, posterior, report, typed, seed)
    jobs.analyze(job, criterion, regime, blanks)


@app.command(cls=Command)
@with_groups
def recommend(
    result: o.AnalysisFolder,
    visits: o.VisitsFile,
    reading: f.FileFlags,
    bayes: Annotated[
        bool, typer.Option("--bayes", help="Add the probability that each treatment is best.")
    ] = False,
    page: Annotated[
        Path | None, f.report("Also write one patient's page, as HTML.", "FILE")
    ] = None,
    patient: o.OnePatient = None,
) -> None:
    """Print a recommendation for each visit, as CSV. A latest treatment may be blank."""
    with _lasting():
        from lsm.cli import recommending

    recommending.recommend(result, visits, reading, bayes, page, patient)


@app.command(cls=Command)
@with_groups
def evaluate(
    result: o.AnalysisFolder,
    visits: o.VisitsFile,
    out: o.Out,
    reading: f.FileFlags,
    typed: Invocation,
    estimator: Annotated[
        Literal["weighted", "doubly-robust"] | None,
        o.regime("By default the analysis's own, or weighted if that was the model."),
    ] = None,
    export: o.Export = None,
) -> None:
    """Value a saved regime on a new cohort, without learning anything from it."""
    with _lasting():
        from lsm.cli import evaluating

    evaluating.evaluate(result, visits, out, reading, estimator, export, typed)


@app.command(cls=Command)
@with_groups
def table(
    result: o.FitFolder,
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of {', '.join(o.TABLES)}.")],
    flags: f.TableFlags,
) -> None:
    """Print a table from a fit or an analysis, at any times, treatments and covariates, as CSV."""
    from lsm.cli import tables

    tables.table(result, name, flags)


@app.command(cls=Command)
@with_groups
def forecast(
    result: o.FitFolder,
    visits: Annotated[
        Path | None,
        typer.Argument(
            metavar="[VISITS]", help="The patient's visits. By default, the fitted ones."
        ),
    ] = None,
    *,
    flags: f.ForecastFlags,
    reading: f.FileFlags,
) -> None:
    """Print one patient's future state and survival under each treatment, as CSV."""
    from lsm.cli import tables

    tables.forecast(result, visits, flags, reading)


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
@with_groups
def study(
    scenarios: Annotated[list[str], typer.Argument(metavar="SCENARIO...", help=_SCENARIO)],
    out: o.Out,
    methods: f.StudyMethodFlags,
    criterion: f.CriterionFlags,
    design: f.StudyFlags,
    fitting: f.StudyFitFlags,
    seed: o.Seed = 0,
) -> None:
    """Run a simulation study, by default under the scenario's criteria. Repeat to resume it."""
    from lsm.cli import simulations

    simulations.study(scenarios, out, design, methods, criterion, fitting, seed)


@app.command(cls=Command)
@with_groups
def power(
    pilot: Annotated[Path, typer.Argument(metavar="DIR", help="From lsm analyze or lsm fit.")],
    design: f.PowerFlags,
    methods: f.StudyMethodFlags,
    criterion: f.CriterionFlags,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR2", help="The folder for the results (DIR/power).")
    ] = None,
    seed: o.Seed = 0,
) -> None:
    """Simulate the power to show a gain, for each number of patients. Repeat to resume it."""
    from lsm.cli import simulations

    simulations.power(pilot, out, design, methods, criterion, seed)
