"""The model's parameters in the user's units, with delta-method intervals."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import special

from lsm.compiling import compiled
from lsm.data.schema import Schema
from lsm.latent.information import Information
from lsm.latent.model import LatentModel
from lsm.latent.structure import Structure
from lsm.parameters import from_vector, to_vector
from lsm.precision import to_host

LABELS = ["parameter", "of", "by", "state", "to"]
_LINKS = {"initial": "logit", "rate": "log", "sojourn": "log", "rate_ratio": "log"}
# Each link, its derivative and its inverse.
_SCALES: dict[str, tuple[Any, Any, Any]] = {
    "plain": (np.positive, np.ones_like, np.positive),
    "log": (np.log, np.reciprocal, np.exp),
    "logit": (special.logit, lambda p: 1 / (p * (1 - p)), special.expit),
    "atanh": (np.arctanh, lambda r: 1 / (1 - r**2), np.tanh),
}


@compiled
def _values_and_gradients(model: LatentModel, to_effects: Array) -> tuple[Any, Any]:
    def natural(vector: Array) -> tuple[Any, Any]:
        changed = from_vector(model, vector)
        rates = changed.rates
        generators = jax.vmap(rates.generator)(jnp.arange(len(rates.design.value)))
        per_unit = rates.slopes / rates.covariate_scale.value[:, None]
        chain = {
            "initial": changed.initial,
            "rate": generators[:, *rates.moves],
            "sojourn": -1 / jnp.diagonal(generators, axis1=1, axis2=2),
            "rate_ratio": jnp.exp(
                jnp.vstack([to_effects @ rates.design.value @ rates.effects, per_unit])
            ),
        }
        found = [chain, *(emission.parameters() for emission in changed.emissions)]
        return found, found

    gradients, values = jax.jacfwd(natural, has_aux=True)(to_vector(model))
    return values, gradients


def _chain_labels(
    model: LatentModel, structure: Structure, schema: Schema, ratios: list[str | None]
) -> Iterator[tuple[str, tuple[int, ...], tuple[Any, ...]]]:
    moves = [(start + 1, end + 1) for start, end in zip(*model.rates.moves, strict=True)]
    for state in range(model.states):
        yield "initial", (state,), (None, None, state + 1, None)
    for a, treatment in enumerate(schema.treatments):
        for m, move in enumerate(moves):
            yield "rate", (a, m), (treatment, None, *move)
    for a, treatment in enumerate(schema.treatments):
        for state in np.flatnonzero(structure.allowed.any(axis=1)).tolist():
            yield "sojourn", (a, state), (treatment, None, state + 1, None)
    for r, name in enumerate(ratios):
        for m, move in enumerate(moves if name else []):
            yield "rate_ratio", (r, m), (name, None, *move)


def _emission_labels(
    values: dict[str, np.ndarray], block: tuple[str, ...], structure: Structure, schema: Schema
) -> Iterator[tuple[str, tuple[int, ...], tuple[Any, ...]]]:
    levels = next(m.levels for m in schema.measures if m.name == block[0])
    for name, array in values.items():
        for index in np.ndindex(array.shape):
            state, *rest = index
            if not structure.is_gaussian(block, schema):
                by = levels[rest[0]] if rest and array.shape[1:] == (len(levels),) else None
                yield (
                    name,
                    index,
                    (
                        block[0],
                        (str(rest) if rest else None) if by is None else by,
                        state + 1,
                        None,
                    ),
                )
            elif name != "correlation" or rest[0] < rest[1]:
                by = block[rest[1]] if len(rest) > 1 else None
                yield name, index, (block[rest[0]], by, state + 1, None)


def estimates_table(
    model: LatentModel, information: Information, structure: Structure, schema: Schema, robust: bool
) -> pd.DataFrame:
    """A row for each parameter. One that the data do not identify has no standard error."""
    contrasts = structure.effects[:1] == ("(baseline)",)
    ratios: list[str | None] = [None, *structure.effects[1:]] if contrasts else []
    to_effects: Any = np.linalg.pinv(structure.design)[: len(ratios)]
    for covariate in (
        c for name in structure.rate_covariates for c in schema.covariates if c.name == name
    ):
        ratios += covariate.regressors
    values, gradients = to_host(_values_and_gradients(model, to_effects))
    groups = [(_chain_labels(model, structure, schema, ratios), _LINKS)]
    for found, block, emission in zip(values[1:], structure.blocks, model.emissions, strict=True):
        groups.append((_emission_labels(found, block, structure, schema), emission.links))
    rows = [
        ((name, *labels), links.get(name, "plain"), values[g][name][at], gradients[g][name][at])
        for g, (entries, links) in enumerate(groups)
        for name, at, labels in entries
    ]
    names, scales, estimate, gradient = zip(*rows, strict=True)
    table = pd.DataFrame(list(names), columns=LABELS, dtype=object)
    table = table.astype({"state": int, "to": "Int64"})
    identified = information.identifies(np.array(gradient))
    error = np.linalg.norm(np.array(gradient) @ information.covariance_root(robust), axis=1)
    error = np.where(identified, error, np.nan)
    lower, upper = np.transpose(list(map(_interval, scales, estimate, error)))
    return table.assign(
        estimate=estimate, se=error, lower=lower, upper=upper, identified=identified
    )


def _interval(scale: str, estimate: np.float64, error: np.float64) -> np.ndarray:
    link, slope, inverse = _SCALES[scale]
    with np.errstate(all="ignore"):
        half_width = 0 if error == 0 else special.ndtri(0.975) * error * slope(estimate)
        return inverse(link(estimate) + np.array([-half_width, half_width]))


def describe(row: Any) -> str:
    """One row's parameter in words."""
    if row.parameter == "initial":
        return f"initial probability of state {row.state}"
    where = f"in state {row.state}" if pd.isna(row.to) else f"{row.state}>{row.to}"
    if row.parameter in ("rate", "sojourn"):
        return f"{row.parameter} {where} under treatment {row.of}"
    by = "" if pd.isna(row.by) else f" by {row.by}"
    return f"{row.parameter} of {row.of}{by} {where}"
