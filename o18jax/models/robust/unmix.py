"""Stage two: the traces' amounts become the heavy fraction's posterior.

    amount = light * g + heavy * convolve(P(reacted), g) + noise

Given which traces are spoilt and one normal component of the prior on `reacted`, this is linear, and its
posterior and evidence are closed forms. The answer is the mixture over all such explanations, so a ratio
that rests on one doubtful trace gets a wide interval.
"""

from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from o18jax.chemistry.label import Water
from o18jax.engine.batching import Arrays, Kernel
from o18jax.engine.elementary import exp, log, normal_cdf, normal_pdf
from o18jax.engine.linalg import divide, dot, grand_total, multiply, total
from o18jax.models.forms import Pattern, design

PEAKS = 10
Mixture = Float[Array, "set component batch"]

_SPOILT_ODDS = 0.02  # of one trace, before its m/z and shape are looked at
_NEIGHBOUR_ODDS = 0.003  # of several that one neighbour's envelope would hit
_DISTORTED_ODDS = 0.02  # that its weaker peaks are off in a way that the calibration does not know
_JUNK_ODDS = 0.02  # that the cluster is not this peptide at all
_LOG_RANGE = 5.0  # of the size of an interference, and of the amount itself
_SWALLOWED_SHARE = 0.2
_HIDDEN_ERROR = 0.005  # of the log ratio, from neighbours that leave no sign
_WIDENING = 1.1  # the calibration and the weights are treated as known, but are estimates
_LEVELS = (0.025, 0.5, 0.975)
_HALVINGS = 9


class Shared(NamedTuple):
    water: Water
    prior: Any  # [3, component]: centre, deviation and weight of the reacted share
    one_channel: Any  # the shares that are light only, and heavy only
    crowding: float


class Explanations(NamedTuple):
    light: Mixture
    heavy: Mixture
    reacted: Mixture
    reacted_variance: Mixture
    fraction_sd: Mixture
    log_evidence: Mixture


class Causes(NamedTuple):
    """What may be wrong with a cluster. The first is nothing, and the last a distorted pattern."""

    spoilt: np.ndarray  # [cause, peak]
    odds: np.ndarray  # against the first, at a crowding of 1
    neighbours: np.ndarray  # how many it takes


@cache
def causes() -> Causes:
    found = {traces: (_SPOILT_ODDS**n, n) for n in range(3) for traces in combinations(range(PEAKS), n)}
    for stride, lengths in ((1, range(2, 7)), (2, range(2, 4))):  # of the same charge, or of half of it
        for length in lengths:
            for first in range(PEAKS - stride * (length - 1)):
                found[tuple(range(first, first + stride * length, stride))] = _NEIGHBOUR_ODDS / stride**2, 1
    spoilt = np.array([[peak in traces for peak in range(PEAKS)] for traces in (*found, ())])
    return Causes(spoilt, *np.array([*found.values(), (_DISTORTED_ODDS, 0)]).T)


def unmix(arrays: Arrays, shared: Shared, _: None) -> Arrays:
    """Takes one row of `height`, the amounts, with their `variance` and `suspicion` (a likelihood ratio)."""
    measured = jnp.isfinite(arrays["height"][0])
    unit = total(jnp.where(measured, arrays["height"][0], 0.0))
    amount = jnp.where(measured, divide(arrays["height"][0], unit), 0.0)
    variance = jnp.where(measured, divide(arrays["variance"], unit**2, 1.0), 1.0)
    forms = design(arrays["pattern"], shared.water)
    distorted = variance + jnp.where(measured, divide(arrays["distortion"], unit**2), 0.0)
    found = _explain(amount, jnp.stack([variance, distorted]), measured, forms, shared)
    spoilt, odds, neighbours = causes()

    # The density of each spoilt trace: any amount may have been added, or part of it taken.
    sd, reacted = jnp.sqrt(variance), jnp.clip(found.reacted, 0, 1)
    parts = [
        found.light + found.heavy * (1 - reacted) ** 2,
        2 * found.heavy * reacted * (1 - reacted),
        found.heavy * reacted**2,
    ]
    parts, per_whole, sd = jax.lax.optimization_barrier((parts, 1 / (found.light + found.heavy + 0.02), sd))
    widths = jnp.ones(())
    for peak in range(PEAKS):
        excess = amount[peak] - dot(parts, [form[peak] for form in forms])
        width = jnp.where(
            excess > 0,
            _LOG_RANGE * (excess + 2 * sd[peak]) * (1 + excess * per_whole),
            (amount[peak] + 2 * sd[peak] - excess / 10) / _SWALLOWED_SHARE,
        )
        widths *= jnp.where(spoilt[:, peak, None, None], width, 1.0)
    suspicion = jnp.where(spoilt[..., None], measured * arrays["suspicion"], 1.0).prod(axis=1)
    cause_odds = jax.lax.optimization_barrier((odds * shared.crowding**neighbours)[:, None] * suspicion)
    log_weight = jax.lax.optimization_barrier(found.log_evidence + log(cause_odds[:, None] / widths + 1e-300))
    best = log_weight.max(axis=(0, 1))
    weight = jax.lax.optimization_barrier(exp(log_weight - best))

    # A spike at either end of the fraction's uniform prior (Savage-Dickey).
    fraction, sharpness = jax.lax.optimization_barrier(
        (divide(found.heavy, found.light + found.heavy, 0.5), 1 / found.fraction_sd)
    )
    inside = grand_total(weight) * (1 - shared.one_channel.sum())
    light_only, heavy_only = (
        share * grand_total(weight * normal_pdf((end - fraction) * sharpness) * sharpness)
        for end, share in enumerate(shared.one_channel)
    )
    evidence = inside + light_only + heavy_only
    junk = jnp.log(_JUNK_ODDS * (total(arrays["suspicion"]) > 0)) + total(
        measured * jnp.log(jnp.sqrt(arrays["suspicion"].clip(1)) / (_LOG_RANGE / 2 * (amount + 2 * sd)))
    )
    weight = jax.lax.optimization_barrier(weight / grand_total(weight))
    hidden = arrays["unsteadiness"] + shared.crowding * _HIDDEN_ERROR**2
    spread = jnp.sqrt((_WIDENING * found.fraction_sd) ** 2 + (fraction * (1 - fraction)) ** 2 * hidden)
    low, median, high = _quantiles(*_merged(weight, fraction, spread))
    whole = unit * grand_total(weight * (found.light + found.heavy))
    mean_reacted = grand_total(weight * reacted)
    return {
        "light": whole * (1 - median),
        "heavy": whole * median,
        "fraction_low": low,
        "fraction_high": high,
        "incorporation": mean_reacted * shared.water.o18,
        "incorporation_sd": jnp.sqrt(
            grand_total(weight * (found.reacted_variance + (reacted - mean_reacted) ** 2))
        ),
        "light_only": light_only / evidence,
        "heavy_only": heavy_only / evidence,
        "junk": jax.nn.sigmoid(junk - best - jnp.log(evidence)),
        "log_evidence": jnp.logaddexp(junk, best + jnp.log(evidence)),
        "neighbours": total(total(weight, 1) * neighbours[:, None]),
        "spoilt": total(total(weight, 1)[:, None] * spoilt[..., None]),
        "fitted": unit * dot([grand_total(weight * part) for part in parts], forms),
    }


def _explain(
    amount: Pattern,
    variance: Float[Array, "2 peak batch"],
    measured: Array,
    forms: list[Pattern],
    shared: Shared,
) -> Explanations:
    """`variance` is that of a sound cluster, and that of a distorted one."""
    kept = ~causes().spoilt[:-1, :, None] & measured

    def over_kept(values: Array) -> Array:
        sound, distorted = jax.lax.optimization_barrier(values)
        sums = jnp.vstack([total(kept * sound, 1), total(measured * distorted)])
        summed: Array = jax.lax.optimization_barrier(sums)
        return summed[:, None]

    upper = {(a, b): over_kept(forms[a] * forms[b] / variance) for a in range(3) for b in range(a, 3)}
    gram = [[upper[min(a, b), max(a, b)] for b in range(3)] for a in range(3)]
    moment = [over_kept(form * amount / variance) for form in forms]
    constant = over_kept(amount**2 / variance + jnp.log(2 * jnp.pi * variance))
    centre, spread, prior_weight = shared.prior[..., None]
    shape = [(1 - centre) ** 2, 2 * centre * (1 - centre), centre**2]
    slope = [2 * (centre - 1), 2 - 4 * centre, 2 * centre]

    # The unknowns are light (l), heavy (h), and d = heavy * (reacted - centre), whose prior needs a first
    # guess of heavy. The added ones keep both within reach of the total, which is the unit.
    bent = multiply(gram, shape)
    ll = gram[0][0] + 1
    lh = bent[0]
    hh = dot(shape, bent) + 1
    ly = moment[0] + 0.5
    hy = dot(shape, moment) + 0.5
    ld = dot(gram[0], slope)
    hd = dot(slope, bent)
    dd = dot(slope, multiply(gram, slope))
    dy = dot(slope, moment)
    first_heavy = jnp.maximum((ll * hy - lh * ly) / (ll * hh - lh**2), 1e-9)
    stiffness = 1 + (first_heavy * spread) ** 2 * dd
    give = jax.lax.optimization_barrier((first_heavy * spread) ** 2 / stiffness)
    ll, lh, hh = ll - give * ld**2, lh - give * ld * hd, hh - give * hd**2
    ly, hy = ly - give * ld * dy, hy - give * hd * dy
    ll, lh, hh, ly, hy = jax.lax.optimization_barrier((ll, lh, hh, ly, hy))
    determinant = jnp.maximum(ll * hh - lh**2, 1e-14 * ll * hh)
    light, heavy = (hh * ly - lh * hy) / determinant, (ll * hy - lh * ly) / determinant
    bounded = jnp.where(heavy < 0, ly / ll, light).clip(0), jnp.where(light < 0, hy / hh, heavy).clip(0)
    light, heavy = jax.lax.optimization_barrier(bounded)
    misfit = (
        constant
        - give * dy**2
        - 2 * (light * ly + heavy * hy)
        + ll * light**2
        + 2 * lh * light * heavy
        + hh * heavy**2
    )
    whole = jnp.maximum(light + heavy, 0.02)
    volume = prior_weight**2 * (2 * jnp.pi / _LOG_RANGE) ** 2 / (determinant * stiffness * whole**4)
    spread_of_fraction = (
        jnp.sqrt((hh * heavy**2 + 2 * lh * light * heavy + ll * light**2) / determinant) / whole**2
    )
    # The line through the centre is a tangent. The same three amounts of forms are read on the curve itself.
    shift = give * (dy - ld * light - hd * heavy)
    step = jnp.clip(shift / jnp.maximum(heavy, first_heavy / 4), -0.4 * centre, 4 * spread)
    reacted = centre * (centre + 2 * step) / (centre + step)
    bend = jnp.minimum(heavy * step**2 / (centre * (centre + 2 * step)), light)
    misfit += jnp.maximum((reacted - centre) ** 2 - (shift / first_heavy) ** 2, 0.0) / spread**2
    found: Explanations = jax.lax.optimization_barrier(
        Explanations(
            light - bend,
            heavy + bend,
            reacted,
            reacted_variance=spread**2 / stiffness,
            fraction_sd=jnp.maximum(spread_of_fraction, 1e-9),
            log_evidence=(log(volume + 1e-300) - misfit) / 2,
        )
    )
    return found


def _merged(weight: Mixture, centre: Mixture, sd: Mixture) -> tuple[Array, Array, Array]:
    """A mixture a tenth the size. Each cause but the first, which is the usual one, becomes one normal."""
    whole = jax.lax.optimization_barrier(total(weight[1:], 1))
    mean = jax.lax.optimization_barrier(divide(total((weight * centre)[1:], 1), whole))
    squares = total(weight[1:] * (sd[1:] ** 2 + (centre[1:] - mean[:, None]) ** 2), 1)
    spread = jnp.sqrt(divide(squares, whole, 1.0)).clip(1e-9)
    return jnp.vstack([weight[0], whole]), jnp.vstack([centre[0], mean]), jnp.vstack([sd[0], spread])


def _quantiles(weight: Array, centre: Array, sd: Array) -> Array:
    """By bisection, on a scale that is fine near the mixture's mean and reaches both ends."""
    mean, scale = total(weight * centre), 1 / total(weight / sd)
    levels = jnp.array(_LEVELS)[:, None]
    weight, centre, inverse = jax.lax.optimization_barrier((weight, centre, 1 / sd))

    def halve(_: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        left, right, at_left, at_right = state
        middle = (left + right) / 2
        trial = jax.lax.optimization_barrier(mean + scale * jnp.sinh(middle))
        at = total(weight * normal_cdf((trial[:, None] - centre) * inverse), 1)
        low = at < levels
        return (
            jnp.where(low, middle, left),
            jnp.where(low, right, middle),
            jnp.where(low, at, at_left),
            jnp.where(low, at_right, at),
        )

    reach = jnp.arcsinh(1.5 / scale) + 0 * levels
    left, right, at_left, at_right = jax.lax.fori_loop(
        0, _HALVINGS, halve, (-reach, reach, 0 * reach, 0 * reach + 1)
    )
    return jnp.clip(
        mean + scale * jnp.sinh(left + (right - left) * divide(levels - at_left, at_right - at_left)), 0, 1
    )


KERNEL = Kernel(unmix, cost=800)
