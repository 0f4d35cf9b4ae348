"""Multiple imputation by chained equations, with predictive mean matching.

Each blank takes the recorded value of a similar visit, so it stays within its column's support.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from threadpoolctl import threadpool_limits

from lsm import limits
from lsm.data import cells, formulas
from lsm.data import visits as table
from lsm.data.censoring import side_column
from lsm.data.expressions import parse
from lsm.data.sites import ignored_by
from lsm.data.visits import Visits, require_visits
from lsm.errors import InputError, check_whole, listing
from lsm.schema.variables import Variable

_DONORS = 5
_FEWEST_RECORDED = 20


def impute(
    visits: Visits,
    *,
    scores: Mapping[str, str] | None = None,
    predictors: Sequence[str] = (),
    imputations: int = 5,
    rounds: int = 10,
    seed: int = 0,
) -> list[Visits]:
    """Completed copies of the visits, for `lsm.analyze`.

    Blank measures, covariates and items are filled in. Treatments are not, nor a recorded state,
    whose blanks the likelihood allows for. Event rows and closing rows stay blank. The state and
    the patient's outcome are predictors.

    Args:
        scores: For each column that adds up items, its expression, such as
            `{"total": "q1 + q2 + q3"}`. The items are imputed, and blank scores recomputed.
        predictors: Other columns that say something about the blanks.
        rounds: The passes over all columns, in each imputation.
    """
    require_visits(visits)
    check_whole("imputations", imputations, 2, limits.IMPUTATIONS)
    check_whole("rounds", rounds, 1, 1000)
    check_whole("seed", seed, 0, limits.SEED)
    if not isinstance(scores, Mapping | None):
        raise InputError("scores must be a dict from columns to expressions.")
    whole, visits, stage = visits, table.only_visits(visits), visits.schema.state_measure
    informing = _from_state_and_outcome(whole)
    rules = {table.column_name(visits, name): rule for name, rule in (scores or {}).items()}
    items = {item for name in rules for item in _items(visits, name, rules)}
    extra = [predictors] if isinstance(predictors, str) else predictors
    left = set() if stage is None else {stage.name}
    if left & {*rules, *items}:
        raise InputError(f"{listing(left)} records the state, so it cannot be a score or an item.")
    wanted = {v.name for v in visits.schema.variables} - left | items
    known = wanted | {table.column_name(visits, name) for name in extra} - left
    columns = [_Column(visits, name) for name in visits.table if name in known - rules.keys()]
    width = sum(3 * column.values.shape[1] for column in columns)
    limits.check(width * len(visits), limits.CELLS, "predictor cells", "Name fewer predictors.")
    blanks = {name: int(visits.table[name].isna().sum()) for name in sorted(wanted | set(rules))}
    if not any(blanks.values()):
        raise InputError(
            "No measure, covariate or item is blank, so there is nothing to impute."
            + " A blank state needs no imputing: the model allows for it." * bool(left)
        )
    counts = ", ".join(f"{name} ({count:,})" for name, count in blanks.items() if count)
    notes = (*visits.notes, f"Blanks were imputed {imputations} times: {counts}.")
    if not {*visits.schema.sampling} <= known:
        remedy = "Name the site and the weight among the predictors."
        found = ignored_by("The imputation takes", visits.schema, remedy)
        whole = replace(whole, warnings=(*whole.warnings, *found))
    completed, unedited = [], whole.checksum == table.checksum(whole)
    for index in range(imputations):
        chain = _ChainedEquations(visits, columns, informing, np.random.default_rng([seed, index]))
        # Threads only get in each other's way on products this small.
        with threadpool_limits(1, "blas"):
            drawn = chain.run(rounds)
        filled = {
            name: visits.table[name].iloc[donors].set_axis(visits.table.index)
            for column, donors in zip(columns, drawn, strict=True)
            for name in (column.name, side_column(column.name))  # A donor may be censored.
            if column.name in wanted and name in visits.table
        }
        each = _rescored(replace(visits, table=visits.table.assign(**filled)), rules).table
        # The event rows and closing rows are not in `each`, so they come back blank.
        changed = {name: each[name] for name in (*filled, *rules)}
        copy = replace(whole, table=whole.table.assign(**changed), notes=notes)
        completed.append(replace(copy, checksum=table.checksum(copy) if unedited else None))
    return completed


def _from_state_and_outcome(visits: Visits) -> list[np.ndarray]:
    """Regressors at each visit. Imputing without the outcome would dilute its link to a measure."""
    found, patient, seen = [], table.patient_codes(visits), table.ordinary_visits(visits)
    first, last = table.first_visits(visits), table.last_visits(visits)
    if visits.schema.state_measure is not None:
        sets = visits.state_sets()
        shares = (sets / sets.sum(axis=1, keepdims=True)).T[1:]
        found += [*shares, *(np.roll(shares, 1, 1) * ~first), *(np.roll(shares, -1, 1) * ~last)]
    if visits.schema.events:
        codes, times = visits.event_codes(), visits.times()
        left = times[last][patient] - times
        found.append(remaining := np.log1p(left / (table.gaps(visits).mean() or 1)))
        for event in range(len(visits.schema.events)):
            ends_so = codes[last][patient] == event
            found += [ends_so, ends_so * remaining, np.roll(codes, -1) == event]
    return [each[seen] for each in found]


def _items(visits: Visits, name: str, rules: Mapping[str, str]) -> set[str]:
    rule = rules[name]
    if not isinstance(rule, str) or any(
        leaf.at_next_visit or leaf.kind == "belief" for leaf in parse(rule).leaves()
    ):
        raise InputError(f"The score {name!r} must be an expression of one visit's columns.")
    items = formulas.columns_read(rule, visits)
    if others := items & {*rules, *visits.schema.keys}:
        raise InputError(f"The score {name!r} reads {listing(sorted(others))}, which is no item.")
    recorded, computed = table.numbers(visits, name), _score(visits, rule)
    if (wrong := np.abs(recorded - computed) > 0.02 * pd.Series(recorded).std() + 1e-9).any():
        problem = f"is not what {rule!r} gives. Correct the cell or the expression."
        raise cells.cell_error(visits.table[name], wrong, problem)
    return items


def _score(visits: Visits, rule: str) -> np.ndarray:
    return formulas.evaluate(rule, visits, np.ones((len(visits), 1)))


def _rescored(visits: Visits, rules: Mapping[str, str]) -> Visits:
    scores = {}
    for name, rule in rules.items():
        recorded = table.numbers(visits, name)
        scores[name] = np.where(np.isnan(recorded), _score(visits, rule), recorded)
        if (bad := ~np.isfinite(scores[name])).any():
            raise cells.cell_error(visits.table[name], bad, f"is left by {rule!r}. Check it.")
    return replace(visits, table=visits.table.assign(**scores))


class _Column:
    """One column as standardised regressors, and the rows that need a donor."""

    def __init__(self, visits: Visits, name: str) -> None:
        self.name, raw = name, visits.table[name]
        variable = next((v for v in visits.schema.variables if v.name == name), Variable(name))
        numeric = np.isfinite(cells.to_numbers(raw, None, set())).sum() > raw.count() / 2
        if (not numeric or name == visits.schema.cluster) and not variable.levels:
            variable = Variable(name, "categorical", levels=cells.distinct_labels(raw))
            limits.check(len(variable.levels), limits.LEVELS, f"levels of {name!r}", "Merge some.")
        codes = table.values(visits, variable)
        found = table.numeric_columns(visits, variable) or {name: codes}
        frame, patient = pd.DataFrame(found), table.patient_codes(visits)
        self.values = ((frame - frame.mean()) / frame.std()).fillna(0).to_numpy()
        rows = pd.Series(np.where(np.isnan(codes), np.nan, np.arange(len(codes))))
        # A covariate that no patient changes is a baseline value: one draw serves all its visits.
        self.baseline = name not in (m.name for m in visits.schema.measures) and bool(
            pd.Series(codes).groupby(patient).nunique().max() <= 1
        )
        self.own = rows.groupby(patient).transform("first") if self.baseline else rows
        units = table.first_visits(visits) | (not self.baseline)
        self.blank, self.recorded = (
            np.flatnonzero(units & (self.own.isna() == blank)) for blank in (True, False)
        )
        if len(self.blank) and len(self.recorded) < _FEWEST_RECORDED:
            raise InputError(f"{name!r} has too few recorded values to impute. Leave it out.")
        self.leader = np.flatnonzero(units)[np.cumsum(units) - 1]


class _ChainedEquations:
    """One imputation. Each column is predicted from all columns at this and the adjacent visits."""

    def __init__(
        self,
        visits: Visits,
        columns: list[_Column],
        informing: list[np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self.columns, self.rng = columns, rng
        self.first, self.last = table.first_visits(visits), table.last_visits(visits)
        self.donors = [column.own.fillna(0).to_numpy(int, copy=True) for column in columns]
        for index, column in enumerate(columns):
            self._assign(index, rng.choice(column.recorded, len(column.blank)))
        # The treatment chosen depends on what is now blank, so it is a predictor too.
        labels = range(len(visits.schema.treatments))
        given = table.treatment_codes(visits), table.previous_treatments(visits)
        blocks = [self._regressors(index) for index in range(len(columns))]
        self.starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
        self.given = [np.column_stack([codes == label for label in labels]) for codes in given]
        fixed = [np.ones(len(visits)), self.first, self.last, *self.given, *informing]
        self.design = np.asfortranarray(np.column_stack([*blocks, *fixed]))
        self.gram = self.design.T @ self.design

    def run(self, rounds: int) -> list[np.ndarray]:
        """For each column, the row whose recorded value each visit takes."""
        for _ in range(rounds):
            for index, column in enumerate(self.columns):
                if len(column.blank):
                    self._assign(index, self._match(index))
                    block = slice(*self.starts[index : index + 2])
                    self.design[:, block] = self._regressors(index)
                    self.gram[block] = self.design[:, block].T @ self.design
                    self.gram[:, block] = self.gram[block].T.copy()
        return self.donors

    def _assign(self, index: int, matched: np.ndarray) -> None:
        column, donors = self.columns[index], self.donors[index]
        donors[column.blank] = donors[matched]
        donors[:] = donors[column.leader]

    def _regressors(self, index: int) -> np.ndarray:
        now = self.columns[index].values[self.donors[index]]
        if self.columns[index].baseline:
            return now
        before, after = np.roll(now, 1, axis=0), np.roll(now, -1, axis=0)
        return np.hstack([now, before * ~self.first[:, None], after * ~self.last[:, None]])

    def _interactions(self, index: int) -> np.ndarray:
        """A treatment changes how a column moves. Imputing without that would dilute its effect."""
        if self.columns[index].baseline:
            return np.zeros((len(self.design), 0))
        _, before, after = np.split(self._regressors(index), 3, axis=1)
        pairs = (after, self.given[0]), (before, self.given[1])
        return np.hstack([given * values[:, None] for side, given in pairs for values in side.T])

    def _match(self, index: int) -> np.ndarray:
        from scipy.spatial import KDTree

        column, rng = self.columns[index], self.rng
        own = self.starts[index] + np.arange(column.values.shape[1])
        extra = self._interactions(index)
        rows = column.recorded if column.baseline else column.blank
        rows = np.hstack([self.design[rows], extra[rows]])
        cross = extra.T @ self.design
        whole = np.block([[self.gram, cross.T], [cross, extra.T @ extra]])
        gram = rows.T @ rows if column.baseline else whole - rows.T @ rows
        others = np.setdiff1d(np.arange(len(gram)), own)
        factor = cho_factor(gram[np.ix_(others, others)] + np.eye(len(others)))
        fitted = cho_solve(factor, gram[np.ix_(others, own)])
        residual = gram[own, own] - (fitted * gram[np.ix_(others, own)]).sum(axis=0)
        # Drawing the coefficients carries their uncertainty into the spread between imputations.
        freedom = max(len(column.recorded) - len(others), 2)
        spread = np.sqrt(np.maximum(residual, 0) / rng.chisquare(freedom, len(own)))
        drawn = fitted + solve_triangular(factor[0], rng.normal(size=fitted.shape)) * spread
        both = np.zeros((len(gram), 2 * len(own)))
        both[others] = np.hstack([fitted, drawn])
        # The jitter shares out the donors whose predictions are equal.
        means = self.design @ both[: len(self.gram)] + extra @ both[len(self.gram) :]
        means += rng.normal(0, 1e-6, means.shape)
        pool = KDTree(means[column.recorded, : len(own)], balanced_tree=False)
        nearest = pool.query(means[column.blank, len(own) :], _DONORS)[1]
        picks = rng.integers(_DONORS, size=len(nearest))
        return column.recorded[nearest[np.arange(len(nearest)), picks]]
