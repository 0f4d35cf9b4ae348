"""A paragraph of methods, which states what was run."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from lsm.data.visits import ordinary_visits
from lsm.procedures.results.checks import checks
from lsm.procedures.results.repeat import model_options
from lsm.procedures.results.section import Section, Subject
from lsm.procedures.results.words import value_unit
from lsm.provenance import provenance

_ESTIMATORS = {
    "weighted": "importance-weighted Bellman equations",
    "doubly-robust": "a doubly robust estimator",
    "model": "simulation from the fitted model",
}
_STATED = "states", "classes", "restarts", "max_iterations", "devices"


@dataclass(frozen=True, eq=False)
class MethodsSection(Section):
    name = "methods"
    text: str

    @classmethod
    def of(cls, subject: Subject) -> Self:
        parts = [*_data(subject), *(_model(subject) if subject.has_fit else ())]
        parts += [*_regime(subject), *_beyond(subject)] if subject.is_analysis else ()
        if tested := [each for each in subject.once(checks) if each.status != "untested"]:
            failed = _joined([each.name for each in tested if each.failed])
            outcome = f"{failed} failed" if failed else "all passed"
            parts.append(f"Of {len(tested)} checks of the assumptions, {outcome}.")
        version = (subject.result.made_by or provenance())["lsm"]
        return cls(" ".join([*parts, f"The software was lsm {version}."]))

    def summary(self) -> dict[str, Any]:
        return {"methods": self.text}


def _joined(items: Any) -> str:
    items = list(map(str, items))
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _data(subject: Subject) -> Iterator[str]:
    visits, schema = subject.visits, subject.visits.schema
    kind = "simulated patients" if subject.extras.simulated else "patients"
    count = ordinary_visits(visits).sum()
    yield f"We analysed {count:,} visits of {len(visits.patients):,} {kind}."
    yield f"The measures were {_joined(f'{e.name} ({e.family})' for e in schema.measures)}."
    if schema.covariates:
        yield f"The covariates were {_joined(each.name for each in schema.covariates)}."
    if schema.events:
        when = "at a known time" if schema.event_times == "exact" else "between two visits"
        yield f"Follow-up could end in {_joined(schema.events)}, {when}."
    if schema.cluster is not None:
        yield f"Variances were clustered by {schema.cluster}, with a small-sample correction."
    if schema.weights is not None:
        yield f"Patients had the sampling weights {schema.weights}."
    if subject.is_analysis and (count := len(subject.analysis.imputations)):
        yield f"Results from {count} imputed data sets were pooled by Rubin's rules."


def _model(subject: Subject) -> Iterator[str]:
    fit, hidden = subject.fit, "hidden " * (subject.names.kind != "observed")
    how = "penalised maximum likelihood" if fit.structure.shrink else "maximum likelihood"
    starts = f" from {fit.settings['restarts']} starts" if "restarts" in fit.settings else ""
    options = (f"{k}={v}" for k, v in model_options(fit).items() if k not in _STATED)
    yield (
        f"A continuous-time {hidden}Markov model with {subject.names.model} and "
        f"{fit.parameter_count:,} parameters was fitted by {how}{starts}, with the options "
        f"{_joined(options)}."
    )
    if fit.posterior is not None:
        yield "Its posterior was sampled by the no-U-turn sampler."


def _regime(subject: Subject) -> Iterator[str]:
    analysis, settings = subject.analysis, subject.analysis.settings
    criterion, problem = settings.whole_criterion, analysis._problem
    utility = settings.utility if isinstance(settings.utility, str) else "a function of our own"
    yield f"The utility was {utility}, and values are {value_unit(analysis)}."
    if events := subject.names.events:
        worth = zip(events, criterion.event_values(subject.visits.schema.events), strict=True)
        yield f"The value after an event was {_joined(f'{x:g} for {e}' for e, x in worth)}."
    if criterion.cost:
        yield f"Treatments cost {_joined(f'{x:g} for {a}' for a, x in criterion.cost.items())}."
    for label, condition in settings.feasible.items():
        yield f"Treatment {label} was feasible where {condition}."
    kind = f"A {settings.policy} regime"
    if settings.nudged:
        kind = f"A nudge of current care's odds, by a factor of at most {settings.odds:g},"
    elif settings.stochastic:
        kind += f", with a least probability of {settings.floor:g},"
    how = "planning in the fitted model"
    if settings.regimes is not None:
        how = f"choice among {len(settings.regimes)} listed regimes"
    elif settings.method == "vlearning":
        how = "V-learning (Xu, Laber, Staicu and Severus, 2020)"
    basis = f"a {settings.basis} basis" if isinstance(settings.basis, str) else "our own basis"
    yield f"{kind} was learned by {how}, with {basis}."
    care = "the hidden state too" if problem.confounded else "multinomial logistic regression"
    care = f"modelled by {care}" if settings.propensity is None else "known"
    starts = {"first": "first visits", "all": "all visits"}.get(str(settings.reference))
    chosen = settings.reference if isinstance(settings.reference, str) else "another cohort"
    yield (
        f"Its value, from {starts or f'visits chosen by {chosen}'}, was estimated by "
        f"{_ESTIMATORS[settings.estimator]}, cross-fitted over {settings.folds} folds with the "
        f"seed {settings.seed}. The probabilities of treatment under current care were {care}."
    )
    variance = "a sandwich variance" if settings.variance == "sandwich" else "the paper's variance"
    allows = " that allows for the latent fit" * (problem.source is not None)
    yield f"The {100 * settings.level:g}% intervals use {variance}{allows}."


def _beyond(subject: Subject) -> Iterator[str]:
    settings = subject.analysis.settings
    if settings.harm is not None:
        yield f"The harm, {settings.harm}, was added up and estimated as the utility was."
    if settings.harm_limit is not None:
        yield (
            f"The regime was chosen to keep the harm's one-sided {100 * settings.level:g}% upper "
            f"bound within {settings.harm_limit:g}, if need be by mixing regimes of that kind."
        )
    if settings.outcome_times:
        times = _joined(f"{each:g}" for each in settings.outcome_times)
        yield f"Outcomes at {times} {subject.names.unit} were simulated from the fitted model."
    if settings.subgroups:
        yield (
            f"Gains were compared by Wald tests between groups of {_joined(settings.subgroups)} "
            "at the first visit."
        )
    for name, rule in (settings.rules or {}).items():
        yield f"The rule “{name}” was {rule}."
