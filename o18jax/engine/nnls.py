"""Non-negative least squares for batches of problems with a few unknowns.

Minimises x'Gx / 2 - c'x over x >= 0, for G = A'A and c = A'y. Each round solves exactly on the current
support and checks the optimality (KKT) conditions. Where they fail, accelerated projected gradient
(Beck and Teboulle 2009) moves on to a better support. For up to three unknowns, the first support is
worked out directly, so that a second round is needed only where rounding misled it.
"""

from functools import reduce
from itertools import combinations
from operator import and_
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import Matrix, Vector, divide, multiply, solve_unrolled, total, where_each

_TOLERANCE = 1e-13
_GRADIENT_STEPS = 3
_MAX_ROUNDS = 60
_FEW_UNKNOWNS = 3  # each further one doubles the number of supports


class Solution(NamedTuple):
    x: list[Array]
    optimal: Array  # whether x meets the optimality conditions


def nnls(gram: Matrix, moment: Vector, start: Vector | None = None) -> Solution:
    """The non-negative solution of each problem's normal equations.

    `start` is a nearby solution. It usually has the right support, and then one exact solve is enough.
    A problem with few unknowns does not need it.
    """
    finite = jnp.isfinite(total([*moment, *(gram[i][i] for i in range(len(moment)))]))

    def finish(x: list[Array]) -> Solution:
        exact = solve_unrolled(gram, moment, [value > 0 for value in x])
        moved = _advance(x, exact)
        return Solution(moved, _is_optimal(gram, moment, moved))

    def unfinished(state: tuple[Solution, Array]) -> Array:
        return jnp.any(finite & ~state[0].optimal) & (state[1] < _MAX_ROUNDS)

    def improve(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        last, rounds = state
        # A blocked step leaves a smaller support. Solving on that first stops an unknown from going out
        # and coming back in every round, as it would when columns are nearly parallel.
        settled = jax.lax.fori_loop(0, jnp.minimum(rounds, len(moment)), lambda _, s: finish(s.x), last)
        new = finish(_descend(gram, moment, settled.x))
        return where_each(last.optimal, last, new), rounds + 1

    if len(moment) <= _FEW_UNKNOWNS:
        exact = solve_unrolled(gram, moment, _optimal_support(gram, moment))
        x = computed_once([jnp.maximum(value, 0.0) for value in exact])
        first = Solution(x, _is_optimal(gram, moment, x))
    elif start is None:
        first = finish([jnp.maximum(value, 0.0) for value in solve_unrolled(gram, moment)])
    else:
        first = finish(list(start))
    solution: Solution = jax.lax.while_loop(unfinished, improve, (first, jnp.array(0)))[0]
    return solution


def _optimal_support(gram: Matrix, moment: Vector) -> list[Array]:
    """Whether each unknown is positive at the optimum, from the signs of Cramer's determinants.

    A support is optimal if the solution on it is positive, and if no other unknown would be positive when
    added to it alone. The determinants of G are not negative, so only the numerators matter.
    """
    unknowns = range(len(moment))

    def is_positive(unknown: int, support: set[int]) -> Array:
        order = sorted(support)
        return _determinant([[moment[i] if j == unknown else gram[i][j] for j in order] for i in order]) > 0

    bits = jnp.int32(0)
    for support in (set(chosen) for size in unknowns for chosen in combinations(unknowns, size + 1)):
        conditions = [
            is_positive(i, support) if i in support else ~is_positive(i, support | {i}) for i in unknowns
        ]
        bits = jnp.where(reduce(and_, conditions), sum(1 << i for i in support), bits)
    bits = computed_once(bits)  # as one array, since XLA would make a pass for each of several
    return [(bits & (1 << i)) > 0 for i in unknowns]


def _determinant(matrix: list[list[Array]]) -> Array:
    """The determinant of a tiny matrix, expanded along its first row."""
    first, *rest = matrix
    if not rest:
        return first[0]
    minors = [_determinant([row[:j] + row[j + 1 :] for row in rest]) for j in range(len(first))]
    return total(
        [(-1) ** j * entry * minor for j, (entry, minor) in enumerate(zip(first, minors, strict=True))]
    )


def _descend(gram: Matrix, moment: Vector, x: list[Array]) -> list[Array]:
    """Projected gradient steps with momentum. With columns scaled to unit length, n bounds the curvature."""
    rates = [divide(1.0 / len(x), gram[i][i]) for i in range(len(x))]
    ahead = x
    for step in range(_GRADIENT_STEPS):
        descent = [c - product for c, product in zip(moment, multiply(gram, ahead), strict=True)]
        new = [jnp.maximum(a + rate * p, 0.0) for a, rate, p in zip(ahead, rates, descent, strict=True)]
        ahead = [n + step / (step + 3) * (n - old) for n, old in zip(new, x, strict=True)]
        x = new
    return x


def _advance(x: list[Array], target: list[Array]) -> list[Array]:
    """Moves towards the target until an unknown reaches zero."""
    room = [divide(a, jnp.where(b < 0, a - b, 0.0), 1.0) for a, b in zip(x, target, strict=True)]
    step = reduce(jnp.minimum, room)
    return [
        jnp.where((b < 0) & (r <= step), 0.0, jnp.maximum((1 - step) * a + step * b, 0.0))
        for a, b, r in zip(x, target, room, strict=True)
    ]


def _is_optimal(gram: Matrix, moment: Vector, x: list[Array]) -> Array:
    """Whether the gradient is zero at each positive unknown and not negative at the rest, within rounding."""
    conditions = []
    for row, c, value in zip(gram, moment, x, strict=True):
        terms = [entry * other for entry, other in zip(row, x, strict=True)]
        descent, slack = c - total(terms), _TOLERANCE * total([jnp.abs(term) for term in (c, *terms)])
        conditions.append((descent <= slack) & ((value == 0) | (descent >= -slack)))
    return reduce(and_, conditions)
