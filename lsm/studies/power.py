"""`lsm.power`: a study of a pilot's fitted model, analysed as the pilot was."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from lsm.api.analysis import Analysis
from lsm.api.analyzing import make_settings
from lsm.api.fit import Fit
from lsm.api.power import Power
from lsm.core.bellman.criteria import Criterion
from lsm.core.regime.utility import UtilityFunction
from lsm.data import visits as table
from lsm.errors import InputError, emit, listing
from lsm.findings import Finding
from lsm.precision import in_float64
from lsm.procedures.analysis.settings import Settings
from lsm.storage import folders
from lsm.storage.files import to_csv
from lsm.studies.design import NOT_OPTIONS, name_methods
from lsm.studies.fitted import unsampled_warnings
from lsm.studies.runner import study

# The study takes the first three itself. The rest read columns that no simulated visit has, or
# only add results, and leave the question as it was.
_SET_ASIDE = (
    *("utility", "criterion", "terminal_utility", "propensity", "negative_control"),
    *("harm", "subgroups", "rules", "tree_columns", "outcome_times"),
)
_MOST_BLANK = 0.05


@in_float64
def power(
    pilot: Fit | Analysis,
    *,
    patients: int | Sequence[int],
    out: str | os.PathLike[str],
    replicates: int = 200,
    utility: str | UtilityFunction | None = None,
    criteria: Criterion | Sequence[Criterion] | None = None,
    half_life: float | None = None,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    **options: Any,
) -> Power:
    """The chance that a cohort of each size shows a gain, if the pilot's fitted model is the truth.

    Each simulated cohort has the pilot's events, visits and care. It is fitted, and a regime is
    learned and valued. It shows a gain if the gain's interval lies above zero.

    Args:
        pilot: An analysis, whose utility, criterion and options are then the defaults, or a fit.
        patients: One or more sample sizes.
        out: The study's folder, which also gets `power.csv` and `power.svg`. Repeat the call to
            resume, or to add replicates.
        replicates: The simulated cohorts of each size.
        methods: As in `lsm.study`. For a fit, the defaults of `lsm.analyze` unless given.
        options: Others of `lsm.study`, such as `seed`, `workers` or `scheduler`.
    """
    fit, asked = (pilot.fit, pilot.settings) if isinstance(pilot, Analysis) else (pilot, None)
    if not isinstance(fit, Fit):
        raise InputError(
            "Power is simulated from a latent model: pass a fit, or an analysis of one."
        )
    if asked is not None:
        utility = asked.utility if utility is None else utility
        criteria = asked.whole_criterion if criteria is None and half_life is None else criteria
    if utility is None or (criteria is None and half_life is None):
        raise InputError(
            "A fit does not say what a gain is. Give a --utility, and a criterion such as "
            "--half-life T, or start from the result of an analysis."
        )
    if methods is None:
        methods = {"analysis": {} if asked is None else _options_of(asked)}
    methods = {
        name: {"latent": each.latent, "intervals": "gain", **each.options}
        for name, each in name_methods(methods).items()
    }
    question = {"utility": utility, "criteria": criteria, "half_life": half_life, **options}
    run = study(
        {"pilot": fit},
        patients=patients,
        replicates=replicates,
        out=out,
        methods=methods,
        **question,
    )
    result = Power(run, len(fit.visits.patients), tuple(_left_out(fit)))
    picture: Any = result.plot()
    files = {"power.csv": to_csv(result.table).encode(), "power.svg": picture._repr_svg_().encode()}
    with folders.exclusive(Path(out)):
        folders.replace_together(Path(out), files)
    given = {*run.warnings, *unsampled_warnings(fit)}
    emit(each for each in result.warnings if each not in given)
    return result


def _options_of(asked: Settings) -> dict[str, Any]:
    """Those that differ from the defaults."""
    usual = make_settings(utility=asked.utility, criterion=asked.criterion)
    own = {each.name: getattr(asked, each.name) for each in fields(asked)}
    own = {k: x for k, x in own.items() if k not in _SET_ASIDE and x != getattr(usual, k)}
    if refused := [name for name in own if name in NOT_OPTIONS]:
        raise InputError(
            f"This analysis sets {listing(refused)}, which a simulated cohort cannot follow. To "
            "plan without that, name a --method, such as latent-linear-deterministic."
        )
    return own | {"estimator": asked.estimator}  # Its default depends on the method.


def _left_out(fit: Fit) -> Iterator[str]:
    """What the pilot has and its simulated cohorts lack."""
    yield from fit.warnings if not fit.converged else ()
    yield from unsampled_warnings(fit)
    visits = table.only_visits(fit.visits)
    blank = np.mean([np.isnan(table.values(visits, each)) for each in visits.schema.measures])
    if blank > _MOST_BLANK:
        sentence = (
            f"{blank:.0%} of the pilot's measures are blank, and a simulated cohort has no blanks. "
            "A real one with as many will have less power than this."
        )
        yield Finding("power-without-blanks", sentence, share=blank)
