"""The constants that steer the regime's search, the weights and the intervals.

`python -m benchmarks.rules` switches each rule off in turn. docs/validation.md has its results.
"""

# The search.
RANDOM_REGIMES = 32  # The surface has poor local optima, so these are scored,
RANDOM_STARTS = 3  # and the best few are climbed, beside the class's own start.
SAME_REGIME = 1.0  # A climb this near to a known peak ends. From 3 away, one may find a better.
PENALTY = 4.0  # Over the number of transitions. A deterministic regime has no scale of its own.
CROWDING = 3  # Beyond this many treatments the penalty grows, as fewer visits agree with a regime.
FEATURE_SCALE = 0.25  # The penalty then prefers beliefs, which sum up the history, to one visit.
SHARPER = 3.0  # A second climb is nearer to the step function, with a weaker penalty in effect.
FEW_CHOICES = 0.02  # It is kept if it changes this share of the choices at most,
CLEAR_GAIN = 4.0  # or gains this many standard errors, as a user's own class may need.
CAUTION = 2.0  # Standard errors off each start's value. A near-singular system inflates both.
FREQUENT_CHANGE = 0.25  # Where treatment changes more often, the previous one is noise to a search.

# The barrier that keeps the search to regimes that the data support.
SIZE_POWER = 0.5  # The value must rest in effect on the number of transitions to this power.
LEAST_MEAN_RATIO = 0.9  # Ratios average one, unless a regime hides visits behind unseen choices.
RARE = 0.01  # A propensity below this says that care almost never makes the choice,
MOST_RARE_SHARE = 0.02  # and a warning follows above this share. The barrier starts at half of it.

# The value model and the weights.
STICKY_P_VALUE = 1e-4  # A previous treatment that predicts nothing would only add variance.
TRANSITIONS_PER_SLOPE = 20  # With fewer, lasting treatments share slopes, and values are linear.
VISITS_PER_BUMP = 50  # Of a radial basis, for each treatment. With fewer, few agree with a regime.
SIEVE_POWER = 1 / 3  # A value model of degree 3 has at most the transitions to this power in terms.
PATIENTS_PER_SLOPE = 5  # With fewer, first choices share the propensities' slopes.
PRIOR_GAPS = 1.0  # A patient's mean gap starts as this many gaps of the overall mean.
LARGEST_GAP = 5.0  # In mean gaps. One long absence must not dominate a patient's weights.
TAPER = 20  # Visits fade out well before the end of follow-up starts to cut long gaps.

# The intervals.
CHANCE_ERRORS = 3.0  # A gain within this many standard errors of zero could be an accident.

# From this many visits, arithmetic outweighs compiling, and a quarter of the patients can start a
# search. A fold's own say in the latent model is then too small to matter.
LARGE_COHORT = 200_000
# From this many, the arrays outgrow the processor's cache, and sums take a block at a time.
IN_BLOCKS = 32_768
