"""The values that steer the search for valleys, each with its reason."""

# The rows

MAX_ROWS = 10_000  # the search for neighbours is quadratic in the rows
MAX_CELLS = 2_000_000  # bounds the memory of a wide table's rows

# The graph and its pieces

MAX_NEIGHBOURS, MIN_NEIGHBOURS, ROWS_PER_NEIGHBOUR = 15, 5, 20  # so few mostly share a group
RESOLUTION = 1.5  # of the modularity: a few dozen pieces, of which few span two groups

# Saddles

MIN_LINKS = 0.002  # of the smaller piece's links; with fewer, two pieces do not touch
MIN_PIECE_ROWS = 4  # each half of a piece needs two for a spread
BINS = 40  # of the histogram between two pieces' medians
BANDWIDTH = 0.1  # of the smoothing kernel, as a fraction of the distance between the medians
SADDLE_ERRORS = 1.0  # standard errors added to a valley's count, since the lowest of many is taken
SHALLOW_SADDLE = 0.7  # of the lower peak; a higher saddle is no valley. 0.6 to 0.9 do as well.
LEVEL_SADDLE = 0.9  # above this, only chance parts two pieces

# The test for a valley

TEST_GROUP_COUNTS = (
    2,
    4,
    8,
    16,
)  # of the groups among which one half of the rows looks for valleys
TEST_ROWS_PER_GROUP = 10  # fewer cannot show a valley
TEST_ROUNDS = 3  # of k-means under the groups' pooled scale, as in a mixture with one scale
TEST_BINS = 48  # over twice the distance between two centres
WINDOW_WIDTHS = (3, 6, 12)  # in bins
TESTED_VALLEYS = 3  # from each half; each more costs power
TEST_LEVEL = 0.01  # the probability of a false valley in one group

# Belief in the clusters

STABLE_AGREEMENT = 0.5  # a mean ARI between the spaces' clusters, which chance does not bring about
MIN_STABLE_ROWS = 60  # in fewer, all the spaces can show the same chance gaps
HALF_WEIGHT_ROWS = 3000  # with this many rows, valleys and mixtures find the groups equally well
