"""95% intervals of the ratio. They are made for the heavy fraction, which stays finite in one channel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from o18jax.data.likelihood import Z95
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table
from o18jax.engine.bootstrap import (
    BLOCK,
    BootstrapTask,
    NoiseLaw,
    Percentiles,
    Scheme,
    add_noise,
    bootstrap,
    resample_rows,
)
from o18jax.engine.kernel import AnyArray, Kernel
from o18jax.models.batch import Interval, random_streams
from o18jax.models.states import Abundances

KEPT_REPLICATES = "bootstrap_ratio"  # [ion, replicate], among the details in results.h5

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

    summarise: Kernel[Any, Any]  # gives the input of `fit`, with the statistics as the row field `height`
    fit: Kernel[Any, Abundances]
    draw: Callable[..., AnyArray] = resample_rows
    suits: Callable[[], Column] | None = None  # marks the clusters for which it holds; by default all


class Refit(NamedTuple):
    """How the bootstrap fits a replicate of a model's clusters."""

    fit: Kernel[Any, Abundances]
    noise_law: Kernel[Any, NoiseLaw]
    given: Any  # the input of these kernels, with the row field `height`
    offsets: Column
    shared: Any
    enough_spectra: int = 10  # with fewer, replicates are drawn from the noise law instead of resampled
    shortcuts: tuple[Shortcut, ...] = ()  # a cluster takes the first that suits it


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


def interval(estimate: FractionEstimate, refit: Refit, settings: FitSettings) -> tuple[Interval, Table]:
    """The bootstrap's interval if the settings ask for replicates, and otherwise the Wald interval.

    The table has the replicates' ratios, if the settings ask to keep them.
    """
    fraction, reach = estimate.fraction, t_quantile(estimate.dof) * estimate.sd
    wald = ratio_interval(fraction, fraction - reach, fraction + reach, estimate.sd)
    if not settings.bootstrap:
        return wald, {}
    found = _bootstrap(estimate, refit, settings)
    kept = {KEPT_REPLICATES: ratio_of(np.asarray(found.replicates))} if settings.keep_draws else {}
    return _percentile_interval(estimate, found.quantiles, wald, refit), kept


def _bootstrap(estimate: FractionEstimate, refit: Refit, settings: FitSettings) -> Percentiles:
    """The replicates' heavy fractions at -1.96, -1, 1 and 1.96 standard deviations. NaN without a fit."""
    fraction, kept = estimate.fraction, settings.bootstrap * settings.keep_draws
    levels = np.tile(special.ndtr([-Z95, -1, 1, Z95]), (len(fraction), 1))
    streams = random_streams(refit.given.height, refit.offsets)
    task = BootstrapTask(refit.given, streams, fraction, _scale(estimate), levels)
    found = Percentiles(np.full((len(fraction), 4), np.nan), np.full((len(fraction), kept), np.nan))

    def run(kernel: Kernel[Any, Any], given: Any, shared: Any, chosen: Column) -> Any:
        return kernel.run(
            given, shared, offsets=refit.offsets, device=settings.device, only=np.flatnonzero(chosen)
        )

    def add(draw: Any, fit: Kernel[Any, Abundances], task: BootstrapTask, chosen: Column) -> None:
        scheme, rows = Scheme(draw, _refitted_fraction, fit, kept), (*fit.row_inputs, "noise_law")
        kernel = Kernel(bootstrap, scheme, fit.cost * BLOCK // 4, fit.fewest_rows, rows)
        own = run(kernel, task, (settings.seed, settings.bootstrap, refit.shared), chosen)
        found.quantiles[chosen] = own.quantiles
        if found.replicates is not None and kept:
            found.replicates[chosen] = own.replicates

    resampled = estimate.spectra >= refit.enough_spectra
    many, few = resampled & np.isfinite(fraction), ~resampled & np.isfinite(fraction)
    for shortcut in refit.shortcuts:
        if (suited := many & (shortcut.suits() if shortcut.suits else True)).any():
            summaries = _for_all_clusters(run(shortcut.summarise, refit.given, refit.shared, suited), suited)
            add(shortcut.draw, shortcut.fit, task._replace(problem=summaries), suited)
            many &= ~suited
    if many.any():
        add(resample_rows, refit.fit, task, many)
    if few.any():
        add(
            add_noise,
            refit.fit,
            task._replace(noise_law=run(refit.noise_law, refit.given, refit.shared, few)),
            few,
        )
    return found


def _for_all_clusters(summaries: Any, chosen: Column) -> Any:
    """The summaries of the chosen clusters, with zeros for the others. Their row field has those already."""
    spread = {}
    for name, values in summaries._asdict().items():
        if name != "height":
            spread[name] = np.zeros((len(chosen), *values.shape[1:]))
            spread[name][chosen] = values
    return summaries._replace(**spread)


def _scale(estimate: FractionEstimate) -> Column:
    """A rough standard error of each heavy fraction, which sets the bins of the replicates' histogram."""
    return np.asarray(np.clip(np.nan_to_num(estimate.sd, nan=0.01), 1e-6, 0.01))


def _percentile_interval(
    estimate: FractionEstimate, quantiles: Column, wald: Interval, refit: Refit
) -> Interval:
    """Percentile intervals, widened by t / z since few spectra make them too narrow (Hesterberg 2015)."""
    fraction, resampled = estimate.fraction, estimate.spectra >= refit.enough_spectra
    dof = np.where(resampled, np.maximum(estimate.effective_spectra - 1, 1), estimate.dof)
    widening = t_quantile(dof) / Z95 * np.where(resampled, np.sqrt(1 + 1 / np.maximum(dof, 1)), 1)
    low, below, above, high = fraction + widening * (quantiles.T - fraction)
    # Where every replicate sits on a bound, their spread says nothing about how far off it the truth may be.
    stuck = (above - below < 0.1 * _scale(estimate)) & (fraction * (1 - fraction) < 1e-9)
    percentiles = ratio_interval(fraction, low, high, (quantiles[:, 2] - quantiles[:, 1]) / 2)
    return Interval(*np.where(stuck, wald, percentiles))


def _refitted_fraction(given: Any, shared: Any, kernel: Kernel[Any, Abundances]) -> AnyArray:
    light, heavy, _ = kernel.function(given, shared, kernel.options)
    return heavy / (light + heavy)
