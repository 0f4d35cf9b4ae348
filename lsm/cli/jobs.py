"""What the commands that analyse visits do."""

import re
import textwrap
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

import lsm
from lsm import progress
from lsm.api.analyzing import make_settings
from lsm.api.fitting import plan_fit
from lsm.cli.console import Options, pick, print_csv, say
from lsm.cli.criteria import criteria
from lsm.cli.record import REPEAT_FOLDER, recorded
from lsm.data import cells, files
from lsm.data.expressions import parse
from lsm.data.formulas import same_visit_columns
from lsm.data.reading import conform
from lsm.data.visits import Visits, ordinary_visits
from lsm.errors import InputError, ResultWarning, check_whole
from lsm.procedures.analysis.pipeline import run
from lsm.procedures.analysis.pooling import matching_sets
from lsm.procedures.latent.meaning import beliefs_by, checked_names
from lsm.procedures.latent.structure import usable_visits
from lsm.procedures.regimes.tracking import require_tracked
from lsm.report.content import fit_of
from lsm.report.folder import write_folder
from lsm.report.page import Extras, tree_of
from lsm.storage.files import to_csv
from lsm.storage.result_folder import POSTERIOR, SIMULATED_VISITS, check_folder

_MOVES = re.compile(r"\s*:([^:]*>[^:]*|\s*(all|adjacent|forward)\s*)$")


def _covariates(given: Options) -> list[str]:
    """The columns of every option that names a covariate, without the moves or the measure."""
    names = [
        *(given["covariate"] or ()),
        *(_MOVES.sub("", text) for text in given["rate_covariate"] or ()),
        *(text.rpartition(":")[2].strip() for text in given["emission_covariate"] or ()),
        *(given["initial_covariate"] or ()),
    ]
    return list(dict.fromkeys(names))


def _read(given: Options, other_roles: Iterable[str] = ()) -> Visits:
    if given["no_treatment"] and (given["treatment"] != "treatment" or given["treatment_design"]):
        raise InputError("--no-treatment cannot go with --treatment or --treatment-design.")
    progress.stage("Reading the visits")
    visits = lsm.read_visits(
        given["visits"],
        treatment=None if given["no_treatment"] else given["treatment"],
        measures=given["measure"] or None,
        covariates=_covariates(given),
        exclude=[name for name in other_roles if name != "treatment"],
        **pick(given, "patient time ties missing dates decimal encoding sheet"),
        **pick(given, "terminal end_time certain prompted"),
    )
    count = ordinary_visits(visits).sum()
    say("", [f"Read {count:,} visits of {len(visits.patients):,} patients.", *visits.notes])
    return visits


def _design(given: Options) -> pd.DataFrame | None:
    if given["treatment_design"] is None:
        return None
    raw = files.read_cells(given["treatment_design"], [given["treatment"]], []).cells
    labels, *effects = (cells.clean(raw[name]) for name in raw)
    marks = cells.decimal_marks(effects)
    numbers = {
        c.name: cells.require_numbers(c, cells.to_numbers(c, given["decimal"], marks))
        for c in effects
    }
    return pd.DataFrame(numbers, index=labels.to_numpy())


def _model(given: Options) -> Options:
    return {
        "rate_covariates": given["rate_covariate"] or (),
        "rate_changes": given["rate_change"] or (),
        "emission_covariates": given["emission_covariate"] or (),
        "initial_covariates": given["initial_covariate"] or (),
        "treatment_design": _design(given),
        **pick(given, "classes"),
        **pick(given, "lags covariance centre transitions errors restarts max_iterations seed"),
    }


def _fit(visits: Visits, given: Options) -> tuple[lsm.Fit, Extras]:
    if given["state_name"]:
        checked_names(given["state_name"], given["states"])
    if given["status"] is not None:
        beliefs_by(visits, np.ones((len(visits), 1)), given["status"])  # Refuses a bad column now.
    if given["draws"] is not None:
        check_whole("draws", given["draws"], 10, 10**5)
    fitted = lsm.fit(visits, given["states"], devices=given["devices"], **_model(given))
    visits = usable_visits(visits, fitted.structure)
    status = None if given["status"] is None else fitted.mean_beliefs(visits, by=given["status"])
    if given["state_name"] or status is not None:
        fitted = fitted.named(given["state_name"] or status)
    if given["bayes"] or given["draws"]:
        fitted = fitted.sample(**pick(given, "seed draws" if given["draws"] else "seed"))
    return fitted, Extras(status, not given["aggregates_only"], False, *recorded(given))


def _finish(
    out: Path, result: lsm.Fit | lsm.Analysis, extras: Extras, simulated: pd.DataFrame | None = None
) -> None:
    progress.stage("Writing the report")
    write_folder(out, result, extras, simulated)
    progress.finish()
    say("Note: ", result.notes)
    say("Warning: ", result.warnings)
    print(fit_of(result)._headline())
    if isinstance(result, lsm.Analysis):
        print(result._headline())
        if not isinstance(tree := tree_of(result), str):
            print(f"The regime as a tree, which agrees with it at {tree.agreement:.0%} of visits:")
            print(textwrap.indent(tree.text(), "  "))
    print(f"The report is {out / 'report.html'}")


def _check_out(given: Options) -> None:
    check_folder(given["out"], {POSTERIOR: b""} if given["bayes"] or given["draws"] else None)


def fit(given: Options) -> None:
    _check_out(given)
    _finish(given["out"], *_fit(_read(given, filter(None, [given["status"]])), given))


def _counts(given: Options, option: str) -> list[int]:
    counts: list[int] = []
    for part in given[option].split(","):
        if not (ends := re.fullmatch(r"\s*(\d{1,3})\s*(?:-\s*(\d{1,3})\s*)?", part)):
            raise InputError(f"--{option} must be like 1-5 or 2,4,6, not {given[option]!r}.")
        counts += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    return counts


def compare_states(given: Options) -> None:
    counts, given = _counts(given, "states"), given | {"classes": _counts(given, "classes")}
    visits = _read(given)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResultWarning)
        table = lsm.compare_states(visits, counts, folds=given["folds"], **_model(given))
    progress.finish()
    say("Warning: ", [str(each.message) for each in caught])
    print_csv(table)


def _scores(given: Options) -> dict[str, str]:
    """Checks that the options for blanks go together."""
    if given["impute"] is None and (given["score"] or given["impute_from"]):
        raise InputError("--score and --impute-from need --impute M.")
    ways = [given["impute"] is not None, given["imputed"], given["bayes"] or given["draws"]]
    if sum(map(bool, ways)) > 1:
        raise InputError("Choose one of --impute, --imputed and --bayes.")
    scores = {}
    for entry in given["score"] or ():
        name, _, source = (part.strip() for part in entry.partition("="))
        if not name or not source or name in scores:
            raise InputError(f"--score {entry!r} must read 'COLUMN = EXPRESSION', once a column.")
        scores[name] = source
    return scores


def _completed(visits: Visits, scores: dict[str, str], given: Options) -> list[Visits]:
    if given["impute"] is not None:
        progress.stage("Imputing")
        options = {"predictors": given["impute_from"] or (), "imputations": given["impute"]}
        return lsm.impute(visits, scores=scores, seed=given["seed"], **options)
    sets = []
    for path in given["imputed"] or ():
        try:
            sets.append(conform(path, visits.schema, **pick(given, "dates decimal encoding")))
            matching_sets([visits, sets[-1]])
        except InputError as error:
            raise InputError(f"In {path}: {error}") from None
    return matching_sets(sets) if sets else []


def _feasible(entries: Iterable[str]) -> dict[str, str]:
    conditions: dict[str, str] = {}
    for entry in entries:
        label, _, source = (part.strip() for part in entry.partition(":"))
        if not label or not source:
            raise InputError(f"--feasible {entry!r} must have the form 'TREATMENT: EXPRESSION'.")
        conditions[label] = (
            f"({conditions[label]}) and ({source})" if label in conditions else source
        )
    return conditions


def analyze(given: Options) -> None:
    if len(chosen := criteria(given)) != 1:
        raise InputError("Choose one criterion: --discount G, --average or --half-life T.")
    if given["no_treatment"]:
        raise InputError("A regime chooses among treatments. For a table with none, use lsm fit.")
    _check_out(given)
    scores = _scores(given)
    settings = make_settings(
        criterion=chosen[0],
        **pick(given, "odds terminal_utility"),
        feasible=_feasible(given["feasible"] or ()),
        **pick(
            given, "utility method estimator policy basis propensity floor reference variance seed"
        ),
    )
    sources = *settings.feasible.values(), *scores.values()
    leaves = [leaf for source in sources for leaf in parse(source).leaves()]
    other_roles = [leaf.value for leaf in leaves if leaf.kind == "column"]
    other_roles += [*same_visit_columns(given["utility"]), *(given["impute_from"] or ())]
    visits = _read(given, [*other_roles, *filter(None, [settings.propensity, given["status"]])])
    settings.check_against(visits, given["states"])
    if settings.uses_model:
        require_tracked(plan_fit(visits, states=given["states"], **_model(given))[0], visits)
    completed = _completed(visits, scores, given)
    fitted, extras = _fit(completed[0] if completed and given["impute"] else visits, given)
    _finish(
        given["out"], lsm.Analysis._of(run(completed or visits, fitted, settings, None)), extras
    )


def demo(out: Path) -> None:
    check_folder(out)
    say("", ["The demo analyses 200 simulated patients, with 5 hidden states and 3 treatments."])
    progress.stage("Simulating the patients")
    table, utility = lsm.simulate("markov", patients=200), "2 - abs(next.x1) - abs(next.x3)"
    check_folder(out, {SIMULATED_VISITS: to_csv(table).encode()})
    visits = lsm.read_visits(table, measures=["x1", "x2", "x3"])
    fitted = lsm.fit(visits, states=5)
    analysis = lsm.analyze(visits, fitted, utility=utility, criterion=lsm.Discounted(0.9))
    options = {"visits": SIMULATED_VISITS, "states": 5, "utility": utility, "discount": 0.9}
    extras = Extras(simulated=True, options=options, command=f"lsm demo --out {REPEAT_FOLDER}")
    _finish(out, analysis, extras, table)
