"""A study's two kinds of work: one replicate, and the true values of a scenario's own regimes."""

import math
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsm.core.blocks import whole_blocks
from lsm.core.panel.packed import common_sizes
from lsm.core.regime.state import State
from lsm.core.simulate.scenario import AbstractScenario
from lsm.core.simulate.simulator import AbstractClinician, Course, Given
from lsm.data.visits import Visits, ordinary_visits
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.learning import choose, learn, prepare
from lsm.procedures.analysis.pipeline import summarise
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import ESTIMATES
from lsm.procedures.checks.analysis import analysis_checks
from lsm.procedures.latent.fitting import fit_structure
from lsm.procedures.latent.ordering import matching_order
from lsm.procedures.latent.structure import check_variation
from lsm.storage.study_folder import HORIZONS
from lsm.studies.design import Design, Method, Setting
from lsm.studies.resources import machine_failed
from lsm.studies.rollout import LearnedRegime, returns
from lsm.studies.running import Stream, patient_keys

Row = dict[str, Any]
_PILOTS = 16


class _Analysed(eqx.Module):
    """The scenario's utility as an analysis sees it, with fitted beliefs for the true ones."""

    scenario: AbstractScenario
    alignment: Any  # Fitted x true states. None reads the beliefs from columns.

    def __call__(self, state: State, treatment: Array, following: State) -> Array:
        return self.scenario.utility(self._aligned(state), treatment, self._aligned(following))

    def _aligned(self, state: State) -> State:
        if self.alignment is None:
            belief = jnp.stack([state[_column(k)] for k in range(self.scenario.protocol.states)])
        else:
            belief = state.belief @ self.alignment
        return state.replace(belief=belief, joint=None, features=jnp.zeros(0))


def _column(state: int) -> str:
    return f"aligned belief {state}"


def _alignment(fitted: np.ndarray, true: np.ndarray) -> np.ndarray:
    """A permutation if the states are as many, or else each fitted state's mean true belief."""
    if fitted.shape == true.shape:
        return np.eye(true.shape[1])[:, matching_order(fitted, true)]
    overlap = fitted.T @ true + 1e-12
    return overlap / overlap.sum(axis=1, keepdims=True)


@lru_cache(maxsize=64)
def array_sizes(design: Design, name: str, patients: int) -> dict[str, int]:
    """Array sizes that almost every cohort fits, so that replicates share compiled code."""
    setting = design.settings[name]
    keys = (patient_keys(0, patients, Stream.PILOT, index) for index in range(_PILOTS))
    protocol = setting.scenario.protocol
    layout = setting.structure.layout(protocol.schema)

    def choose_size(size: str, asked: list[int]) -> int:
        if size == "width":
            return max(asked, key=asked.count)
        ample = math.ceil(np.mean(asked) + 4.5 * np.std(asked)) + (size == "groups")
        ample = whole_blocks(ample) if size == "visits" else ample
        return min(ample, protocol.most_visits) if size == "steps" else ample

    pilots = [setting.cohort(each)[0].arrays(layout) for each in keys]
    return common_sizes(layout, pilots, choose_size)


def describe(error: Exception) -> str:
    text = f"{type(error).__name__}: {error}".removesuffix(": ")
    return str(error) if isinstance(error, InputError) else text


def _failure(error: Exception) -> Row:
    """Only what would fail on any machine is a result."""
    if machine_failed(error):
        raise error
    return {"error": describe(error)}


def _blank_rows(design: Design) -> list[Row]:
    return [{"method": m, "criterion": c} for m in design.methods for c in design.criteria]


def cohort_keys(design: Design, patients: int, index: int) -> Any:
    return patient_keys(design.seed, patients, Stream.COHORT, index)


def rollout_keys(design: Design, index: int) -> Any:
    return patient_keys(design.seed, design.rollout_patients, Stream.ROLLOUT, index)


@in_float64
def run_replicate(design: Design, name: str, patients: int, index: int) -> list[Row]:
    """A row for each method and criterion. One that fails has its `error`, and no figures."""
    rows = analyse(design, name, patients, index)
    try:
        roll_out(design, name, index, [row for row in rows if "error" not in row])
    except Exception as error:
        return [row | _failure(error) for row in _blank_rows(design)]
    return rows


def analyse(
    design: Design, name: str, patients: int, index: int, cohort: Course | None = None
) -> list[Row]:
    """The rows, each with its `regime` still to be rolled out."""
    try:
        analyst = Analyst(design, name, patients, index, cohort=cohort)
        return [row | analyst.attempt(**row) for row in _blank_rows(design)]
    except Exception as error:
        return [row | _failure(error) for row in _blank_rows(design)]


class Analyst:
    """One cohort and its fit, under each method in turn. A cohort that is not given is made."""

    def __init__(
        self,
        design: Design,
        name: str,
        patients: int,
        index: int,
        cohort: Course | None = None,
    ) -> None:
        setting = design.settings[name]
        self.design, self.scenario = design, setting.scenario
        if cohort is None:
            visits, true = setting.cohort(cohort_keys(design, patients, index))
        else:
            visits, true = setting.observed(cohort)
        visits = replace(visits, sizes=array_sizes(design, name, patients))
        check_variation(visits, setting.structure)
        self.fit = fit_structure(visits, setting.structure, setting.search, False)
        beliefs = self.fit.joint_beliefs(self.fit.visits).sum(axis=1)
        self.alignment = _alignment(beliefs[ordinary_visits(visits)], true)
        # Methods without latent states still get the same utilities as the others.
        aligned = (beliefs @ self.alignment).T
        table = visits.table.assign(**{_column(k): each for k, each in enumerate(aligned)})
        self.visits: Visits = replace(visits, table=table)
        self.prepared: list[tuple[Any, Problem]] = []

    def attempt(self, method: str, criterion: str) -> Row:
        try:
            return self._analyse(self.design.methods[method], criterion)
        except Exception as error:
            return _failure(error)

    def prepare(self, method: Method, criterion: str) -> Problem:
        utility = _Analysed(self.scenario, self.alignment if method.latent else None)
        settings = method.settings(utility, self.design.criteria[criterion], self.fit.structure)
        shared = {k: v if isinstance(v, str) else id(v) for k, v in method.options.items()}
        shared |= dict.fromkeys(("policy", "odds", "method", "estimator"), "")
        # The states and the basis depend on a horizon.
        timed = settings.criterion.horizon and settings.criterion.label
        key = method.latent, settings.criterion.counts_time, timed, shared
        found = next((prepared for known, prepared in self.prepared if known == key), None)
        if found is None:
            found = prepare(self.visits, self.fit if method.latent else None, settings)
            self.prepared.append((key, found))
        return found.under(settings)

    def _analyse(self, method: Method, criterion: str) -> Row:
        row: Row = {}
        prepared = self.prepare(method, criterion)
        settings = prepared.settings
        if method.intervals:
            learned, every = learn(prepared), method.intervals != "gain"
            analysis, learner = summarise(learned, best=every), learned.learner
            names = (name for name in ESTIMATES if every or name != "optimal_value")
            found = {name: getattr(analysis, name) for name in names}
            in_paper = every and (settings.method, settings.estimator) == ("vlearning", "weighted")
            in_paper &= prepared.decisions.timing is None and not settings.nudged
            if in_paper and settings.value_model is None and settings.variance != "printed":
                printed = prepared.under(replace(settings, variance="printed"))
                found["printed"] = learned.values(printed)[0].value.interval(settings.level)
            row["intervals"] = {name: asdict(each) for name, each in found.items()}
            row["poor_overlap"] = bool(analysis.overlap.poor)
            if method.checks:
                row["checks"] = {each.name: each.status for each in analysis_checks(analysis)}
            converged = learned.converged
        else:
            learner = choose(prepared)[0]
            converged = learner.converged and (self.fit.converged or not method.latent)
        regime = LearnedRegime.of(self.scenario.protocol, prepared, learner.regime, [prepared.fit])
        return row | {
            "converged": bool(converged),
            "stochastic": settings.stochastic,
            "regime": regime,
        }


def roll_out(design: Design, name: str, index: int, rows: list[Row]) -> None:
    if rows:
        setting, criteria = design.settings[name], list(design.criteria.values())
        followed = clinicians_of(setting, rows), criteria, rollout_keys(design, index)
        add_leads(design, rows, returns(setting.scenario, *followed))


def clinicians_of(setting: Setting, rows: list[Row]) -> list[AbstractClinician]:
    """One of the scenario's own, and then the rows' regimes, which are taken out of them."""
    return [Given(setting.regimes[-1]), *(row.pop("regime") for row in rows)]


def add_leads(design: Design, rows: list[Row], returned: np.ndarray) -> None:
    """Each regime's lead over the scenario's own, on the same simulated patients.

    That regime's value is known more precisely, and the difference is less noisy than the value.
    """
    criteria, (anchor, *found) = list(design.criteria), returned
    for row, own in zip(rows, found, strict=True):
        at = criteria.index(row["criterion"])
        row["lead"] = _means(own[at]) | {"se": _se(own[at, 0] - anchor[at, 0])}
        for horizon, mean in _means(anchor[at]).items():
            row["lead"][horizon] -= mean


@in_float64
def run_truth(design: Design, name: str) -> list[Row]:
    setting = design.settings[name]
    keys = patient_keys(design.seed, design.truth_patients, Stream.TRUTH)
    clinicians = [Given(regime) for regime in setting.regimes]
    found = returns(setting.scenario, clinicians, list(design.criteria.values()), keys)
    return [
        {"method": regime, "criterion": criterion, **_means(own[at]), "se": _se(own[at, 0])}
        for regime, own in zip(setting.regimes, found, strict=True)
        for at, criterion in enumerate(design.criteria)
    ]


def _means(returned: np.ndarray) -> dict[str, float]:
    known = ~np.isnan(returned)
    if not known.any(axis=1).all():
        raise InputError("No simulated patient has a second recorded visit.")
    return dict(zip(HORIZONS, returned.mean(axis=1, where=known).tolist(), strict=True))


def _se(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
