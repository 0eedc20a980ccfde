"""95% intervals of the ratio. They are made for the heavy fraction, which stays finite in one channel."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from o18jax.data.likelihood import Z95
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column
from o18jax.engine.bootstrap import (
    BLOCK,
    BootstrapTask,
    NoiseLaw,
    Rows,
    Scheme,
    add_noise,
    bootstrap,
    resample_rows,
)
from o18jax.engine.kernel import AnyArray, Kernel
from o18jax.models.batch import Interval, random_streams
from o18jax.models.states import Abundances

_INVERSE_DOF = np.linspace(1e-9, 1, 129)
_LOG_T95 = np.log(special.stdtrit(1 / _INVERSE_DOF, 0.975))


class FractionEstimate(NamedTuple):
    """Each cluster's heavy fraction, and how well it is known."""

    fraction: Column
    sd: Column
    dof: Column
    spectra: Column
    effective_spectra: Column  # fewer than `spectra` where a few of them carry most of the weight


class Shortcut(NamedTuple):
    """A cheaper way to refit resampled spectra, from sufficient statistics that are computed once."""

    summarise: Kernel[Any, Rows]
    fit: Kernel[Rows, Abundances]


class Refit(NamedTuple):
    """How the bootstrap fits a replicate of a model's clusters."""

    fit: Kernel[Any, Abundances]
    noise_law: Kernel[Any, NoiseLaw]
    given: Any  # the input of these kernels, with the row field `height`
    offsets: Column
    shared: Any
    enough_spectra: int = 10  # with fewer, replicates are drawn from the noise law instead of resampled
    shortcut: Shortcut | None = None


def t_quantile(dof: Column) -> Column:
    """The 97.5% quantile of Student's t, interpolated because SciPy's is slow for a million clusters."""
    return np.asarray(np.exp(np.interp(1 / np.maximum(dof, 1), _INVERSE_DOF, _LOG_T95)))


def ratio_of(fraction: Column) -> Column:
    fraction = np.clip(fraction, 0, 1)
    with np.errstate(divide="ignore"):
        return np.asarray(fraction / (1 - fraction))


def fraction_of(abundances: Abundances) -> Column:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(abundances.heavy / (abundances.light + abundances.heavy))


def ratio_interval(fraction: Column, low: Column, high: Column, sd: Column) -> Interval:
    """The ratio's interval, from the heavy fraction with its interval and standard error."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return Interval(ratio_of(low), ratio_of(high), sd / (fraction * (1 - fraction) * np.log(2)))


def interval(estimate: FractionEstimate, refit: Refit, settings: FitSettings) -> Interval:
    """The bootstrap's interval if the settings ask for replicates, and otherwise the Wald interval."""
    fraction, reach = estimate.fraction, t_quantile(estimate.dof) * estimate.sd
    wald = ratio_interval(fraction, fraction - reach, fraction + reach, estimate.sd)
    return _bootstrap(estimate, wald, refit, settings) if settings.bootstrap else wald


def _bootstrap(estimate: FractionEstimate, wald: Interval, refit: Refit, settings: FitSettings) -> Interval:
    """Percentile intervals, widened by t / z since few spectra make them too narrow (Hesterberg 2015)."""
    fraction, resampled = estimate.fraction, estimate.spectra >= refit.enough_spectra
    levels = np.tile(special.ndtr([-Z95, -1, 1, Z95]), (len(fraction), 1))
    scale = np.clip(np.nan_to_num(estimate.sd, nan=0.01), 1e-6, 0.01)
    streams = random_streams(refit.given.height, refit.offsets)
    task = BootstrapTask(refit.given, streams, fraction, scale, levels)

    def prepared(kernel: Kernel[Any, Any], chosen: Column) -> Any:
        return kernel.run(
            refit.given, refit.shared, offsets=refit.offsets, device=settings.device, only=chosen
        )

    def drawn(draw: Any, fit: Kernel[Any, Abundances], task: BootstrapTask, chosen: Column) -> Any:
        scheme, rows = Scheme(draw, _refitted_fraction, fit), (*fit.row_inputs, "noise_law")
        kernel = Kernel(bootstrap, scheme, fit.cost * BLOCK // 4, fit.fewest_rows, rows)
        shared = settings.seed, settings.bootstrap, refit.shared
        return kernel.run(task, shared, offsets=refit.offsets, device=settings.device, only=chosen).quantiles

    quantiles = np.full((len(fraction), 4), np.nan)
    many, few = (np.flatnonzero(wanted & np.isfinite(fraction)) for wanted in (resampled, ~resampled))
    if len(many) and refit.shortcut:
        summarised = task._replace(problem=prepared(refit.shortcut.summarise, many))
        quantiles[many] = drawn(resample_rows, refit.shortcut.fit, summarised, many)
    elif len(many):
        quantiles[many] = drawn(resample_rows, refit.fit, task, many)
    if len(few):
        with_law = task._replace(noise_law=prepared(refit.noise_law, few))
        quantiles[few] = drawn(add_noise, refit.fit, with_law, few)

    dof = np.where(resampled, np.maximum(estimate.effective_spectra - 1, 1), estimate.dof)
    widening = t_quantile(dof) / Z95 * np.where(resampled, np.sqrt(1 + 1 / np.maximum(dof, 1)), 1)
    low, below, above, high = fraction + widening * (quantiles.T - fraction)
    # Where every replicate sits on a bound, their spread says nothing about how far off it the truth may be.
    stuck = (above - below < 0.1 * scale) & (fraction * (1 - fraction) < 1e-9)
    percentiles = ratio_interval(fraction, low, high, (quantiles[:, 2] - quantiles[:, 1]) / 2)
    return Interval(*np.where(stuck, wald, percentiles))


def _refitted_fraction(given: Any, shared: Any, kernel: Kernel[Any, Abundances]) -> AnyArray:
    light, heavy, _ = kernel.function(given, shared, kernel.options)
    return heavy / (light + heavy)
