"""A fitted latent model: what the procedures pass around, and what the report reads."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from lsm.compiling import compiled
from lsm.compiling.memory import read_in_place
from lsm.core.chain.dynamics import Dynamics
from lsm.core.chain.filtering import AnyPanel, run_filter
from lsm.core.estimation.information import Curvature, belief_variances
from lsm.core.model.frailty import normal_nodes
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.panel.sizes import padded_size
from lsm.core.parameters import to_vector
from lsm.data.files import Source
from lsm.data.reading import conform
from lsm.data.visits import Visits, ordinary_visits, row_weights, with_keys
from lsm.errors import InputError, listing, with_warnings
from lsm.precision import in_float64
from lsm.procedures.latent.covariates import Start, Values, rate_inputs
from lsm.procedures.latent.estimates import estimates_table, point_estimates
from lsm.procedures.latent.histories import check_histories
from lsm.procedures.latent.posterior import Posterior
from lsm.procedures.latent.residuals import pseudo_residuals
from lsm.procedures.latent.structure import Structure
from lsm.procedures.latent.terms import term_values


def _numbered_arrays(prefix: str, values: Any) -> dict[str, np.ndarray]:
    return {f"{prefix}_{number}": each for number, each in enumerate(np.asarray(values).T, 1)}


def state_columns(prefix: str, values: Any) -> pd.DataFrame:
    return pd.DataFrame(_numbered_arrays(prefix, values))


def belief_arrays(prefix: str, joint: np.ndarray, model: LatentModel) -> dict[str, np.ndarray]:
    """From rows x classes x states: each state's probability, then any classes' or the frailty."""
    return _numbered_arrays(prefix, joint.sum(axis=1)) | Dynamics(model).traits(joint)


def numbered(table: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """The columns that `state_columns` named, from a table that starts with its two keys."""
    return table.iloc[:, 2:].filter(regex=rf"^{prefix}_\d+$")


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """The fields of `lsm.Fit`, and the tables that other procedures need from it."""

    visits: Visits
    structure: Structure
    model: LatentModel
    information: Curvature
    log_likelihood: float
    converged: bool
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    names: tuple[str, ...] = ()
    posterior: Posterior | None = None
    notes: tuple[str, ...] = ()
    made_by: Mapping[str, Any] | None = None  # The versions of the code, from `provenance`.

    @classmethod
    def of(cls, record: "FittedModel") -> Self:
        """The same record as this class."""
        return cls(**{field.name: getattr(record, field.name) for field in fields(FittedModel)})

    def _under_regime(self) -> Self:
        """For the beliefs of a regime, whose own choices are no evidence of the state."""
        return self if self.model.care is None else replace(self, model=self.model.without_care())

    @property
    def states(self) -> int:
        return self.model.states

    @property
    def classes(self) -> int:
        """Of a belief. With a frailty, they are the nodes of its quadrature."""
        return self.model.classes

    @property
    def _hides_state(self) -> bool:
        """Whether there are states that no measure shows exactly."""
        return self.states > 1 and all(m.family != "state" for m in self.visits.schema.measures)

    @property
    def state_names(self) -> tuple[str, ...]:
        if not self.names and (measure := self.visits.schema.state_measure):
            return tuple(map(str, measure.levels))
        return self.names or tuple(f"State {state + 1}" for state in range(self.states))

    @property
    def _given_names(self) -> dict[Any, str]:
        """By the labels that tables use. Empty unless the states were named."""
        return dict(zip(self.structure.targets, self.names, strict=False))

    @property
    def class_names(self) -> tuple[str, ...]:
        """Empty for a model without hidden classes."""
        return tuple(f"Class {number}" for number in Dynamics(self.model).groups.get("class", ()))

    @property
    def _trait_names(self) -> tuple[str, ...]:
        """Of each class of a belief, which with a frailty is a multiple of the median rates."""
        if (log_sd := self.model.rates.frailty) is None:
            return self.class_names
        effects = np.exp(log_sd) * normal_nodes(self.classes)[0]
        return tuple(f"frailty near {effect:.2g}" for effect in effects)

    @property
    def parameter_count(self) -> int:
        """The number of free parameters."""
        return len(to_vector(self.model))

    @property
    def _effective_count(self) -> float:
        """A shrunken deviation counts only for as much as the data fix it."""
        if (shrinkage := self.information.shrinkage) is None:
            return self.parameter_count
        return self.parameter_count - float((shrinkage.counts - shrinkage.freedom).sum())

    @property
    def aic(self) -> float:
        return 2 * self._effective_count - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """With the number of visits, events and closing rows as the sample size."""
        penalty = self._effective_count * float(np.log(len(self.visits)))
        return penalty - 2 * self.log_likelihood

    def rate_inputs(self, values: Values = None, time: Start = None) -> np.ndarray:
        """The `covariates` of `model.rates.generator`, from values in the table's units and labels.

        A covariate that is not given is at its mean. The period is the one that holds at `time`,
        and by default the first.
        """
        schema, means = self.visits.schema, self.model.rates.mean_inputs
        given = {} if values is None else values
        found = rate_inputs(self.structure.layout(schema), schema, means, given, time)
        term_values(self.structure.rate_terms, self.structure.term_names, found[None])
        return found

    @cached_property
    def panel(self) -> Panel:
        """The fitted visits, as `model` needs them in the functions of `lsm.core`."""
        return read_in_place(self.structure.panel(self.visits))

    @in_float64
    def panel_of(self, visits: Source | Visits | None) -> Panel:
        """Any visits, as `model` needs them in the functions of `lsm.core`."""
        return self._filtered(self._conform(visits))[0]

    @cached_property
    def _blocks(self) -> AnyPanel:
        return read_in_place(self.structure.blocked_panel(self.visits, self.panel))

    def _blocks_of(self, visits: Visits) -> AnyPanel:
        """`panel_of`, in blocks where that is faster."""
        if (panel := self.panel_of(visits)) is self.panel:
            return self._blocks
        return self.structure.blocked_panel(self._conform(visits), panel)

    @cached_property
    def _beliefs(self) -> np.ndarray:
        return np.asarray(compiled(run_filter)(self.model, self._blocks)[0])

    def _filtered(self, visits: Visits) -> tuple[Panel, np.ndarray]:
        """The panel of these visits, and its beliefs."""
        columns = self.visits.schema.columns
        same = visits is self.visits or (
            len(visits) == len(self.visits)
            and np.array_equal(row_weights(visits), row_weights(self.visits))
            and visits.table[columns].equals(self.visits.table[columns])
        )
        # These visits may ask for other sizes, and the arrays beside this panel will have those.
        if same and len(self.panel.present) == padded_size(visits):
            return self.panel, self._beliefs
        panel = self.structure.panel(visits)
        blocks = self.structure.blocked_panel(visits, panel)
        beliefs, terms = map(np.asarray, compiled(run_filter)(self.model, blocks))
        impossible = np.isneginf(terms)[: len(visits)]
        if impossible.any():
            check_histories(visits, self.structure, self.model, panel)
            raise InputError(
                f"The model makes the measures in rows {listing(visits.table.index[impossible])} "
                "impossible, given the earlier visits. Correct them, or fit again with them."
            )
        return panel, beliefs

    @in_float64
    def joint_beliefs(self, visits: Source | Visits | None = None) -> np.ndarray:
        """Each row's belief over class and state, as rows x classes x states."""
        visits = self._conform(visits)
        return Dynamics(self.model).joint(self._filtered(visits)[1][: len(visits)].copy())

    def __repr__(self) -> str:
        lines = [self._headline(), *(f"Note: {note}" for note in self.notes)]
        return with_warnings("\n".join(lines), self.warnings)

    def _size(self, joined_by: str) -> str:
        classes = f"{joined_by} {self.classes} classes" * bool(self.class_names)
        frailty = f"{joined_by} a frailty" * (self.structure.frailty is not None)
        return f"{self.states} states{classes}{frailty}"

    def _headline(self) -> str:
        return (
            f"Latent model with {self._size(',')} and {self.parameter_count} "
            f"parameters, on {ordinary_visits(self.visits).sum():,} visits of "
            f"{len(self.visits.patients):,} patients\n"
            f"Log-likelihood {self.log_likelihood:,.3f} "
            f"({'converged' if self.converged else 'NOT CONVERGED'})"
            + (f"\nStates: {listing(self.names, 20)}" if self.names else "")
            + (f"\n{self.posterior._headline()}" if self.posterior else "")
        )

    @in_float64
    def summary(
        self,
        *,
        robust: bool = False,
        covariates: Values = None,
        start: Start = None,
        errors: bool = True,
    ) -> pd.DataFrame:
        """Every parameter, with its standard error and 95% interval.

        Standard errors come from the observed information, or with `robust` from a sandwich
        clustered by patient. Rates are per unit of the time column. They are at the rate
        `covariates`, by default their means, and in the period of the time `start`, by default the
        first. Other parameters are at zero of their covariates. A large model's errors take
        minutes, and `errors=False` leaves them blank.
        """
        fits, inputs = [(self.model, self.information)], self.rate_inputs(covariates, start)
        if not errors:
            return point_estimates(self.model, self.structure, self.visits.schema, inputs)
        return estimates_table(fits, self.structure, self.visits.schema, robust, inputs)

    @in_float64
    def beliefs(
        self, visits: Source | Visits | None = None, *, se: bool = False, robust: bool = False
    ) -> pd.DataFrame:
        """The probability of each state at each visit, given that visit and the earlier ones.

        On the row of a terminal event, it is that of the living state just before the event. With
        hidden classes, `class_1` and so on are their probabilities. With a frailty, `frailty` is
        the mean of what the patient adds to the log rates, and `frailty_se` its uncertainty.
        """
        visits = self._conform(visits)
        columns = [pd.DataFrame(belief_arrays("belief", self.joint_beliefs(visits), self.model))]
        if se:
            root = self.information.covariance_root(robust)
            variances = compiled(belief_variances)(self.model, self.panel_of(visits), root)
            columns.append(state_columns("se", np.sqrt(variances)))
        return with_keys(visits, pd.concat(columns, axis=1).iloc[: len(visits)])

    @in_float64
    def residuals(self, visits: Source | Visits | None = None, *, seed: int = 0) -> pd.DataFrame:
        """Each measure's one-step pseudo-residual at each visit.

        If the model is right, a measure's residuals are independent and standard normal. Those of
        a discrete measure are randomised, from `seed`.
        """
        visits = self._conform(visits)
        panel = self.panel_of(visits)
        found = pseudo_residuals(self.model, panel, self.structure.blocks, seed)
        return with_keys(visits, found.iloc[: len(visits)])

    def _models(self, draws: int) -> list[LatentModel]:
        if self.posterior is None:
            raise InputError("This fit has no posterior. Use fit.sample(), or --bayes.")
        return self.posterior.models(draws)

    def _conform(self, visits: Source | Visits | None) -> Visits:
        return self.visits if visits is None else conform(visits, self.visits.schema)
