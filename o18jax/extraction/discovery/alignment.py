"""Fits every alignment of each chain, as one batch: which rung is the light monoisotopic peak?

Each is the NNLS of `nnls`, over the whole ladder, so that it pays for the peaks that it ignores. Heights
are weighted by their noise, and one more row holds the incorporation near what the run shows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from o18jax.chemistry.label import Water
from o18jax.engine.batching import Arrays, Kernel
from o18jax.engine.elementary import log
from o18jax.engine.linalg import dot, total
from o18jax.engine.nnls import nnls
from o18jax.extraction.discovery.chains import BELOW, RUNGS
from o18jax.extraction.windows import PEAKS
from o18jax.models import nnls as nnls_model
from o18jax.models.forms import design, normal_equations, split_samples

ALIGNMENTS = 8  # the tallest peak is peak 0, 1... of the cluster
_RELATIVE_NOISE = 0.14  # averagine's error, mostly
_TAIL = 5.0
_PEAK_AT = RUNGS + np.arange(ALIGNMENTS)[:, None]  # [alignment, rung]


class Labelling(NamedTuple):
    purity: Any = 0.95
    incorporation: Any = 0.85
    spread: Any = 0.1
    light_only: Any = 0.3  # the share of clusters that have no heavy form
    caution: Any = 1.0  # the weight of that share against the peaks: more where peaks line up by chance


def align(arrays: Arrays, labelling: Labelling, _: None) -> Arrays:
    """Takes `height` [rung] in limits, and the averagine `pattern`. A gain is a log-likelihood ratio
    against there being no cluster."""
    height, water = arrays["height"], Water(labelling.purity)
    inside = ((_PEAK_AT >= 0) & (_PEAK_AT < PEAKS))[..., None]
    forms = jax.lax.optimization_barrier(
        [form[np.clip(_PEAK_AT, 0, PEAKS - 1)] * inside for form in design(arrays["pattern"], water)]
    )
    seen = height > 0
    small = 0.03 * height[BELOW]  # a missing peak must not drag the first fit down to nothing
    variance = 0.2 + (_RELATIVE_NOISE * height) ** 2 + (labelling.caution - 1) * small**2
    precision = 1 / jnp.where(seen, variance, 1 + small**2)
    weight = jnp.broadcast_to(precision, forms[0].shape)
    reacted = jnp.minimum(labelling.incorporation / labelling.purity, 0.995)
    # Zero where the two labelled forms are in that proportion.
    row = jnp.array([0.0, 1.0, -2 * (1 - reacted) / reacted])
    heavy_size = sum(
        jnp.stack([height[BELOW - at + peak] for at in range(ALIGNMENTS)]) for peak in (2, 4, 5)
    ) / arrays["pattern"][:2].sum(0)
    stiffness = 1 / (1 + (2 * labelling.spread / reacted**2 * heavy_size) ** 2)

    def reweigh(_: Array, state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        gram, moment = normal_equations(forms, height, state[1])
        b = nnls([[gram[p][q] + stiffness * row[p] * row[q] for q in range(3)] for p in range(3)], moment).x
        fitted = dot([amount[:, None] for amount in b], forms)
        # A missing peak costs only what is expected of it above the limit.
        misfit = jnp.where(
            seen,
            (height - fitted) ** 2 * precision,
            jnp.maximum(fitted - 0.8, 0) ** 2 / (0.5 + (_RELATIVE_NOISE * fitted) ** 2),
        )
        misfit = jax.lax.optimization_barrier(misfit)
        return b, jnp.where(seen, precision, (misfit + 0.05) / (fitted**2 + 1)) / (1 + misfit / _TAIL), misfit

    b, _, misfit = jax.lax.fori_loop(0, 3, reweigh, ([jnp.zeros_like(stiffness)] * 3, weight, weight))
    relief = jax.lax.optimization_barrier(_loss(seen * height**2 * precision) - _loss(misfit))
    light, heavy, fitted_reacted = split_samples(b)
    visible = jnp.stack([light, heavy]) * arrays["pattern"].max(axis=0)
    # What the run makes of a cluster with only one form in sight, against a pair.
    alone = jax.nn.sigmoid(4 * (0.7 - visible / jnp.maximum(0.03 * labelling.caution * visible.sum(0), 1)))
    rarity = alone[1] * jnp.log(labelling.light_only + 0.03)
    rarity += alone[0] * jnp.log(0.1 * (1 - labelling.light_only) ** 2 + 0.01)
    rarity += (1 - alone.max(axis=0)) * jnp.log(1.03 - labelling.light_only) / 2
    gain = total(relief, 1) - _loss(stiffness * dot(row, b) ** 2) + labelling.caution * rarity
    best = jax.lax.optimization_barrier(jnp.arange(ALIGNMENTS)[:, None] == gain.argmax(axis=0))
    chosen = {"light": light, "heavy": heavy, "incorporation": fitted_reacted * labelling.purity}
    return {"gain": gain, "relief": total(best[:, None] * relief)} | {
        name: total(best * value) for name, value in chosen.items()
    }


def _loss(misfit: Array) -> Array:
    return (_TAIL + 1) / 2 * log(1 + misfit / _TAIL)


def refit(arrays: Arrays, labelling: Labelling, _: None) -> Arrays:
    """The paper's own fit of the chosen alignment, unweighted and without the empty rungs."""
    inputs = {"height": arrays["height"][None], "pattern": arrays["pattern"]}
    columns = nnls_model.solve(inputs, Water(labelling.purity)).columns
    return {name: columns[f"spectrum_{name}"][0] for name in ("light", "heavy", "incorporation", "score")}


ALIGN = Kernel(align, cost=64)
REFIT = Kernel(refit, cost=64)
