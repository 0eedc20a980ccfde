"""Linear algebra for batches of tiny matrices, whose own axes come first.

`jnp.linalg` would make one LAPACK call per matrix. Written out, each step is one vector operation over
the whole batch.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from o18jax.engine.fusion import Tree, computed_once

Vector = Sequence[Array] | Array
Matrix = Sequence[Sequence[Array]] | Array

_PIVOT_TOLERANCE = 1e-13


def total(terms: Vector, axis: int = 0) -> Array:
    """The sum of a list of arrays, or of one array along an axis."""
    return terms.sum(axis) if isinstance(terms, jax.Array) else reduce(add, terms)


def grand_total(values: Array) -> Array:
    """The sum along the first two axes. As one reduction it would not run in vectors."""
    return total(computed_once(total(values, 1)))


def dot(first: Vector, second: Vector) -> Array:
    return total([a * b for a, b in zip(first, second, strict=True)])


def multiply(matrix: Matrix, vector: Vector) -> list[Array]:
    return [dot(row, vector) for row in matrix]


def divide(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """The quotient where the denominator is positive, and else `otherwise`. Its gradient is always finite."""
    valid = denominator > 0
    return jnp.where(valid, numerator / jnp.where(valid, denominator, 1.0), otherwise)


def where_each(condition: Array, chosen: Tree, otherwise: Any) -> Tree:
    """Applies `jnp.where` to each pair of arrays in two trees."""
    selected: Tree = jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
    return selected


def solve_unrolled(matrix: Matrix, right: Vector, free: Vector | None = None) -> list[Array]:
    """Solves a positive semi-definite system of up to four unknowns, by LDL'.

    Unknowns that are not `free`, or whose column depends on earlier ones, come out as zero.
    """
    size = len(right)
    rows = [[matrix[i][j] for j in range(size)] for i in range(size)]
    solution, inverse_pivots = list(right), []
    for k in range(size):
        usable = rows[k][k] > _PIVOT_TOLERANCE * matrix[k][k]
        usable = usable if free is None else usable & free[k]
        inverse_pivots.append(divide(1.0, jnp.where(usable, rows[k][k], 0.0)))
        for i in range(k + 1, size):
            factor = rows[k][i] * inverse_pivots[k]
            solution[i] = solution[i] - factor * solution[k]
            for j in range(i, size):
                rows[i][j] = rows[i][j] - factor * rows[k][j]
    for k in reversed(range(size)):
        for j in range(k + 1, size):
            solution[k] = solution[k] - rows[k][j] * solution[j]
        solution[k] = solution[k] * inverse_pivots[k]
    return solution


def solve(
    matrix: Float[Array, "n n *batch"], right: Float[Array, "n m *batch"], free: Bool[Array, "n *batch"]
) -> Float[Array, "n m *batch"]:
    """Solves as `solve_unrolled` does, for more unknowns and several right sides, by Gauss-Jordan steps."""
    size = len(matrix)
    place = jnp.arange(size).reshape(size, *[1] * (matrix.ndim - 1))

    def eliminate(k: Array, system: Array) -> Array:
        pivot = system[k, k]
        usable = free[k] & (pivot > _PIVOT_TOLERANCE * matrix[k, k])
        row = system[k] * divide(1.0, jnp.where(usable, pivot, 0.0))
        return jnp.where(place == k, row, system - system[:, k, None] * row)

    solved: Array = jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], axis=1))
    return solved[:, size:]


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A matrix R such that R R' is the inverse of a matrix with a unit diagonal.

    A matrix that is not positive definite is made so (Gill and Murray 1974). LAPACK is avoided, since it can
    deadlock when batches of it run on several threads at once.
    """
    place = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, root = state
        row = jnp.where(place > k, rest[k], 0.0)
        pivot = jnp.maximum(jnp.abs(rest[k, k]), jnp.maximum(jnp.max(row**2), 1e-6))
        root = jnp.where(place == k, root * jax.lax.rsqrt(pivot), root - jnp.outer(root[:, k], row / pivot))
        return rest - jnp.outer(row, row / pivot), root

    root: Array = jax.lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.eye(len(matrix))))[1]
    return root
