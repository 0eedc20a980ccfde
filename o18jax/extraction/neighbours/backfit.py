"""Improves the ion and one neighbour together, while the other neighbours are held.

J1 and J2 are linear in the profiles, in the amounts and in the shifts. Each is a weighted least-squares
problem of two unknowns: for every row, for every isotope, and for the window. A neighbour's amounts are

    amount[j] ~ Normal(following * amount[j - 1], amount[j]^2 + a share of the squares beside it)        (J5)

at their last values. So it fades from the isotopes that do not need it, and its envelope has no holes.
"""

import jax.numpy as jnp
from jaxtyping import Array

from o18jax.engine.fusion import computed_once, unfused
from o18jax.engine.linalg import Matrix, Vector, divide, grand_total, solve_unrolled, total
from o18jax.extraction.neighbours import priors, shapes
from o18jax.extraction.neighbours.species import Cells, IsotopeWindow, Residuals, Sampling, Species, residuals
from o18jax.models.states import symmetric, upper_triangle

_LEFT_BY_FORM = 0.7  # the share of a lighter form that is surely not the next one's


def improve_pair(window: IsotopeWindow, species: Species, place: Array, sampling: Sampling) -> Species:
    """One step for the ion and the neighbour at `place`: their profiles, then amounts, then m/z shifts."""
    left = residuals(window, species, sampling)
    pair = Species(*(jnp.stack([values[0], values[place]]) for values in species))
    cells = computed_once(cell_equations(pair, left))
    better = _with_profiles(pair, *cells, sampling)
    better = _with_amounts(better, *cells, window)
    better = _with_shifts(better, pair, left, window, sampling)
    return species.replaced(0, better.at(0)).replaced(place, better.at(1))


def cell_equations(free: Species, left: Residuals) -> tuple[list[Cells], list[Cells]]:
    """The normal equations of these species' parts in each cell: the upper triangle, and the right side."""
    each = [free.at(place) for place in range(len(free.shift))]
    pulls = [one.shift - left.centroid for one in each]
    height = left.height + total([one.part for one in each])
    moment = left.moment + total([pull * one.part for pull, one in zip(pulls, each, strict=True)])
    return (
        [left.height_weight + left.moment_weight * pulls[a] * pulls[b] for a, b in upper_triangle(len(each))],
        [left.height_weight * height + left.moment_weight * pull * moment for pull in pulls],
    )


@unfused
def amount_equations(free: Species, upper: Vector, right: Vector) -> tuple[Matrix, list[Array]]:
    """The normal equations of the species' amounts at each isotope, with the neighbours' prior (J5)."""
    size, profile = len(right), free.profile[:, :, None]
    padded = jnp.pad(free.amount, ((0, 0), (2, 2), (0, 0)))
    isotopes = free.amount.shape[1]
    two_below, below, same, above, two_above = (padded[:, start : start + isotopes] for start in range(5))
    variance = same**2 + priors.ONE_AWAY * (below**2 + above**2)
    variance += priors.TWO_AWAY * (two_below**2 + two_above**2)
    precision = (1 / (variance + priors.LEAST_VARIANCE)).at[0].set(1e-12)
    gram = [
        total(profile[a] * profile[b] * term) + (a == b) * precision[a]
        for (a, b), term in zip(upper_triangle(size), upper, strict=True)
    ]
    moment = [total(profile[a] * right[a]) + precision[a] * priors.FOLLOWING * below[a] for a in range(size)]
    return symmetric(gram, size), moment


def possible_isotopes(species: Species, window: IsotopeWindow) -> Array:
    """Marks [species, isotope] where an amount may be above zero: the ion's peaks, and any neighbour's."""
    exists = species.amount.max(axis=1, keepdims=True) > 0
    return jnp.broadcast_to(exists, species.amount.shape).at[0].set(window.forms[0] > 0)


def most_amounts(room: Array, forms: Array) -> Array:
    """The most that the ion's patterns allow at each isotope, if no isotope may exceed its `room`.

    The bound is generous: it only keeps the ion from taking over a tall neighbour.
    """
    room, most = room + priors.PATTERN_FLOOR, jnp.zeros_like(room)
    for form in forms:
        main = form > priors.MAIN_PEAK * form.max(axis=0)
        amount = jnp.where(main, room / (form + 1e-30), jnp.inf).min(axis=0).clip(0, 1e20)
        most, room = most + amount * form, room - _LEFT_BY_FORM * amount * form
    return priors.PATTERN_ROOM * most + priors.PATTERN_FLOOR + 0.01 * most.max(axis=0)


@unfused
def _with_profiles(pair: Species, upper: Vector, right: Vector, sampling: Sampling) -> Species:
    peak, derivatives = shapes.elution_peak(pair.shape, sampling.time)
    precision, amount = 1 / shapes.profile_variance(peak), pair.amount
    gram = [
        total(amount[a] * amount[b] * term, 1) + (a == b) * precision[a]
        for (a, b), term in zip(upper_triangle(2), upper, strict=True)
    ]
    moment = [total(amount[a] * right[a], 1) + precision[a] * peak[a] for a in range(2)]
    gram, moment = computed_once((gram, moment))
    profile = computed_once(jnp.stack(solve_unrolled(symmetric(gram, 2), moment)))
    # With the profile's free error integrated out, this is what the heights say of the peak's shape.
    information = precision * (1 - precision / jnp.stack([gram[0], gram[-1]]))
    gradient = precision * (profile - peak)
    shape, growth = shapes.improved_shapes(pair.shape, [peak, *derivatives], gradient, information)
    return Species(profile.clip(0) / growth[:, None], amount * growth[:, None], pair.shift, shape)


@unfused
def _with_amounts(pair: Species, upper: Vector, right: Vector, window: IsotopeWindow) -> Species:
    gram, moment = amount_equations(pair, upper, right)
    possible = possible_isotopes(pair, window)
    own, other = solve_unrolled(gram, moment, possible)
    sd = jnp.sqrt(solve_unrolled(gram, [jnp.ones_like(own), jnp.zeros_like(own)], possible)[0].clip(0))
    own, sd = computed_once((jnp.where(other < 0, moment[0] / gram[0][0], own).clip(0) * possible[0], sd))
    own = jnp.minimum(own, most_amounts(own + 2 * sd, window.forms))
    other = divide(moment[1] - gram[0][1] * own, gram[1][1]).clip(0) * possible[1]
    return pair._replace(amount=jnp.stack([own, other]))


@unfused
def _with_shifts(
    pair: Species, last: Species, left: Residuals, window: IsotopeWindow, sampling: Sampling
) -> Species:
    own, other = pair.at(0).part, pair.at(1).part
    # What the pair must add to the first moment, around the centroids that were measured.
    held = total([(last.shift[k] - window.mz_error) * last.at(k).part for k in range(2)])
    wanted = computed_once(left.moment + held + window.mz_error * (own + other))
    factors = ((own, own), (own, other), (other, other), (own, wanted), (other, wanted))
    sums = [grand_total(left.moment_weight * a * b) for a, b in factors]
    own_own, own_other, other_other, with_own, with_other = computed_once(sums)
    steadying = 1 / (priors.USUAL_SHIFT * window.merge_distance) ** 2
    gram = symmetric([own_own + 4 / sampling.mz_sd**2, own_other, other_other + steadying], 2)
    moment = [with_own, with_other + steadying * pair.shift[1]]
    furthest = priors.OWN_SHIFT * sampling.mz_sd
    own_shift = solve_unrolled(gram, moment)[0].clip(-furthest, furthest)
    return pair._replace(shift=jnp.stack([own_shift, (moment[1] - own_other * own_shift) / gram[1][1]]))
