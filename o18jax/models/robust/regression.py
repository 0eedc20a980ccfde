"""Light and heavy under each hypothesis and each component of the prior, in closed form.

The amounts are y = W b(light, heavy, reacted) + noise. Near a component's centre, b is linear:

    b = light L + heavy H + d D,        d ~ Normal(0, (heavy * sd)^2)                                    (R7)

The nuisance d is integrated out, which leaves a regression on two columns with a marginal likelihood (R8).
Its solution is then moved from the tangent back to the curve (R9). Amounts are shares of their sum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from o18jax.chemistry.sites import Sites, binomial, convolve
from o18jax.engine.elementary import log
from o18jax.engine.fusion import computed_once, unfused
from o18jax.engine.linalg import Matrix, divide, dot, multiply, total
from o18jax.models.robust import priors
from o18jax.models.robust.chromatograms import channel_peaks
from o18jax.models.robust.hypotheses import Hypotheses
from o18jax.models.states import Pattern, compared, symmetric, upper_triangle

Cells = Float[Array, "#hypothesis #component #batch"]
Tilts = Float[Array, "tilt peak batch"]

LEAST_WHOLE = 0.02  # of light + heavy, where a hypothesis leaves nothing of the ion
# How far the tangent is trusted: downwards as a share of the centre, and upwards in prior deviations.
_STEP_DOWN, _STEP_UP = 0.4, 4.0


class Components(NamedTuple):
    """A mixture of normals for the reacted share; with independent sites, for their heavy fraction."""

    centre: Any  # [component] on the host; in a kernel, each field ends with a batch axis
    sd: Any
    weight: Any  # [terminus, component] on the host


class Regressions(NamedTuple):
    """The solution for each pair of a hypothesis and a component of the prior."""

    light: Cells
    heavy: Cells
    reacted: Cells
    reacted_variance: Cells
    states: list[Cells]  # b
    fraction_sd: Cells
    sensitivity: Cells  # of the heavy fraction to the log ratio of the two channels' peaks
    log_marginal: Cells  # the log of the marginal likelihood times the component's weight


class _Sums(NamedTuple):
    """Sums over the peaks that a hypothesis keeps, with each peak weighted by its precision."""

    gram: Matrix  # W'W
    moment: list[Cells]  # W'y
    constant: Cells  # y'y + log(2 pi variance)


class _Pair(NamedTuple):
    """Normal equations of light (l) and heavy (h) for the amounts (y)."""

    ll: Cells
    lh: Cells
    hh: Cells
    ly: Cells
    hy: Cells

    @property
    def determinant(self) -> Cells:
        return jnp.maximum(self.ll * self.hh - self.lh**2, 1e-14 * self.ll * self.hh)

    def solution(self) -> tuple[Cells, Cells]:
        ll, lh, hh, ly, hy = self
        return (hh * ly - lh * hy) / self.determinant, (ll * hy - lh * ly) / self.determinant

    @unfused
    def non_negative_solution(self) -> tuple[Cells, Cells]:
        light, heavy = self.solution()
        light_alone, heavy_alone = self.ly / self.ll, self.hy / self.hh
        return jnp.where(heavy < 0, light_alone, light).clip(0), jnp.where(
            light < 0, heavy_alone, heavy
        ).clip(0)

    def quadratic(self, light: Cells, heavy: Cells) -> Cells:
        return self.ll * light**2 + 2 * self.lh * light * heavy + self.hh * heavy**2


@unfused
def regress(
    amount: Pattern,
    tilt: Tilts,
    variance: Float[Array, "2 peak batch"],
    measured: Bool[Array, "peak batch"],
    design: list[Pattern],
    table: Hypotheses,
    prior: Components,
    sites: Sites,
) -> Regressions:
    """Solves R7 to R9. `variance` holds the peaks' variances for a sound and for a distorted pattern."""
    of_all = _sums(amount, tilt, variance, measured, design, table)
    gram, moment, constant = _without_bystander(of_all) if sites.bystanders else of_all
    centre, sd, weight = prior
    of_light, of_heavy, of_nuisance = _tangent(centre, sites)  # R7: L, H and D
    with_light, with_heavy = multiply(gram, of_light), multiply(gram, of_heavy)
    # Light and heavy are Normal(1/2, 1) beforehand, which matters only where no peak is left to tell them.
    plain = _Pair(
        ll=dot(of_light, with_light) + 1,
        lh=dot(of_light, with_heavy),
        hh=dot(of_heavy, with_heavy) + 1,
        ly=dot(of_light, moment) + 0.5,
        hy=dot(of_heavy, moment) + 0.5,
    )
    ld, hd, dy = (dot(of_nuisance, other) for other in (with_light, with_heavy, moment))
    dd = dot(of_nuisance, multiply(gram, of_nuisance))

    # R8. The prior of d scales with heavy, for which the fit at d = 0 stands in.
    first_heavy = jnp.maximum(plain.solution()[1], 1e-9)
    # `v` is the variance of d given the data, and `narrowing` the prior variance over v.
    narrowing = 1 + (first_heavy * sd) ** 2 * dd
    v = computed_once((first_heavy * sd) ** 2 / narrowing)
    products = ld**2, ld * hd, hd**2, ld * dy, hd * dy
    pair = computed_once(_Pair(*(term - v * product for term, product in zip(plain, products, strict=True))))
    light, heavy = pair.non_negative_solution()
    d = v * (dy - ld * light - hd * heavy)
    misfit = constant - v * dy**2 - 2 * (light * pair.ly + heavy * pair.hy) + pair.quadratic(light, heavy)
    whole = jnp.maximum(light + heavy, LEAST_WHOLE)
    squared_volume = (2 * jnp.pi * weight / priors.LOG_RANGE) ** 2 / (pair.determinant * narrowing * whole**4)
    fraction_sd = jnp.sqrt(pair.quadratic(light, heavy) / pair.determinant) / whole**2
    # Where a third channel or another ion has nearly all the signal, a ratio of two traces says nothing.
    fraction_sd = jnp.where(light + heavy < LEAST_WHOLE, 1.0, fraction_sd)

    if sites.exchanging:  # R9
        step = jnp.clip(d / jnp.maximum(heavy, first_heavy / 4), -_STEP_DOWN * centre, _STEP_UP * sd)
        light, heavy, reacted = _on_curve(light, heavy, centre, step, sites)
        misfit += jnp.maximum((reacted - centre) ** 2 - (d / first_heavy) ** 2, 0.0) / sd**2
        states = sites.state_amounts(light, heavy, jnp.clip(reacted, 0, 1))
    else:
        reacted = jnp.ones_like(light)
        states = [dot((light, heavy, d), row) for row in zip(of_light, of_heavy, of_nuisance, strict=True)]
    if sites.bystanders:
        states.append(_bystander(of_all, states))
    return Regressions(
        light,
        heavy,
        reacted,
        reacted_variance=(sites.exchanging > 0) * sd**2 / narrowing,
        states=states,
        fraction_sd=jnp.maximum(fraction_sd, 1e-9),
        sensitivity=_sensitivity(heavy / whole, list(compared(design, sites)), centre, sites),
        log_marginal=(log(squared_volume + 1e-300) - misfit) / 2,
    )


def _sums(
    amount: Pattern, tilt: Tilts, variance: Array, measured: Array, design: list[Pattern], table: Hypotheses
) -> _Sums:
    """The sums of each hypothesis. Each tilt is one more column, whose normal amount is integrated out."""
    kept = ~table.interfered & measured

    def over_kept(values: Array) -> Cells:
        sound, distorted = computed_once(values)
        sums = jnp.where(table.distorted, total(measured * distorted), total(kept * sound, 1))
        return computed_once(sums)[:, None]

    columns, states = [*design, amount, *tilt], len(design)
    upper = [over_kept(columns[a] * columns[b] / variance) for a, b in upper_triangle(len(columns))]
    products, constant = symmetric(upper, len(columns)), over_kept(jnp.log(2 * jnp.pi * variance))
    for _ in tilt:
        *with_last, last = products[-1]
        constant += log(1 + last)
        shares = [value / (1 + last) for value in with_last]
        upper = [products[a][b] - shares[a] * with_last[b] for a, b in upper_triangle(len(shares))]
        products = symmetric(computed_once(upper), len(shares))
    return _Sums(
        [row[:states] for row in products[:states]],
        list(products[states][:states]),
        constant + products[-1][-1],
    )


@unfused
def _without_bystander(sums: _Sums) -> _Sums:
    """The sums with the third channel's amount integrated out, under the same prior as light and heavy."""
    *with_last, last = sums.gram[-1]
    precision, moment, others = last + 1, sums.moment[-1] + 0.5, range(len(with_last))
    return _Sums(
        [[sums.gram[a][b] - with_last[a] * with_last[b] / precision for b in others] for a in others],
        [sums.moment[a] - with_last[a] * moment / precision for a in others],
        sums.constant + log(precision) - moment**2 / precision,
    )


def _bystander(sums: _Sums, states: list[Cells]) -> Cells:
    """The third channel's amount, given those of light and heavy."""
    *with_last, last = sums.gram[-1]
    return ((sums.moment[-1] + 0.5 - dot(with_last, states)) / (last + 1)).clip(0)


@unfused
def _tangent(centre: Array, sites: Sites) -> list[list[Array]]:
    """R7: the derivatives of b by light, heavy and the nuisance, which is heavy * (reacted - centre).

    Independent sites have all reacted. Their nuisance is the second derivative by the heavy fraction, which
    moves b as a difference between the sites does, and leaves their mean as it is.
    """
    zero, one = jnp.zeros_like(centre), jnp.ones_like(centre)
    at = (1 - centre, centre, one) if sites.independent else (zero, one, centre)
    derivative = jax.linearize(sites.state_amounts, *at)[1]
    columns = [
        derivative(*direction) for direction in ((one, zero, zero), (zero, one, zero), (zero, zero, one))
    ]
    if sites.independent:
        pairs = sites.total * (sites.total - 1) / 2
        columns[2] = convolve(binomial(sites.total - 2, centre), [pairs, -2 * pairs, pairs])
    return columns


def _sensitivity(f: Cells, design: list[Pattern], centre: Array, sites: Sites) -> Cells:
    """R12: df / d log(B / A), for the sums A and B of the light and the heavy channel's peaks.

    It is f (1 - f) where the channels are pure, and larger where natural isotopes or an impure reagent make
    each sample add to the other's peaks. Unreacted sites do not count: the peaks between measure them.
    """
    light, heavy, _ = _tangent(centre if sites.independent else jnp.ones_like(centre), sites)
    channels = [[total(column[peaks]) for column in design] for peaks in channel_peaks(sites)]
    a_light, a_heavy, b_light, b_heavy = computed_once(
        [dot(sums, b) for sums in channels for b in (light, heavy)]
    )
    a, b = (1 - f) * a_light + f * a_heavy, (1 - f) * b_light + f * b_heavy
    return a * b * divide(1.0, a_light * b_heavy - a_heavy * b_light)


def _on_curve(light: Cells, heavy: Cells, centre: Array, step: Cells, sites: Sites) -> tuple[Cells, ...]:
    """R9: light, heavy and the reacted share whose states have the tangent's first two moments."""
    if not sites.hides_heavy:  # then heavy is told by the one-step sites, whatever the others did
        return light, heavy, centre + step
    hidden = jnp.minimum(heavy * step**2 / (centre * (centre + 2 * step)), light)
    return light - hidden, heavy + hidden, centre * (centre + 2 * step) / (centre + step)
