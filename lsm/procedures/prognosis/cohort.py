"""A cohort as it was observed, against what the model expects of it.

Holding a patient's own treatments fixed would be unfair, because they follow the patient's state.
So the model's cohort starts from the first visits, and at each time leaves each state at the mean
rates of the patients then followed, weighted by their chance of being in that state. If the model
is right, this gives the cohort's true shares, however treatments and covariates were chosen.
"""

from functools import cached_property

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int

from lsm.compiling import compiled
from lsm.core.arrays import one_hot
from lsm.core.chain.dynamics import Dynamics
from lsm.core.chain.filtering import run_filter
from lsm.core.chain.smoothing import smooth
from lsm.core.panel.periods import period_inputs, split_gaps
from lsm.core.panel.records import UNWATCHED
from lsm.core.prognosis.cohort import aalen_johansen, between_visits
from lsm.data import visits as table
from lsm.data.files import Source
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.latent.absorbing import final_states
from lsm.procedures.latent.covariates import Values
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis import conditions, turnbull
from lsm.procedures.prognosis.conditions import Times
from lsm.procedures.prognosis.delta import ROUNDING, Differentiated, Intervals, crossed, directions
from lsm.procedures.prognosis.large import affordable
from lsm.procedures.prognosis.outlook import require_events
from lsm.procedures.prognosis.patients import mean_belief, rows_of
from lsm.schema.labels import Label

_JACKKNIFE = 50  # Groups of sites, each left out in turn for the error of an observed curve.
_STEPS = 50  # The mean rates are renewed at least this many times.
_ROWS, _BLOCKS, _WIDTH = 1024, 512, 8  # Worked on at once. A block's gaps share a generator.


@in_float64
def prevalence(
    fit: FittedModel,
    times: Times = None,
    *,
    visits: Source | Visits | None = None,
    treatment: Label | None = None,
    covariates: Values = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """The `observed` share of patients in each state, and the model's `estimate` of it.

    `times` count from each patient's first visit. `observed` allows for censoring, and between
    visits reads the state from the visits on both sides. `count` is the crude number last seen in
    the state. An absorbing state that ends follow-up keeps its patients, from the row that shows
    it. The model's patients get the treatments and covariates that these did, unless `treatment`
    or `covariates` holds all of them at one setting. With thousands of parameters, the `estimate`
    has no interval.
    """
    cohort = Followed(fit, fit._conform(visits), times, treatment, covariates)
    return cohort.prevalence(Intervals(fit.information, robust, level))


@in_float64
def kaplan_meier(
    fit: FittedModel,
    times: Times = None,
    *,
    visits: Source | Visits | None = None,
    treatment: Label | None = None,
    covariates: Values = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """The `observed` Kaplan-Meier curve, and the model's `estimate` of it.

    Competing events get their Aalen-Johansen curves too. Events that lie between two rows get
    Turnbull's estimate instead. The options are those of `prevalence`.
    """
    require_events(fit)
    cohort = Followed(fit, fit._conform(visits), times, treatment, covariates)
    return cohort.kaplan_meier(Intervals(fit.information, robust, level))


def observed_curves(
    visits: Visits, times: np.ndarray, absorbed: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Survival and then each event's incidence at these times, and their standard errors.

    `absorbed` has each row's chance of some absorbing states. Reaching those counts as more events.
    """
    absorbed = np.zeros((len(visits), 0)) if absorbed is None else absorbed
    reached = absorbed - np.nan_to_num(table.previous_rows(visits, absorbed))
    events = np.hstack([one_hot(visits.event_codes(), len(visits.schema.events)), reached])
    leaving = reached.sum(axis=1) + table.last_visits(visits) * (1 - absorbed.sum(axis=1))
    if (units := visits.units()) is None:
        return _curves(visits, times, events, leaving)
    weight = table.row_weights(visits)
    group = np.asarray(units.site)[table.patient_codes(visits)] % _JACKKNIFE
    whole, *others = (
        _curves(visits, times, events * each[:, None], leaving * each)[0]
        for each in (weight * (group != k) for k in range(-1, group.max() + 1))
    )
    return whole, np.sqrt(np.var(others, axis=0) * (len(others) - 1))


def _curves(
    visits: Visits, times: np.ndarray, events: np.ndarray, leaving: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if visits.schema.event_times == "interval":
        return turnbull.turnbull(_spans(visits, events, leaving), events.shape[1], times)
    rows = abs(leaving) > ROUNDING
    ends, place = np.unique(table.elapsed(visits)[rows], return_inverse=True)
    counts = np.zeros((len(ends), events.shape[1]))
    np.add.at(counts, place, events[rows])
    curves, variances = aalen_johansen(
        np.bincount(place, leaving[rows])[::-1].cumsum()[::-1], counts
    )
    at, first = np.searchsorted(ends, times, "right"), np.eye(1, curves.shape[1])
    return np.vstack([first, curves])[at], np.sqrt(np.vstack([0 * first, variances]).clip(0)[at])


def _spans(visits: Visits, events: np.ndarray, leaving: np.ndarray) -> turnbull.Spans:
    """From each row's share of each event, and of a patient who leaves the count there."""
    shares = np.column_stack([leaving - events.sum(axis=1), events])
    (rows, kind), elapsed = (shares > 1e-6).nonzero(), table.elapsed(visits)
    before = np.nan_to_num(table.previous_rows(visits, elapsed), nan=-1)
    return turnbull.Spans(before[rows], elapsed[rows], kind + turnbull.ALIVE, shares[rows, kind])


def _settings(fit: FittedModel, visits: Visits) -> Float[np.ndarray, "rows columns"]:
    """The treatment and the rate inputs that follow each row, in the first period."""
    given = table.treatment_codes(visits)
    given = table.carry_forward(visits, np.where(given < 0, np.nan, given))
    inputs = fit.structure.filled(visits).arrays(fit.structure.layout(visits.schema))["covariates"]
    periods = np.zeros((len(given), len(fit.structure.rate_changes)))
    return np.column_stack([np.nan_to_num(given, nan=-1), inputs, periods])


class Followed:
    """The work that the two tables share."""

    def __init__(
        self,
        fit: FittedModel,
        visits: Visits,
        times: Times = None,
        treatment: Label | None = None,
        covariates: Values = None,
    ) -> None:
        fit = affordable(fit)
        self.fit, self.visits, self.elapsed = fit, visits, table.elapsed(visits)
        self.times, self.last = conditions.checked_times(times, visits), table.last_visits(visits)
        if self.times.max() > self.elapsed.max():
            raise InputError(f"No patient was followed for longer than {self.elapsed.max():g}.")
        self.dynamics = Dynamics(fit.model)
        self.clock, panel = visits.times(), fit.panel_of(visits)
        self.beliefs = np.asarray(compiled(run_filter)(fit.model, panel)[0])[: len(visits)]
        self.smoothed = np.asarray(smooth(fit.model, panel))[: len(visits)]
        self.reached = self._reached()
        self.changes, self.held = fit.structure.rate_changes, None
        self.settings, self.drift = _settings(fit, visits), np.append(0, conditions.drift(fit))
        self.watched = visits.watched_gaps() != UNWATCHED
        if treatment is not None or covariates is not None:
            given = conditions.conditions(fit, treatment, covariates, None)
            if len(given.treatments) > 1:
                raise InputError("Name the one treatment to hold every patient on.")
            self.held = np.append(given.treatments, fit.rate_inputs(covariates))

        # Where all patients start together, a step ends exactly where the rates change.
        changes = np.array(self.changes) - np.median(self.clock[table.first_visits(visits)])
        grid = np.linspace(0, self.times.max(), _STEPS + 1)
        self.edges = np.unique([*self.times, *grid, *changes.clip(0, grid[-1])])
        self.rates, self.hindsight = self._totals()

    def prevalence(self, intervals: Intervals) -> pd.DataFrame:
        codes, events = self.visits.event_codes(), len(self.visits.schema.events)
        smoothed = self.dynamics.of_states(self.smoothed)
        final = final_states(self.visits, self.fit.structure.allowed, smoothed)
        curves = observed_curves(self.visits, self.times, smoothed[:, final])[0]
        rows, at = self._points(np.arange(len(codes)), self.times)
        living = np.zeros((len(self.times), self.fit.states))
        np.add.at(living, at, smoothed[rows])
        # Patients stay in a final state after their last row, as they do after an event.
        living += (self.elapsed[self.last] < self.times[:, None]) @ (smoothed[self.last] * final)
        ended = [
            np.sort(self.elapsed[codes == e]).searchsorted(self.times, "right")
            for e in range(events)
        ]
        total = (self.hindsight * ~final).sum(axis=1, keepdims=True)
        shares = curves[:, :1] * self.hindsight / np.maximum(total, ROUNDING)
        shares[:, final] = curves[:, 1 + events :]
        labels = self._labels("state", conditions.outcomes(self.fit)).assign(
            count=np.column_stack([living, *ended]).ravel(),
            observed=np.hstack([shares, curves[:, 1 : 1 + events]]).ravel(),
        )
        return intervals.table(labels, self._expected, "logit")

    def kaplan_meier(self, intervals: Intervals) -> pd.DataFrame:
        events, states = conditions.events(self.fit), self.fit.states
        names = [conditions.outcomes_and_alive(self.fit)[-1], *events * (len(events) > 1)]
        found, error = (
            c[:, : len(names)].ravel() for c in observed_curves(self.visits, self.times)
        )
        # Before the first event, and after the last survivor, the curve's variance is no guide.
        lower, upper = intervals.bounds(found, np.where(error > 0, error, np.nan), "logit")
        labels = self._labels("outcome", names)
        labels = labels.assign(observed=found, observed_lower=lower, observed_upper=upper)
        order = [-1, *range(states, states + len(names) - 1)]
        expected = conditions.with_alive(self._expected, states)[:, order]
        return intervals.table(labels, expected, "logit")

    def _reached(self) -> Float[np.ndarray, "rows ends"]:
        """Where each row's gap ended. If an event's time is unknown, that may be in the event."""
        if self.visits.schema.event_times == "exact":
            return self.smoothed
        events = one_hot(self.visits.event_codes(), len(self.visits.schema.events))
        return np.hstack([self.smoothed * (1 - events.sum(axis=1, keepdims=True)), events])

    def _labels(self, column: str, names: list[Label]) -> pd.DataFrame:
        ends = np.sort(self.elapsed[self.last])
        at_risk = np.repeat(len(ends) - ends.searchsorted(self.times), len(names))
        return crossed({"time": self.times, column: names}).assign(at_risk=at_risk)

    @cached_property
    def _expected(self) -> Differentiated:
        first = rows_of(self.visits, table.first_visits(self.visits))
        start = mean_belief(self.fit, first, np.ones(len(first), bool))
        found = conditions.follow(start, self.rates, self.edges, self.times)[:, 0]
        summed = self.dynamics.merging
        return found.map(lambda each: np.einsum("th...,hs->ts...", each, summed))

    def _points(self, rows: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a row and the place of a time at which it is a living patient's latest."""
        since, following = self.elapsed[rows, None], self.elapsed[rows + ~self.last[rows], None]
        ends_alive = (self.last & (self.visits.event_codes() < 0))[rows, None]
        inside = (since <= times) & (times < following) | ends_alive & (since == times)
        places, at = inside.nonzero()
        return rows[places], at

    def _totals(self) -> tuple[Differentiated, Float[np.ndarray, "times states"]]:
        """The mean generator from each edge on, and each time's total of states in hindsight."""
        steps, states = len(self.edges), self.fit.model.hidden_size
        times = np.append((self.edges + np.append(self.edges[1:], self.edges[-1])) / 2, self.times)
        size, parameters = states + self.fit.model.rates.events, directions(self.fit)
        total, weight = np.zeros((steps, size, size, 1 + parameters)), np.zeros((steps, size))
        hindsight, counts = np.zeros((len(times), states)), table.row_weights(self.visits)
        gaps = np.roll(table.gaps(self.visits), -1)
        for chunk in np.array_split(np.arange(len(gaps)), -(-len(gaps) // _ROWS)):
            rows, at = self._points(chunk, times)
            if not len(rows):
                continue
            rates = self._generators(self.settings[chunk] + np.outer(gaps[chunk] / 2, self.drift))
            following, place = rows + ~self.last[rows], rows - chunk[0]
            now = self.clock[rows] + times[at] - self.elapsed[rows]
            since = self._kernels(rates.value, place, self.clock[rows], now)
            until = self._kernels(rates.value, place, now, self.clock[following])
            belief = np.pad(self.beliefs[rows], ((0, 0), (0, since.shape[1] - states)))
            foreseen, seen = between_visits(belief, since, until, self.reached[following])
            still = self.watched[following, None] & (now < self.clock[following])[:, None]
            foreseen, seen = (np.where(still, belief, each) for each in (foreseen, seen))
            foreseen, seen = (each * counts[rows, None] for each in (foreseen, seen))
            np.add.at(hindsight, at, seen[:, :states])

            period = np.searchsorted(self.changes, now, "right")
            if self.held is not None:
                rates, place = self._generators(self.held + np.outer(times, self.drift)), at
            elif self.drift.any():  # Each point then has rates of its own.
                later = self.settings[rows] + np.outer(now - self.clock[rows], self.drift)
                rates, place = self._generators(later), np.arange(len(rows))
            both = np.concatenate([rates.value[..., None], rates.slope], axis=-1)
            cell, shape = place * both.shape[1] + period, (len(times), both[..., 0, 0, 0].size)
            for state in range(states):
                # The constant gives an empty state the rates of everyone who is followed.
                entries = foreseen[:, state] + 1e-12, (at, cell)
                weights = scipy.sparse.csr_array(entries, shape)[:steps]
                weight[:, state] += weights.sum(axis=1)
                summed = weights @ both[:, :, state].reshape(shape[1], -1)
                total[:, state] += summed.reshape(steps, size, -1)
        mean = total / np.where(weight > 0, weight, 1)[..., None, None]
        totals = self.dynamics.of_states(hindsight[steps:])
        return Differentiated(mean[..., 0], mean[..., 1:]), totals

    def _generators(self, settings: Float[np.ndarray, "rows columns"]) -> Differentiated:
        """The generator of each row of settings, in each period."""
        periods = period_inputs(np.arange(len(self.changes) + 1), self.changes)
        flat = settings.repeat(len(periods), axis=0)
        flat[:, flat.shape[1] - len(self.changes) :] = np.tile(periods, (len(settings), 1))
        distinct, which = np.unique(flat, axis=0, return_inverse=True)
        found = conditions.generators(self.fit, distinct[:, 0].astype(int), distinct[:, 1:])
        return found[which.reshape(len(settings), -1)]

    def _kernels(
        self,
        generators: Float[np.ndarray, "rows periods size size"],
        rows: Int[np.ndarray, " points"],
        starts: Float[np.ndarray, " points"],
        ends: Float[np.ndarray, " points"],
    ) -> Float[np.ndarray, "points ends ends"]:
        """From each start to its end with no visit, among the `reached`. `rows` are sorted."""
        ends_in, kernels = self.reached.shape[1], compiled(Dynamics.silent_kernels)
        slot = (np.arange(len(rows)) - rows.searchsorted(rows)) % _WIDTH
        block, owners = np.cumsum(slot == 0) - 1, rows[slot == 0]
        batches = np.resize(np.arange(len(owners)), (-(-len(owners) // _BLOCKS), _BLOCKS))
        product, gaps = np.eye(generators.shape[-1]), np.zeros((len(owners), _WIDTH))
        for period, lengths in enumerate(split_gaps(starts, ends, self.changes)[0].T):
            gaps[block, slot] = lengths
            parts = [
                kernels(self.dynamics, generators[owners[b], period], gaps[b]) for b in batches
            ]
            product = product @ np.concatenate(parts)[block, slot]
        return product[:, :ends_in, :ends_in]
