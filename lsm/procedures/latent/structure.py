"""The user's choices about the latent model, checked against the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lsm import limits
from lsm.core.model.emissions import AbstractEmission
from lsm.core.model.terms import Term
from lsm.core.panel.layout import Blocks, Layout, default_blocks
from lsm.core.panel.packed import make_panel
from lsm.core.panel.parts import BlockedPanel, in_blocks
from lsm.core.panel.periods import split_gaps
from lsm.core.panel.records import Panel
from lsm.data import visits as table
from lsm.data.names import find_column
from lsm.data.notation import is_formula
from lsm.data.visits import Visits
from lsm.errors import InputError, check_choice, check_whole, listing
from lsm.procedures.latent import covariates, terms
from lsm.procedures.latent.advancing import Paces, advanced, read_paces
from lsm.procedures.latent.frailty import NODES, frail_moves
from lsm.procedures.latent.moves import read_moves, target_labels, written
from lsm.procedures.latent.prompted import check_marks
from lsm.schema.labels import Label, label_key
from lsm.schema.variables import JOINT_FAMILIES, Schema

SWITCHES = "treatment_shift", "shrink", "care_sees_state"  # The options that are off by default.


@dataclass(frozen=True, eq=False)
class Structure:
    """Everything about a model but its parameters."""

    allowed: np.ndarray  # states x states
    lags: int
    covariance: str
    centre: bool
    blocks: Blocks
    custom: dict[str, type[AbstractEmission]]
    rate_covariates: tuple[str, ...]
    design: np.ndarray  # treatments x effects
    effects: tuple[str, ...]  # The design's column names; none if each treatment is free.
    terminal: np.ndarray | None = None  # states x events: the allowed exits.
    labels: tuple[Label, ...] = ()  # Of the states, then the events.
    errors: np.ndarray | None = None  # true x recorded states, for a misclassified state.
    acts_on: np.ndarray | None = None  # rate covariates, or terms, x moves, if any is confined.
    rate_changes: tuple[float, ...] = ()
    emission_covariates: tuple[tuple[str, tuple[str, ...]], ...] = ()  # By measure.
    initial_covariates: tuple[str, ...] = ()
    classes: int = 1
    treatment_shift: bool = False
    shrink: bool = False
    care_sees_state: bool = False
    advancing: Paces = ()
    rate_formulas: tuple[str, ...] = ()  # The rate covariates as given, if any is a formula.
    rate_terms: tuple[Term, ...] = ()  # Of the rate covariates' regressors, which they replace.
    term_names: tuple[str, ...] = ()
    frailty: np.ndarray | None = None  # The moves that it multiplies.
    frailty_nodes: int = NODES
    equal: tuple[str, ...] = ()
    fixed: tuple[tuple[str, float], ...] = ()

    @property
    def constrained(self) -> bool:
        return bool(self.equal or self.fixed)

    @property
    def states(self) -> int:
        return len(self.allowed)

    @property
    def targets(self) -> tuple[Label, ...]:
        """What tables call each state, and then each event."""
        return self.labels or tuple(range(1, self.states + 1))

    @property
    def moves(self) -> np.ndarray:
        """States x targets: every allowed move."""
        return self.allowed if self.terminal is None else np.hstack([self.allowed, self.terminal])

    @property
    def panel_options(self) -> dict[str, Any]:
        """For `make_panel`."""
        same = "blocks", "rate_covariates", "rate_changes", "initial_covariates", "treatment_shift"
        more = "care_sees_state", "advancing"
        shifts = {"emission_covariates": dict(self.emission_covariates)}
        return {name: getattr(self, name) for name in (*same, *more)} | shifts

    def layout(self, schema: Schema) -> Layout:
        return Layout.of(schema, **self.panel_options)

    def panel(self, visits: Visits) -> Panel:
        return make_panel(self.filled(visits), **self.panel_options)

    def blocked_panel(self, visits: Visits, whole: Panel | None = None) -> Panel | BlockedPanel:
        """In blocks where that is faster, or else `whole`. A shrunken model's search needs that."""
        blocks = not self.shrink and in_blocks(self.filled(visits), self.layout(visits.schema))
        return blocks or whole or self.panel(visits)

    def filled(self, visits: Visits) -> Visits:
        """With the blanks of advancing covariates filled in. A term with no value is refused."""
        visits = advanced(visits, self.advancing)
        if self.rate_terms:
            self.rate_columns(visits)
        return visits

    def rate_columns(self, visits: Visits) -> np.ndarray:
        """What the slopes multiply, at the start of each gap."""
        read, variables = ~table.last_visits(visits), self.layout(visits.schema).rate_covariates
        inputs = table.carried(advanced(visits, self.advancing), variables, read, "the rates")
        return terms.term_values(self.rate_terms, self.term_names, inputs[read])

    def column_moves(self, schema: Schema) -> np.ndarray:
        """Which moves each of the `rate_columns` acts on."""
        widths = [len(each.regressors) for each in self.layout(schema).rate_covariates]
        widths = [1] * len(self.rate_terms) or widths
        every = np.ones((len(widths), self.moves.sum()), bool)
        return (every if self.acts_on is None else self.acts_on).repeat(widths, axis=0)

    def with_one_more_state(self, schema: Schema) -> "Structure":
        """Named patterns of moves go on. Any other gives way to all moves, as do the covariates."""
        states, size = self.states, self.states + 1
        labels, fewer = target_labels(schema, size), range(1, size)
        like = (
            p
            for p in ("all", "adjacent", "forward")
            if (read_moves(p, fewer, states, "") == self.allowed).all()
        )
        allowed = read_moves(next(like, "all"), labels[:size], size, "")
        terminal = None if self.terminal is None else np.ones((size, len(schema.events)), bool)
        free = replace(self, acts_on=None, equal=(), fixed=())
        larger = replace(free, allowed=allowed, terminal=terminal, labels=labels)
        frailty = None if self.frailty is None else np.ones(larger.moves.sum(), bool)
        return replace(larger, frailty=frailty)

    def _written(self, marked: np.ndarray) -> str:
        moves = np.zeros_like(self.moves)
        moves[self.moves] = marked
        return written(moves, self.targets)

    def covariate_options(self, schema: Schema) -> dict[str, Any]:
        """The options of `lsm.fit` that give these covariates, periods, errors and so on again."""
        on_rates = list(self.rate_formulas or self.rate_covariates)
        for place, acts in enumerate(
            [] if self.acts_on is None or self.rate_terms else self.acts_on
        ):
            on_rates[place] += f": {self._written(acts)}" * (not acts.all())
        more: dict[str, Any] = {
            "advancing": dict(self.advancing),
            "equal": list(self.equal),
            "fixed": dict(self.fixed),
            "errors": self.errors is not None and self.errors.astype(int).tolist(),
        }
        if self.frailty is not None:
            more["frailty"] = bool(self.frailty.all()) or self._written(self.frailty)
            more["frailty_nodes"] = self.frailty_nodes
        changes = [covariates.shown_time(time, schema) for time in self.rate_changes]
        return {
            "rate_covariates": on_rates,
            "rate_changes": changes if schema.dated else list(self.rate_changes),
            "emission_covariates": [
                f"{measure}: {name}"
                for measure, names in self.emission_covariates
                for name in names
            ],
            "initial_covariates": list(self.initial_covariates),
        } | {name: value for name, value in more.items() if value}

    def is_gaussian(self, block: tuple[str, ...], schema: Schema) -> bool:
        family = next(m.family for m in schema.measures if m.name == block[0])
        return family in JOINT_FAMILIES and block[0] not in self.custom


def make_structure(
    visits: Visits,
    states: int,
    lags: int,
    covariance: str,
    centre: bool,
    transitions: Any,
    rate_covariates: Sequence[str],
    treatment_design: pd.DataFrame | None,
    emissions: Mapping[str, type[AbstractEmission]],
    errors: Any,
    rate_changes: Sequence[Any],
    emission_covariates: Sequence[str],
    initial_covariates: Sequence[str],
    classes: int,
    treatment_shift: bool,
    shrink: bool,
    care_sees_state: bool,
    advancing: Any,
    frailty: Any,
    frailty_nodes: int,
    equal: Sequence[str],
    fixed: Mapping[str, float] | None,
) -> Structure:
    schema = visits.schema
    check_whole("states", states, 1, limits.STATES)
    check_whole("classes", classes, 1, limits.CLASSES)
    check_choice("lags", lags, (0, 1))
    check_choice("covariance", covariance, ("full", "diagonal"))
    check_choice("treatment_shift", treatment_shift, (False, True))
    check_choice("shrink", shrink, (False, True))
    check_choice("care_sees_state", care_sees_state, (False, True))
    custom = {}
    for name, family in emissions.items():
        if not (isinstance(family, type) and issubclass(family, AbstractEmission)):
            raise InputError(f"The emission for {name!r} must be a subclass of AbstractEmission.")
        custom[find_column(name, [m.name for m in schema.measures], " among the measures")] = family
    states, labels = int(states), target_labels(schema, int(states))
    _check_recorded_state(visits, states, custom, errors, initial_covariates if classes < 2 else ())
    moves = read_moves(transitions, labels, states, "transitions")
    moves[:, states:] |= ~moves[:, states:].any(axis=0)  # An event that the list does not mention.
    if classes > 1 and not moves.any():
        raise InputError("Classes differ in their rates, and this model has none. Add states.")
    on_rates = covariates.on_rates(rate_covariates, schema, moves, labels)
    read = tuple(dict.fromkeys(piece.column for term in on_rates for piece in term))
    on_emissions, acts_on = (
        covariates.on_emissions(emission_covariates, schema),
        [*on_rates.values()],
    )
    for name in custom.keys() & on_emissions.keys():
        if custom[name].with_inputs is AbstractEmission.with_inputs:
            raise InputError(f"The emission for {name!r} needs `with_inputs` to take covariates.")
    misclassified = any(measure.family == "misclassified" for measure in schema.measures)
    on_start = (
        covariates.covariate_named(n, schema) for n in covariates.as_list(initial_covariates)
    )
    changes = {covariates.read_time(time, schema) for time in covariates.as_list(rate_changes)}
    structure = Structure(
        moves[:, :states],
        *(int(lags), covariance, bool(centre), default_blocks(schema, list(custom)), custom),
        read,
        *_design(treatment_design, schema),
        terminal=moves[:, states:] if schema.events else None,
        labels=labels if schema.events or schema.state_measure else (),
        errors=read_moves(errors, labels[:states], states, "errors") if misclassified else None,
        acts_on=None if np.all(acts_on) else np.array(acts_on),
        rate_changes=tuple(sorted(changes)),
        emission_covariates=tuple(on_emissions.items()),
        initial_covariates=tuple(dict.fromkeys(on_start)),
        classes=int(classes),
        treatment_shift=bool(treatment_shift),
        shrink=bool(shrink),
        care_sees_state=bool(care_sees_state),
        advancing=read_paces(advancing, visits, read),
        frailty=frail_moves(frailty, frailty_nodes, moves, labels),
        frailty_nodes=int(frailty_nodes),
        equal=tuple(map(str, covariates.as_list(equal))),
        fixed=_fixed_values({} if fixed is None else fixed),
    )
    if any(map(is_formula, given := tuple(map(str, covariates.as_list(rate_covariates))))):
        coded = terms.coded_terms(on_rates, structure.layout(schema).rate_covariates, visits)
        names, columns, acts = zip(*coded, strict=True)
        structure = replace(structure, rate_formulas=given, rate_terms=columns, term_names=names)
        structure = replace(structure, acts_on=None if np.all(acts) else np.array(acts))
    _check_together(structure)
    _check_care(structure, schema)
    _check_shift(structure, schema)
    check_variation(visits, structure)
    return structure


def usable_visits(visits: Visits, structure: Structure) -> Visits:
    """The visits of the patients whose covariates give them a likelihood."""
    kept = covariates.with_known_covariates(visits, structure.layout(visits.schema))
    if kept is not visits:
        check_variation(kept, structure)
    return kept


def _fixed_values(given: Any) -> tuple[tuple[str, float], ...]:
    try:
        return tuple((str(name), float(value)) for name, value in given.items())
    except (AttributeError, TypeError, ValueError):
        example = "{'rate 1>2': 0.1}"
        raise InputError(
            f"fixed must map names to numbers, as {example} does: {given!r}."
        ) from None


def _check_together(structure: Structure) -> None:
    """Classes and pooling each need every rate to be a free parameter of its own."""
    others = {"--classes": structure.classes > 1, "--shrink": structure.shrink}
    for flag in (flag for flag, used in others.items() if used and structure.frailty is not None):
        raise InputError(f"--frailty cannot go with {flag}, which needs a set of rates per class.")
    others["--care-sees-state"] = structure.care_sees_state
    for flag in (flag for flag, used in others.items() if used and structure.constrained):
        raise InputError(
            f"--equal and --fix cannot go with {flag}, which needs every parameter free."
        )


def _check_care(structure: Structure, schema: Schema) -> None:
    if not structure.care_sees_state:
        return
    if len(schema.treatments) < 2:
        raise InputError(
            "A model of care needs two or more treatments. Leave out --care-sees-state."
        )
    if any(measure.family == "state" for measure in schema.measures):
        raise InputError(
            "The state is seen exactly, so care can know no more of it than the record does. Leave "
            "out --care-sees-state."
        )


def _check_shift(structure: Structure, schema: Schema) -> None:
    if not structure.treatment_shift:
        return
    if not schema.treated:
        raise InputError("Visits with no treatment cannot have a treatment shift.")
    if all(measure.family == "state" for measure in schema.measures):
        raise InputError(
            "The treatment has no measure to shift: a state that is seen exactly has no error. "
            "Leave out --treatment-shift."
        )
    if structure.custom:
        raise InputError(
            f"A treatment shift needs built-in families, and {listing(structure.custom)} has your "
            "own. Give its `with_inputs` the previous treatment as an emission covariate instead."
        )


def _check_recorded_state(
    visits: Visits, states: int, custom: Mapping[str, type], errors: Any, initial: Sequence[str]
) -> None:
    measure = visits.schema.state_measure
    default_errors = isinstance(errors, str) and errors == "adjacent"
    if not default_errors and (measure is None or measure.family != "misclassified"):
        raise InputError(
            "errors are those of a misclassified state: name one as COLUMN:misclassified."
        )
    if measure is None:
        return
    table.require_states(visits, measure, states)
    if len(measure.levels) != states:
        raise InputError(
            f"{measure.name!r} records the state, so the number of states is fixed at its "
            f"{len(measure.levels)} levels ({listing(measure.levels)}), not {states}. Count living "
            "states only. If a level is death, name it with --terminal."
        )
    if measure.name in custom:
        raise InputError(
            f"{measure.name!r} records the state, so it cannot have your own emission."
        )
    if measure.family == "state" and covariates.as_list(initial):
        raise InputError(
            f"{measure.name!r} is seen exactly, so the likelihood is conditional on the first "
            "state, and an initial covariate has nothing to explain. Leave it out."
        )


def _design(design: pd.DataFrame | None, schema: Schema) -> tuple[np.ndarray, tuple[str, ...]]:
    if design is None:
        return np.eye(len(schema.treatments)), ()
    if not schema.treated:
        raise InputError("Visits with no treatment cannot have a treatment design.")
    if not isinstance(design, pd.DataFrame):
        raise InputError("The treatment design must be a DataFrame indexed by treatment.")
    keys = [label_key(label) for label in design.index]
    if unclear := [t for t in schema.treatments if keys.count(label_key(t)) != 1]:
        raise InputError(f"The treatment design needs exactly one row for {listing(unclear)}.")
    rows = design.iloc[[keys.index(label_key(label)) for label in schema.treatments]]
    matrix = rows.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(matrix).all():
        raise InputError("Every cell of the treatment design must be a number.")
    names = tuple(map(str, design.columns))

    def rank(columns: np.ndarray) -> int:
        scale = np.abs(columns).max(axis=0, initial=1e-300)
        return int(np.linalg.matrix_rank(columns / scale)) if columns.size else 0

    if rank(matrix) < len(names):
        raise InputError(
            f"The design's columns {listing(names)} are collinear over the treatments in the data. "
            "Remove one."
        )
    with_constant = np.column_stack([np.ones(len(matrix)), matrix])
    if rank(with_constant) > len(names):
        return with_constant, ("(baseline)", *names)
    return matrix, names


def _check_covariates(visits: Visits, layout: Layout) -> None:
    for _, variable, rows in covariates.uses(visits, layout):
        for name, values in table.numeric_columns(visits, variable).items():
            read = table.carry_forward(visits, values)[rows]
            if len(np.unique(read[~np.isnan(read)])) < 2:
                raise InputError(
                    f"{name!r} is constant or blank throughout the rows in which the model reads "
                    "it. Leave it out."
                )
    if layout.rate_changes:
        later, times = np.flatnonzero(~table.first_visits(visits)), visits.times()
        followed = split_gaps(times[later - 1], times[later], layout.rate_changes)[0].any(axis=0)
        if not followed.all():
            change = layout.rate_changes[max(followed.argmin() - 1, 0)]
            shown = [
                covariates.shown_time(t, visits.schema) for t in (change, min(times), max(times))
            ]
            raise InputError(
                "The rate change at {} leaves a period in which nobody is followed. The times run "
                "from {} to {}.".format(*shown)
            )


def check_variation(visits: Visits, structure: Structure) -> None:
    """Refuse columns that leave the likelihood without a maximum, or a parameter without data."""
    if table.first_visits(visits).all():
        raise InputError(
            "No patient has two visits, so there is no change of state to learn from. "
            "Check the patient column."
        )
    check_marks(visits)
    measures = {m.name: table.values(visits, m) for m in visits.schema.measures}
    _check_covariates(
        advanced(visits, structure.advancing), layout := structure.layout(visits.schema)
    )
    if structure.rate_terms:
        values = structure.rate_columns(covariates.with_known_covariates(visits, layout))
        terms.check_rank(values, structure.term_names, structure.column_moves(visits.schema))
    for name, values in measures.items():
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise InputError(f"{name!r} is constant or blank throughout. Leave it out.")
    for block in structure.blocks:
        _check_independent(block, np.column_stack([measures[name] for name in block]))


def _check_independent(block: tuple[str, ...], joint: np.ndarray) -> None:
    joint = joint[~np.isnan(joint).any(axis=1)]
    if len(joint) > len(block) > 1 and (joint.std(axis=0) > 0).all():
        variances, directions = np.linalg.eigh(np.corrcoef(joint.T))
        if variances[0] < 1e-9:
            names = [name for name, w in zip(block, directions[:, 0], strict=True) if abs(w) > 1e-3]
            raise InputError(f"The measures {listing(names)} are collinear. Leave one out.")
