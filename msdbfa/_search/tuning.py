"""The values that steer ``ModelSearch``, each with its reason."""

from msdbfa._fit.tuning import Margin

# Short fits

FIRST_CONSTRAINTS = ("CCU", "UUU")  # fitted from the usual partitions; their groups differ most
SOURCE_MODELS = 2  # the best models so far, whose groups a new model starts from
SHORT_FIT_MARGIN = Margin(8, 0.02)  # the log-likelihood that a full fit may gain on a short one
MAX_CHEAP_VALUES = 50_000  # in a larger table, a start from another model's parameters is enough

# Full fits

FULL_FITS = 3  # models within that margin that get a full fit; a leader always does
RESTARTED_MODELS = 3  # that start again from a leader's new optimum
MAX_RESTARTS = 3  # for one number of components; later ones seldom change the winner
NEW_OPTIMUM = 0.1  # in margins: a full fit that gains less has found no new optimum
RESTART_REACH = 3.0  # times the margin plus that gain: a model further behind would not catch up

# The numbers of factors

LEADING_CONSTRAINTS = 2  # that take the next step in q, however the others fare
FACTOR_GROWTH = 1.5  # from one number of factors to the next; the gaps by the leader are filled
FACTOR_RESOLUTION = 0.1  # as a share of q; a finer step hardly changes the model
STEPS_TO_CATCH_UP = 2.0  # a constraint goes on if this many more such gains would put it first
# Rows x columns x factors^2, which a pass's time follows. More would make a search take minutes.
MAX_FACTOR_WORK, ALWAYS_AFFORDABLE = 4e6, 2
