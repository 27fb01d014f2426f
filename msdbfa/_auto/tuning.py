"""The values that steer ``AutoCluster``, each with its reason."""

# Columns of noise

MIN_NOISE_COLUMNS = 10  # fewer drown nothing
MIN_NOISE_ROWS = 50  # fewer cannot tell noise from an informative column
NOISE_LEVEL = 0.01  # the probability that any column of noise is taken as informative
SURE_LEVEL = 1e-4  # some column must pass at this level, or only noise might be clustered
MIN_SPLIT_FRACTION = 0.03  # of the rows, on each side of a split; less may be only a long tail
EDGE_ALLOWANCE = 1.15  # over the largest variance that an axis of noise tends to, for chance
NOISE_QUANTILES = 41  # are kept of each column of noise, so that values can be drawn

# Numbers that are not continuous

MIN_ZERO_FRACTION = 0.15  # in counts; with fewer zeros, a power transform suits them as well
N_ADJACENT_VALUES = 6  # a tied end is compared with this many of the next values
TIED_COUNT_RATIO = 3.0  # a limit has this many times the rows of any adjacent value
STAND_IN_STEPS = 5.0  # a tied value so many usual steps from the others stands in for a limit
FEW_CENSORED_COLUMNS = 4  # this many cost little to model
# With at least this many clusters between valleys, ties at a limit in many columns are not modelled
# as censoring. With fewer, the clusters that the ties add would be most of the answer.
CLEAR_GROUPS = 3

# The sample

SAMPLE_ROWS = 2000  # more slow every mixture, and seldom change the consensus
ROWS_PER_SMALL_CLUSTER = 12  # enough for a component; many more would distort the mixtures

# The pilot, which shows up rare groups and fills in missing values

PILOT_COMPONENTS, PILOT_ROWS = 12, 100  # at most, and rows for each; enough for the common groups
PILOT_FACTORS = 2  # enough for the distances to mean something
MIN_COVERAGE = 0.5  # of the columns; valleys in fewer do not show how many groups there are
RARE_FRACTION = 0.02  # of the rows; a larger group has a say in the ARI
RARE_FRACTION_IF_SMALL = 0.05  # in a table where RARE_FRACTION is too few rows for a component
RARE_ROWS = 1.2  # a rare group's fewest rows for each power of ten, as more rows make chance groups
# All other rows lie RARE_GAP times further from a rare group than its RARE_EDGE quantile does.
RARE_EDGE, RARE_GAP = 0.9, 1.5
RARE_SEARCHES = 20  # each is a pass over all the rows, and finds at least one group

# The numbers of clusters

MAX_CLUSTERS = 200  # the choice is made on a few thousand rows, which cannot support more
ROWS_PER_CLUSTER = 5  # "auto" tries no number of clusters that leaves fewer on average
FIRST_COUNTS = 6  # this many numbers are always tried
COUNT_STEP = 0.25  # the relative step to later numbers, as close ones give much the same clusters
PROMISING = 0.5  # of the best probability: with less for the largest number, none larger is tried
FINALISTS = 2  # this many numbers get every kind of candidate
MAX_IN_FULL = 6  # no larger number is a finalist, since its few mixtures agree well

# Mixtures

FACTORS = (1, 2, 4)  # more add time and change no consensus
LEADING_RECIPES = 2  # in the screening: one with a shared scale, and one without
ROWS_PER_PIECE = 8  # a mixture with smaller components only fits noise

# The consensus. Weights within 0.05 of these, and powers within 1, do equally well.

KIND_WEIGHTS = {"mixture": 0.58, "merged": 0.3, "pieces": 0.12, "cut": 0.12}
CLOSENESS_POWER = 2  # of the ARI: a few near-copies count for more than many loose likenesses
AGREEMENT_POWER = 5  # a number of clusters gains this steeply with its candidates' agreement
ICL_GAIN = 1.0  # the most log odds that a number gains where all recipes' ICL prefers it
OTHER_COUNT = 0.9  # the most that a clustering supports one with another number of clusters
CERTAINTY_POWER = 2  # of the ARI with the result: a different structure says little about a row
SAME_CLUSTERING = 0.6  # an ARI above which two clusterings count as the same
MAX_ALTERNATIVES, MIN_SUPPORT = 3, 0.05  # one with less support rests on a candidate or two

# One group or several

MANY_FACTORS = (8, 16)  # for rows whose columns are correlated in more ways than a few
ROWS_PER_COLUMN = 10  # independent components need this many, or they fit noise
MIN_ROWS_PER_COLUMN = 4  # a smaller cluster keeps the pooled components
MIN_STRETCH = 0.7  # of a Johnson curve; a lower stretch can make a spike of tied values
START_STRETCH = 1.35  # about the tails of a t with 5 degrees of freedom
MAX_STEPS, MIN_GAIN = 300, 1e-7  # the gain is for each row; a nat in all is close enough
SINGULAR = 1e-6  # of the largest variance; a smaller one shows a column computed from others
# The candidates split one small group with about this agreement. More agreement counts against
# one group, since ICL cannot see two overlapping groups in few rows.
CHANCE_AGREEMENT = 0.57
# The ICL that one group pays for each unit of further agreement, and for each row up to
# PENALTY_ROWS. With more rows, ICL suffices.
AGREEMENT_PENALTY, PENALTY_ROWS = 2.1, 70
MIN_DOUBT = 0.1  # of one group, however little the candidates agree on a split

# The final model

FAITHFUL_ARI = 0.95  # with the consensus, below which a richer model is tried
FREE_ALLOWANCE = 0.05  # the ARI with the consensus that a maximum of the likelihood may give up
LARGE_TOL = 2.5  # ``tol`` on a large table: the estimates are then within a third of their errors
SUBCLUSTER_ROWS = 5  # of the sample; a smaller part of a piece has only strayed over a boundary
MAX_EXACT_ROWS = 20_000_000  # with more, a column would fill memory, so medians are a sample's
