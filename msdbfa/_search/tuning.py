"""The values that steer ``ModelSearch``, each with its reason."""

from msdbfa._fit.tuning import Margin

# Short fits

FIRST_CONSTRAINTS = ("CCU", "UUU")  # fitted from the usual partitions; their groups differ most
FIRST_DIAGONAL_CONSTRAINTS = ("CCU", "CUU")  # the names that those two have without factors
SOURCE_MODELS = 2  # the best models so far, whose groups a new model starts from
SHORT_FIT_MARGIN = Margin(8, 0.02)  # the log-likelihood that a full fit may gain on a short one
MAX_CHEAP_VALUES = 50_000  # in a larger table, a start from another model's parameters is enough

# Full fits

RESTARTED_MODELS = 3  # the rivals that start again from a leader's new optimum
MAX_RESTARTS = 3  # for one number of components; later ones seldom change the winner
NEW_OPTIMUM_GAIN = 0.1  # of the margin; a full fit that gains less has found no new optimum
MAX_RESTART_LAG = 3.0  # times (margin + the leader's gain); a model further behind cannot catch up

# The exchange of solutions

CONTENDERS = 3  # the best models of all, which start again, as does the best of each task
EXCHANGED_PARTITIONS = 8  # the best models of a task lend their groups; most are much alike
EXCHANGED_STARTS = 3  # fewer lend their parameters, since each needs a run of the full model
MAX_EXCHANGES = 6  # fits in all, which bounds the time where many models are close

# The numbers of factors

LEADING_CONSTRAINTS = 2  # the best constraints take the next step in q, however far behind they are
FACTOR_GROWTH = 1.5  # from one number of factors to the next; those near the best are filled in
FACTOR_RESOLUTION = 0.1  # as a fraction of q; a finer step hardly changes the model
STEPS_TO_CATCH_UP = 2.0  # a constraint goes on if this many gains like its last would put it first
MAX_FACTOR_WORK = 4e6  # n p q^2, which a pass's time follows; more would make a search take minutes
MIN_FACTOR_LIMIT = 2  # this many factors are tried however large the table is
