"""Write ``msdbfa/_core/simd/general/panel_tables.h`` and ``lattice_tables.h``. Needs mpmath."""

import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path

import mpmath as mp
import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.special import ndtri_exp

FOLDER = Path(__file__).parents[1] / "msdbfa" / "_core" / "simd" / "general"
PANEL_NODES = 24
COORDINATES = 257  # the radius and 256 variables
FIRST_LEVEL, LAST_LEVEL = 7, 19
QUANTILE_DEGREE, SINGLE_DEGREE = 9, 4


def lobatto_rule() -> dict[str, NDArray[np.float64]]:
    """Return the Lobatto rule on [0, 1] and the rules for its two highest Legendre terms."""
    top = legendre.Legendre.basis(PANEL_NODES - 1)
    inner = top.deriv().roots().real
    inner = inner - top.deriv()(inner) / top.deriv(2)(inner)
    nodes = np.r_[-1.0, inner, 1.0]
    weights = 1 / (PANEL_NODES * (PANEL_NODES - 1) * top(nodes) ** 2)
    rules = {"PANEL_NODE": (nodes + 1) / 2, "PANEL_WEIGHT": weights}
    for name, degree in (("PANEL_ODD_NULL", PANEL_NODES - 1), ("PANEL_EVEN_NULL", PANEL_NODES - 2)):
        values = legendre.Legendre.basis(degree)(nodes)
        rules[name] = weights * values / np.sqrt(weights @ values**2)
    return rules


def generating_vector() -> list[int]:
    """Build a rank-1 lattice, component by component, that is good at every power of two.

    Each component minimises the largest ratio, over the sizes, of the worst-case error in a
    weighted Korobov space to the best at that size. The odd residues modulo 2^m are +-5^i,
    so one FFT for each size scores all candidates.
    """
    size = 2**LAST_LEVEL
    powers = np.array([pow(5, i, size) for i in range(size // 4)])
    index = np.arange(size)
    bernoulli = 2 * np.pi**2 * ((index / size) ** 2 - index / size + 1 / 6)
    vector, product = [1], 1 + 0.5 * bernoulli
    for j in range(1, COORDINATES):
        weight = 0.4 / (1 + j)
        total = np.full(len(powers), product[:: size // 4] @ bernoulli[:: size // 4])
        worst = np.zeros(len(powers))
        for level in range(3, LAST_LEVEL + 1):
            count, stride = 2**level, size >> level
            odd = powers[: count // 4] % count * stride
            spectrum = np.fft.rfft(product[odd]).conj() * np.fft.rfft(bernoulli[odd])
            total += 2 * np.tile(np.fft.irfft(spectrum, len(odd)), stride)
            if level >= FIRST_LEVEL:
                error = (product[::stride].sum() + weight * total) / count - 1
                worst = np.maximum(worst, error / error.min())
        worst[np.isin(powers, vector)] = np.inf
        vector.append(int(powers[worst.argmin()]))
        product *= 1 + weight * bernoulli[index * vector[-1] % size]
    return vector


def quantile_gap(r: mp.mpf) -> mp.mpf:
    """Return r + Phi^-1(exp(-r^2 / 2))."""
    z = mp.mpf(ndtri_exp(float(-r * r / 2)))
    for _ in range(3):
        z -= (mp.log(mp.ncdf(z)) + r * r / 2) * mp.ncdf(z) / mp.npdf(z)
    return r + z


def scaled_tail(x: mp.mpf) -> mp.mpf:
    """Return Phi(-x) exp(x^2 / 2)."""
    return mp.ncdf(-x) * mp.exp(x * x / 2)


def rational_fit(
    name: str, kind: str, function: Callable[[mp.mpf], mp.mpf], low: float, high: float, degree: int
) -> list[str]:
    """Fit a ratio of polynomials, the lower one monic, by reweighted linear least squares."""
    mp.mp.dps = 60
    spacing = (1 - np.cos(np.linspace(0, np.pi, 120))) / 2
    grid = [mp.mpf(x) for x in (low + 1) * ((high + 1) / (low + 1)) ** spacing - 1]
    points = [(x, function(x)) for x in grid]
    bottom = [mp.binomial(degree, k) for k in range(degree + 1)]
    for _ in range(6):
        rows, targets = [], []
        for x, y in points:
            terms = [x**k / (y * mp.polyval(bottom[::-1], x)) for k in range(degree + 1)]
            rows.append(terms + [-y * term for term in terms[:-1]])
            targets.append(y * terms[-1])
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        top, bottom = solution[: degree + 1], [*solution[degree + 1 :], 1]
    if min(bottom) <= 0:
        raise ArithmeticError(f"The fit of {name} may have a pole; try another degree.")
    errors = [mp.polyval(top[::-1], x) / mp.polyval(bottom[::-1], x) / y - 1 for x, y in points]
    print(name, "largest relative error", mp.nstr(max(map(abs, errors)), 3))
    parts = {f"{name}_TOP": top, f"{name}_BOTTOM": bottom}
    return [array(kind, label, list(map(float, terms))) for label, terms in parts.items()]


def array(kind: str, name: str, values: Iterable[float]) -> str:
    """Return the C definition of a constant array."""
    text = ", ".join(map(repr, np.asarray(values).tolist()))
    body = textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="    ")
    return f"static const {kind} {name}[] = {{\n{body}}};\n"


def write(name: str, sizes: dict[str, int], arrays: list[str]) -> None:
    """Write one header."""
    guard = f"MSDBFA_{name.upper()}_H"
    lines = ["/* Written by tools/make_general_tables.py. */", f"#ifndef {guard}"]
    lines += [f"#define {guard}\n", *(f"#define {key} {size}" for key, size in sizes.items())]
    (FOLDER / f"{name}.h").write_text("\n".join([*lines, "", *arrays, "#endif\n"]))


def main() -> None:
    """Write both headers."""
    rules = [array("double", *item) for item in lobatto_rule().items()]
    write("panel_tables", {"PANEL_NODES": PANEL_NODES}, rules)
    sizes = {
        "LATTICE_COORDINATES": COORDINATES,
        "LATTICE_MAX": 2**LAST_LEVEL,
        "QUANTILE_DEGREE": QUANTILE_DEGREE,
        "SINGLE_DEGREE": SINGLE_DEGREE,
    }
    arrays = [
        *rational_fit("QUANTILE", "double", quantile_gap, 1.17, 102, QUANTILE_DEGREE),
        *rational_fit("SINGLE_QUANTILE", "float", quantile_gap, 1.17, 10, SINGLE_DEGREE),
        *rational_fit("SINGLE_TAIL", "float", scaled_tail, 0, 6, SINGLE_DEGREE),
        array("int", "LATTICE_VECTOR", generating_vector()),
    ]
    write("lattice_tables", sizes, arrays)


if __name__ == "__main__":
    main()
