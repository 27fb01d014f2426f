"""Print the rational approximation to log2 Phi(-x) that ``simd/factor/grid.c`` uses."""

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander
from scipy.special import log_ndtr

FLAT_BEYOND = 7.5  # as in the kernel
TOP_DEGREE, BOTTOM_DEGREE = 5, 3
N_POINTS, N_ROUNDS = 1500, 200


def main() -> None:
    """Fit by linearised least squares, reweighted towards equal ripple. The bottom is monic."""
    x = np.linspace(0, FLAT_BEYOND, N_POINTS)
    y = log_ndtr(-x) / np.log(2)
    importance = 1 / (1 + (x / 3) ** 2 + (x / 5.3) ** 12)  # no peak lies deeper than 5.3
    design = np.hstack([polyvander(x, TOP_DEGREE), -y[:, None] * polyvander(x, BOTTOM_DEGREE)])
    weights, denominator = np.ones(N_POINTS), (x + 3) ** BOTTOM_DEGREE
    for _ in range(N_ROUNDS):
        rows = design * (importance * np.sqrt(weights) / denominator)[:, None]
        solution = np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=None)[0]
        top, bottom = solution[: TOP_DEGREE + 1], np.append(solution[TOP_DEGREE + 1 :], 1)
        denominator = polyval(x, bottom)
        errors = importance * np.abs(polyval(x, top) / denominator - y)
        weights *= errors / errors.max() + 0.02
        weights /= weights.mean()
    print(f"largest weighted error {errors.max():.1e}")
    for name, coefficients in (("P", top), ("Q", bottom)):
        print(name, ", ".join(f"{c:.9g}f" for c in coefficients))


if __name__ == "__main__":
    main()
