/* Check the vector functions of lanes.h against their scalar definitions, on awkward values. */
#include <stdio.h>

#include "../msdbfa/_core/simd/lanes.h"

static volatile real values[] = {0, -0.0, 1, -1, 2.5, 1e-40, 1e30, INFINITY, -INFINITY, NAN};
enum { N_VALUES = sizeof values / sizeof *values };
static int n_checked, n_wrong;

#define CHECK(vector, scalar)                                                      \
    for (int i = 0; i < LANES; i++, n_checked++) {                                 \
        real a = as[i], b = bs[i], found = (vector)[i], wanted = (scalar);         \
        if (found == wanted || (isnan(found) && isnan(wanted))) continue;          \
        printf("%s is %g for a = %g and b = %g\n", #vector, found, a, b);          \
        n_wrong++;                                                                 \
    }

int main(void) {
    for (int pair = 0; pair < N_VALUES * N_VALUES; pair++) {
        vec as, bs;
        int is_any_less = 0;
        for (int i = 0; i < LANES; i++) {
            as[i] = values[(pair + i) % N_VALUES];
            bs[i] = values[(pair / N_VALUES + 3 * i) % N_VALUES];
            is_any_less |= as[i] < bs[i];
        }
        CHECK(v_min(as, bs), a < b ? a : b)
        CHECK(v_max(as, bs), b < a ? a : b)
        CHECK(v_min(v_set(1), bs), 1 < b ? 1 : b)
        CHECK(v_max(v_set(0), bs), b < 0 ? 0 : b)
        CHECK(v_min(as, v_set(1)), a < 1 ? a : 1)
        CHECK(v_max(as, v_set(0)), 0 < a ? a : 0)
        CHECK(v_sqrt(as), REAL_SQRT(a))
        CHECK(v_select(v_equal(as, bs) | v_less(bs, as), as, v_set(7)), a >= b ? a : 7)
        CHECK(v_or_zero(v_less(as, bs), bs), a < b ? b : 0)
        CHECK(v_set(v_any(v_less(as, bs))), is_any_less)
    }
    printf("%d lanes: %d of %d values are wrong\n", LANES, n_wrong, n_checked);
    return n_wrong != 0;
}
