"""Stage one: each isotope peak's ion chromatogram becomes one amount, with its variance.

    height[i, j] = profile[i] * amount[j] + neighbours[i, j] + noise     for spectrum i and peak j       (R1)

It is fitted by alternating weighted least squares. The weights carry the noise law (R2), and what is known
of outliers, foreign centroids and missing peaks (R3).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from o18jax.chemistry.sites import Sites
from o18jax.engine.elementary import normal_cdf, normal_pdf
from o18jax.engine.fusion import computed_once, unfused
from o18jax.engine.kernel import AnyArray, Kernel
from o18jax.engine.linalg import divide, total
from o18jax.models.instrument.signal import Noise, student_weight
from o18jax.models.robust import priors
from o18jax.models.states import Heights

PerHeight = Float[AnyArray, "row peak batch"]
PerPeak = Float[AnyArray, "peak batch"]

_STEPS = 7
_CLIPPED_STEPS = 40  # few heights link a clipped peak to the others, so the steps converge slowly
_FIRST_SLACK, _SLACK_DECAY = 0.5, 0.4  # extra relative noise, so that a poor start makes no outliers
_SLIGHT_WEIGHT = 1e-3  # holds an amount whose heights are all clipped where it is
_LONGEST_STEP = 3.0  # the largest factor by which one step may change a profile or an amount


class Spectra(NamedTuple):
    """The spectra of each cluster, one in each row. A field is None if the data lack it."""

    height: PerHeight  # corrected for the response
    detection_limit: Float[AnyArray, "row batch"]
    threshold: Float[AnyArray, "row batch"]  # the detection limit, corrected like a height
    clipped: PerHeight  # 1 where the height met the ceiling, and so is only a lower bound
    neighbours: PerHeight  # what neighbours add to the height, corrected likewise
    neighbours_sd: PerHeight  # the error of `neighbours`, which the spectra share
    mz_error: PerHeight  # in ppm
    mz_sd: PerHeight
    mass: Float[AnyArray, " batch"]


class NoiseModel(NamedTuple):
    terms: Any  # floor, shot and proportional
    censoring: Any = True  # a missing height is below the detection limit, rather than zero
    interference: Any = True  # heights may be outliers
    replicates: Any = False  # the spectra have no times, so each may be a spot with a ratio of its own


class ChromatogramFits(NamedTuple):
    """The result of stage one: the fit of each isotope peak's ion chromatogram."""

    amount: PerPeak
    variance: PerPeak
    observed: PerPeak  # the plain sum of the heights
    apex: PerPeak  # in detection limits
    seen: PerPeak  # the number of spectra that show the peak
    outlier_share: PerPeak
    neighbours: PerPeak  # the amount that was put down to neighbours
    neighbours_sd: PerPeak
    observed_neighbours: PerPeak  # the neighbours' part of `observed`
    mz_error: PerPeak  # the mean over the spectra
    mz_variance: PerPeak
    ratio_drift: Float[AnyArray, " batch"]  # the variance of the log ratio that its trend implies (R4)
    ratio_scatter: Float[AnyArray, " batch"]  # the variance that its scatter implies
    spectra: Int[AnyArray, " batch"]
    fitted: PerHeight
    residual: PerHeight
    weight: PerHeight
    log_ratios: Float[AnyArray, "row 2 batch"]  # each log ratio's precision, and that times its residual


class _Working(NamedTuple):
    """The least-squares problem of one step."""

    target: Heights
    weight: Heights
    inlier: Heights  # 0 for an outlier, and 1 for a height that fits
    tail: Heights  # the factor of the weight that comes from Student's t


def fit_chromatograms(spectra: Spectra, noise: NoiseModel, sites: Sites) -> ChromatogramFits:
    steps = _STEPS if spectra.clipped is None else _CLIPPED_STEPS
    spectra = Spectra(*(jnp.full_like(spectra.height, jnp.nan) if part is None else part for part in spectra))
    height, seen, measured, own = _prepared(spectra, noise)
    others = computed_once(jnp.nan_to_num(spectra.neighbours))
    limit = jnp.nan_to_num(spectra.detection_limit, nan=1.0)[:, None]
    threshold = jnp.nan_to_num(spectra.threshold, nan=1.0)[:, None]
    times_seen = computed_once(total(seen * 1.0))

    @unfused
    def working(profile: Array, amount: Array, slack: Array | float) -> _Working:
        mean = profile[:, None] * amount
        variance = Noise(*noise.terms).variance(mean + others, limit, misfit=slack)  # R2
        variance += (priors.NEIGHBOUR_NOISE * others) ** 2
        student = student_weight((height - mean) ** 2 / variance, priors.TAIL_DOF)  # R3
        student = jnp.where(noise.interference, student, 1.0)
        above = (spectra.clipped > 0) & (mean > height)  # the bound is met, and says no more
        room = threshold - jnp.minimum(others, threshold / 2)
        missing, censored = _below(room, mean, jnp.sqrt(variance), noise), ~seen & noise.censoring
        return _Working(
            target=jnp.where(censored, missing.target, jnp.where(above, mean, height)),
            weight=jnp.where(censored, missing.weight, jnp.where(above, _SLIGHT_WEIGHT, student * own))
            * measured
            / variance,
            inlier=jnp.where(seen, own * jnp.minimum(2 * student + above, 1.0), missing.inlier),
            tail=jnp.where(censored, missing.tail, student),
        )

    def alternate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        profile, amount = state
        target, weight, *_ = working(profile, amount, _FIRST_SLACK * _SLACK_DECAY**step)
        best = divide(total(weight * target * amount, 1), total(weight * amount**2, 1))
        profile = _towards(best, profile)[:, None]
        best = divide(total(weight * target * profile), total(weight * profile**2))
        scale = total(profile[:, 0])
        return divide(profile[:, 0], scale), _towards(best, amount) * scale

    start = jnp.maximum(height, 0.01 * others * seen)
    rooted = total(jnp.sqrt(start) * own, 1) ** 2  # no single tall peak should set the first profile
    profile = divide(rooted, total(rooted))
    covered = total(profile[:, None] * jnp.where(times_seen >= 3, seen, measured))
    first = profile, divide(total(start), covered)
    profile, amount = jax.lax.fori_loop(0, steps, alternate, first)

    target, weight, inlier, tail = working(profile, amount, 0.0)
    mean, exposure = profile[:, None] * amount, profile[:, None] * measured
    squares = total(weight * seen * (target - mean) ** 2)
    dispersion = (squares + priors.NOISE_LAW_HEIGHTS) / (times_seen + (priors.NOISE_LAW_HEIGHTS - 1))
    information = computed_once(total(weight * exposure**2))
    variance = divide(jnp.maximum(dispersion, 1.0), information, jnp.inf)
    at_limit = divide(1.0, (exposure / threshold).max(axis=0))  # the amount whose apex could just be seen
    # A spot whose ratio lies apart is no outlier, but what shows how much the spots differ.
    trusting = jnp.where(noise.replicates, weight / tail, weight)
    ratios = _log_ratios(trusting * mean**2, trusting * mean * (target - mean), sites)
    drift, scatter = _ratio_drift(*ratios, profile)
    mz_error, mz_variance = _mean_centroid(spectra, seen * exposure * divide(mean, mean + others))
    unseen = (times_seen == 0) & noise.censoring
    return ChromatogramFits(
        amount=jnp.where(
            total(measured) > 0, jnp.where(unseen, priors.UNSEEN_APEX * at_limit, amount), jnp.nan
        ),
        variance=jnp.where(
            unseen,
            (priors.UNSEEN_APEX_SD * at_limit) ** 2,
            jnp.minimum(variance, (amount + at_limit + total(others)) ** 2),
        ),
        observed=total(height + others * seen),
        apex=divide(amount, at_limit),
        seen=times_seen,
        outlier_share=divide(total(exposure * (1 - inlier)), total(exposure)),
        neighbours=divide(total(weight * exposure * others), information),
        neighbours_sd=divide(total(weight * exposure * jnp.nan_to_num(spectra.neighbours_sd)), information),
        observed_neighbours=total(others * seen),
        mz_error=mz_error,
        mz_variance=mz_variance,
        ratio_drift=jnp.where(noise.replicates, 0.0, drift),
        ratio_scatter=jnp.where(noise.replicates, _between_spots(*ratios), scatter),
        spectra=total(measured.max(axis=1)).astype(int),
        fitted=mean,
        residual=target - mean,
        weight=weight,
        log_ratios=jnp.stack(ratios, axis=1),
    )


def _prepared(
    spectra: Spectra, noise: NoiseModel
) -> tuple[Heights, Bool[Array, "row peak batch"], Heights, Heights]:
    """The heights less the neighbours' part, masks of the seen and of the measured heights, and the chance
    that each centroid is this ion's (R3). Noise may make a height negative."""
    seen = spectra.height > 0
    height = jnp.where(seen, spectra.height - jnp.nan_to_num(spectra.neighbours), 0.0)
    blend = priors.BLEND_SD.take(np.arange(height.shape[1]), mode="clip")[:, None] * 1e6 / spectra.mass
    surprise = jnp.nan_to_num(spectra.mz_error**2 / (spectra.mz_sd**2 + blend**2)) * noise.interference
    measured = jnp.isfinite(spectra.height) & seen.any(axis=1)[:, None]
    own = 1 / (1 + priors.FOREIGN_MZ_ODDS * jnp.exp(jnp.minimum(surprise / 2, 30.0)))
    height, measured, own = computed_once((height, measured * 1.0, jnp.maximum(own, 1e-3)))
    return height, seen, measured, own


def _below(threshold: Array, mean: Heights, sd: Heights, noise: NoiseModel) -> _Working:
    """The least-squares problem for missing peaks (R3), with weights still to be divided by the variance.

    Solving it is a Newton step on log P(height < threshold).
    """
    z = jnp.clip((threshold - mean) / sd, -4.0, 6.0)
    mean_shortfall = (jnp.sqrt(z**2 + 2.9) + z) / 2  # close to z + pdf(z) / cdf(z), and never negative
    below = normal_cdf(z)
    hazard = normal_pdf(z) / (below + priors.MERGED_CHANCE * noise.interference)
    return _Working(
        mean - sd / mean_shortfall,
        hazard * mean_shortfall,
        below / (below + priors.MERGED_CHANCE),
        jnp.ones_like(z),
    )


def _mean_centroid(spectra: Spectra, exposure: Heights) -> tuple[Array, Array]:
    """Each chromatogram's mean m/z error, and the variance of that."""
    precision = jnp.nan_to_num(1 / spectra.mz_sd**2) * jnp.isfinite(spectra.mz_error)
    weight = computed_once(exposure * precision)
    mean = divide(total(weight * jnp.nan_to_num(spectra.mz_error)), total(weight))
    return mean, divide(total(weight * exposure), total(weight) ** 2, 1e4)


def _towards(best: Array, last: Array) -> Array:
    return jnp.clip(best, last / _LONGEST_STEP, last * _LONGEST_STEP)


def channel_peaks(sites: Sites) -> tuple[slice, slice]:
    """The peaks that are mostly the light form's, and those that are mostly the heavy form's."""
    light, heavy = sites.compared
    return slice(light, light + 2), slice(heavy, heavy + 3)


def _log_ratios(information: Heights, gradient: Heights, sites: Sites) -> tuple[Array, Array]:
    """The precision of each spectrum's log ratio of the channels, and that times its residual.

    The arguments are the information and the gradient of the log likelihood, by the log of each height.
    """
    light, heavy, light_gradient, heavy_gradient = computed_once(
        [total(values[:, peaks], 1) for values in (information, gradient) for peaks in channel_peaks(sites)]
    )
    both = light + heavy
    return divide(light * heavy, both), divide(heavy_gradient * light - light_gradient * heavy, both)


def _between_spots(precision: Array, contrast: Array) -> Array:
    """The variance of the log ratio that replicate spots show beyond the noise law (R4)."""
    dof = divide(total(precision) ** 2, total(precision**2)) - 1
    t_over_z = 1 + 1.21 / jnp.maximum(dof - 1, 0.25)  # at 95%, to within 3% from two degrees of freedom
    sandwich = divide(total(contrast**2), total(precision) ** 2) * divide(dof + 1, jnp.maximum(dof, 0.5))
    return jnp.maximum(t_over_z**2 * sandwich - divide(1.0, total(precision)), 0.0)


def _ratio_drift(precision: Array, contrast: Array, profile: Array) -> tuple[Array, Array]:
    """The variances of the log ratio that its trend and its scatter show beyond the noise (R4).

    A neighbour of the same charge can pass for one channel in every peak, but seldom elutes in step. The
    bias that it leaves is about as large as the ratio's drift over one deviation of the profile.
    """
    time = jnp.arange(len(profile))[:, None] * 1.0
    time -= divide(total(precision * time), total(precision))
    time *= jax.lax.rsqrt(total(profile * time**2) + 1e-9)

    def beyond_noise(squares: Array, expected: Array) -> Array:
        return divide(jnp.maximum(squares - priors.DRIFT_ALLOWANCE * expected, 0.0), expected**2)

    trend = beyond_noise(total(contrast * time) ** 2, total(precision * time**2))
    few_spectra = 1 + 6 * divide(total(precision**2), total(precision) ** 2)  # about (t / z)^2 n / (n - 1)
    return trend, few_spectra * beyond_noise(total(contrast**2), total(precision))


KERNEL = Kernel(
    fit_chromatograms,
    cost=16,
    fewest_rows=12,
    row_inputs=Spectra._fields[:-1],
    row_outputs=("fitted", "residual", "weight", "log_ratios"),
)
