"""NNLS with three unknowns as one Numba loop: about the best that this CPU can do."""

import numba
import numpy as np


@numba.njit(fastmath=True, error_model="numpy", forceinline=True)
def solve_three(gram: tuple[float, ...], moment: tuple[float, ...]) -> tuple[float, float, float]:
    """Solves normal equations, given as an upper triangle.

    It tries the supports in turn, the full one first.
    """
    aa, ab, ac, bb, bc, cc = gram
    ay, by, cy = moment
    most, best = 0.0, (0.0, 0.0, 0.0)
    for support in range(7, 0, -1):
        first = (support & 1) / aa
        second = (support >> 1 & 1) / (bb - ab * ab * first)
        cross, right = bc - ab * ac * first, by - ab * ay * first
        z = (cy - ac * ay * first - cross * right * second) * (support >> 2)
        z /= cc - ac * ac * first - cross * cross * second
        y = (right - cross * z) * second
        x = (ay - ab * y - ac * z) * first
        if min(x, y, z) >= 0 and x * ay + y * by + z * cy > most:
            most, best = x * ay + y * by + z * cy, (x, y, z)
            if support == 7:
                break
    return best


@numba.njit(parallel=True, fastmath=True)
def fused_nnls(columns: np.ndarray, height: np.ndarray) -> np.ndarray:
    """The solution of each problem, for columns [problem, peak, 3]."""
    best = np.zeros((len(height), 3))
    for n in numba.prange(len(height)):
        aa = ab = ac = bb = bc = cc = ay = by = cy = 0.0
        for k in range(height.shape[1]):
            a, b, c, y = columns[n, k, 0], columns[n, k, 1], columns[n, k, 2], height[n, k]
            aa, ab, ac, bb, bc, cc = aa + a * a, ab + a * b, ac + a * c, bb + b * b, bc + b * c, cc + c * c
            ay, by, cy = ay + a * y, by + b * y, cy + c * y
        best[n, 0], best[n, 1], best[n, 2] = solve_three((aa, ab, ac, bb, bc, cc), (ay, by, cy))
    return best
