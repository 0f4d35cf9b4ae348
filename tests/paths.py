"""Simulated patients whose every move is drawn, with NumPy alone."""

from pathlib import Path

import numpy as np
import pandas as pd

from tests.cohorts import RATES

FRAILTY_SD = 0.7


def path(rates_at, state, end, rng):
    """The times at which states are entered, and the states. `rates_at(t)` must be monotone.

    Moves are proposed at the highest rate, and thinned.
    """
    times, states, time = [0.0], [state], 0.0
    top = np.maximum(rates_at(0), rates_at(end)).sum(axis=1)
    while (
        state < len(top) and top[state] and (time := time + rng.exponential(1 / top[state])) < end
    ):
        chances = np.cumsum(rates_at(time)[state]) / top[state]
        if (drawn := int(chances.searchsorted(rng.random()))) < len(chances):
            times.append(time)
            states.append(state := drawn)
    return np.array(times), np.array(states)


def frail(seed, sd=FRAILTY_SD, patients=200, visits=16, medians=RATES, moves=(1, 1)):
    """Two hidden states and two treatments. `own` is what the patient adds to the log rates."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        own, state, time = rng.normal(0, sd), rng.integers(2), 0
        for _ in range(visits):
            treatment, gap = rng.choice(list(medians)), rng.integers(1, 4)
            rows.append((patient, time, treatment, rng.normal(2 * state - 1, 0.5), own))
            rates = np.exp(own * np.array(moves))[:, None] * medians[treatment]
            state, time = path(lambda _, rates=rates: rates, state, gap, rng)[1][-1], time + gap
    return pd.DataFrame(rows, columns=["patient", "time", "treatment", "x", "own"])


def ageing_rates(age):
    """Well, ill and dead, in years."""
    slopes = np.array([[0, 0.05, 0.09], [-0.04, 0, 0.07]])
    return np.array([[0, 0.12, 0.01], [0.2, 0, 0.05]]) * np.exp(slopes * (age - 60))


def staged(rates_for, seed, patients, watched=0.0):
    """Two stages and death. `rates_for(patient, time)` reads `entry`, `sex` and `site`.

    Each gap is `watched` with this chance, and then has a row at each move.
    """
    rng, rows = np.random.default_rng(seed), []
    for number in range(1, patients + 1):
        own = {"patient": number, "entry": round(rng.uniform(50, 80), 1)}
        own |= {"sex": rng.integers(2), "site": "abc"[rng.integers(3)]}
        seen = np.append(0, rng.integers(1, 4, 5).cumsum())
        watching = rng.random(len(seen)) < watched
        times, states = path(lambda t, own=own: rates_for(own, t), rng.integers(2), seen[-1], rng)
        for time in sorted({*seen, *times}):
            state, exact = states[times <= time][-1], watching[seen.searchsorted(time)]
            if exact or state == 2 or time in seen:
                rows.append(own | {"time": round(time, 6), "state": state + 1, "exact": int(exact)})
            if state == 2:
                break
    return pd.DataFrame(rows).assign(age=lambda t: (t.entry + t.time).round(6))


def _reference_rates(own, time):
    bend = ((own["entry"] - 65) / 10) ** 2
    falls = np.exp(0.3 * bend + own["sex"] * (own["entry"] - 65) / 25 + 0.4 * (own["site"] == "c"))
    return ageing_rates(own["entry"] - 5) * [[1, falls, 2], [1, 1, 1]]


if __name__ == "__main__":  # Writes the data of tests/reference/options.
    for seed, (name, watched) in enumerate({"visits": 0, "mixed": 0.4, "watched": 1}.items()):
        table = staged(_reference_rates, seed, 300 if watched else 500, watched).drop(columns="age")
        table.to_csv(Path(__file__).parent / f"reference/options/{name}.csv", index=False)
