"""All that happens between visits: moves, classes, covariates, changes of rate and endings.

The rest of the library asks `Dynamics`, and never which of these a model has.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lsm.core.arrays import AnyArray, block_diagonal, by_class, full_precision
from lsm.core.chain.kernel import gap_kernel, gap_kernels
from lsm.core.chain.logarithmic import log_filter
from lsm.core.model.emissions import log_or_impossible
from lsm.core.model.frailty import frailty_moments, normal_nodes
from lsm.core.model.latent import LatentModel
from lsm.core.model.rates import Rates
from lsm.core.panel.records import MOVES, UNWATCHED, Panel
from lsm.core.parameters import contrasts


class Row(NamedTuple):
    """A row of the summary. `state` and `to` are positions among the states and the events."""

    parameter: str
    cell: tuple[int, ...]  # In that parameter's array.
    of: Any = None
    by: Any = None
    state: int | None = None
    to: int | None = None
    group: int | None = None  # The class, from 1.


class Dynamics(eqx.Module):
    """A view of a model. A `hidden` axis runs over each class's states in turn."""

    model: LatentModel
    # The parameters that it reports, and the scales of their intervals.
    links: ClassVar[dict[str, str]] = {
        "initial": "logit",
        "rate": "log",
        "sojourn": "log",
        "rate_ratio": "log",
        "initial_odds_ratio": "log",
        "visit_rate": "log",
        "class_share": "logit",
        "class_odds_ratio": "log",
        "frailty_sd": "log",
    }

    # A gap, and how it ended.

    def demands(self, panel: Panel) -> dict[str, tuple[int, int]]:
        """How many of each thing the model takes, and how many the panel has."""
        rates, inputs = self.model.rates, panel.initial_inputs
        marks = int(rates.prompts is not None), int(panel.prompted is not None)
        return {
            "treatments": (len(rates.design.value), panel.treatments),
            "rate covariates": (len(rates.mean_inputs), panel.covariates.shape[1]),
            "terminal events": (rates.events, panel.events),
            "initial inputs": (self.model.initial_inputs, 0 if inputs is None else inputs.shape[1]),
            "marks of prompted visits": marks,
        }

    @property
    def has_zeros(self) -> bool:
        """An event may follow a visit at once, from a state that must then allow it."""
        rates = self.model.rates
        return self.model.initial_zeros or not (rates.irreducible and all(map(all, rates.terminal)))

    @full_precision
    def kernels(self, panel: Panel) -> Float[Array, "gaps classes states states"]:
        """S(t) for each of the panel's gaps, as `lane_gap` numbers them.

        If events lie within gaps, they are states too, which follow the living ones.
        """
        rates, drivers = self.model.rates, (panel.treatment, panel.covariates)
        if panel.interval_events:
            blocks, leaving = jax.vmap(rates.class_full_generators)(*drivers), None
            if rates.prompts is not None:
                prompts = jnp.pad(self.joint(rates.visit_rates), ((0, 0), (0, rates.events)))
                leaving = jnp.broadcast_to(prompts, blocks.shape[:-1])
        else:
            blocks = jax.vmap(rates.class_generators)(*drivers)
            leaving = jax.vmap(rates.leaving)(*drivers)
            leaving = None if leaving is None else self.joint(leaving)
        found = jax.vmap(gap_kernels, (1, None, 1), 2)(blocks, panel.gaps, leaving)
        if panel.watched is not None:
            found = _where_watched(found, blocks, leaving, panel)
        found = found.reshape(-1, *blocks.shape[1:])
        if panel.pieces is None:
            return found
        still = jnp.broadcast_to(jnp.eye(blocks.shape[-1]), (1, *blocks.shape[1:]))
        pieces = jnp.concatenate([found, still])[panel.pieces.T]
        return jnp.concatenate([found, reduce(jnp.matmul, pieces)])

    def silent_kernels(
        self,
        generators: Float[AnyArray, "blocks targets targets"],
        gaps: Float[AnyArray, "blocks gaps"],
    ) -> Float[Array, "blocks gaps targets targets"]:
        """From any of its full generators, through gaps in which no visit is prompted."""
        rates = self.model.rates
        prompts = None if rates.prompts is None else jnp.pad(rates.visit_rates, (0, rates.events))
        return jax.vmap(gap_kernel, (0, 0, None))(generators, gaps, prompts)

    def with_endings(
        self, logs: Float[Array, "visits hidden"], panel: Panel
    ) -> Float[Array, "visits hidden"]:
        """Add the log rate of what ended each row's gap: an event, or a prompted visit."""
        rates = self.model.rates
        if panel.ending is not None and not panel.interval_events:
            exits = jax.vmap(rates.exits)(panel.treatment, panel.covariates)
            ended = log_or_impossible(exits.mT.reshape(-1, logs.shape[1]))[panel.ending]
            logs += jnp.where(panel.ending[:, None] < 0, 0, ended)
        if panel.prompted is not None:
            prompted = log_or_impossible(rates.visit_rates)[None]
            logs += jnp.where(panel.prompted[:, None], prompted, 0)
        return logs

    def matrices(
        self, panel: Panel
    ) -> tuple[Float[Array, "matrices states states"], Int[Array, "steps copies"]]:
        """The distinct matrices, and each step's among them.

        No move leaves a class, so each gets a copy of every lane. It starts with its share.
        """
        model, kernels, index = self.model, self.kernels(panel), panel.lane_gap
        if panel.interval_events:
            kernels, index = _with_interval_events(kernels, panel)
        if panel.initial_inputs is None:
            initial, own = model.first_weights(None)[None], 0
        else:
            initial = jax.vmap(model.first_weights)(panel.initial_inputs)
            own = panel.patient[panel.lane_visit]
        index = jnp.where(index < 0, len(kernels) + own, index)[..., None] * model.classes
        starts = self.joint(initial)[:, :, None].repeat(model.states, axis=2)
        table = jnp.concatenate([kernels, starts]).reshape(-1, model.states, model.states)
        return table, (index + np.arange(model.classes)[None, None]).reshape(len(index), -1)

    def joined_matrices(
        self,
        copies: Float[Array, "steps copies states states"],
        first: Bool[AnyArray, "steps lanes"],
    ) -> Float[Array, "steps lanes hidden hidden"]:
        """The copies of each lane in `matrices`, as one. `first` marks where a patient starts."""
        if self.model.classes == 1:
            return copies
        blocks = copies.reshape(*first.shape, -1, *copies.shape[2:])
        starts = blocks[..., 0, :].reshape(*first.shape, 1, -1)
        return jnp.where(first[..., None, None], starts, block_diagonal(blocks))

    def joined_filters(
        self,
        beliefs: Float[Array, "steps copies states"],
        terms: Float[Array, "steps copies"],
        first: Bool[AnyArray, "steps lanes"],
    ) -> tuple[Float[Array, "steps lanes hidden"], Float[Array, "steps lanes"]]:
        """The class is a state that never changes, whose densities are those of its own filter."""
        if self.model.classes == 1:
            return beliefs, terms
        terms = terms.reshape(*first.shape, -1)
        same = jnp.eye(self.model.classes, dtype=terms.dtype)[None, None]
        found = log_filter(jnp.where(first[..., None, None], 1, same), terms)
        joint = jnp.exp(found.beliefs)[..., None] * beliefs.reshape(*terms.shape, -1)
        return joint.reshape(*first.shape, -1), found.terms

    # What a hidden axis stands for.

    @property
    def groups(self) -> dict[str, range]:
        """The label of a table's rows that are about one class, if there are several."""
        kinds = self.model.rates.kinds
        return {"class": range(1, kinds + 1)} if kinds > 1 else {}

    @property
    def pooling(self) -> Float[np.ndarray, "groups classes"]:
        """The weight of each class in each group's rows. A frailty is averaged over."""
        if self.model.rates.frailty is None:
            return np.eye(self.model.classes)
        return normal_nodes(self.model.classes)[1][None]

    @property
    def typical(self) -> Int[np.ndarray, " groups"]:
        """The class whose rates stand for each group's. For a frailty, that is the median."""
        return self.pooling.argmax(axis=1)

    def traits(
        self, joint: Float[np.ndarray, "rows classes states"]
    ) -> dict[str, Float[np.ndarray, " rows"]]:
        """What beliefs say of the patient for good: each class's probability, or the frailty."""
        chances, log_sd = joint.sum(axis=2), self.model.rates.frailty
        if log_sd is None:
            return {f"class_{c}": chances[:, c - 1] for c in self.groups.get("class", ())}
        mean, sd = frailty_moments(chances, np.exp(log_sd))
        return {"frailty": mean, "frailty_se": sd}

    def joint(
        self, hidden: Float[AnyArray, "*rows hidden"]
    ) -> Float[AnyArray, "*rows groups states"]:
        return by_class(hidden, self.model.classes)

    def of_states(self, hidden: Float[AnyArray, "*rows hidden"]) -> Float[AnyArray, "*rows states"]:
        return self.joint(hidden).sum(axis=-2)

    def decoded(
        self, path: Int[np.ndarray, " rows"]
    ) -> tuple[Int[np.ndarray, " rows"], dict[str, Int[np.ndarray, " rows"]]]:
        """The state at each position on a hidden axis, and its `groups`."""
        number, state = np.divmod(path, self.model.states)
        return state, dict.fromkeys(self.groups, number + 1)

    @property
    def blocks(self) -> Int[np.ndarray, "groups outcomes"]:
        """Where each class's states, and then the events, lie in a full generator."""
        size, events = self.model.hidden_size, np.arange(self.model.rates.events)
        own = np.arange(size).reshape(self.model.classes, -1)
        return np.hstack([own, np.tile(size + events, (len(own), 1))])

    @property
    def merging(self) -> Float[np.ndarray, "targets outcomes"]:
        """The matrix that sums a row of a full generator over the classes."""
        blocks = self.blocks
        found = np.zeros((blocks.max() + 1, blocks.shape[1]))
        found[blocks, np.arange(blocks.shape[1])] = 1
        return found

    @property
    def steep_moves(self) -> Bool[np.ndarray, " moves"]:
        """Those whose log rate some covariate moves by 2 in a standard deviation."""
        slopes = np.abs(self.model.rates.slope_matrix)
        return (by_class(slopes, self.model.rates.kinds) > 2).any(axis=(0, 1))

    # Its rows of the summary.

    @full_precision
    def parameters(
        self,
        to_effects: Float[AnyArray, "effects treatments"],
        inputs: Float[AnyArray, " inputs"] | None,
    ) -> dict[str, Float[Array, "..."]]:
        """The arrays that `rows` point into. Rates are at these inputs."""
        model = self.model
        zero = jnp.zeros(model.initial_inputs) if model.initial_inputs else None
        found = dict(zip(("class_share", "initial"), model.first_chances(zero), strict=True))
        scale = 1 if model.initial_units is None else model.initial_units.value[1][:, None]
        for name, slopes in {"initial": model.initial_slopes, "class": model.class_slopes}.items():
            if slopes is not None:
                basis = contrasts(slopes.shape[1] + 1)
                found[f"{name}_odds_ratio"] = jnp.exp(slopes / scale @ (basis - basis[:, :1]))
        if model.rates.prompts is not None:
            found["visit_rate"] = model.rates.visit_rates
        if model.rates.frailty is not None:
            found["frailty_sd"] = jnp.exp(model.rates.frailty)
        rates = model.rates.without_frailty()
        own = [_of_rates(rates.in_class(c), to_effects, inputs) for c in range(rates.classes)]
        return found | {name: jnp.stack([each[name] for each in own]) for name in own[0]}

    def rows(
        self, treatments: Mapping[int, Any], ratios: Sequence[str | None], starters: Sequence[str]
    ) -> Iterator[Row]:
        """Given the labels of the treatments, of the rate ratios and of the initial inputs."""
        model, classes = self.model, range(self.model.rates.kinds)
        free = range(model.states if model.first_states is None else 0)
        for c in classes:
            yield from (Row("class_share", (c,), group=c + 1) for _ in self.groups)
            yield from (Row("initial", (c, k), state=k, group=c + 1) for k in free)
        for c in classes[1:]:
            for r, name in enumerate(starters):
                yield Row("class_odds_ratio", (r, c), name, group=c + 1)
        for r, name in enumerate(starters):
            yield from (Row("initial_odds_ratio", (r, k), name, state=k) for k in free[1:])
        for k in range(0 if model.rates.prompts is None else model.states):
            yield Row("visit_rate", (k,), state=k)
        for c in classes:
            for row in _rate_rows(model.rates.without_frailty().in_class(0), treatments, ratios):
                yield row._replace(cell=(c, *row.cell), group=c + 1)
        if model.rates.frailty is not None:
            yield Row("frailty_sd", ())


def _where_watched(
    kernels: Float[Array, "groups size classes states states"],
    generators: Float[Array, "groups classes states states"],
    leaving: Float[Array, "groups classes states"] | None,
    panel: Panel,
) -> Float[Array, "groups size classes states states"]:
    """A watched patient stays put through the gap. A move at its very end adds that move's rate."""
    assert panel.watched is not None
    same = np.eye(kernels.shape[-1], dtype=bool)[None, None]
    staying = jnp.diagonal(generators, axis1=2, axis2=3) - (0 if leaving is None else leaving)
    stays = jnp.exp(staying[:, None] * panel.gaps[:, :, None, None])
    kind = panel.watched[:, None, None, None]
    ends = jnp.where(kind == MOVES, jnp.where(same, 0, generators), same)
    return jnp.where(kind[..., None] == UNWATCHED, kernels, stays[..., None] * ends[:, None])


def _with_interval_events(
    kernels: Float[Array, "gaps classes targets targets"], panel: Panel
) -> tuple[Float[Array, "matrices classes states states"], Int[Array, "steps lanes"]]:
    """The living states' kernels, then those of gaps with each event; and each step's among them.

    The chance of the event is on a diagonal, so the state on its row is that of the visit before.
    """
    assert panel.ending is not None
    states = kernels.shape[-1] - panel.events
    chances = jnp.moveaxis(kernels[..., :states, states:], -1, 0)
    ended = chances[..., None] * np.eye(states, dtype=kernels.dtype)[None, None, None]
    ending = jnp.asarray(panel.ending)[panel.lane_visit]
    index = panel.lane_gap + jnp.where(ending < 0, 0, (ending % panel.events + 1) * len(kernels))
    return jnp.concatenate([kernels[..., :states, :states], *ended]), index


def _of_rates(
    rates: Rates,
    to_effects: Float[AnyArray, "effects treatments"],
    inputs: Float[AnyArray, " inputs"] | None,
) -> dict[str, Float[Array, "_ _"]]:
    treatments = jnp.arange(len(rates.design.value))
    generators = jax.vmap(rates.full_generator, (0, None))(treatments, inputs)
    per_unit = rates.slope_matrix / rates.covariate_scale.value[:, None]
    log_ratios = jnp.vstack([to_effects @ rates.design.value @ rates.effects, per_unit])
    return {
        "rate": generators[:, *rates.moves],
        "sojourn": -1 / jnp.diagonal(generators, axis1=1, axis2=2)[:, : len(rates.allowed)],
        "rate_ratio": jnp.exp(log_ratios),
    }


def _rate_rows(
    rates: Rates, treatments: Mapping[int, Any], ratios: Sequence[str | None]
) -> Iterator[Row]:
    moves = np.transpose(rates.moves).tolist()
    for a, treatment in treatments.items():
        yield from (Row("rate", (a, m), treatment, None, *move) for m, move in enumerate(moves))
    for a, treatment in treatments.items():
        for state in sorted({start for start, _ in moves}):
            yield Row("sojourn", (a, state), treatment, state=state)
    acts_on = np.ones((len(ratios), len(moves)), bool)
    if rates.acts_on:
        acts_on[-len(rates.acts_on) :] = rates.acts_on
    for r, m in np.argwhere(acts_on).tolist():
        if ratios[r]:
            yield Row("rate_ratio", (r, m), ratios[r], None, *moves[m])
