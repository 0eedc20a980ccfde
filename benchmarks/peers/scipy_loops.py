"""One cluster at a time, with NumPy and SciPy."""

import numpy as np
from scipy import optimize

Array = np.ndarray


def design(pattern: Array, purity: float) -> Array:
    """W = X D of Eckel-Passow 2010."""
    shifted = np.zeros((len(pattern), 3))
    for form in range(3):
        shifted[2 * form :, form] = pattern[: len(pattern) - 2 * form]
    p, q = purity, 1 - purity
    return shifted @ np.array([[1, q, q * q], [0, p, 2 * p * q], [0, 0, p * p]])


def heavy_fraction(b: Array) -> float:
    unreacted = min(b[1] ** 2 / (4 * b[2]), b[0]) if b[2] > 0 else 0.0
    return float((unreacted + b[1] + b[2]) / b.sum())


def alternate(height: Array, columns: Array, b: Array | None = None) -> tuple[Array, Array]:
    """The forms' shares and the spectra's scales. It stops at the tolerance that o18jax uses."""
    if b is None:
        b = optimize.nnls(columns, height.sum(axis=0))[0]
        b /= b.sum()
    for _ in range(2000):
        shape = columns @ b
        alpha = height @ shape / (shape @ shape)
        last, b = b, optimize.nnls(columns, alpha @ height / (alpha @ alpha))[0]
        b /= b.sum()
        if np.abs(b - last).sum() < 1e-10:
            break
    return b, alpha


def bilinear(height: Array, pattern: Array, purity: float) -> tuple[float, float]:
    """The heavy fraction and its standard error, which allows for the scales being estimated."""
    columns = design(pattern, purity)
    b, alpha = alternate(height, columns)
    shape, gram = columns @ b, columns.T @ columns
    residual, bent = height - np.outer(alpha, shape), gram @ b
    information = (alpha @ alpha) * (gram - np.outer(bent, bent) / (b @ bent) + np.outer(b, b))
    odds = b[1] / (2 * b[2]) if b[2] > 0 else 0.0
    gradient = np.array([0, 1 + odds, 1 - odds**2]) - heavy_fraction(b)
    influence = alpha * (residual @ columns @ np.linalg.solve(information, gradient))
    return heavy_fraction(b), float(np.sqrt(influence @ influence))


def bootstrap(
    height: Array, pattern: Array, purity: float, replicates: int, random: np.random.Generator
) -> Array:
    columns = design(pattern, purity)
    start, draws = alternate(height, columns)[0], random.integers(0, len(height), (replicates, len(height)))
    return np.quantile(
        [heavy_fraction(alternate(height[rows], columns, start)[0]) for rows in draws], [0.025, 0.975]
    )


def markov(
    height: Array, pattern: Array, purity: float, o17: float, power: float | None = None
) -> tuple[float, float]:
    """The ratio and the log-likelihood, by BFGS with its gradient. The chain is in closed form."""
    spectra, peaks = height.shape
    unit, floor = height.max(), height[height > 0].min() * (1 if (height == 0).any() else 1e-6)
    scaled, floor = height / unit, floor / unit

    def misfit(x: Array) -> tuple[float, Array]:
        exchange, water = 10 / (1 + np.exp(-x[1])), np.array([-purity - o17, o17, purity])
        site = np.array([1, 0, 0]) - np.expm1(-exchange) * water
        ratios, scales = np.concatenate([[1], np.exp(x[4 : peaks - 1])]), np.exp(x[peaks - 1 :])
        shifts = np.exp(x[0]) * np.convolve(site, site)
        heavy = np.convolve(shifts, ratios)
        shape = heavy + np.concatenate([ratios, np.zeros(4)])
        mean, exponent = np.outer(scales, shape), x[3] if power is None else power
        level = mean**2 + floor**2
        log_level = np.log(level) / 2
        log_sd = x[2] + exponent * log_level
        standard = (scaled - mean) * np.exp(-log_sd)

        by_log_sd = 1 - standard**2
        by_mean = by_log_sd * exponent * mean / level - standard * np.exp(-log_sd)
        by_shape = scales @ by_mean
        by_shifts = np.correlate(by_shape, ratios)
        by_reacted = by_shifts @ (2 * np.exp(x[0]) * np.convolve(site, water))
        by_common = [
            by_shape @ heavy,
            by_reacted * np.exp(-exchange) * exchange * (1 - exchange / 10),
            by_log_sd.sum(),
            (by_log_sd * log_level).sum() if power is None else 0.0,
        ]
        by_ratios = ratios * (np.correlate(by_shape, shifts) + by_shape[:-4])
        gradient = np.concatenate([by_common, by_ratios[1:], scales * (by_mean @ shape)])
        return float((log_sd + standard**2 / 2).sum()), gradient

    light = scaled[:, 0] + 1e-6
    guess = [np.log(scaled[:, 4].sum() / light.sum() + 1e-3), 0.0, -4.0, 0.5]
    start = np.concatenate([guess, np.log(pattern[1 : peaks - 4] / pattern[0]), np.log(light)])
    with np.errstate(all="ignore"):
        found = optimize.minimize(misfit, start, method="BFGS", jac=True)
    return float(np.exp(found.x[0])), float(-found.fun - spectra * peaks * np.log(np.sqrt(2 * np.pi) * unit))
