"""The three forms of a peptide, with none, one or both sites reacted, and the samples that they stand for."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.label import Water
from o18jax.engine.linalg import Matrix, Vector, divide, total

Pattern = Float[Array, "peak *batch"]
Heights = Float[Array, "row peak *batch"]


class Samples(NamedTuple):
    light: Array
    heavy: Array
    reacted: Array  # the share of the heavy sample's sites


def shifted(pattern: Pattern, shares: Sequence[Array | float]) -> Pattern:
    """The pattern of molecules of which `shares[k]` are heavier by k daltons."""
    padded = jnp.concatenate([jnp.zeros((len(shares) - 1, *pattern.shape[1:])), pattern])
    return total([share * padded[len(shares) - 1 - k :][: len(pattern)] for k, share in enumerate(shares)])


def design(pattern: Pattern, water: Water) -> list[Pattern]:
    """The columns of W. A site that has reacted is a draw from the water."""
    site = (1 - water.o17 - water.o18, water.o17, water.o18)
    once = shifted(pattern, site)
    columns: list[Pattern] = jax.lax.optimization_barrier([pattern, once, shifted(once, site)])
    return columns


def normal_equations(columns: Vector, height: Array, weight: Array) -> tuple[Matrix, list[Array]]:
    """W'W and W'y of each row, for heights and weights [row, peak, batch]."""
    size = len(columns)
    upper = {
        (a, b): total(weight * (columns[a] * columns[b]), 1) for a in range(size) for b in range(a, size)
    }
    moment = [total(weight * height * column, 1) for column in columns]
    upper, moment = jax.lax.optimization_barrier((upper, moment))
    return [[upper[min(a, b), max(a, b)] for b in range(size)] for a in range(size)], moment


def split_samples(amounts: Vector) -> Samples:
    """The heavy sample's forms are binomial, so two of them tell how much of the third is its own."""
    neither, one, both = amounts
    unreacted = jnp.minimum(divide(one**2, 4 * both), neither)
    return Samples(neither - unreacted, unreacted + one + both, divide(2 * both, one + 2 * both))


def fraction_gradient(amounts: Vector) -> list[Array]:
    """Without the bound at no light, where the gradient would vanish and the interval with it."""

    def heavy_fraction(b: Vector) -> Array:
        return divide(divide(b[1] ** 2, 4 * b[2]) + b[1] + b[2], total(b))

    gradient: list[Array] = jax.grad(lambda b: heavy_fraction(b).sum())(list(amounts))
    return gradient


def sample_columns(amounts: Vector, scale: Array | float, water: Water) -> dict[str, Array]:
    light, heavy, reacted = split_samples(amounts)
    return {"light": scale * light, "heavy": scale * heavy, "incorporation": reacted * water.o18}
