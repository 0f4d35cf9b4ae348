"""What a latent model does not describe: the scheduled visits, their covariates, and the end."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, namespace, take
from lsm.core.simulate.step import Values


class Replay(NamedTuple):
    """The future of covariates: those of a recorded patient's next visits."""

    onward: Int[AnyArray, " rows"]  # The row that follows each.
    rises: Bool[AnyArray, " variables"]  # Whether each may,
    falls: Bool[AnyArray, " variables"]  # so that age never goes back, and sex never changes.

    def following(self, now: Values, recorded: Values) -> Values:
        return jnp.where(jnp.where(recorded > now, self.rises, self.falls), recorded, now)


class Donor(NamedTuple):
    """The recorded patient whose visits a simulated one borrows."""

    first: Int[AnyArray, "*donors"]  # The row of the first visit.
    entry: Float[AnyArray, "*donors"]  # Its time.
    last_booked: Float[AnyArray, "*donors"]  # The time of the last visit that is borrowed.
    allowed: Bool[AnyArray, "*donors states"]  # At the first visit.
    visits: Int[AnyArray, "*donors"]  # The most that are recorded.
    end: Float[AnyArray, "*donors ends"]  # Equally likely ends of follow-up.


class Schedule(eqx.Module):
    """A patient keeps to a random donor's rows, and then goes on at random `gaps`."""

    donors: Donor
    booked: Float[AnyArray, " rows"]  # The time of the visit after each.
    values: Float[AnyArray, "rows variables"]  # Only the covariates count.
    sure: Bool[AnyArray, " rows"]  # Whether a recorded state is known to be right.
    replay: Replay
    gaps: Float[AnyArray, " gaps"]
    # Whether follow-up has a closing row at its end, or else goes on to the next visit.
    closes: bool = eqx.field(static=True, default=True)

    @classmethod
    def at_random(
        cls,
        baselines: Float[AnyArray, "donors variables"],
        visits: Int[AnyArray, " donors"],
        gaps: Any,
        states: int,
        entry: float = 0.0,
        end: float = np.inf,
    ) -> Self:
        """Each donor has one row, so that every gap is random and no covariate changes."""
        (count, size), gaps = baselines.shape, namespace(gaps).asarray(gaps, float)
        rows, times = np.arange(count), np.full(count, entry)
        allowed, never = np.ones((count, states), bool), np.zeros(size, bool)
        donors = Donor(rows, times, times, allowed, visits, np.full((count, 1), end))
        return cls(donors, times, baselines, rows < 0, Replay(rows, never, never), gaps)

    def donor(self, key: PRNGKeyArray) -> Donor:
        """With one of their ends."""
        found = take(self.donors, jax.random.randint(key, (), 0, len(self.donors.first)))
        return found._replace(end=jax.random.choice(jax.random.fold_in(key, 2), found.end, (1,)))
