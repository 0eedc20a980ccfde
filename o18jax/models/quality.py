"""How well a fitted cluster matches the observed one."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from o18jax.engine.elementary import log
from o18jax.engine.fusion import computed_once
from o18jax.engine.kernel import AnyArray
from o18jax.engine.linalg import divide, grand_total, total
from o18jax.models.states import Heights, Pattern

KL_LIMIT = -2.5  # the ln(KL divergence) from which two patterns count as different (Cui 2013)
KL_FLOOR = 1e-3  # the share given to a peak that has none
ASSUMED_NOISE = 0.05  # relative, where a fit leaves no residual to learn it from


class Quality(NamedTuple):
    """How much of a cluster was observed, and how far the fit lies from it."""

    spectra: Int[AnyArray, " batch"]  # with any height above zero
    seen_peaks: Int[AnyArray, " batch"]  # above zero in any spectrum
    measured_peaks: Int[AnyArray, " batch"]  # inside the scan range in any spectrum
    score: Float[AnyArray, " batch"]  # RAAMS's relative residual (Mason 2007)
    ln_kl: Float[AnyArray, " batch"]  # between the patterns summed over the spectra (Cui 2013)
    nmae: Float[AnyArray, " batch"]  # the normalised mean absolute error of the summed pattern


def judge_fit(height: Heights, fitted: Heights) -> Quality:
    measured = jnp.isfinite(height)
    observed, fitted = jnp.where(measured, height, 0.0), jnp.where(measured, fitted, 0.0)
    sums = total(observed), total(fitted), grand_total((observed - fitted) ** 2)
    observed_sum, fitted_sum, squares = computed_once(sums)
    size, rows = computed_once((total(observed, 1), total(jnp.where(measured, 1.0, 0.0))))
    return Quality(
        spectra=total((size > 0) * 1),
        seen_peaks=total((observed_sum > 0) * 1),
        measured_peaks=total((rows > 0) * 1),
        # As a root mean square, so that it means for many spectra what it means for one.
        score=divide(jnp.sqrt(squares), jnp.sqrt(total(size**2)), jnp.nan),
        ln_kl=jnp.log(jnp.maximum(_divergence(observed_sum, fitted_sum), 1e-12)),
        nmae=divide(total(jnp.abs(observed_sum - fitted_sum)), total(observed_sum), jnp.nan),
    )


def _divergence(observed: Pattern, fitted: Pattern) -> Array:
    first, second = (divide(p, total(p)) + KL_FLOOR for p in (observed, jnp.maximum(fitted, 0.0)))
    return total(computed_once(first * log(first / second)))
