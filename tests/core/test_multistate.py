"""The one kernel, with every part at once: against enumeration, and against simulated jumps."""

from dataclasses import replace
from itertools import pairwise, product

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import lsm
from lsm import core
from lsm.core.chain.kernel import gap_kernels
from lsm.core.parameters import contrasts

pytestmark = pytest.mark.usefixtures("float64")

# Treatments x three living states x those and two events.
RATES = np.array(
    [
        [[0, 0.5, 0, 0.1, 0], [0.3, 0, 0.4, 0.1, 0.2], [0, 0.2, 0, 0.6, 0.1]],
        [[0, 0.2, 0, 0.2, 0], [0.6, 0, 0.1, 0.1, 0.1], [0, 0.7, 0, 0.3, 0.4]],
    ]
)
ALLOWED, CHANGES = RATES[0] > 0, (1.0, 2.0)
SLOPES = np.random.default_rng(0).normal(0, 0.6, (3, ALLOWED.sum()))  # On z, and two periods.
SLOPES[0, 3:] = 0
ERRORS = np.array([[0.9, 0.1, 0], [0.1, 0.7, 0.2], [0, 0.3, 0.7]])
INITIAL, ON_G = np.array([0.5, 0.3, 0.2]), np.array([0, 0.7, -0.4])
MEANS, ON_W, LAG = np.array([0.0, 1, 3]), np.array([0.5, -1, 2]), 0.3
# Gaps that span both changes, one, and none; an event as the rates change, and one after no time.
TABLE = pd.DataFrame(
    [
        (1, 0.0, "a", "1", 1, 0.3, 0.2, 1.0, 0.5, None),
        (1, 0.4, "b", "2|3", 0, None, -1.0, 0.0, 0.5, None),
        (1, 2.5, "a", "3", 0, 2.0, 0.6, -1.0, 0.5, None),
        (1, 3.0, None, None, 0, None, None, None, 0.5, "transplant"),
        (2, 0.5, "b", "2", 0, 1.1, 0.0, 0.5, -1.0, None),
        (2, 1.0, "a", "1|2", 1, 0.4, 1.5, 1.0, -1.0, None),
        (2, 1.5, "b", None, 0, 0.9, -0.5, 0.0, -1.0, None),
        (2, 2.0, None, None, 0, None, None, None, -1.0, "death"),
        (3, 0.8, "a", "2|3", 0, 1.5, 1.0, 0.0, 0.0, None),
        (3, 1.7, "a", "2", 0, 0.2, 0.3, 2.0, 0.0, None),
        (3, 2.2, "b", "3", 0, 2.2, 0.1, 1.0, 0.0, None),
        (3, 4.0, None, None, 0, None, None, None, 0.0, None),
        (4, 1.2, "b", "1", 0, -0.5, 1.0, 0.0, 2.0, None),
        (4, 1.4, "a", "2", 0, 0.2, 0.3, 2.0, 2.0, None),
        (4, 2.6, "b", "2", 0, 1.2, 0.8, 1.0, 2.0, None),
        (4, 2.6, None, None, 0, None, None, None, 2.0, "death"),
    ],
    columns=["patient", "time", "treatment", "stage", "sure", "x", "z", "w", "g", "end"],
)
SETS = np.array([[pd.isna(cell) or k in cell for k in "123"] for cell in TABLE.stage])
EVENT = TABLE.end.map({"death": 0, "transplant": 1}).fillna(-1).to_numpy(int)


def rates_at(treatment, z, time):
    inputs, found = np.array([z, 1 <= time < 2, time >= 2]), RATES[treatment].copy()
    found[ALLOWED] *= np.exp(inputs @ SLOPES)
    return found


def model_of(record):
    rates = core.Rates.from_matrices(RATES[:, :, :3], RATES[:, :, 3:])
    rates = rates.with_covariates(np.zeros(3), np.ones(3), acts_on=SLOPES != 0)
    x = core.Gaussian.from_parameters(
        MEANS[:, None], np.ones((3, 1, 1)), lag=np.full((3, 1, 1), LAG)
    )
    emissions = [replace(x, shift=core.Shift.from_slopes(ON_W[:, None])), record]
    rates = replace(rates, slopes=SLOPES[SLOPES != 0])
    model = core.LatentModel.from_parameters(INITIAL, rates, emissions)
    if isinstance(record, core.Observed):
        return model
    return replace(model, initial_slopes=(contrasts(3) @ ON_G)[None])


def enumerated(rows, exact):
    """The probability of every path of living states, jointly with the patient's record."""
    weights, previous = [], 0
    for at, row in rows.iterrows():
        weight = 1.0 * SETS[at] if exact or row.sure else ERRORS @ SETS[at]
        if pd.notna(row.x):
            weight = weight * stats.norm.pdf(row.x, MEANS + LAG * previous + ON_W * row.w)
            previous = row.x
        weights.append(weight)
    matrices = []
    for (_, before), (at, row) in pairwise(rows.iterrows()):
        cuts = [before.time, *(t for t in CHANGES if before.time < t < row.time), row.time]
        matrix = np.eye(3)
        for start, end in pairwise(cuts):
            rates = rates_at(int(before.treatment == "b"), before.z, start)
            matrix = matrix @ linalg.expm((end - start) * (rates[:, :3] - np.diag(rates.sum(1))))
        matrices.append(matrix * (1 if EVENT[at] < 0 else rates[:, 3 + EVENT[at]]))
    first = np.ones(3) if exact else special.softmax(np.log(INITIAL) + ON_G * rows.g.iloc[0])
    paths = np.array(list(product(range(3), repeat=len(rows))))
    chances = first[paths[:, 0]] * np.prod([w[paths[:, k]] for k, w in enumerate(weights)], axis=0)
    steps = [matrix[paths[:, k], paths[:, k + 1]] for k, matrix in enumerate(matrices)]
    return paths, chances * np.prod(steps, axis=0)


def from_table(exact):
    record = {"measures": ["x", "stage:state"]}
    if not exact:
        record = {"measures": ["x", "stage:misclassified"], "certain": "sure"}
    visits = lsm.read_visits(TABLE, **record, covariates=["z", "w", "g"], terminal="end")
    return core.make_panel(
        visits,
        rate_covariates=["z"],
        rate_changes=CHANGES,
        emission_covariates={"x": ["w"]},
        initial_covariates=[] if exact else ["g"],
    )


def from_arrays(exact, **changed):
    x, time, z, w, g = TABLE[["x", "time", "z", "w", "g"]].to_numpy(float).T.reshape(5, 4, 4)
    options = {
        "rate_covariates": z[:, :, None],
        "initial_inputs": None if exact else g[:, :1],
        "emission_inputs": [w, None],
        "event": EVENT.reshape(4, 4),
        "events": 2,
        "state_sets": SETS.reshape(4, 4, 3),
        "certain": TABLE.sure.to_numpy().reshape(4, 4),
        "times": time,
        "rate_changes": CHANGES,
    }
    given = (TABLE.treatment == "b").to_numpy(int).reshape(4, 4)
    gaps = np.diff(time, prepend=0)
    return core.panel_from_arrays([x, x * np.nan], gaps, given, treatments=2, **options | changed)


@pytest.mark.parametrize(
    ("exact", "make"), [(False, from_table), (False, from_arrays), (True, from_table)]
)
def test_every_part_at_once_agrees_with_enumeration(exact, make):
    model = model_of(core.Observed(3) if exact else core.Misclassified.from_parameters(ERRORS))
    panel = make(exact)
    terms, smoothed, best = (
        np.asarray(each(model, panel))[:16]
        for each in (core.visit_log_likelihoods, core.smooth, core.viterbi)
    )
    for _, rows in TABLE.groupby("patient"):
        paths, chances = enumerated(rows, exact)
        assert terms[rows.index].sum() == pytest.approx(np.log(chances.sum()), abs=1e-10)
        expected = np.tensordot(chances, np.eye(3)[paths], 1) / chances.sum()
        np.testing.assert_allclose(smoothed[rows.index], expected, atol=1e-10)
        assert best[rows.index].tolist() == paths[chances.argmax()].tolist()


@pytest.mark.slow
def test_the_gradient_is_the_likelihoods():
    model, panel = model_of(core.Misclassified.from_parameters(ERRORS)), from_arrays(False)
    at = core.to_vector(model)
    value = jax.jit(lambda vector: core.log_likelihood(core.from_vector(model, vector), panel))
    numerical = [(value(at + step) - value(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))]
    np.testing.assert_allclose(jax.grad(value)(at), numerical, atol=1e-7)


def test_a_row_after_an_event_and_a_panel_without_events_are_refused():
    with pytest.raises(lsm.InputError, match=r"event at \[0, 2\]"):
        from_arrays(False, event=np.tile([-1, -1, 0, 0], (4, 1)))
    panel = replace(from_arrays(True), ending=None, events=0)
    with pytest.raises(lsm.InputError, match="2 terminal events; the panel has 0"):
        core.log_likelihood(model_of(core.Observed(3)), panel)


def jumps(rng, state, treatment, z, start, end):
    """Where each patient is at `end` or at their event, and when they got there."""
    state, time = state.copy(), np.full(len(state), start)
    for begins, stop in pairwise([start, *CHANGES, end]):
        rates = rates_at(treatment, z, begins)
        while (moving := np.flatnonzero((state < 3) & (time < stop))).size:
            totals = rates[state[moving]].cumsum(axis=1)
            time[moving] = np.minimum(time[moving] + rng.exponential(1 / totals[:, -1]), stop)
            target = (totals < (rng.random(len(moving)) * totals[:, -1])[:, None]).sum(axis=1)
            state[moving] = np.where(time[moving] < stop, target, state[moving])
    return state, time


def test_the_kernel_gives_the_frequencies_of_simulated_jumps():
    count, start, end = 400_000, 0.5, 2.5
    state, time = jumps(np.random.default_rng(1), np.ones(count, int), 1, 0.8, start, end)
    edges = np.linspace(start, end, 5)
    seen = [np.bincount(state)[:3], *(np.histogram(time[state == e], edges)[0] for e in (3, 4))]
    # A patient for each living state at the end, and for each event at each node of a quadrature.
    nodes, weights = special.roots_legendre(6)
    ends = np.append([end] * 3, np.tile((edges[:-1, None] + (nodes + 1) / 4).ravel(), 2))
    times = np.column_stack([np.full(len(ends), start), ends])
    event = np.column_stack([np.full(len(ends), -1), np.repeat([-1, 0, 1], [3, 24, 24])])
    stages = np.column_stack([np.ones(len(ends)), np.arange(len(ends)) % 3])
    panel = eqx.filter_jit(core.panel_from_arrays)(
        [stages],
        times - start,
        np.ones(times.shape, int),
        treatments=2,
        rate_covariates=np.full((len(ends), 1), 0.8),
        **{"event": event, "events": 2, "times": times, "rate_changes": CHANGES},
    )
    model = model_of(core.Observed(3))
    terms = core.visit_log_likelihoods(replace(model, emissions=model.emissions[1:]), panel)
    densities = np.exp(np.asarray(terms).reshape(-1, 2).sum(axis=1))
    chances = np.append(densities[:3], densities[3:].reshape(-1, 6) @ weights / 4)
    assert chances.sum() == pytest.approx(1, abs=1e-9)
    assert stats.chisquare(np.concatenate(seen), count * chances / chances.sum()).pvalue > 0.001


def test_only_states_of_one_role_change_places():
    rates = core.Rates.from_matrices(np.ones((1, 3, 3)), [[[0.1], [0.2], [0]]])
    x = core.Poisson.from_parameters([1, 2, 3])
    swap, other = np.array([1, 0, 2]), np.array([0, 2, 1])
    start, end = rates.moves
    both = rates.with_covariates([0], [1], [end == 3])
    model = core.LatentModel.from_parameters(INITIAL, replace(both, slopes=np.array([1.0, 2])), [x])
    assert model.can_reorder(swap) and not model.can_reorder(other)
    before, after = (m.rates.exits(0, np.ones(1)) for m in (model, model.reorder(swap)))
    np.testing.assert_allclose(after, before[swap])
    assert not replace(model, rates=rates.with_covariates([0], [1], [start == 0])).can_reorder(swap)
    assert not replace(model, emissions=(core.Observed(3),)).can_reorder(swap)


@pytest.mark.parametrize("fastest", [1e-3, 40.0, 1e25])
def test_lone_gaps_get_the_kernel_that_shared_ones_do(fastest):
    """A chain of six states, whose far corner is tiny, beside a gap of zero and a fast chain."""
    forward = np.eye(6, k=1) - np.diag(np.arange(6) < 5)
    generators = np.array([1e-4, 0.4, 1, fastest])[:, None, None] * forward
    gaps, exits = np.array([[1.0], [1.2], [0], [2]]), np.tile(np.linspace(0, 1e-3, 6), (4, 1))
    lone, shared = (jax.jit(gap_kernels)(generators, gaps.repeat(n, 1), exits) for n in (1, 2))
    np.testing.assert_allclose(lone[:3, 0], shared[:3, 0], rtol=1e-11)
    if fastest < 100:
        np.testing.assert_allclose(lone[3, 0], shared[3, 0], rtol=1e-11)
    else:  # All are in the last state at once, and leave it at its own rate.
        limit = np.outer(np.ones(6), np.eye(6)[5]) * np.exp(-2e-3)
        np.testing.assert_allclose([lone[3, 0], shared[3, 0]], [limit] * 2, rtol=1e-11, atol=1e-15)
