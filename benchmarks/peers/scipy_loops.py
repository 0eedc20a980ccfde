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
    """The ratio and the log-likelihood, by BFGS, with free isotopic ratios and the chain in closed form."""
    spectra, peaks = height.shape
    unit, floor = height.max(), height[height > 0].min() * (1 if (height == 0).any() else 1e-6)
    scaled, floor = height / unit, floor / unit

    def misfit(x: Array) -> float:
        reacted = -np.expm1(-10 / (1 + np.exp(-x[1])))
        site = np.array([1 - reacted * (purity + o17), reacted * o17, reacted * purity])
        ratios = np.concatenate([[1], np.exp(x[4 : peaks - 1])])
        shape = np.exp(x[0]) * np.convolve(np.convolve(site, site), ratios)
        shape[: len(ratios)] += ratios
        mean = np.outer(np.exp(x[peaks - 1 :]), shape)
        log_sd = x[2] + (x[3] if power is None else power) * np.log(mean**2 + floor**2) / 2
        return float((log_sd + ((scaled - mean) * np.exp(-log_sd)) ** 2 / 2).sum())

    light = scaled[:, 0] + 1e-6
    guess = [np.log(scaled[:, 4].sum() / light.sum() + 1e-3), 0.0, -4.0, 0.5]
    start = np.concatenate([guess, np.log(pattern[1 : peaks - 4] / pattern[0]), np.log(light)])
    with np.errstate(all="ignore"):
        found = optimize.minimize(misfit, start, method="BFGS")
    return float(np.exp(found.x[0])), float(-found.fun - spectra * peaks * np.log(np.sqrt(2 * np.pi) * unit))
