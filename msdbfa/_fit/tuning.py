"""The values that steer a fit, each with its reason.

Gains and margins are in units of log-likelihood. ``bench/ablation.py`` switches each heuristic
off in turn. The noise floor and the rules of standardisation are in ``_data/column_stats.py``.
"""

from typing import NamedTuple


class Margin(NamedTuple):
    """A difference of objectives that grows with the rows."""

    fixed: float
    per_row: float


# StartingPartitions

# The methods and metrics of the first partitions. Those that most often win come first. Full
# whitening is left out, because it leads to likely but wrong groups.
FIRST_PARTITIONS = (
    ("k-means", "standardised"),
    ("Ward", "logarithmic"),
    ("k-means", "half-whitened"),
    ("Ward", "half-whitened"),
    ("k-means", "locally whitened"),
    ("Ward", "locally whitened"),
    ("Ward", "standardised"),
    ("k-means", "logarithmic"),
)
MAX_AXES = 30  # principal components in a metric; later ones are mostly noise
ROWS_PER_AXIS = 5  # whitening more axes than the rows support makes all distances alike
MAX_TREE_ROWS = 400  # Ward's method is quadratic in the rows
MAX_NEIGHBOUR_ROWS = 150  # so is the search for neighbours; these give enough differences
K_MEANS_RUNS = 4  # for each metric; the best is seldom a poor optimum
SEEDING_CANDIDATES = 3  # for each centre in greedy k-means++, as 2 + log G suggests
NEIGHBOUR_SHARE, MIN_NEIGHBOURS = 0.05, 3  # near enough that they mostly share a group
WHITENING_ROUNDS = 4  # by then the neighbours have settled
WHITENING_RIDGE = 1e-3  # keeps a tied direction from being stretched without limit
LOG_OFFSET_SHARE = 0.1  # the logarithmic metric is linear over this share of the lowest values
MIN_SPREAD = 1e-6  # of a standardised matrix's row or column; it keeps a logarithm finite
# A nominal column's indicators are scaled as if they had at least this variance, or the few rows of
# a rare level would be a group of their own.
MIN_NOMINAL_VARIANCE = 0.25
START_PRIOR_ROWS = 2.0  # with the table's shares of the levels, so that rows can still change group
SAME_PARTITION = 0.02  # starts that differ in fewer rows lead to one optimum

# Rows that would mislead the comparison of starts

MIN_OUTLIERS_KEPT = 8  # fewer outlying rows are set aside; more are part of the data's shape
# The share of rows that may change group in a fit that held them. A few outlying rows have little
# weight, so they move more than the borderline rows only by distorting their component.
MOVED_BY_OUTLIERS = 0.02
MAX_REPEATS, TYPICAL_QUANTILE = 3.0, 0.9  # caps a weight, so that one repeated row decides nothing

# Short runs

ROUNDS = (6, 14, 30, 60)  # the steps after which runs that cannot catch up are dropped
SHORT_TOL = Margin(0.1, 5e-4)  # enough to rank optima
# Many columns leave more to gain, and put optima further apart. The fixed part is per component.
SHORT_TOL_PER_VARIABLE = Margin(1e-3, 1e-4)
SAME_OPTIMUM = 0.3  # times that tolerance: closer objectives are one optimum
CATCH_UP = Margin(3, 0.01)  # what a run may yet gain on the leader after its first steps,
CATCH_UP_GAINS = 2.0  # with this multiple of its expected gain
SKEWNESS_MARGIN = Margin(10, 0.15)  # skewness can overturn a lead of this size
RIVAL_MARGIN = 1.0  # flips and the last steps can overturn this one,
SUBSAMPLE_ERROR = 0.5  # and so can sampling error, for each row and over the root of their number
FINALISTS = 3  # more seldom change the winner
OTHER_CLUSTERING = 0.1  # the share of rows on which two optima must differ to be rivals
SIDE_BY_SIDE_NANOSECONDS = 2e6  # a dearer pass shares itself among threads well, in less memory
AECM_ROUNDS = (6, 30)  # AECM is slow, so its starts are ranked sooner
SHORT_FIT_TOL = 0.02  # of BIC's price of one factor: the models of a search are seldom closer
QUICK_TOL = 0.05  # ``tol`` of a fit that only supplies a start, whose groups have settled by then

# Candidate fits, which AutoCluster and MixtureClassifier need only for their labels

CANDIDATE_CONSTRAINTS = ("CCU", "CUU", "UCU", "UUU")  # isotropic noise suits too few tables to help
CANDIDATE_TOL, CANDIDATE_MAX_ITER = Margin(0.05, 2e-4), 150  # the labels have settled by then
CANDIDATE_N_INIT, CANDIDATE_K_MEANS_N_INIT = 8, 2  # the usual starts, and a few unlike them

# Moving a component elsewhere

MAX_DISSOLVED, MAX_SPLIT = 2, 2  # the likeliest of each; the rest seldom pay
BEARABLE_LOSS = 40.0  # for each row of an average component; one that adds more is never moved
MIN_TO_SPLIT = 4  # rows, so that each half can have two

# Small distant groups

WORST_ROWS = 64  # the worst fitted rows of all the data; a larger group shows in the subsample
SMALL_SHARE = 0.5  # of the mean size: a smaller component may be covering such a group
MAX_SEEDS = 4  # groups that are sought among them
MIN_IN_GROUP = 3  # two rows far away may be a slip made twice
MAX_SMALL_ROWS = 20  # a larger group has enough rows to be believed anyway
SEPARATION = 2.0  # a group is this many times further from other rows than it is wide
# Noise puts a row this far from its neighbours, squared: a fixed part, and one for each variable.
ISOLATION, ISOLATION_PER_VARIABLE = 16.0, 2.0
KEPT_SIZE = 0.8  # the share of its rows that such a component must keep

# Skewness

MIN_MEMBERSHIP = 1e-3  # of a component's largest; other rows add nothing to its moments
RESIDUAL_LIMIT = 4.0  # in deviations; outliers would decide the third moments alone
THIRD_MOMENT_VARIANCE = 15.0  # of the cube of a standard normal
MAX_SKEWED_SHARE = 0.8  # of a specific variance at the start; sharper skewness is hard to undo
DIRECTION_SHARE = 0.5  # of the variance along a direction, that its skewness starts with
MILD_START = 0.4  # of that, for the start that leaves the loadings alone
POWER_STEPS = 8  # of the tensor power method; a start needs no more
NO_SKEWNESS = 1e-6  # a third moment that is only rounding
BASIN_EDGE = 0.5  # a skewness over the root of the noise that is smaller has no sign to speak of
DOUBTFUL_GAIN = -1.5  # a scan holds the rest still, so a flip that it puts this far behind may gain
MAX_FLIPS = 8  # each costs a run
FAILED_FLIPS = 2  # a scan ranks the flips, so after so many failures the rest are hopeless
SPARE_FACTOR = 0.5  # a new factor's length, in noise deviations; zero would be stationary

# Components with few rows

# A component this small fits its rows exactly: with a shared scale, with shared loadings, and with
# loadings of its own, where each factor takes two more.
SOUND_SIZE_SHARED_SCALE, SOUND_SIZE_SHARED_LOADINGS, SOUND_SIZE_OWN = 1.5, 2.5, 3.5
ROWS_PER_FACTOR = 2.0
KEPT_OF_CLASS = 0.9  # a labelled class is sound however small, so the limit is just below it
DF_ROOM = 4 / 3  # the upper bound stays this far above the lower

# Updating a fit, where draws from it stand for the rows that are gone

DRAWS_PER_PARAMETER, MIN_DRAWS = 200, 100  # of a component; with fewer, chance bends flat ridges
MAX_TILT_GAIN = 3.0  # in log-likelihood; a batch's true step takes about 1 from the linear term
DRAWS_PER_ROW = 50  # that the fit has seen; its own error then far outweighs theirs
LARGE_BATCH = 0.05  # of all the rows so far; such a batch moves the fit far more than the draws do
MAX_LOG_REWEIGHTING = 1.0  # of one draw, so that no few draws take over
MAX_UPDATE_STEPS = 100  # a batch takes a few dozen, and the next one goes on from there
MAX_DRAWN = 4_000_000  # cells, which bounds the memory

# Finishing

LOOSE_TOL_PER_ROW = 1e-4  # enough to rank optima on all the rows
TOL_PARAMETERS = 50  # ``tol`` is for this many parameters, so it means the same in standard errors
PRECISE_TOL = 1e-3  # a tighter ``tol`` needs the E-step in double precision,
PRECISE_RANGE = 1e6  # and so does a value that many times the root of its noise floor
