"""The Markov chain of oxygen exchange at a carboxyl group (Zhu and Burzykowski 2011)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.sites import Water

# The extra neutrons of the two oxygens in each of the six states, in the paper's order.
STATES = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))


def transition_matrix(water: Water) -> Float[Array, "6 6"]:
    """One reaction replaces either oxygen, with equal chance, by a draw from the water."""
    draws = (1 - water.o17 - water.o18, water.o17, water.o18)
    rows = [[0.0] * len(STATES) for _ in STATES]
    for row, state in zip(rows, STATES, strict=True):
        for kept in state:
            for drawn, share in enumerate(draws):
                row[STATES.index((min(kept, drawn), max(kept, drawn)))] += share / 2
    return jnp.array(rows)


def chain_shares(exchange: Float[Array, "*batch"], water: Water) -> Float[Array, "5 *batch"]:
    """Shares of shifts by 0..4 Da after a Poisson number of reactions with mean `exchange`.

    This defines the chain. `CARBOXYL.shift_shares(1 - exp(-exchange / 2))` is its closed form.
    """
    rates = transition_matrix(water) - jnp.eye(len(STATES))
    states = jax.vmap(lambda time: jax.scipy.linalg.expm(rates * time)[0], out_axes=1)(jnp.ravel(exchange))
    shifts = jnp.array([sum(state) for state in STATES])
    return jax.ops.segment_sum(states, shifts, num_segments=5).reshape(5, *jnp.shape(exchange))
