"""Print the rational approximations that ``simd/normal.h`` uses. Needs mpmath.

In double precision, Mills' ratio (1 - Phi(x)) / phi(x) is fitted on all of [0, inf) by
P(x) / Q(x). In single precision the excess of its reciprocal over x is, since that difference
would lose its digits. Both functions tend to 1 / x, which is exact in the fit: the polynomials
are monic, and Q is one degree higher.
"""

from collections.abc import Callable

import mpmath as mp

DOUBLE_DEGREE, SINGLE_DEGREE = 8, 4
N_POINTS = 160
N_ROUNDS = 14


def mills_ratio(x: mp.mpf) -> mp.mpf:
    """Return (1 - Phi(x)) / phi(x)."""
    return mp.ncdf(-x) / mp.npdf(x)


def fit(function: Callable[[mp.mpf], mp.mpf], degree: int) -> None:
    """Fit by linearised least squares, reweighted towards equal ripple."""
    grid = [4 * mp.tan(mp.pi * i / (2 * N_POINTS)) ** 2 for i in range(N_POINTS)]
    points = [(x, function(x)) for x in grid]
    denominator = [mp.binomial(degree + 1, k) * 3 ** (degree + 1 - k) for k in range(degree + 2)]
    weights = [mp.mpf(1)] * N_POINTS
    for round_ in range(N_ROUNDS):
        rows, targets = [], []
        for (x, y), weight in zip(points, weights, strict=True):
            scale = mp.sqrt(weight) / (y * mp.polyval(denominator[::-1], x))
            powers = [scale * x**k for k in range(degree + 2)]
            rows.append(powers[:degree] + [-y * power for power in powers[:-1]])
            targets.append(y * powers[-1] - powers[-2])
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        numerator, denominator = [*solution[:degree], 1], [*solution[degree:], 1]
        errors = [
            abs(mp.polyval(numerator[::-1], x) / mp.polyval(denominator[::-1], x) / y - 1)
            for x, y in points
        ]
        if round_ > 2:
            worst = max(errors)
            weights = [w * (e / worst + 0.05) for w, e in zip(weights, errors, strict=True)]
    print("largest relative error", mp.nstr(max(errors), 3))
    for name, coefficients in (("P", numerator), ("Q", denominator)):
        print(name, ", ".join(repr(float(c)) for c in coefficients))


if __name__ == "__main__":
    mp.mp.dps = 80
    fit(mills_ratio, DOUBLE_DEGREE)
    fit(lambda x: 1 / mills_ratio(x) - x, SINGLE_DEGREE)
