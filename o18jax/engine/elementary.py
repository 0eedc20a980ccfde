"""Fast functions for inner loops. On the CPU, XLA's `log` and `erf` call the C library for each number."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_MANTISSA_BITS = 52
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@jax.custom_jvp
def log(x: Array) -> Array:
    """The natural logarithm of a positive float64 x = m 2^k, as k ln 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    z = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(z)
    for power in range(19, 0, -2):
        series = series * z**2 + 2 / power
    return jnp.where(x > 0, exponent.astype(jnp.int32) * jnp.log(2.0) + z * series, jnp.nan)


log.defjvps(lambda tangent, _, x: tangent / x)


def scramble(counter: Array) -> Array:
    """64 random bits from a counter of type uint64: SplitMix64 (Steele, Lea and Flood 2014).

    JAX's own generator is a loop on the CPU, and costs a bootstrap as much as its fits.
    """
    bits = (counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31


def uniform(counter: Array) -> Array:
    """A float32 strictly between 0 and 1 for each counter."""
    return ((scramble(counter) >> 41).astype(jnp.float32) + 0.5) / 2**23


def standard_normal(counter: Array) -> Array:
    return jnp.sqrt(2.0) * jax.lax.erf_inv(2 * uniform(counter) - 1).astype(jnp.float64)


def normal_pdf(z: Array) -> Array:
    return jnp.exp(-(z**2) / 2) / jnp.sqrt(2 * jnp.pi)


def normal_cdf(z: Array) -> Array:
    """The standard normal distribution function, to within 0.00015 (Page 1977)."""
    return 1 / (1 + jnp.exp(-jnp.clip(1.5976 * z + 0.070566 * z**3, -700, 700)))
