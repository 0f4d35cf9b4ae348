"""What is known at a visit before its treatment is chosen (the paper's S)."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Real, Shaped

from lsm.core.arrays import AnyArray, by_class, namespace, one_hot
from lsm.errors import InputError, listing
from lsm.schema.variables import Variable

TIME = "(time)"  # A column of the states of a model whose rates change.
TIME_LEFT = "(time left)"  # And one of the states under a horizon.
ELAPSED = "(elapsed)"  # The time since the first visit, where an expression may read it.
EARLIER = "\n(previous)"  # After a column's name: its value at the visit before.


class State(eqx.Module):
    """One visit, as your own basis, policy, regime, value model or utility receives it.

    `state["x"]` is a measure or covariate in its own units, or the position of its label.
    Treatments are in the order of `visits.schema.treatments`. With hidden classes, `belief` is
    still over the states, and `joint` is over class and state. Under a horizon,
    `state["(time left)"]` is the time until it.
    """

    belief: Float[AnyArray, "*visits states"]
    features: Float[AnyArray, "*visits features"]  # The measures and covariates, standardised.
    previous: Float[AnyArray, "*visits treatments"]  # One at the last known treatment, if any.
    feasible: Bool[AnyArray, "*visits treatments"]
    columns: dict[str, Shaped[AnyArray, "..."]]
    joint: Float[AnyArray, "*visits classes states"] | None = None

    @property
    def hidden(self) -> Float[AnyArray, "*visits hidden"]:
        """The belief as the filter gives it: over each class's states in turn."""
        return self.belief if self.joint is None else self.joint.reshape(*self.joint.shape[:-2], -1)

    @property
    def class_belief(self) -> Float[AnyArray, "*visits classes"]:
        """The probability of each hidden class. Without classes it has no entry."""
        return self.belief[..., :0] if self.joint is None else self.joint.sum(axis=-1)

    def believing(
        self, hidden: Float[AnyArray, "*visits hidden"], classes: int | None = None
    ) -> Self:
        """The same visits, with the filter's belief replaced."""
        classes = classes or (1 if self.joint is None else self.joint.shape[-2])
        if classes == 1:
            return self.replace(belief=hidden, joint=None)
        return self.replace(belief=(joint := by_class(hidden, classes)).sum(axis=-2), joint=joint)

    def with_time_left(self, left: Float[AnyArray, "*visits"] | None) -> Self:
        """None stands for no horizon."""
        return self if left is None else self.replace(columns=self.columns | {TIME_LEFT: left})

    def remembering(self, before: "State", gap: Any) -> Self:
        """Keep up whatever the visit `before` knew of the past. That was this `gap` ago."""
        names = [name for name in before.columns if name.endswith(EARLIER)]
        past = {name: before[name.removesuffix(EARLIER)] for name in names}
        past |= {ELAPSED: before[ELAPSED] + gap} if ELAPSED in before.columns else {}
        return self.replace(columns=self.columns | past)

    def __getitem__(self, name: str) -> Shaped[AnyArray, "*visits"]:
        if name not in self.columns:
            raise InputError(f"The state has no column {name!r}. It has {listing(self.columns)}.")
        return self.columns[name]

    def replace(self, **changes: Any) -> Self:
        names = "belief", "features", "previous", "feasible", "columns", "joint"
        return type(self)(**{name: changes.get(name, getattr(self, name)) for name in names})


expand = eqx.filter_jit(lambda function, states: jax.vmap(function)(states))


def at_visits(function: Callable[[State], Any], states: State) -> Shaped[AnyArray, "visits ..."]:
    """A function of one state, at every visit. NumPy states give a NumPy result."""
    found = expand(function, states)
    on_host = namespace(states) is np and not isinstance(found, jax.core.Tracer)
    return np.asarray(found) if on_host else found


def regressors(
    variables: tuple[Variable, ...], values: Real[AnyArray, "*visits variables"]
) -> Real[AnyArray, "*visits regressors"]:
    """Each value on the last axis, or an indicator for each of its levels after the first."""
    xp, columns = namespace(values), [values[..., :0]]
    for place, variable in enumerate(variables):
        value = values[..., place, None]
        levels = range(1, len(variable.levels))
        indicators = [xp.where(xp.isnan(value), value, value == level) for level in levels]
        columns += indicators if variable.levels else [value]
    return xp.concatenate(columns, axis=-1)


class Standardiser(eqx.Module):
    """Makes states from the values of the measures and covariates, with labels by position."""

    variables: tuple[Variable, ...] = eqx.field(static=True)
    mean: Float[AnyArray, " features"]
    scale: Float[AnyArray, " features"]

    @classmethod
    def learn(
        cls, variables: tuple[Variable, ...], values: Float[AnyArray, "visits variables"]
    ) -> Self:
        """From visits x variables, with NaN for a blank. A constant gives a feature of zero."""
        xp, rows = namespace(values), regressors(variables, values)
        varies = xp.nanmax(rows, axis=0) > xp.nanmin(rows, axis=0)
        variance = xp.where(varies, xp.nanvar(rows, axis=0), xp.inf)
        return cls(variables, xp.nanmean(rows, axis=0), xp.sqrt(variance))

    def values(self, state: State) -> Real[AnyArray, "*visits variables"]:
        return namespace(state).stack([state[each.name] for each in self.variables], axis=-1)

    def features(
        self, values: Real[AnyArray, "*visits variables"]
    ) -> Float[AnyArray, "*visits features"]:
        """A blank takes the mean."""
        xp, rows = namespace(self, values), regressors(self.variables, values)
        mean, scale = (xp.broadcast_to(each, rows.shape) for each in (self.mean, self.scale))
        return xp.nan_to_num((rows - mean) / scale)

    def state(
        self,
        values: Real[AnyArray, "*visits variables"],
        belief: Float[AnyArray, "*visits hidden"],
        previous: Any,
        feasible: Bool[AnyArray, "*visits treatments"],
        classes: int = 1,
    ) -> State:
        """For one visit or many. `previous` is a treatment's position, or -1 for none."""
        columns = {each.name: values[..., place] for place, each in enumerate(self.variables)}
        previous = one_hot(previous, feasible.shape[-1])
        found = State(belief, self.features(values), previous, feasible, columns)
        return found if classes == 1 else found.believing(belief, classes)
