"""The bootstrap of the bilinear model as one Numba loop on all cores, for clusters that lack no peak.

It projects each spectrum onto the three columns once, starts each replicate from the fit, and alternates
until the shares change by less than 1e-6. Its generator is SplitMix64, and it selects the quantiles without
sorting.
"""

import numba
import numpy as np

from benchmarks.peers.fused_nnls import solve_three

Triple = tuple[float, float, float]


@numba.njit(fastmath=True, error_model="numpy", forceinline=True)
def alternate(gram: tuple[float, ...], moment: np.ndarray, rows: np.ndarray, start: Triple) -> Triple:
    """The shares of the three states in these rows of the projections `moment`."""
    x, y, z = start
    for _ in range(2000):
        first = second = third = 0.0
        for row in rows:
            a, b, c = moment[row, 0], moment[row, 1], moment[row, 2]
            scale = a * x + b * y + c * z  # but for a factor that all spectra share
            first, second, third = first + scale * a, second + scale * b, third + scale * c
        a, b, c = solve_three(gram, (first, second, third))
        inverse = 1 / (a + b + c)
        change = abs(a * inverse - x) + abs(b * inverse - y) + abs(c * inverse - z)
        x, y, z = a * inverse, b * inverse, c * inverse
        if change < 1e-6:
            break
    return x, y, z


@numba.njit(forceinline=True)
def random_row(counter: np.uint64, rows: int) -> np.uint64:
    bits = counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (bits >> np.uint64(32)) * np.uint64(rows) >> np.uint64(32)


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def fused_bootstrap(columns: np.ndarray, height: np.ndarray, replicates: int) -> np.ndarray:
    """The 95% percentile interval of each heavy fraction, from columns [cluster, peak, 3]."""
    clusters, spectra, peaks = height.shape
    ends = np.empty((clusters, 2))
    for n in numba.prange(clusters):
        moment, g = np.zeros((spectra, 3)), np.zeros((3, 3))
        for k in range(peaks):
            for p in range(3):
                for q in range(3):
                    g[p, q] += columns[n, k, p] * columns[n, k, q]
                for row in range(spectra):
                    moment[row, p] += columns[n, k, p] * height[n, row, k]
        gram = g[0, 0], g[0, 1], g[0, 2], g[1, 1], g[1, 2], g[2, 2]
        rows, fractions = np.arange(spectra), np.empty(replicates)
        fit = alternate(gram, moment, rows, (1 / 3, 1 / 3, 1 / 3))
        for replicate in range(replicates):
            for place in range(spectra):
                rows[place] = random_row(np.uint64((n * replicates + replicate) * spectra + place), spectra)
            x, y, z = alternate(gram, moment, rows, fit)
            fractions[replicate] = y + z + (min(y * y / (4 * z), x) if z > 0 else 0.0)
        low = int(0.025 * replicates)
        ends[n, 0] = np.partition(fractions, low)[low]
        ends[n, 1] = np.partition(fractions, replicates - 1 - low)[replicates - 1 - low]
    return ends
