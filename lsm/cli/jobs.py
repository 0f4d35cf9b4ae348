"""What the commands that analyse visits do. Each checks all that it can before the long work."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import Any

import numpy as np
import pandas as pd

import lsm
from lsm import progress
from lsm.api.analyzing import make_settings
from lsm.api.fit import check_draws, check_sampling
from lsm.api.fitting import plan_fit
from lsm.cli import flags as f
from lsm.cli.console import print_csv, say, showing_warnings, warn
from lsm.cli.record import REPEAT_FOLDER, Invocation
from lsm.data import cells, files
from lsm.data.expressions import parse
from lsm.data.formulas import about_the_past, same_visit_columns
from lsm.data.reading import conform
from lsm.data.sites import refuse_posterior
from lsm.data.visits import Visits, ordinary_visits
from lsm.errors import InputError
from lsm.procedures.analysis.limits import check_before_fit
from lsm.procedures.analysis.pooling import matching_sets
from lsm.procedures.latent.fitting import count_parameters
from lsm.procedures.latent.meaning import beliefs_by, checked_names
from lsm.procedures.latent.structure import Structure, usable_visits
from lsm.procedures.results.clinical import asked_tables
from lsm.procedures.results.prognosis import certain_tables
from lsm.procedures.results.record import gather
from lsm.procedures.results.section import Extras
from lsm.report.folder import write_folder
from lsm.storage.files import to_csv
from lsm.storage.result_folder import POSTERIOR, REPORT, SIMULATED_VISITS, check_folder


def _read(
    source: Path, reading: f.ReadingFlags, model: f.ModelFlags, other_roles: Iterable[str] = ()
) -> Visits:
    if reading.no_treatment and (reading.treatment != "treatment" or model.treatment_design):
        raise InputError("--no-treatment cannot go with --treatment or --treatment-design.")
    progress.stage("Reading the visits")
    roles: dict[str, Any] = {
        "covariates": list(dict.fromkeys([*(reading.covariates or ()), *model.columns])),
        "exclude": [name for name in other_roles if name != "treatment"],
    }
    visits = lsm.read_visits(source, **reading.keywords() | roles)
    count = ordinary_visits(visits).sum()
    say("", [f"Read {count:,} visits of {len(visits.patients):,} patients.", *visits.notes])
    return visits


def _model(model: f.ModelFlags, reading: f.ReadingFlags) -> dict[str, Any]:
    """The keywords of `lsm.fit`, with the design read from its file."""
    if model.treatment_design is None:
        return model.keywords()
    raw = files.read_cells(model.treatment_design, [reading.treatment], []).cells
    labels, *effects = (cells.clean(raw[name]) for name in raw)
    marks = cells.decimal_marks(effects)
    numbers = {
        c.name: cells.require_numbers(c, cells.to_numbers(c, reading.decimal, marks))
        for c in effects
    }
    return model.keywords() | {"treatment_design": pd.DataFrame(numbers, labels.to_numpy())}


@dataclass(frozen=True)
class FitJob:
    """All that `lsm fit` is given, with which `lsm analyze` begins too."""

    source: Path
    states: int
    out: Path
    reading: f.ReadingFlags
    model: f.FitFlags
    posterior: f.PosteriorFlags
    report: f.ReportFlags
    typed: Invocation
    seed: int

    def read(self, other_roles: Iterable[str] = ()) -> tuple[Visits, Structure]:
        """The visits and the model's structure, if the folder and every flag suit them."""
        check_folder(self.out, {POSTERIOR: b""} if self.posterior.wanted else None)
        status, names = self.report.status, self.report.state_names
        visits = _read(self.source, self.reading, self.model, filter(None, [*other_roles, status]))
        options = _model(replace(self.model, devices=None), self.reading)
        structure, _ = plan_fit(visits, states=self.states, seed=self.seed, **options)
        if self.posterior.wanted:
            refuse_posterior(visits.schema)
            check_sampling(structure)
        if self.posterior.draws:
            count = count_parameters(usable_visits(visits, structure), structure)
            check_draws(count, draws=self.posterior.draws)
        if names:
            checked_names(names, self.states)
        if status is not None:
            beliefs_by(visits, np.ones((len(visits), 1)), status)
        return visits, structure

    def fit(self, visits: Visits) -> tuple[lsm.Fit, Extras]:
        _import_matplotlib()
        fitted = lsm.fit(visits, self.states, seed=self.seed, **_model(self.model, self.reading))
        status, draws = None, self.posterior.draws
        if self.report.status is not None:
            usable = usable_visits(visits, fitted.structure)
            status = fitted.mean_beliefs(usable, by=self.report.status)
        if (names := self.report.state_names or status) is not None:
            fitted = fitted.named(names)
        if self.posterior.wanted:
            sizes: dict[str, Any] = {} if draws is None else {"draws": draws}
            fitted = fitted.sample(seed=self.seed, **sizes)
        return fitted, Extras(status, not self.report.aggregates_only, False, *self.typed)


def _import_matplotlib() -> None:
    """In the background, so that its second passes while XLA compiles."""
    Thread(target=import_module, args=["matplotlib.figure"]).start()


def _finish(
    out: Path,
    result: lsm.Fit | lsm.Analysis,
    extras: Extras,
    simulated: pd.DataFrame | None = None,
    export: str | None = None,
) -> None:
    progress.stage("Writing the report")
    results = gather(result, extras)
    notes = write_folder(out, result, results, simulated, export)
    progress.finish()
    say("Note: ", [*result.notes, *notes])
    warn(results.warnings)
    for each in (result.fit, result) if isinstance(result, lsm.Analysis) else (result,):
        print(each._headline() if each else "")
    if tree := results.summary().get("tree"):
        print(f"The regime as a tree, which agrees with it at {tree['agreement']:.0%} of visits:")
        print(textwrap.indent(tree["text"], "  "))
    print(f"The report is {out / REPORT}")


def fit(job: FitJob) -> None:
    visits, structure = job.read()
    check_folder(job.out, {f"{name}.csv": b"" for name in certain_tables(visits.schema, structure)})
    _finish(job.out, *job.fit(visits), export=job.report.export)


def compare_states(
    source: Path,
    reading: f.ReadingFlags,
    model: f.ModelFlags,
    states: list[int],
    classes: list[int],
    folds: int,
    seed: int,
) -> None:
    visits, options = _read(source, reading, model), _model(model, reading)
    with showing_warnings():
        table = lsm.compare_states(
            visits, states, classes=classes, folds=folds, seed=seed, **options
        )
    print_csv(table)


def _completed(job: FitJob, visits: Visits, blanks: f.BlankFlags) -> list[Visits]:
    if blanks.imputations is not None:
        progress.stage("Imputing")
        return lsm.impute(visits, seed=job.seed, **blanks.keywords())
    sets, reading = [], job.reading
    form = f.FileFlags(dates=reading.dates, decimal=reading.decimal, encoding=reading.encoding)
    for path in blanks.imputed or ():
        try:
            sets.append(conform(path, visits.schema, **form.keywords()))
            matching_sets([visits, sets[-1]])
        except InputError as error:
            raise InputError(f"In {path}: {error}") from None
    return matching_sets(sets) if sets else []


def _other_roles(regime: f.RegimeFlags, blanks: f.BlankFlags) -> list[str]:
    """The columns that these flags read, which are then no measures by default."""
    conditions, scores = regime.keywords().get("feasible", {}), blanks.keywords().get("scores", {})
    sources = *conditions.values(), *scores.values()
    leaves = [leaf for source in sources for leaf in parse(source).leaves()]
    read = [leaf.value for leaf in leaves if leaf.kind == "column"]
    read += same_visit_columns(*filter(None, [regime.utility, regime.harm]))
    return [
        *(name for name in read if not about_the_past(name)),
        *(blanks.predictors or ()),
        *filter(None, [regime.propensity, regime.negative_control]),
    ]


def analyze(
    job: FitJob, criterion: f.CriterionFlags, regime: f.RegimeFlags, blanks: f.BlankFlags
) -> None:
    if len(chosen := criterion.criteria()) != 1:
        raise InputError(f"Choose one criterion: {f.CRITERIA}.")
    if (blanks.imputations is not None) + bool(blanks.imputed) + job.posterior.wanted > 1:
        raise InputError("Choose one of --impute, --imputed and --bayes.")
    options: dict[str, Any] = regime.keywords() | {"criterion": chosen[0], "seed": job.seed}
    make_settings(**options)  # Refuses what it can before the file is read.
    visits, structure = job.read(_other_roles(regime, blanks))
    settings = make_settings(structure, **options)
    classes = structure.classes if structure.frailty is None else structure.frailty_nodes
    check_before_fit(visits, settings, job.states, classes, structure.rate_changes)
    check_folder(job.out, {f"{name}.csv": b"" for name in ["sensitivity", *asked_tables(settings)]})
    completed = _completed(job, visits, blanks)
    fitted, extras = job.fit(completed[0] if blanks.imputations else visits)
    # Programs read one value for all events as a number.
    if not isinstance(value := options.get("terminal_utility", 0.0), dict):
        extras = extras._replace(options=job.typed.options | {"terminal-utility": value})
    analysis = lsm.analyze(completed or visits, fitted, **options)
    _finish(job.out, analysis, extras, export=job.report.export)


def demo(out: Path) -> None:
    check_folder(out)
    say("", ["The demo analyses 200 simulated patients, with 5 hidden states and 3 treatments."])
    progress.stage("Simulating the patients")
    table, utility = lsm.simulate("markov", patients=200), "2 - abs(next.x1) - abs(next.x3)"
    check_folder(out, {SIMULATED_VISITS: to_csv(table).encode()})
    visits = lsm.read_visits(table, measures=["x1", "x2", "x3"])
    _import_matplotlib()
    fitted = lsm.fit(visits, states=5)
    analysis = lsm.analyze(visits, fitted, utility=utility, criterion=lsm.Discounted(0.9))
    options = {"visits": SIMULATED_VISITS, "states": 5, "utility": utility, "discount": 0.9}
    extras = Extras(simulated=True, options=options, command=f"lsm demo --out {REPEAT_FOLDER}")
    _finish(out, analysis, extras, table)
