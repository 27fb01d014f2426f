"""The values that steer a fit, each with its reason.

Gains and margins are in units of log-likelihood. ``bench/ablation.py`` switches each heuristic
off in turn. The noise floor and the rules of standardisation are in ``_data/column_stats.py``.
"""

from typing import NamedTuple


class Margin(NamedTuple):
    """A difference between objectives, which is ``fixed + per_row * n`` for n rows."""

    fixed: float
    per_row: float


# Starting partitions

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
MAX_TREE_ROWS = 400  # Ward's method is quadratic in the rows
K_MEANS_RUNS = 4  # for each metric; the best is seldom a poor optimum
THOROUGH_K_MEANS_RUNS = 12  # times as many in a search, whose many fits share the partitions
SEEDING_CANDIDATES = 3  # for each centre in greedy k-means++, as 2 + log G suggests
VARIANCE_OFFSET = 1e-6  # keeps the log variance of a matrix's constant row or column finite
# A nominal column's indicators are scaled as if they had at least this variance, or the few rows of
# a rare level would be a group of their own.
MIN_NOMINAL_VARIANCE = 0.25
# A start's nominal probabilities are smoothed by this many rows with the whole table's proportions,
# so that no probability is 0 and rows can still change group.
START_PRIOR_ROWS = 2.0
SAME_PARTITION = 0.02  # partitions that differ on at most this fraction of rows lead to one optimum

# Rows that would mislead the comparison of starts

MIN_OUTLIERS_KEPT = 8  # fewer outlying rows are set aside; more are part of the data's shape
# The fraction of rows that may change group in a fit with fixed groups. A few outlying rows have
# little weight, so they move more than the borderline rows only by distorting their component.
MAX_MOVED_BY_OUTLIERS = 0.02

# Short runs

ROUND_STEPS = (6, 14, 30, 60)  # the steps after which runs that cannot catch up are dropped
AECM_ROUND_STEPS = (6, 30)  # AECM is slow, so its starts are ranked sooner
SHORT_TOL = Margin(0.1, 5e-4)  # a tolerance that is enough to rank optima
# Many columns leave more to gain, and put optima further apart. The fixed part is per component.
SHORT_TOL_PER_VARIABLE = Margin(1e-3, 1e-4)
SAME_OPTIMUM = 0.3  # objectives within this fraction of the tolerance are one optimum
CATCH_UP_MARGIN = Margin(3, 0.01)  # the unforeseen gain of a run on the leader after round 1
EXPECTED_GAIN_FACTOR = 2.0  # a run may gain this multiple of what its optimiser expects
SKEWNESS_MARGIN = Margin(10, 0.15)  # a lead among symmetric fits that skewness can overturn
RIVAL_MARGIN = 1.0  # a lead that flips of the skewness and the last steps can overturn
SUBSAMPLE_ERROR = 0.5  # over sqrt(n), the lead per row that the error of n sampled rows can explain
MAX_FINALISTS = 3  # optima that are refined; more seldom change the winner
SAME_CLUSTERING = 0.1  # optima that differ on at most this fraction of rows are one clustering
MAX_SERIAL_PASS_NS = 2e6  # a slower pass is better split among threads, which needs less memory
SHORT_FIT_TOL = 0.02  # of BIC's penalty for one factor; the models of a search are seldom closer
QUICK_TOL = 0.05  # ``tol`` of a fit that only supplies a start, whose groups have settled by then

# Candidate fits, which AutoCluster and MixtureClassifier need only for their labels

CANDIDATE_CONSTRAINTS = ("CCU", "CUU", "UCU", "UUU")  # isotropic noise suits too few tables to help
CANDIDATE_TOL, CANDIDATE_MAX_ITER = Margin(0.05, 2e-4), 150  # the labels have settled by then
CANDIDATE_N_INIT, CANDIDATE_K_MEANS_N_INIT = 8, 2  # the usual starts, and a few plain k-means ones

# Merge-and-split moves

MAX_MOVES = 5  # in a row; each must have gained
MAX_REMOVALS, MAX_SPLITS = 2, 2  # only the most promising are tried, since the rest seldom gain
MAX_REMOVAL_LOSS = 40.0  # per row of an average component; a more useful one is never removed
MIN_ROWS_TO_SPLIT = 4  # so that each half can have two

# Small distant groups

N_WORST_ROWS = 64  # badly fitted rows that are searched; a larger group shows in the subsample
SMALL_COMPONENT_RATIO = 0.5  # to the mean size; a smaller component may be covering a distant group
MAX_DISTANT_GROUPS = 4  # that are sought among the worst fitted rows
MAX_SORT_KEYS = 30  # columns that break ties when equally likely rows are sorted
MIN_IN_GROUP = 3  # two rows far away may be one recording error made twice
MAX_SMALL_ROWS = 20  # a larger group has enough rows to be trusted wherever it lies
SEPARATION = 2.0  # a distant group is this many times further from other rows than it is wide
# The squared distance from its neighbours that noise can give a row is linear in the variables.
ISOLATION, ISOLATION_PER_VARIABLE = 16.0, 2.0
MIN_RETAINED_FRACTION = 0.8  # of its starting size, below which a small group has collapsed

# Skewness

MIN_MEMBERSHIP = 1e-3  # of a component's largest; other rows add nothing to its moments
MAX_RESIDUAL = 4.0  # in standard deviations; unclipped outliers would decide the third moments
THIRD_MOMENT_VARIANCE = 15.0  # the variance of the cube of a standard normal
MAX_SKEWED_FRACTION = 0.8  # of a specific variance at the start; sharper skewness is hard to undo
STRONG_SKEWED_FRACTION = 0.5  # of the variance along a direction, in the strongly skewed start
MILD_SKEWNESS_RATIO = 0.4  # the skewness of the mild start over that of the strong start
POWER_STEPS = 8  # of the tensor power method; a start needs no more
MIN_THIRD_MOMENT = 1e-6  # a smaller one is only rounding error
MIN_SIGNED_ALPHA = 0.5  # a smaller |skewness| / sqrt(noise) counts as zero when flips are sought
MIN_FLIP_GAIN = -1.5  # predicted with the other parameters fixed, so a small loss may become a gain
MAX_FLIPS = 8  # each costs a run
MAX_FAILED_FLIPS = 2  # flips are ranked by predicted gain, so after these the rest are hopeless
NEW_FACTOR_LENGTH = 0.5  # in standard deviations of the noise; zero would be a stationary point

# Components with few rows

# A component with fewer rows than these fits them exactly.
MIN_SIZE_SHARED_SCALE, MIN_SIZE_SHARED_LOADINGS, MIN_SIZE_FREE_LOADINGS = 1.5, 2.5, 3.5
ROWS_PER_FACTOR = 2.0  # added to the minimum size of a component with free loadings
MIN_CLASS_FRACTION = 0.9  # a labelled class is valid however small, so the minimum is below it
MIN_BOUNDS_RATIO = 4 / 3  # of a shape's upper bound to its lower, so that the shape can move

# partial_fit, where draws from the last fit stand for the earlier rows

DRAWS_PER_PARAMETER, MIN_DRAWS = 200, 100  # for a component; fewer add curvature to flat ridges
DRAWS_PER_ROW = 50  # per earlier row; the fit's sampling error then far outweighs that of the draws
MAX_DRAWN_CELLS = 4_000_000  # bounds the memory
MAX_CORRECTION_GAIN = 3.0  # from the linear correction; a batch's true step gains about 1 from it
LARGE_BATCH = 0.05  # of all the rows so far; such a batch moves the fit far more than the draws do
MAX_LOG_REWEIGHTING = 1.0  # of one draw, so that a few draws cannot dominate
MAX_UPDATE_STEPS = 100  # a batch takes a few dozen, and the next batch goes on from there

# Finishing

LOOSE_TOL_PER_ROW = 1e-4  # enough to rank optima on all the rows
TOL_PARAMETERS = 50  # ``tol`` is for this many parameters, so it means the same in standard errors
PRECISE_TOL = 1e-3  # a ``tol`` as tight as this needs the E-step in double precision
PRECISE_RANGE = 1e6  # a value above this multiple of sqrt(noise floor) needs double precision
