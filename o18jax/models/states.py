"""The design matrix W, with one column for each label state, and the samples that its amounts b stand for."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.sites import Sites, Water, site_shares
from o18jax.engine.fusion import computed_once, unfused
from o18jax.engine.kernel import AnyArray
from o18jax.engine.linalg import Matrix, Vector, divide, total

Pattern = Float[Array, "peak *batch"]
Design = Float[Array, "... peak _"]  # an `Envelope.design`: one pattern, or one for each channel
Heights = Float[Array, "row peak *batch"]


class Samples(NamedTuple):
    light: Array
    heavy: Array
    reacted: Array  # the share of the heavy sample's exchanging sites that have reacted


class Abundances(NamedTuple):
    """The amounts of the two samples, for each cluster or for each spectrum."""

    light: Float[AnyArray, "... batch"]
    heavy: Float[AnyArray, "... batch"]
    incorporation: Float[AnyArray, "... batch"]  # the share of 18O at the heavy sample's sites


def shifted(pattern: Pattern, shares: Sequence[Array | float]) -> Pattern:
    """The pattern of molecules of which `shares[k]` are heavier by k daltons."""
    padded = jnp.concatenate([jnp.zeros((len(shares) - 1, *pattern.shape[1:])), pattern])
    return total([share * padded[len(shares) - 1 - k :][: len(pattern)] for k, share in enumerate(shares)])


@unfused
def design(pattern: Design, water: Water, sites: Sites) -> list[Pattern]:
    """The columns of W. Each site that has reacted is one more draw from the water."""
    return sites.columns(pattern, lambda fewer: shifted(fewer, site_shares(1.0, water)))


def upper_triangle(size: int) -> list[tuple[int, int]]:
    return [(a, b) for a in range(size) for b in range(a, size)]


def symmetric(upper: Sequence[Array], size: int) -> Matrix:
    entry = dict(zip(upper_triangle(size), upper, strict=True))
    return [[entry[min(a, b), max(a, b)] for b in range(size)] for a in range(size)]


def normal_equations(columns: Vector, height: Array, weight: Array) -> tuple[Matrix, list[Array]]:
    """W'W and W'y of each row, for heights and weights [row, peak, batch]."""
    upper = [total(weight * (columns[a] * columns[b]), 1) for a, b in upper_triangle(len(columns))]
    upper, moment = computed_once((upper, [total(weight * height * column, 1) for column in columns]))
    return symmetric(upper, len(columns)), moment


def split_samples(amounts: Vector, sites: Sites) -> Samples:
    """The light and the heavy sample that the amounts of the label states stand for."""
    light, labelled, hidden, reacted = _parts(amounts, sites)
    hidden = jnp.minimum(hidden, light)
    return Samples(light - hidden, labelled + hidden, reacted)


def fraction_gradient(amounts: Vector, sites: Sites) -> list[Array]:
    """The gradient of the heavy fraction by the states' amounts.

    The light amount is not bounded at zero here, since the gradient would vanish there, and the interval too.
    """

    def heavy_fraction(b: Vector) -> Array:
        _, labelled, hidden, _ = _parts(b, sites)
        return divide(labelled + hidden, total(compared(b, sites)))

    gradient: list[Array] = jax.grad(lambda b: heavy_fraction(b).sum())(list(amounts))
    return gradient


def abundances_of(amounts: Vector, scale: Array | float, water: Water, sites: Sites) -> Abundances:
    """The abundances for the states' amounts, with light and heavy multiplied by `scale`."""
    light, heavy, reacted = split_samples(amounts, sites)
    return Abundances(scale * light, scale * heavy, reacted * water.o18)


def compared(amounts: Vector, sites: Sites) -> Vector:
    """The amounts of the states of the two compared channels, without those of a third."""
    return amounts[: len(amounts) - sites.bystanders]


def _parts(b: Vector, sites: Sites) -> tuple[Array, Array, Array, Array]:
    """The unlabelled and the labelled amount, the heavy sample's unlabelled amount, and the reacted share.

    With k reacted sites of n, binomial states have the reacted share E[k (k - 1)] / ((n - 1) E[k]), whatever
    light sample is added to k = 0. For n = 2 these are the formulas of Eckel-Passow 2010.
    """
    b = compared(b, sites)
    n, states = sites.total, list(zip(sites.states, b, strict=False))
    none, ones = jnp.zeros_like(b[0]), jnp.ones_like(b[0])
    first_moment, labelled = total([k * amount for k, amount in states[1:]]), total(b[1:])
    if sites.independent:
        return total([(n - k) * amount for k, amount in states]) / n, first_moment / n, none, ones
    if not sites.exchanging or n == 1:
        return b[0], labelled, none, ones
    if sites.one_step:
        reacted = divide(first_moment - sites.one_step * labelled, sites.exchanging * labelled)
        return b[0], labelled, none, reacted
    reacted = divide(total([k * (k - 1) * amount for k, amount in states[2:]]), (n - 1) * first_moment)
    unreacted = (1 - reacted) ** n
    return b[0], labelled, divide(labelled * unreacted, 1 - unreacted), reacted
