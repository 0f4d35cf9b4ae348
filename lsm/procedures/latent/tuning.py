"""The constants that steer the search for the maximum. None affects the test of convergence.

`python -m benchmarks.starts` switches the rules off in turn.
"""

# Starts, from clusters of the visits.
THOROUGH_STARTS = 2  # These use k-means++, which seeks out small clusters. The rest are random.
ORDERED_STARTS = 4  # These fit the clusters to the allowed moves. The rest try any order.
FEATURE_RANGE = -5, 5  # In standard deviations, so that one wild value gets no cluster of its own.
LONGEST_GAP = 3  # In median gaps, as time at risk. However long, a gap shows at most one move.
CLUSTERED_VISITS = 20_000  # More would slow k-means, and hardly move its centres.
OWN_WEIGHT = 1.5  # Against 1 for each neighbour. A mean finds states that one visit barely shows.
CONFIDENCE = 0.95  # A cluster is a guess; some weight on the others keeps a start off the edges.
PRIOR_GAPS = 10  # Of the pooled rates in each treatment's. Pooling wholly can miss the best peak.

# Starts for a recorded state. After the first, normal noise is added on these scales.
ERROR_LOGIT = -2.5  # Each error is rare, so that a state stays the one that its label says.
RATE_JITTER, ERROR_JITTER = 1.0, 0.7

# Climbs: the most evaluations, and the least curvature that their scaling assumes.
TRIAL = 40, 1.0  # For every start. Its likelihood before any climb is a poor guide.
HOMING, HOMING_TOLERANCE = (10, 1.0), 1.0  # Towards a known peak. It halves an easy fit's work.
FINAL = (60, 0.1), (150, 0.1)  # The second stage rescales, which saves a little on a hard fit.
NEARBY = 500, 0.1  # From a fit to the peak for like data.
FINALISTS = 3  # Their agreement is the only evidence that no higher peak exists.
PROBES = 8  # Gradients that estimate the scaling. Without one, fits take up to twice as long.
ROUGH_TOLERANCE = 1e-4  # In log-likelihood. Enough to rank the starts.
FIRST_TOLERANCE = 1e-5  # Its end may stand for every start, and not be the best of several.
SAME_PEAK = 2.0  # In log-likelihood.

# A fit with shrinkage. Its starts:
FEWEST_ENDINGS = 5  # Of one kind under one treatment, for a state to start from them.
START_MOVES, START_ENDING = 0.2, 1.0  # In a gap: all of a state's moves, and its own ending.
HEATS = (12, 1.0), (30, 0.3), (60, 0.1)  # Climbs, after each of which the worse half is dropped.
EXCHANGES, EXCHANGE_CLIMB = 4, (25, 0.3)  # How many may fail, and how long each is tried.
IN_REACH = 20.0  # In log-likelihood. An exchange that is further behind by then is given up.
# Its amounts and its peak are found in turn, until no log spread moves by more than `SETTLED`.
AMOUNT_ROUNDS, AMOUNT_CLIMB, SETTLED = 6, (40, 0.1), 0.15
DENSE_PARAMETERS = 1_000  # With more, the Hessian takes longer than all the climbs.
LARGE_ROUNDS, LARGE_TOLERANCE = 4, 0.02  # Such a model's last climbs, and the tolerance of each.
LARGE_GAIN = 0.1  # Of a Newton step. No estimate is then half a standard error from the peak's.
NEWTON_GAIN = 1.0  # A step that promises less is taken, and ends the climb if it keeps its promise.
