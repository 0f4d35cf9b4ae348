"""Warnings, which are reasons to distrust a fitted model, and notes, which are not."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lsm.compiling import unoptimised
from lsm.core.chain.dynamics import Dynamics
from lsm.core.model.care import ODDS_RATIO
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import listing
from lsm.findings import Finding
from lsm.procedures.latent import tuning
from lsm.procedures.latent.absorbing import ending_warnings
from lsm.procedures.latent.care import care_warnings
from lsm.procedures.latent.covariates import covariate_ranges
from lsm.procedures.latent.estimates import SHIFT, describe, labelled_rows
from lsm.procedures.latent.maximise import Search
from lsm.procedures.latent.measure_checks import LIMITING, measure_warnings
from lsm.procedures.latent.outliers import missing_advice, named_cells, outlier_warnings
from lsm.procedures.latent.prompted import unclosed_warnings
from lsm.procedures.latent.structure import Structure

_FEWEST_VISITS = 10  # In a state.
_FEWEST_AT_RISK = 5  # Visits in a state under a treatment. Fewer cannot show that a rate is zero.
_NO_FRAILTY = 0.2  # A standard deviation below this, with no error, is as good as zero.
_RUNAWAY = 5.0  # A log ratio beyond this, over its covariate's range, has no finite maximum.

# The one harmless cause of a parameter with no standard error.
_BOUNDARY = (
    "Estimated at zero or at another boundary, and so given no standard error: {}. This is usual "
    "for something that the data never show."
)


def check_fit(
    maximum: Search,
    joint: np.ndarray,
    estimates: pd.DataFrame,
    visits: Visits,
    structure: Structure,
) -> tuple[list[Finding], list[str]]:
    """The warnings, most serious first, and the notes. `joint` is from `Dynamics.joint`."""
    beliefs = joint.sum(axis=1)
    warnings = ending_warnings(visits, structure.allowed, beliefs)
    outliers = list(outlier_warnings(visits, beliefs))
    if any(each.figures["state"] for each in outliers):
        # The other symptoms follow from these, and their advice would mislead.
        return [*warnings, *outliers, *_failure(maximum, "")], []
    advice = " Try fewer states, or raise --max-iterations or --restarts."
    warnings += [*_failure(maximum, advice), *outliers]
    warnings += measure_warnings(maximum.model, beliefs, visits, structure)
    if visits.schema.state_measure:
        of_states = list(_mislabelled(estimates, visits))
    else:
        of_states = list(_spare_states(estimates, beliefs, visits))
    for emission, block in zip(maximum.model.emissions, structure.blocks, strict=True):
        if not isinstance(emission, Gaussian):
            continue
        floors = list(_floors(emission, np.array(block), beliefs, visits))
        warnings += [*floors, *_far_from_zero(emission, np.array(block), structure)]
        # The floor's own warning explains why these have no standard error.
        floored = [structure.targets[each.figures["state"] - 1] for each in floors]
        spread = estimates.parameter.isin(["sd", "logit_sd"])
        estimates = estimates[~(estimates.state.isin(floored) & spread)]
    warnings += of_states
    causes = _causes(estimates, maximum.model, joint, visits, structure)
    warnings += care_warnings(maximum.model, maximum.information)
    warnings += [*_unidentified(causes), *unclosed_warnings(visits), *_lone_peak(maximum)]
    boundary = causes.get("boundary")
    return warnings, [_BOUNDARY.format(listing(boundary, 4))] if boundary else []


def _failure(maximum: Search, advice: str) -> Iterator[Finding]:
    if maximum.problem:
        yield Finding(
            "fit-not-converged",
            f"The latent model did not converge: {maximum.problem}. Do not rely on it.{advice}",
        )


def _lone_peak(maximum: Search) -> Iterator[Finding]:
    best, *others = maximum.finalists
    if others and (shortfall := best - max(others)) > tuning.SAME_PEAK:
        yield Finding(
            "lone-peak",
            f"Only one start reached the best log-likelihood; the next fell {shortfall:,.1f} "
            "short. A higher peak may exist. Raise --restarts to check.",
            shortfall=shortfall,
        )


def _unidentified(causes: dict[str, list[str]]) -> Iterator[Finding]:
    if names := causes.get("infinite"):
        yield Finding(
            "infinite-effects",
            "Some effects run to infinity or to zero, so their estimates mean nothing: "
            f"{listing(names, 50)}. At some values of the covariate the data never show that move "
            "or outcome. Confine the covariate to the others, merge its levels, or leave it out.",
            parameters=names,
        )
    if names := causes.get("dragged"):
        yield Finding(
            "rates-under-infinite-effects",
            "At the mean covariates, such an effect also takes away the meaning of "
            f"{listing(names, 4)}. Ask for tables at values of the covariate where the move is "
            "seen.",
            parameters=names,
        )
    if names := causes.get("fast"):
        yield Finding(
            "infinite-rates",
            "Some rates run to infinity, so the states change faster than the visits can show: "
            f"{listing(names, 4)}. Try fewer states, or rule moves out with --transitions.",
            parameters=names,
        )
    if names := causes.get("unexposed"):
        yield Finding(
            "too-few-at-risk",
            "Too few visits are in that state under that treatment to estimate "
            f"{listing(names, 4)}. Merge rare treatments, share their effects with "
            "--treatment-design, or try fewer states.",
            parameters=names,
        )
    if names := causes.get("flat"):
        yield Finding(
            "singular-information",
            "The information matrix is singular or nearly so, and the data do not identify "
            f"{listing(names, 4)}. Try fewer states or a simpler model, and look for columns that "
            "repeat each other.",
            parameters=names,
        )


def _spare_states(
    estimates: pd.DataFrame, beliefs: np.ndarray, visits: Visits
) -> Iterator[Finding]:
    totals = beliefs.sum(axis=0)
    for state in np.flatnonzero(totals < _FEWEST_VISITS):
        rows = sorted(visits.table.index[beliefs[:, state] > 0.5].tolist())
        advice = (
            f"Look in rows {listing(rows)} for a mistake, or a code to declare with --missing. "
            "If they are right, try fewer states."
            if rows
            else "Try fewer states."
        )
        yield Finding(
            "empty-state",
            f"State {state + 1} is nearly empty: it holds {totals[state]:.1f} visits. {advice}",
            state=state + 1,
            visits=totals[state],
        )
    emitted = ~estimates.parameter.isin([*Dynamics.links, SHIFT, ODDS_RATIO]).to_numpy()
    states, values, errors = (estimates[c][emitted].to_numpy() for c in ("state", "estimate", "se"))
    for first, second in combinations(range(1, len(totals) + 1), 2):
        one, other = states == first, states == second
        distance = np.abs(values[one] - values[other])
        error = np.hypot(np.nan_to_num(errors[one]), np.nan_to_num(errors[other]))
        # Two estimates on the same boundary have no error, and differ by rounding.
        if (distance < np.where(error > 0, 2 * error, 1e-3)).all():
            yield Finding(
                "alike-states",
                f"No measure tells states {first} and {second} apart. Try fewer states.",
                states=[first, second],
            )


def _mislabelled(estimates: pd.DataFrame, visits: Visits) -> Iterator[Finding]:
    measure = visits.schema.state_measure
    assert measure is not None
    rows = estimates[(estimates.parameter == "probability") & (estimates.of == measure.name)]
    for state, chances in rows.groupby("state", sort=False):
        if (likeliest := chances.by[chances.estimate.idxmax()]) != state:
            yield Finding(
                "mislabelled-state",
                f"State {state} is more often recorded as {likeliest} than as itself, so it may "
                "not be what its label says. Allow fewer --errors, or mark rows with --certain.",
                state=state,
                recorded_as=likeliest,
            )


def _never(expected: float, chances: float) -> bool:
    """Whether an event that is expected this often, in this many chances, is as good as absent."""
    return expected < max(0.5, 0.01 * chances)


def _runs_away(row: Any, ranges: dict[str, float]) -> bool:
    if not row.parameter.endswith("_ratio") or row.parameter == ODDS_RATIO:
        return False
    reach = ranges.get(row.by if row.parameter not in Dynamics.links else row.of, 1)
    return bool(abs(np.log(max(row.estimate, 1e-300))) * reach > _RUNAWAY)


def _causes(
    estimates: pd.DataFrame,
    model: LatentModel,
    joint: np.ndarray,
    visits: Visits,
    structure: Structure,
) -> dict[str, list[str]]:
    """The parameters that have no standard error, by cause.

    On the log or logit scale a boundary is as flat as a ridge, so the information matrix cannot
    tell them apart. The expected number of events can. A sojourn time follows from its rates.
    """
    if estimates.identified.all():
        return {}
    treatment, gaps = table.previous_treatments(visits), table.gaps(visits)
    # A large slope means that a rate is zero at the mean covariates, but not for every patient.
    steep = np.zeros_like(structure.moves)
    steep[model.rates.moves] = Dynamics(model).steep_moves
    found: dict[str, list[str]] = {}
    moves: dict[tuple[int, int], str] = {}
    place, ranges = (
        structure.targets.index,
        covariate_ranges(visits, structure.layout(visits.schema)),
    )
    rows = labelled_rows(estimates[~estimates.identified & (estimates.parameter != "sojourn")])
    runaways = [row for row in rows if _runs_away(row, ranges)]
    dragged = {(row.state, row.to) for row in runaways if row.parameter == "rate_ratio"}
    for row in rows:
        own = joint.sum(axis=1) if pd.isna(row.group) else joint[:, row.group - 1]
        cause, belief = "flat", own.sum(axis=1) if pd.isna(row.state) else own[:, place(row.state)]
        if any(row is each for each in runaways):
            cause = "infinite"
        elif row.parameter == "rate" and (row.state, row.to) in dragged:
            cause = "dragged"
        elif row.parameter == "rate":
            given = visits.schema.treatment_index(row.of) if visits.schema.treated else 0
            at_risk = np.roll(belief, 1) * (treatment == given)
            expected, chances = row.estimate * at_risk @ gaps, at_risk.sum()
            if chances < _FEWEST_AT_RISK:
                cause = "unexposed" if visits.schema.treated else "flat"
            elif _never(expected, chances) and not steep[place(row.state), place(row.to)]:
                cause = "boundary"
            elif expected > 2 * chances:
                cause = "fast"
            moves[row.state, row.to] = cause
        elif row.parameter == "visit_rate":
            cause = "boundary" if _never(row.estimate * belief @ gaps, belief.sum()) else cause
        elif row.parameter == "frailty_sd":
            cause = "boundary" if row.estimate < _NO_FRAILTY else cause
        elif row.parameter == "rate_ratio":
            cause = moves.get((row.state, row.to), cause)
        elif row.parameter in ("initial", "probability"):
            chances = len(visits.patients) if row.parameter == "initial" else belief.sum()
            if _never(min(row.estimate, 1 - row.estimate) * chances, chances):
                cause = "boundary"
        elif row.parameter == "mean" and row.of not in structure.custom:
            cause = "boundary" if _never(row.estimate * belief.sum(), belief.sum()) else cause
        elif row.parameter in LIMITING and row.of not in structure.custom:
            cause = "boundary"
        found.setdefault(cause, []).append(describe(row))
    return found


def _floors(
    emission: Gaussian, names: np.ndarray, beliefs: np.ndarray, visits: Visits
) -> Iterator[Finding]:
    variances, directions = np.linalg.eigh(unoptimised(Gaussian.standard_covariance)(emission))
    for state in np.flatnonzero(variances[:, 0] < 10 * emission.floor):
        weights = np.abs(directions[state, :, 0])
        start = f"In state {state + 1} the variance of {str(names[weights.argmax()])!r} fell to "
        start += "its floor, on which the log-likelihood now depends."
        held = visits.table[names[weights.argmax()]][beliefs[:, state] > 0.5].dropna()
        repeated = held[held == held.median()]
        if 2 * len(repeated) > len(held):
            cause = f"The state has closed in on {named_cells(repeated)}. "
            cause += f"{missing_advice(repeated)} Otherwise another family may suit the measure."
        elif (weights > 0.1).sum() > 1:
            cause = f"{listing(names[weights > 0.1].tolist())} are collinear there. Leave one out."
        else:
            cause = "It is predicted perfectly there. Try --lags 0, another family or fewer states."
        yield Finding("variance-floor", f"{start} {cause}", state=state + 1, measure=held.name)


def _far_from_zero(
    emission: Gaussian, names: np.ndarray, structure: Structure
) -> Iterator[Finding]:
    far = np.abs(emission.location.value) > 2 * emission.scale.value
    if emission.lag is not None and not structure.centre and far.any():
        yield Finding(
            "uncentred-lags",
            f"The values of {listing(names[far].tolist())} lie far from zero, yet a "
            "first visit is modelled as if the previous value were zero. That can distort the lag "
            "and the states. Use --centre.",
            measures=names[far].tolist(),
        )
