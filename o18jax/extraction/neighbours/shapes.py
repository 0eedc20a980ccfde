"""The elution peak that a profile is expected to follow (Lan and Jorgenson 2001).

    peak(t) = exp(-x^2 / (2 + tailing * max(x, 0))),        x = (t - apex) / width                       (J4)

A profile is this peak plus a free error in each row, so real peaks need not have the shape.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import solve_unrolled, total
from o18jax.extraction.neighbours import priors

USUAL = np.array([0, 0, priors.TAILING])[:, None]
_LEAST, _MOST = np.array([[-np.inf, -1, 0], [np.inf, 1.6, 2]])[..., None]
_LONGEST_STEP = 0.5
_TAIL_DOF = 6.0


def elution_peak(shape: Array, time: Array) -> tuple[Array, list[Array]]:
    """The peak (J4) in each row, and its derivatives by the three terms of `shape`."""
    apex, log_width, tailing = (shape[..., term, None, :] for term in range(3))
    narrowness = jnp.exp(-log_width)
    x = (time[:, None] - apex) * narrowness
    late = jnp.maximum(x, 0)
    spread = 1 / (2 + tailing * late)
    peak = computed_once(jnp.exp(-(x**2) * spread))
    by_x = peak * x * spread * (2 - tailing * late * spread)
    return peak, [by_x * narrowness, by_x * x, peak * late**3 * spread**2]


def profile_variance(peak: Array) -> Array:
    """The prior variance of the profiles around their elution peaks [ion or neighbour, row]."""
    in_tails = priors.TAIL_SLACK**2 * (jnp.sqrt(peak) + 1e-3)
    return (_of_pair(priors.PROFILE_SLACK)[:, None] * peak) ** 2 + in_tails


def improved_shapes(
    shape: Array, columns: list[Array], gradient: Array, information: Array
) -> tuple[Array, Array]:
    """One Gauss-Newton step for the ion and a neighbour. Also gives the factor by which each peak grew.

    `columns` are the peaks and their derivatives. The gradient and the information are by each row's value.
    """
    weight = 1 / (1 + gradient**2 / (information + 1e-9) / _TAIL_DOF)
    columns, gradient, information = computed_once((columns, weight * gradient, weight * information))
    sd: list[Any] = [1.0, _of_pair(priors.APEX_SD), _of_pair(priors.LOG_WIDTH_SD), priors.TAILING_SD]
    # A neighbour's apex may lie anywhere, so its prior only steadies the step.
    pull: list[Any] = [0.0, -shape[:, 0] * _of_pair((1, 0)), -shape[:, 1], priors.TAILING - shape[:, 2]]
    gram = [
        [total(information * a * b, 1) + (p == q) / sd[p] ** 2 for q, b in enumerate(columns)]
        for p, a in enumerate(columns)
    ]
    moment = [total(gradient * a, 1) + pull[p] / sd[p] ** 2 for p, a in enumerate(columns)]
    growth, *step = solve_unrolled(*computed_once((gram, moment)))
    moved = shape + jnp.stack(step, axis=1).clip(-_LONGEST_STEP, _LONGEST_STEP)
    furthest = _of_pair(priors.FURTHEST_APEX)
    moved = moved.clip(_LEAST, _MOST).at[:, 0].set(moved[:, 0].clip(-furthest, furthest))
    return moved, 1 + growth.clip(-0.5, 1)


def _of_pair(values: tuple[float, float]) -> Array:
    return jnp.array(values, float)[:, None]
