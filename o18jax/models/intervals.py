"""95% intervals of the ratio. They are made for the heavy fraction, which stays finite in one channel."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from o18jax.data.likelihood import Z95
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table
from o18jax.engine.batching import Kernel, run_batched
from o18jax.engine.bootstrap import BLOCK, Scheme, add_noise, bootstrap, resample_rows
from o18jax.engine.padding import Problems
from o18jax.models.batch import random_streams

_INVERSE_DOF = np.linspace(1e-9, 1, 129)
_LOG_T95 = np.log(special.stdtrit(1 / _INVERSE_DOF, 0.975))


class Refit(NamedTuple):
    """How the bootstrap fits a replicate: `kernel` gives `light` and `heavy`.

    `noise_law` is a kernel that gives the `fitted` heights and their `noise`, for clusters with fewer
    spectra than `enough_spectra`. A `shortcut` serves the others: one kernel that reduces each spectrum's
    `height` to what a fit needs of it, and one that fits that.
    """

    kernel: Kernel
    noise_law: Kernel
    shared: Any
    enough_spectra: int = 10
    shortcut: tuple[Kernel, Kernel] | None = None


def t_quantile(dof: Column) -> Column:
    return np.asarray(np.exp(np.interp(1 / np.maximum(dof, 1), _INVERSE_DOF, _LOG_T95)))


def ratio_of(fraction: Column) -> Column:
    fraction = np.clip(fraction, 0, 1)
    with np.errstate(divide="ignore"):
        return np.asarray(fraction / (1 - fraction))


def fraction_of(fit: Table) -> Column:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(fit["heavy"] / (fit["light"] + fit["heavy"]))


def bounds(fraction: Column, low: Column, high: Column, sd: Column) -> Table:
    """The ratio's columns from the heavy fraction's."""
    with np.errstate(invalid="ignore", divide="ignore"):
        se = sd / (fraction * (1 - fraction) * np.log(2))
    return {"ratio_low": ratio_of(low), "ratio_high": ratio_of(high), "log2_ratio_se": se}


def wald_interval(fit: Table) -> Table:
    """From the kernel's `fraction_sd` and `dof`."""
    fraction, reach = fraction_of(fit), t_quantile(fit["dof"]) * fit["fraction_sd"]
    return bounds(fraction, fraction - reach, fraction + reach, fit["fraction_sd"])


def interval(fit: Table, refit: Refit, problems: Problems, settings: FitSettings) -> Table:
    return bootstrap_interval(fit, refit, problems, settings) if settings.bootstrap else wald_interval(fit)


def bootstrap_interval(fit: Table, refit: Refit, problems: Problems, settings: FitSettings) -> Table:
    """Percentiles, widened as t is over z, since few spectra make them too narrow (Hesterberg 2015)."""
    fraction = fraction_of(fit)
    levels = np.tile(special.ndtr([-Z95, -1, 1, Z95]), (len(fraction), 1))
    scale = np.clip(np.nan_to_num(fit["fraction_sd"], nan=0.01), 1e-6, 0.01)
    problems = problems.with_columns(
        stream=random_streams(problems), centre=fraction, scale=scale, levels=levels
    )
    resampled = fit["spectra"] >= refit.enough_spectra
    quantiles = np.full((len(fraction), 4), np.nan)
    shared, device = (settings.seed, settings.bootstrap, refit.shared), settings.device
    for draw, wanted in ((resample_rows, resampled), (add_noise, ~resampled)):
        chosen = np.flatnonzero(wanted & np.isfinite(fraction))
        if not len(chosen):
            continue
        plain = (refit.noise_law if draw is add_noise else None, refit.kernel)
        prepare, refitting = refit.shortcut if refit.shortcut and draw is resample_rows else plain
        rows = run_batched(prepare, problems, refit.shared, device=device, only=chosen) if prepare else {}
        prepared = Problems(problems.columns, {**problems.rows, **rows}, problems.offsets)
        scheme = Scheme(draw, _refitted_fraction, refitting)
        kernel = Kernel(bootstrap, scheme, refitting.cost * BLOCK // 4, refitting.fewest_rows)
        quantiles[chosen] = run_batched(kernel, prepared, shared, device=device, only=chosen)["quantiles"]
    dof = np.where(resampled, np.maximum(fit.get("effective_spectra", fit["spectra"]) - 1, 1), fit["dof"])
    widening = t_quantile(dof) / Z95 * np.where(resampled, np.sqrt(1 + 1 / np.maximum(dof, 1)), 1)
    low, below, above, high = fraction + widening * (quantiles.T - fraction)
    # Where every replicate sits on a bound, their spread says nothing about how far off it the truth may be.
    stuck = (above - below < 0.1 * scale) & (fraction * (1 - fraction) < 1e-9)
    drawn, fallback = bounds(fraction, low, high, (quantiles[:, 2] - quantiles[:, 1]) / 2), wald_interval(fit)
    return {name: np.where(stuck, fallback[name], column) for name, column in drawn.items()}


def _refitted_fraction(arrays: Any, shared: Any, kernel: Kernel) -> Any:
    fit = kernel.function(arrays, shared, kernel.options)
    return fit["heavy"] / (fit["light"] + fit["heavy"])
