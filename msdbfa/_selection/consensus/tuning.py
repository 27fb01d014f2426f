"""The values that steer ``AutoCluster``, each with its reason."""

from msdbfa._fit.tuning import Margin

# The sample

SAMPLE_ROWS = 1000  # more slow every candidate, and seldom change the consensus
ROWS_PER_CLASS = 50  # however rare a known class is, this many of its rows fix its shape
PILOT_COMPONENTS = 5  # of the fit that shows up rare groups; they cover the common ones
ROWS_PER_CLUSTER = 5  # "auto" tries no number of clusters that leaves fewer on average

# Mixtures

FACTORS = (1, 2, 4)  # more add time and change no consensus
CONSTRAINTS = ("CCU", "CUU", "UCU", "UUU")  # isotropic noise suits too few tables to help
TOL = Margin(0.05, 2e-4)  # a candidate is wanted only for its groups,
MAX_ITER = 150  # which have settled by then
N_INIT, K_MEANS_N_INIT = 8, 2  # the usual starts, and a few that are unlike them

# The graph of neighbours

ROWS_PER_PIECE = 8  # a mixture with smaller components only fits noise
MOST_NEIGHBOURS, FEWEST_NEIGHBOURS, ROWS_PER_NEIGHBOUR = 10, 3, 12  # few enough to share a group
BACKGROUND_LINKS = 0.01  # of all the edges, spread evenly; they keep the graph in one piece
SPECTRAL_RUNS = 8  # of k-means on the eigenvectors; the best is seldom a poor optimum

# The consensus. Shares within 0.05 of these, and powers within 1, do equally well.

KIND_SHARES = {"mixture": 0.58, "merged": 0.3, "spectral": 0.12}
CLOSENESS_POWER = 2  # of the ARI: a few near-copies count for more than many loose likenesses
AGREEMENT_POWER = 5  # a number of clusters gains this steeply with its candidates' agreement,
ICL_GAIN = 1.0  # and by up to e to this power where they also concur that it has the best ICL
OTHER_COUNT = 0.9  # the most that a clustering supports one with another number of clusters
CERTAINTY_POWER = 2  # of the ARI with the result: a different structure says little about a row
SAME_CLUSTERING = 0.6  # an ARI above which two clusterings count as the same
MOST_ALTERNATIVES, LEAST_SUPPORT = 3, 0.05  # one with less support rests on a candidate or two

# One group or several

ROWS_PER_COLUMN = 10  # independent components need this many, or they fit noise
FEWEST_ROWS_PER_COLUMN = 4  # a smaller cluster keeps the pooled components
LEAST_STRETCH = 0.7  # of a Johnson curve; a lower one can make a spike of tied values
START_STRETCH = 1.35  # about the tails of a t with 5 degrees of freedom
MOST_STEPS, LEAST_GAIN = 300, 1e-7  # for each row; a nat in all is close enough
SINGULAR = 1e-6  # of the largest variance; less means a formula, whose curve would decide alone
# The candidates split one small group with about this agreement. More agreement counts against
# one group, since ICL cannot see two overlapping groups in few rows.
CHANCE_AGREEMENT = 0.57
# In ICL, for each unit of agreement and each row up to so many; with more, ICL suffices.
AGREEMENT_PENALTY, PENALTY_ROWS = 2.1, 70

# The final model

FAITHFUL = 0.95  # an ARI with the consensus, below which a richer model is tried
FREE_ALLOWANCE = 0.05  # the ARI with the consensus that a maximum of the likelihood may give up
TELLING_COLUMNS = 3  # for each cluster, in a summary
MOST_EXACT_ROWS = 20_000_000  # with more, a column would fill memory, so medians are a sample's
