"""Stage one: each peak's trace over the elution profile becomes one amount, with its variance.

    height[i, j] = profile[i] * amount[j] + noise

The noise has Student's tails. A missing height is below its spectrum's limit, or now and then swallowed by
a neighbour. A height at the wrong m/z probably holds another ion, and counts for less.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from o18jax.engine.batching import Arrays, Kernel
from o18jax.engine.elementary import normal_cdf, normal_pdf
from o18jax.engine.linalg import divide, total
from o18jax.models.forms import Heights

_STEPS = 7
_LIGHT_PEAKS, _HEAVY_PEAKS = slice(0, 2), slice(4, 7)
_CHANCE = 1.5  # of a squared statistic, this many times its expectation is put down to noise
_TAIL_DOF = 6.0
_SWALLOWED = 0.01  # the chance that a height above the limit is missing
_STRAY_ODDS = 0.01  # of another ion's m/z against one's own, at no error
_UNSEEN = (0.25, 0.35)  # the mean and deviation, in limits, of the apex of a trace that was never seen


class Shared(NamedTuple):
    noise: Any  # floor, shot and proportional
    censor: Any = True
    resist: Any = True


class Weighed(NamedTuple):
    target: Heights
    weight: Heights
    clean: Heights  # from 0 to 1


def fit_traces(arrays: Arrays, shared: Shared, _: None) -> Arrays:
    """Takes `height`, `limit`, `threshold` (the limit as a true height) and `mz_score`, in deviations."""
    height, limit = jnp.nan_to_num(arrays["height"]), jnp.nan_to_num(arrays["limit"], nan=1.0)[:, None]
    threshold, seen = jnp.nan_to_num(arrays["threshold"], nan=1.0)[:, None], height > 0
    measured = jnp.isfinite(arrays["height"]) & seen.any(axis=1)[:, None]
    mz_score = jnp.nan_to_num(arrays["mz_score"]) * shared.resist
    own = jnp.maximum(1 / (1 + _STRAY_ODDS * jnp.exp(jnp.minimum(mz_score**2 / 2, 30.0))), 1e-3)
    height, measured, own, seen_count = jax.lax.optimization_barrier(
        (height, measured * 1.0, own, total(seen * 1.0))
    )

    def weigh(profile: Array, amount: Array, slack: Array | float) -> Weighed:
        mean, (floor, shot, proportional) = profile[:, None] * amount, shared.noise**2
        variance = floor * limit**2 + shot * limit * mean + (proportional + slack**2) * mean**2
        sd = jnp.sqrt(variance)
        tail = jnp.where(shared.resist, (_TAIL_DOF + 1) / (_TAIL_DOF + (height - mean) ** 2 / variance), 1.0)
        # One Newton step on log P(height < threshold) is least squares with this target and weight.
        room = jnp.clip((threshold - mean) / sd, -4.0, 6.0)
        lean = (jnp.sqrt(room**2 + 2.9) + room) / 2  # room + pdf / cdf
        hazard, below = normal_pdf(room), normal_cdf(room)
        hazard /= below + _SWALLOWED * shared.resist
        censored = ~seen & shared.censor
        target = jnp.where(censored, mean - sd / lean, height)
        weight = jnp.where(censored, hazard * lean, tail * own) * measured / variance
        clean = jnp.where(seen, own * jnp.minimum(2 * tail, 1.0), below / (below + _SWALLOWED))
        weighed: Weighed = jax.lax.optimization_barrier(Weighed(target, weight, clean))
        return weighed

    def improve(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        profile, amount = state
        # Extra variance in the first steps keeps a poor start from making outliers of good heights.
        target, weight, _ = weigh(profile, amount, 0.5 * 0.4**step)
        new = divide(total(weight * target * amount, 1), total(weight * amount**2, 1))
        profile = jnp.clip(new, profile / 3, profile * 3)[:, None]
        new = divide(total(weight * target * profile), total(weight * profile**2))
        scale = total(profile[:, 0])
        return divide(profile[:, 0], scale), jnp.clip(new, amount / 3, amount * 3) * scale

    rooted = total(jnp.sqrt(height) * own, 1) ** 2  # no single tall trace should set the profile
    profile = divide(rooted, total(rooted))
    covered = total(profile[:, None] * jnp.where(seen_count >= 3, seen, measured))
    profile, amount = jax.lax.fori_loop(0, _STEPS, improve, (profile, divide(total(height), covered)))

    target, weight, clean = weigh(profile, amount, 0.0)
    mean, reach = profile[:, None] * amount, profile[:, None] * measured
    squares = total(weight * seen * (target - mean) ** 2)
    variance = divide(jnp.maximum((squares + 3) / (seen_count + 2), 1.0), total(weight * reach**2), jnp.inf)
    ceiling = divide(1.0, (reach / threshold).max(axis=0))  # the amount whose apex is just at the limit
    unseen = (seen_count == 0) & shared.censor
    variance = jnp.where(unseen, (_UNSEEN[1] * ceiling) ** 2, jnp.minimum(variance, (amount + ceiling) ** 2))
    return {
        "amount": jnp.where(total(measured) > 0, jnp.where(unseen, _UNSEEN[0] * ceiling, amount), jnp.nan),
        "variance": variance,
        "observed": total(height),
        "strength": divide(amount, ceiling),
        "seen": seen_count,
        "dirty": divide(total(reach * (1 - clean)), total(reach)),
        "unsteadiness": _unsteadiness(weight * mean**2, weight * mean * (target - mean), profile),
        "spectra": total(measured.max(axis=1)).astype(int),
        "fitted": mean,
        "residual": target - mean,
        "weight": weight,
    }


def _unsteadiness(weight: Heights, pull: Heights, profile: Array) -> Array:
    """A variance of the log ratio, from how it changes between the spectra by more than their noise.

    A neighbour of the same charge can pass for one channel in every peak, but seldom elutes in step. The
    bias that it leaves is about as large as the ratio's drift over one deviation of the profile.
    """
    sums = [total(values[:, peaks], 1) for values in (weight, pull) for peaks in (_LIGHT_PEAKS, _HEAVY_PEAKS)]
    light, heavy, light_pull, heavy_pull = jax.lax.optimization_barrier(sums)
    precision = divide(light * heavy, light + heavy)
    contrast = divide(heavy_pull * light - light_pull * heavy, light + heavy)  # times its precision
    time = jnp.arange(len(profile))[:, None] * 1.0
    time -= divide(total(precision * time), total(precision))
    time *= jax.lax.rsqrt(total(profile * time**2) + 1e-9)

    def excess(squares: Array, information: Array) -> Array:
        return divide(jnp.maximum(squares - _CHANCE * information, 0.0), information**2)

    drift = excess(total(contrast * time) ** 2, total(precision * time**2))
    few = 1 + 6 * divide(total(precision**2), total(precision) ** 2)  # about (t / z)^2 n / (n - 1)
    return jnp.maximum(drift, few * excess(total(contrast**2), total(precision)))


KERNEL = Kernel(fit_traces, cost=8, fewest_rows=24, row_outputs=("fitted", "residual", "weight"))
