# Every factor integral is brought to one form. With w ~ N(0, I_q), df t^2 ~ chi-squared(df)
# and independent standard normal e_j, it is the probability that for each "site" j
#
#     lower_j t < slopes_j . w + e_j < upper_j t.
#
# The terms that this folder uses:
#     site     one variable with its limits, as in expectation propagation
#     w, t     the q factors, and the mixing variable
#     centre   slopes_j . w, the mean of site j given the factors
#     section  the integral over w at one value of t
#     peak     the maximum of the integrand
#     ridge    the path of the maximum over w as t changes
#     node     a point (t, w) at which the integrand is evaluated
#     work     a cost, counted in evaluations of one site at one node

from msdbfa._core.common.buffers cimport Memory


cdef extern from "simd/factor/sites.h" nogil:
    enum:
        BATCH  # the most nodes in one call of `integrand`

    # Arrays over sites have length `stride`, a multiple of MAX_LANES. Sites from p on are
    # unbounded and have no slope. `lower` and `width` count only if `two_sided`.
    ctypedef struct Sites:
        Py_ssize_t p, q, stride
        bint two_sided
        double* upper
        double* lower
        double* width
        double* slopes  # (q, stride)

    # The law of each e_j within its limits. log P is the log probability of those limits.
    ctypedef struct SiteMoments:
        double* near  # how far 0 lies inside the nearer limit
        double* limit  # the nearer limit times t, or 0 if it is too far away to matter
        double* mean  # also d log P / d centre
        double* offset  # the mean, measured from the nearer limit
        double* variance
        double* curvature  # 1 - variance, also -d2 log P / d centre2
        double* stretch  # t d log P / dt
        double* bend  # -t^2 d2 log P / dt2
        double* cross  # t d2 log P / dt d centre

    ctypedef struct Kernels:
        # nodes is (1 + q, BATCH), t first. values <- exp(values - |w|^2 / 2) * product of P.
        void (*integrand)(
            const Sites*, Py_ssize_t n, const double* nodes, double* values
        ) noexcept nogil
        # `integrand` in single precision, for one-sided sites and up to three factors.
        void (*single_integrand)(
            const Sites*, Py_ssize_t n, const double* nodes, double* values
        ) noexcept nogil
        # The sum of log P, with slopes_j . w = centres_j and e_j divided by precisions_j, if any.
        double (*moments)(
            const Sites*, double t, const double* centres, const double* precisions,
            const SiteMoments* out,
        ) noexcept nogil
        # out <- weights @ rows, where rows has shape (count, n).
        void (*combine)(
            Py_ssize_t count, Py_ssize_t n, const double* rows, const double* weights, double* out
        ) noexcept nogil
        # out <- rows @ x, where rows has shape (count, n).
        void (*dots)(
            Py_ssize_t count, Py_ssize_t n, const double* rows, const double* x, double* out
        ) noexcept nogil
        # The lower triangle of I + slopes diag(weights) slopes'.
        void (*gram)(const Sites*, const double* weights, double* out) noexcept nogil
        # Add the outer product of left (count,) and right (n,) to out (count, n).
        void (*add_outer)(
            Py_ssize_t count, Py_ssize_t n, const double* left, const double* right, double* out
        ) noexcept nogil
        # The sum of squares of each column.
        void (*squares)(
            Py_ssize_t count, Py_ssize_t n, const double* rows, double* out
        ) noexcept nogil
        double (*total)(Py_ssize_t n, const double* x) noexcept nogil
        # x <- log(1 + x); returns the sum.
        double (*log1p_all)(Py_ssize_t n, double* x) noexcept nogil
        # The sum of exp(-depths - steps * rates).
        double (*decayed_sum)(
            Py_ssize_t n, const double* depths, const double* rates, double steps
        ) noexcept nogil
        # The sums of rho^3 third, rho^4 fourth and |rho^3 third|.
        void (*pair_terms)(
            Py_ssize_t n, const double* rho, const double* third, const double* fourth, double* out
        ) noexcept nogil


cdef enum:
    N_COPIES = 8  # the shifted copies of a sampler's points, whose spread estimates the error
    # The doubles that sequential sampling stores for each site, besides two vectors of length q.
    STEP_HEADER_SIZE = 6 + N_COPIES


# What to compute besides the probability. Moments come from weighted sums over the nodes.
cdef enum Wanted:
    PROBABILITY  # nothing else
    INVERSE_MOMENTS  # `sums` holds the sums of 1, 1 / t and w / t
    # sums[0] holds the sum of 1, and `site_sums` the sums of x and then of xx', where
    # x = (slopes w + e) peak.t / t - origin.
    BOX_MOMENTS


# The maximum of the integrand, and the curvature of the log integrand there.
cdef struct Peak:
    double log_t, t
    double log_height  # the log integrand, without the normalising constants of t and w
    double matched_df  # the df whose density of log t has the peak's curvature; inf for a fixed t
    double* w
    double* ridge_slope  # t dw/dt along the ridge
    double* root  # (q, q): the Cholesky factor of the curvature in w


# The logarithm of an integral, and the estimated relative error of the integral.
cdef struct Estimate:
    double log_value, error


# The integral that one thread is working on, with its results so far and its scratch space.
cdef struct IntegralState:
    const Kernels* kernels
    Sites sites
    SiteMoments site_moments  # at the point where they were last evaluated
    double df
    double log_t_constant  # the log density of log t at 0, cached for `df_of_constant`
    double df_of_constant
    Peak peak  # the maximum over t and w
    Peak section_peak  # the maximum over w, at the t of the current section
    int n_sampled_sections  # how many sections of this integral have been sampled
    double work, work_limit  # in evaluations of one site at one node

    Wanted wanted
    bint collecting  # whether nodes are added to the moment sums
    double log_weight  # added to the log weight of each node in the moment sums
    Py_ssize_t n_sums
    double* sums  # (n_sums,): the moment sums, whose layout `Wanted` gives
    double* site_sums  # (1 + stride, stride): the last part of `sums`
    double* saved_sums  # a copy of `sums`, set aside during the last section in t
    double* unrefined_sums  # a copy of `sums`, set aside while sampling tries to improve on them
    double* origin  # (stride,): the point from which the moments of the sites are measured

    double* nodes  # (1 + q, BATCH): t and w of each node in a batch
    double* values  # (BATCH,): the log weight of each node, and then its weighted integrand
    double* draws  # (q, BATCH): a sampler's draws, in the coordinates of `axes`
    double* steps  # (stride, STEP_HEADER_SIZE + 2 q): the plan of sequential sampling
    double* copy_sums  # (2 q, N_COPIES): each copy's weighted sums of the draws and their squares
    double* centres  # (stride,): slopes_j . w
    double* axes  # (q, q): directions in w, one in each row
    double* axis_slopes  # (q, stride): each site's slope along each of `axes`

    # With n Gauss nodes on an axis, a site adds exp(-depth - n rate) to the error.
    double* error_depths  # (stride,); expectation propagation uses this as scratch space
    double* error_rates  # (q + 1, stride): the last row is for t

    # Expectation propagation replaces a site by exp(shift y - precision y^2 / 2) in its centre y.
    double* site_precision  # (stride,)
    double* site_shift  # (stride,)
    double* site_limit  # (stride,): site_moments.limit when the Gaussian sites were fitted
    double site_t  # the t at which the Gaussian sites were fitted
    Estimate correction  # the second-order correction to the log integral of a section
    double correction_t  # the t at which the correction was computed, or 0 if it has not been

    double* site_scratch  # (6, stride)
    double* factor_scratch  # (4, q + 1)
    double* matrix_scratch  # (q + 1, q + 1)
    # The integrators never touch these two, so the caller can keep values there from row to row.
    double* caller_scratch  # (q + 1, q + 1)
    double caller_constant


cdef Py_ssize_t padded_length(Py_ssize_t n) noexcept nogil
cdef int init_state(
    IntegralState* state, Py_ssize_t p, Py_ssize_t q, Wanted wanted, Memory memory
) except -1
cdef void pad_sites(Sites* sites) noexcept nogil
cdef void set_whitening_axes(IntegralState* state, const double* root) noexcept nogil
