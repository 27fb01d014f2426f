"""The values that steer ``AutoCluster``, each with its reason."""


# Columns of noise

MIN_NOISE_COLUMNS = 10  # fewer drown nothing
MIN_NOISE_ROWS = 50  # fewer cannot tell noise from a telling column
NOISE_LEVEL = 0.01  # the chance that any column of noise passes a test for a telling one
SURE_LEVEL = 1e-4  # one column must pass this, or a chance column could be all that is clustered
SPLIT_SHARE = 0.03  # of the rows, on each side of a split; less may be only a long tail
EDGE_ALLOWANCE = 1.15  # over the largest variance that an axis of noise tends to, for chance

# Numbers that are not continuous

MAX_SCORES = 7  # distinct values, as on a rating scale; with more, rounding does little harm
ROWS_PER_SCORE = 3  # with fewer, a column has few values only because the table has few rows
ZERO_SHARE = 0.15  # of whole numbers; with fewer zeros, a power transform suits counts as well
PILE_SHARE, MIN_IN_PILE = 0.05, 8  # a smaller pile at one end makes no cluster
# A pile has this many times the rows of any of the next few values, and is a stand-in for its limit
# if it lies so many of their gaps away.
PILE_RATIO, NEXT_TO_PILE, GAPS_FROM_PILE = 3.0, 6, 5.0
FEW_PILES = 4  # columns with one, which cost little to model
CLEAR_GROUPS = 3  # beside fewer, the clusters that piles add would be most of the answer

# The sample

SAMPLE_ROWS = 2000  # more slow every mixture, and seldom change the consensus
ROWS_PER_SMALL_CLUSTER = 12  # enough for a component; many more would distort the mixtures

# The pilot, which shows up rare groups and fills holes

# The most components, and the rows of each; they cover the common groups.
PILOT_COMPONENTS, PILOT_ROWS = 12, 100
PILOT_FACTORS = 2  # enough for the distances to mean something
MIN_COVERAGE = 0.5  # of the columns; valleys in fewer do not show how many groups there are
RARE_SHARE = 0.02  # of the rows; a larger group has a say in the ARI,
RARE_SHARE_OF_FEW = 0.05  # unless the table is so small that this many are too few for a component
RARE_ROWS = 1.2  # at least, for each power of ten in the rows, since more make more chance groups
RARE_EDGE, RARE_GAP = 0.9, 1.5  # other rows lie this many times further out than that quantile
RARE_SEARCHES = 20  # each is a pass over all the rows, and finds at least one group

# The numbers of clusters

MAX_CLUSTERS = 200  # the choice is made on a few thousand rows, which cannot support more
ROWS_PER_CLUSTER = 5  # "auto" tries no number of clusters that leaves fewer on average
FIRST_COUNTS = 6  # that are always tried. Later ones differ by
COUNT_STEP = 0.25  # this share, since neighbouring large numbers give much the same clusters
PROMISING = 0.5  # of the best probability: with less for the largest number, none larger is tried
FINALISTS = 2  # the numbers that get every kind of candidate,
MAX_IN_FULL = 6  # up to this one; with more clusters the few mixtures agree well

# Mixtures

FACTORS = (1, 2, 4)  # more add time and change no consensus
LEADING_RECIPES = 2  # in a survey: one with a shared scale, and one without
ROWS_PER_PIECE = 8  # a mixture with smaller components only fits noise

# The consensus. Shares within 0.05 of these, and powers within 1, do equally well.

KIND_SHARES = {"mixture": 0.58, "merged": 0.3, "pieces": 0.12, "cut": 0.12}
CLOSENESS_POWER = 2  # of the ARI: a few near-copies count for more than many loose likenesses
AGREEMENT_POWER = 5  # a number of clusters gains this steeply with its candidates' agreement,
ICL_GAIN = 1.0  # and by up to e to this power where they also concur that it has the best ICL
OTHER_COUNT = 0.9  # the most that a clustering supports one with another number of clusters
CERTAINTY_POWER = 2  # of the ARI with the result: a different structure says little about a row
SAME_CLUSTERING = 0.6  # an ARI above which two clusterings count as the same
MAX_ALTERNATIVES, MIN_SUPPORT = 3, 0.05  # one with less support rests on a candidate or two

# One group or several

MANY_FACTORS = (8, 16)  # for rows whose columns are correlated in more ways than a few
ROWS_PER_COLUMN = 10  # independent components need this many, or they fit noise
MIN_ROWS_PER_COLUMN = 4  # a smaller cluster keeps the pooled components
MIN_STRETCH = 0.7  # of a Johnson curve; a lower one can make a spike of tied values
START_STRETCH = 1.35  # about the tails of a t with 5 degrees of freedom
MAX_STEPS, MIN_GAIN = 300, 1e-7  # for each row; a nat in all is close enough
SINGULAR = 1e-6  # of the largest variance; less means a formula, whose curve would decide alone
# The candidates split one small group with about this agreement. More agreement counts against
# one group, since ICL cannot see two overlapping groups in few rows.
CHANCE_AGREEMENT = 0.57
# In ICL, for each unit of agreement and each row up to so many; with more, ICL suffices.
AGREEMENT_PENALTY, PENALTY_ROWS = 2.1, 70
MIN_DOUBT = 0.1  # of one group, however little the candidates agree on a split

# The final model

FAITHFUL = 0.95  # an ARI with the consensus, below which a richer model is tried
FREE_ALLOWANCE = 0.05  # the ARI with the consensus that a maximum of the likelihood may give up
LARGE_TOL = 2.5  # ``tol`` on a large table: the estimates are then within a third of their errors
SUBCLUSTER_ROWS = 5  # of the sample; a smaller part of a piece has only strayed over a boundary
MAX_EXACT_ROWS = 20_000_000  # with more, a column would fill memory, so medians are a sample's

# What is kept of the clusters in the user's units

NOISE_QUANTILES = 41  # of each column of noise, from which it is drawn
