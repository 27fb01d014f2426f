# Every factor integral is brought to one form. With w ~ N(0, I_q), df t^2 ~ chi-squared(df)
# and independent standard normal e_j, it is the probability that for each "site" j
#
#     lower_j t < slopes_j . w + e_j < upper_j t.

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
        double* limit  # that limit times t, or 0 if it is out of reach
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
        # The same in single precision, for one-sided sites and up to three factors.
        void (*single_integrand)(
            const Sites*, Py_ssize_t n, const double* nodes, double* values
        ) noexcept nogil
        # The sum of log P, with slopes_j . w = centres_j and e_j divided by precisions_j, if any.
        double (*moments)(
            const Sites*, double t, const double* centres, const double* precisions,
            const SiteMoments* out,
        ) noexcept nogil
        # For rows of shape (count, n): weights @ rows, and rows @ x.
        void (*combine)(
            Py_ssize_t count, Py_ssize_t n, const double* rows, const double* weights, double* out
        ) noexcept nogil
        void (*dots)(
            Py_ssize_t count, Py_ssize_t n, const double* rows, const double* x, double* out
        ) noexcept nogil
        # The lower triangle of I + slopes diag(weights) slopes'.
        void (*gram)(const Sites*, const double* weights, double* out) noexcept nogil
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
    COPIES = 8  # of the points, in importance sampling
    STEP_HEAD = 6 + COPIES  # the values of one site in sequential sampling, besides its vectors


cdef enum Wanted:
    PROBABILITY
    INVERSE_MOMENTS  # sums: 1, 1/t, w/t
    BOX_MOMENTS  # site_sums: x, xx', where x = (slopes w + e) / t - origin, in units of 1 / t0


# The maximum of the integrand, and its curvature there.
cdef struct Peak:
    double log_t, t
    double height  # the log integrand, up to the constants of the densities of t and w
    double shape  # the df whose density of log t has the same curvature
    double* w
    double* drift  # t dw/dt along the ridge
    double* root  # (q, q): the Cholesky factor of the curvature in w


cdef struct Estimate:
    double log_value, error


# One thread's integral and scratch space.
cdef struct Box:
    const Kernels* kernels
    Sites sites
    SiteMoments at
    double df
    double log_constant  # of the density of log t at 0, for df == constant_df
    double constant_df
    Peak peak  # over t and w
    Peak section  # over w, at one t
    int n_sampled  # the sections of this integral that have been sampled
    double work, work_limit  # in evaluations of one site at one node

    Wanted wanted
    bint collecting  # whether nodes are now added to the sums
    double log_weight  # added to the log of each collected node
    Py_ssize_t n_sums
    double* sums  # (n_sums,), which includes site_sums
    double* site_sums
    double* saved_sums  # set aside during the last section in t
    double* rough_sums  # set aside during refinement
    double* origin  # (stride,)

    double* nodes  # (1 + q, BATCH)
    double* values  # (BATCH,)
    double* draws  # (q, BATCH)
    double* steps  # (stride, STEP_HEAD + 2 q)
    double* copy_sums  # (2 q, COPIES)
    double* centres  # (stride,)
    double* turned  # (q, stride): the slopes in other axes
    double* axes  # (q, q): one axis a row
    double* depths  # (stride,)
    double* rates  # (q + 1, stride)
    double* site_precision  # (stride,): the Gaussian sites of expectation propagation
    double* site_shift
    double* site_limit
    double site_t  # the t for which they were fitted
    Estimate correction  # to its log integral
    double corrected_t
    double* spare  # (6, stride)
    double* small  # (4, q + 1)
    double* square  # (q + 1, q + 1)
    double* frame  # (q + 1, q + 1): kept from row to row for the caller, as is frame_constant
    double frame_constant


cdef Py_ssize_t padded(Py_ssize_t n) noexcept nogil
cdef int open_box(Box* box, Py_ssize_t p, Py_ssize_t q, Wanted wanted, Memory memory) except -1
cdef void pad_sites(Sites* sites) noexcept nogil
cdef void whiten(Box* box, const double* root) noexcept nogil
