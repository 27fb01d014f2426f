"""The values that steer the search for valleys, each with its reason."""

# The rows and their coordinates

MAX_ROWS = 10_000  # the search for neighbours is quadratic in them
MAX_CELLS = 2_000_000  # which bounds the memory of a wide table's rows
RANGE_TAIL = 0.001  # of the rows, left off each end of a column's range so that no slip sets it
MAX_COLUMNS = 40  # with more, distances are mostly noise, so they are taken along
MAX_AXES, MIN_AXES, ROWS_PER_AXIS = 30, 3, 10  # the principal axes that the rows can fix
WHITENING_RIDGE = 0.02  # of the mean variance, so that no tied direction is stretched without limit

# The graph and its pieces

MAX_NEIGHBOURS, MIN_NEIGHBOURS, ROWS_PER_NEIGHBOUR = 15, 5, 20  # few enough to share a group
RESOLUTION = 1.5  # of the modularity: a few dozen pieces, of which few span two groups

# Saddles

MIN_LINKS = 0.002  # of the smaller piece's edges; with fewer, two pieces do not touch
MIN_PIECE_ROWS = 4  # each half of a piece needs two for a spread
BINS, BANDWIDTH = 40, 0.1  # between two pieces' medians, and as a share of that distance
SADDLE_ERRORS = 1.0  # standard errors added to a valley's count, since the lowest of many is taken
SHALLOW = 0.7  # of the lower peak: a higher saddle is no valley. From 0.6 to 0.9 does as well.
LEVEL_SADDLE = 0.9  # above this, only chance parts two pieces

# The test for a valley

TEST_COUNTS = (2, 4, 8, 16)  # of the groups among which one half of the rows looks for valleys
TEST_ROWS_PER_GROUP = 10  # fewer cannot show one
TEST_ROUNDS = 3  # of k-means under the groups' pooled scale, as in a mixture with one scale
TEST_BINS, WINDOWS = 48, (3, 6, 12)  # over twice the distance of two centres, and in one window
TESTED_VALLEYS = 3  # from each half; each more costs power
LEVEL = 0.01  # the chance of a false valley in one group

# Belief in the clusters

STABLE = 0.5  # a mean ARI between the spaces' clusters, which chance does not bring about
MIN_STABLE_ROWS = 60  # in fewer, all the spaces can show the same chance gaps
HALF_WEIGHT_ROWS = 3000  # with this many rows, valleys and mixtures find the groups equally well
