"""The model's parameters in the user's units, with delta-method intervals."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array

from lsm.compiling import compiled, unoptimised
from lsm.core.arrays import AnyArray
from lsm.core.chain.dynamics import Dynamics, Row
from lsm.core.estimation.information import Curvature
from lsm.core.influence.rubin import between_terms, pooled_freedom
from lsm.core.model.care import ODDS_RATIO
from lsm.core.model.family import Family, default_cells
from lsm.core.model.latent import Emission, LatentModel
from lsm.core.parameters import from_vector, to_vector
from lsm.precision import to_host
from lsm.procedures.latent.covariates import period_names, regressors
from lsm.procedures.latent.structure import Structure
from lsm.schema.variables import Schema, Variable

LABELS = ["parameter", "of", "by", "state", "to"]
SHIFT = "shift"  # The parameter of a treatment's shift of a measure, which is in no one state.
# Each link, its derivative and its inverse.
_SCALES: dict[str, tuple[Any, Any, Any]] = {
    "plain": (np.positive, np.ones_like, np.positive),
    "log": (np.log, np.reciprocal, np.exp),
    "logit": (
        lambda p: scipy.special.logit(p),
        lambda p: 1 / (p * (1 - p)),
        lambda x: scipy.special.expit(x),
    ),
    "atanh": (np.arctanh, lambda r: 1 / (1 - r**2), np.tanh),
}


def _natural(
    model: LatentModel, to_effects: AnyArray, vector: AnyArray, inputs: AnyArray | None = None
) -> list[dict[str, Array]]:
    """The parameters of the dynamics, of each emission, and of any model of care."""
    changed = from_vector(model, vector)
    found = [Dynamics(changed).parameters(to_effects, inputs), *map(_reported, changed.emissions)]
    return found + ([] if changed.care is None else [changed.care.parameters()])


def _reported(emission: Emission) -> dict[str, Array]:
    """An emission's parameters with any inputs at zero, then the inputs' effects."""
    if not isinstance(emission, Family) or (shift := emission.shift) is None:
        return emission.parameters()
    found = emission.with_inputs(jnp.zeros(shift.inputs)).parameters()
    found |= emission.input_effects(jnp.asarray(shift.per_unit)) if shift.covariates else {}
    return found | ({} if shift.common is None else {SHIFT: emission.treatment_effects()})


@unoptimised
def _gradients_and_values(
    model: LatentModel, to_effects: AnyArray, inputs: AnyArray
) -> tuple[Any, Any]:
    def twice(vector: Array) -> tuple[Any, Any]:
        found = _natural(model, to_effects, vector, inputs)
        return found, found

    return jax.jacfwd(twice, has_aux=True)(to_vector(model))


@compiled
def _values_at(model: LatentModel, to_effects: AnyArray, vectors: Array) -> Any:
    return jax.vmap(partial(_natural, model, to_effects), out_axes=-1)(vectors)


def _emission_rows(
    emission: Emission,
    block: Sequence[Variable],
    inputs: Sequence[Variable],
    treatments: Mapping[int, Any],
) -> Iterator[Row]:
    for name, array in _shapes(*_outline(emission)).items():
        if not isinstance(emission, Family):
            cells = default_cells(array.shape, block[0])
        elif name == SHIFT:
            for output, of in enumerate(emission.treatment_outputs(block)):
                yield from (Row(name, (output, a), of, label) for a, label in treatments.items())
            continue
        elif name == emission.effect:
            outputs = ((at, emission.output_name(at, block)) for at in np.ndindex(array.shape))
            cells = ((at, of, regressors(inputs)[at[2]]) for at, of in outputs if of is not None)
        else:
            cells = emission.parameter_cells(name, array.shape, block)
        yield from (Row(name, at, of, by, at[0]) for at, of, by in cells)


def _outline(emission: Emission) -> tuple[Any, ...]:
    leaves, tree = jax.tree.flatten(emission)
    return tree, *(jax.ShapeDtypeStruct(e.shape, e.dtype) if eqx.is_array(e) else e for e in leaves)


@lru_cache(maxsize=64)
def _shapes(tree: Any, *leaves: Any) -> dict[str, Any]:
    """Of an emission's parameters. Tracing them takes as long as a small fit."""
    return eqx.filter_eval_shape(_reported, tree.unflatten(leaves))


class _Rows:
    """Where each row of the table lies among the natural parameters."""

    def __init__(self, model: LatentModel, structure: Structure, schema: Schema) -> None:
        additive, layout = structure.effects[:1] == ("(baseline)",), structure.layout(schema)
        ratios: list[str | None] = [None, *structure.effects[1:]] if additive else []
        self.to_effects = np.linalg.pinv(structure.design)[: len(ratios)]
        ratios += structure.term_names or regressors(layout.rate_covariates)
        ratios += period_names(layout.rate_changes, schema)
        dynamics, labels = Dynamics(model), schema.treatments
        treatments = {a: labels[a] if schema.treated else None for a in schema.treatment_order}
        own = dynamics.rows(treatments, ratios, regressors(layout.initial_covariates))
        parts = [(own, dynamics.links)]  # In the order of `_natural`.
        for k, emission in enumerate(model.emissions):
            about = layout.blocks[k], layout.covariates_of(k), treatments
            parts.append((_emission_rows(emission, *about), emission.links))
        if model.care is not None:
            (first, usual), *others = treatments.items()
            cells = ((k, a, label) for a, label in others for k in range(1, model.states))
            odds = (Row(ODDS_RATIO, (k, a, first), label, usual, k) for k, a, label in cells)
            parts.append((odds, model.care.links))
        targets: dict[int | None, Any] = dict(enumerate(structure.targets))
        rows = [
            (
                (
                    row.parameter,
                    row.of,
                    row.by,
                    targets.get(row.state),
                    targets.get(row.to),
                    row.group,
                ),
                links.get(row.parameter, "plain"),
                (part, row.parameter, row.cell),
            )
            for part, (entries, links) in enumerate(parts)
            for row in entries
        ]
        names, self.scales, self.places = zip(*rows, strict=True)
        whole = all(isinstance(label, int) for label in structure.targets[: model.states])
        stateless = dynamics.groups or layout.treatment_shift or structure.frailty is not None
        living = object if not whole else "Int64" if stateless else int
        kinds = *[object] * 3, living, "Int64" if whole and not schema.events else object, "Int64"
        columns = [*LABELS, *dynamics.groups]
        self._labels = list(zip(columns, zip(*names, strict=True), kinds, strict=False))

    def table(self, **figures: np.ndarray) -> pd.DataFrame:
        index = pd.RangeIndex(len(self.places))
        labels = {name: pd.Series(cells, index, kind) for name, cells, kind in self._labels}
        return pd.DataFrame({**labels, **figures}, index, copy=False)

    def values(self, found: Any) -> np.ndarray:
        found = to_host(found)
        return np.array([found[group][name][at] for group, name, at in self.places])


class LinkedRows:
    """The table's rows on the scales of their intervals, as a function of the free parameters."""

    def __init__(self, model: LatentModel, structure: Structure, schema: Schema) -> None:
        self._model, self._rows = model, _Rows(model, structure, schema)
        self.labels = self._rows.table()

    def link(self, place: int, value: float, order: int = 0) -> float:
        """Or, with `order` 1, its derivative."""
        with np.errstate(all="ignore"):
            return float(_SCALES[self._rows.scales[place]][order](np.float64(value)))

    def __call__(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their gradients."""
        model, rows = from_vector(self._model, vector), self._rows
        found = _gradients_and_values(model, rows.to_effects, np.asarray(model.rates.mean_inputs))
        gradients, values = map(rows.values, found)
        linked, slopes = np.array([[self.link(*e, k) for e in enumerate(values)] for k in (0, 1)])
        with np.errstate(invalid="ignore"):
            return linked, gradients * slopes[:, None]


def estimates_table(
    fits: Sequence[tuple[LatentModel, Curvature]],
    structure: Structure,
    schema: Schema,
    robust: bool,
    inputs: np.ndarray | None = None,
) -> pd.DataFrame:
    """A row for each parameter. One that the data do not identify has no standard error.

    Several fits, one to each imputed data set, are pooled by Rubin's rules. Rates are at these
    `inputs`, or else at their means.
    """
    rows = _Rows(fits[0][0], structure, schema)
    estimates, variances, identified = [], [], np.ones(len(rows.places), bool)
    for model, information in fits:
        at = np.asarray(model.rates.mean_inputs) if inputs is None else inputs
        gradient, values = map(rows.values, _gradients_and_values(model, rows.to_effects, at))
        if model.held is not None:  # All that is left of a fixed parameter's gradient is rounding.
            gradient = gradient * (abs(gradient) > 1e-11 * abs(values)[:, None])
        estimates.append(values)
        variances.append(np.square(gradient @ information.covariance_root(robust)).sum(axis=1))
        identified &= information.identifies(gradient)
    with np.errstate(invalid="ignore"):  # A state that cannot be left has an endless sojourn.
        between = np.square(between_terms(np.array(estimates))).sum(axis=0)
    estimate, total = np.mean(estimates, axis=0), np.mean(variances, axis=0) + between
    complete = fits[0][1].freedom
    freedom = pooled_freedom(between / np.where(total > 0, total, 1), len(fits), complete)
    error = np.where(identified, np.sqrt(total), np.nan)
    reach = scipy.special.stdtrit(freedom, 0.975) * error
    lower, upper = ends = np.empty((2, len(reach)))
    for scale in set(rows.scales):
        alike = np.array(rows.scales) == scale
        ends[:, alike] = interval(scale, estimate[alike], reach[alike])
    return rows.table(estimate=estimate, se=error, lower=lower, upper=upper, identified=identified)


def point_estimates(
    model: LatentModel, structure: Structure, schema: Schema, inputs: np.ndarray | None = None
) -> pd.DataFrame:
    """The same table with blank errors, which needs no derivative."""
    rows = _Rows(model, structure, schema)
    at = np.asarray(model.rates.mean_inputs) if inputs is None else inputs
    estimate = rows.values(unoptimised(_natural)(model, rows.to_effects, to_vector(model), at))
    blank = dict.fromkeys(("se", "lower", "upper"), np.full(len(estimate), np.nan))
    return rows.table(estimate=estimate, **blank, identified=np.ones(len(estimate), bool))


def parameter_draws(
    model: LatentModel, vectors: Any, structure: Structure, schema: Schema
) -> tuple[pd.DataFrame, np.ndarray]:
    """The labels of the same rows, and their values at each vector of free parameters."""
    rows = _Rows(model, structure, schema)
    return rows.table(), rows.values(_values_at(model, rows.to_effects, vectors)).T


def interval(scale: str, estimate: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The lower ends, and the upper."""
    link, slope, inverse = _SCALES[scale]
    with np.errstate(all="ignore"):
        half_width = np.where(reach == 0, 0, reach * slope(estimate))
        return inverse(link(estimate) + np.array([-half_width, half_width]))


def labelled_rows(table: pd.DataFrame) -> list[Any]:
    """As named tuples, with the class as `group`, since `class` cannot be an attribute."""
    return list(table.assign(group=table.get("class")).itertuples())


def describe(row: Any) -> str:
    """One of `labelled_rows` in words."""
    if row.parameter == "rate_spread":
        return "spread of the log rates over treatments"
    words = ["initial probability" if row.parameter == "initial" else row.parameter]
    by_treatment = row.parameter in ("rate", "sojourn")
    if pd.notna(row.of) and not by_treatment:
        words += [f"of {row.of}", *[f"by {row.by}"] * pd.notna(row.by)]
    if pd.notna(row.state):
        place = "of state" if row.parameter == "initial" else "in state"
        words.append(f"{place} {row.state}" if pd.isna(row.to) else f"{row.state}>{row.to}")
    words += [f"under treatment {row.of}"] * (by_treatment and pd.notna(row.of))
    return " ".join(words + [f"in class {row.group}"] * pd.notna(row.group))
