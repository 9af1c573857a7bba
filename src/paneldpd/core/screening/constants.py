"""Every constant of the screen, and what it trades off. `plain` shows where each one acts.

They were settled by simulation. docs/validation.md has the screen's record on other scenarios.
"""

# The working model, which predicts each count and total.

# Fewer counts to a period follow the time trend more closely, but make each period's level noisier.
COUNTS_PER_PERIOD = 25
# The prior precision of each slope (a standard deviation of 2). More keeps sparse and collinear fits finite, but
# shrinks strong effects, so that the counts they raise look high.
RIDGE = 0.25
# Added to counts before a log or a ratio. More steadies periods with few events, but overstates their means.
PSEUDO_COUNT = 0.5
# Bounds on the variances within and between subjects, of log counts. Higher ones keep a subject's level in use where
# the data show little need of it, at the cost of a noisier predictor.
LEAST_WITHIN_VARIANCE = 1e-3
LEAST_VARIANCE_RATIO = 0.05
# A subject's level has a variance of at least 1/(this + its other events). Less is more lenient to a high count of a
# subject with few other events, whether it is true or wrong.
LEVEL_PRIOR_EVENTS = 2
# Where all means are equal, δ and κ cannot be told apart. A factor further above 1 gives more of the variance to κ,
# which steadies the split but biases it.
KAPPA_PREFERENCE = 1.02

# The upper tail, which measures how improbable each value is.

# The share of the values with events that form the tail. More estimates its scale better, but from less extreme values.
TAIL_SHARE = 0.5
# The working variance is inflated by the first over √(values with events), plus the second times the mean leverage.
# More protects true values in small samples, and misses more errors there.
INFLATION_FOR_FEW_EVENTS = 0.5
INFLATION_FOR_LEVERAGE = 2
# The generalised Pareto shape for large means. More keeps more true extremes, and lets in more errors.
PARETO_SHAPE = 0.15
# The mean at which half of that shape applies. Less extends the same leniency to small counts.
HALF_SHAPE_MEAN = 5.0
# The weight, in values, of the negative binomial's tail against the data's. More is steadier where events are few,
# and slower to adapt to a tail that is lighter or heavier.
PRIOR_TAIL_SIZE = 5.0

# From tail probabilities to weights.

# A weight falls from 1 to 0 between these false discovery rates. Higher rates remove more errors and more true values.
# A wider gap makes the estimate smoother in the data, and leaves borderline errors more weight.
FULL_WEIGHT_FDR = 0.4
ZERO_WEIGHT_FDR = 0.15
# The k-th most extreme value's rate is multiplied by 1 + this/k. More leaves uncontaminated data untouched more
# often, but a lone error must then be larger to be found.
LONE_VALUE_PENALTY = 3.0
# Rates are computed as if at most these shares were contaminated. Higher shares find milder errors where errors are
# common, but cut deeper into a heavy tail.
MOST_WRONG_COUNTS = 1 / 50
MOST_OUTLYING_SUBJECTS = 1 / 30

# The iteration.

# The share of the highest values that the first start leaves out, and that the second does. More resists masking
# among many errors, but can exclude a true subgroup.
FIRST_TRIM = 0.3
SECOND_TRIM = 0.05
# Smaller values are never trimmed at the start. Less finds small errors that mask each other, but where events are
# rare it leaves nothing from which to estimate the variance.
SMALLEST_TRIMMED = 7
# If more than this share is down-weighted, it may be part of the population, and the second start is tried. More
# resists heavier contamination, but can exclude a true subgroup.
CROWD_SHARE = 0.2
# The rest trade time against how fully the iteration converges.
STARTING_KAPPA = 0.5
LONGEST_STEP = 2  # In any log mean. Longer steps can overshoot.
MOST_ROUNDS = 15
SCORING_STEPS = {0: 4, 1: 2}  # In the first rounds, which start furthest from the solution. Later rounds take one.
WEIGHT_TOLERANCE = 0.05  # The iteration ends when no weight changes by more.
# Refits under a family's own tail. More restore more of a very long tail, and each costs a fit.
OWN_TAIL_ROUNDS = 3

# The intervals.

# Half of the change in log mean over which a weight's slope is measured. More is smoother, and less local.
SLOPE_STEP = 0.2
