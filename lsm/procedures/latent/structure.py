"""The user's choices about the latent model, checked against the data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lsm import limits
from lsm.core.model.emissions import AbstractEmission
from lsm.core.panel.layout import Blocks, default_blocks
from lsm.core.panel.packed import make_panel
from lsm.core.panel.records import Panel
from lsm.data import visits as table
from lsm.data.names import find_column
from lsm.data.visits import Visits, baseline_covariates
from lsm.errors import InputError, check_choice, check_whole, listing
from lsm.schema.labels import label_key
from lsm.schema.variables import Schema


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

    @property
    def states(self) -> int:
        return len(self.allowed)

    def panel(self, visits: Visits) -> Panel:
        return make_panel(visits, blocks=self.blocks, rate_covariates=self.rate_covariates)

    def is_gaussian(self, block: tuple[str, ...], schema: Schema) -> bool:
        family = next(m.family for m in schema.measures if m.name == block[0])
        return family == "gaussian" and block[0] not in self.custom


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
) -> Structure:
    schema = visits.schema
    check_whole("states", states, 1, limits.STATES)
    check_choice("lags", lags, (0, 1))
    check_choice("covariance", covariance, ("full", "diagonal"))
    custom = {}
    for name, family in emissions.items():
        if not (isinstance(family, type) and issubclass(family, AbstractEmission)):
            raise InputError(f"The emission for {name!r} must be a subclass of AbstractEmission.")
        custom[find_column(name, [m.name for m in schema.measures], " among the measures")] = family
    names = [rate_covariates] if isinstance(rate_covariates, str) else rate_covariates
    known = [covariate.name for covariate in schema.covariates]
    if not known and names:
        raise InputError(f"Name {listing(names)} among the covariates when reading the visits.")
    structure = Structure(
        _allowed_moves(transitions, int(states)),
        *(int(lags), covariance, bool(centre), default_blocks(schema, list(custom)), custom),
        tuple(dict.fromkeys(find_column(name, known, " among the covariates") for name in names)),
        *_design(treatment_design, schema),
    )
    check_variation(visits, structure)
    return structure


def _allowed_moves(transitions: Any, states: int) -> np.ndarray:
    step = np.arange(states)[None] - np.arange(states)[:, None]
    named = {"all": step != 0, "adjacent": abs(step) == 1, "forward": step > 0}
    if isinstance(transitions, str) and transitions in named:
        return named[transitions]
    if isinstance(transitions, str):
        allowed = np.zeros((states, states), bool)
        for move in transitions.split(","):
            ends = re.fullmatch(r"\s*(\d{1,3})\s*>\s*(\d{1,3})\s*", move)
            if not ends or not all(1 <= int(end) <= states for end in ends.groups()):
                raise InputError(
                    f"Cannot read the transition {move!r}. Give {listing(named)}, or moves between "
                    f"states 1 to {states} such as '1>2, 2>1'."
                )
            allowed[int(ends[1]) - 1, int(ends[2]) - 1] = True
    else:
        allowed = np.asarray(transitions)
        if allowed.shape != (states, states) or allowed.dtype.kind not in "biuf":
            raise InputError(f"transitions must be a {states} by {states} matrix of 0 and 1.")
    return (allowed != 0) & (step != 0)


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


def check_variation(visits: Visits, structure: Structure) -> None:
    """Refuse columns that leave the likelihood without a maximum, or a parameter without data."""
    if table.first_visits(visits).all():
        raise InputError(
            "No patient has two visits, so there is no change of state to learn from. "
            "Check the patient column."
        )
    measures = {m.name: table.values(visits, m) for m in visits.schema.measures}
    for name, values in {
        **measures,
        **baseline_covariates(visits, structure.rate_covariates),
    }.items():
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise InputError(f"{name!r} is constant or blank throughout. Leave it out.")
    block = structure.blocks[0]
    joint = np.column_stack([measures[name] for name in block])
    joint = joint[~np.isnan(joint).any(axis=1)]
    if len(joint) > len(block) > 1 and (joint.std(axis=0) > 0).all():
        variances, directions = np.linalg.eigh(np.corrcoef(joint.T))
        if variances[0] < 1e-9:
            names = [name for name, w in zip(block, directions[:, 0], strict=True) if abs(w) > 1e-3]
            raise InputError(f"The measures {listing(names)} are collinear. Leave one out.")
