"""Random heights and ratios, H[i] ~ Normal(H, height_sd^2) and Q[i] ~ Normal(Q, ratio_sd^2).

The marginal likelihood is Laplace's approximation, with the expected information. The parameters are the
common ones, then H, Q and the two variances.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.sites import OxygenSites, Water
from o18jax.data.clusters import Clusters
from o18jax.data.likelihood import NORMAL_DOF
from o18jax.data.settings import FitSettings
from o18jax.engine.elementary import log
from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import divide, solve_unrolled, total
from o18jax.engine.optimise import Bounds, Point
from o18jax.models.batch import Fit
from o18jax.models.chain import likelihood
from o18jax.models.chain.likelihood import REACTED, Cluster, Variant
from o18jax.models.chain.maximise import (
    Options,
    Readout,
    SpectrumEffects,
    Spreads,
    damped_solve,
    fit_by_likelihood,
    variance_of,
)
from o18jax.models.states import Abundances, Heights, Pattern, normal_equations

Effects = Float[Array, "2 row batch"]  # heights, then ratios
_INNER_STEPS = 4
_MOST_RATIO = 1e4


def fit(clusters: Clusters, sites: OxygenSites, settings: FitSettings) -> Fit:
    options = Options(Mixed, Variant.of(settings, sites))
    return fit_by_likelihood(clusters, settings, options, enough_spectra=3)


def _mean_and_slopes(patterns: tuple[Pattern, Pattern], effects: Effects) -> tuple[Heights, list[Heights]]:
    (light, heavy), (height, ratio) = patterns, effects[:, :, None]
    return height * (light + ratio * heavy), [light + ratio * heavy, height * heavy]


class Mixed(NamedTuple):
    cluster: Cluster
    water: Water
    variant: Variant

    def split(self, x: Point) -> tuple[Point, Point, Point]:
        """The common parameters, the two means and the two variances. The places of the rows are unused."""
        used = x[: -len(self.cluster.height)]
        return used[:-4], used[-4:-2], used[-2:]

    def mean_and_slopes(self, common: Point, effects: Effects) -> tuple[Heights, list[Heights]]:
        return _mean_and_slopes(likelihood.patterns(common, *self), effects)

    def separate_effects(self, common: Point) -> Effects:
        """Each spectrum's own height and ratio, by weighted least squares."""
        cluster = self.cluster
        weight = cluster.measured / (cluster.height + 0.01 * cluster.height.max(axis=1)[:, None] + 1e-9)
        light, heavy = solve_unrolled(
            *normal_equations(likelihood.patterns(common, *self), cluster.height, weight)
        )
        light = jnp.maximum(light, heavy / _MOST_RATIO)
        return jnp.stack([light, divide(heavy, light)])

    def mode(self, x: Point) -> tuple[Effects, Array]:
        """The most probable standardised effects, and the log-determinant of their information."""
        (common, means, variances), cluster = self.split(x), self.cluster
        spread = jnp.sqrt(variances)[:, None]
        patterns = likelihood.patterns(common, *self)

        def improve(z: Effects, _: None) -> tuple[Effects, Array]:
            mean, slopes = _mean_and_slopes(patterns, computed_once(means[:, None] + spread * z))
            working, weight = likelihood.working_heights(mean, common, cluster)
            ((hh, hq), (_hq, qq)), moment = normal_equations(slopes, working - mean, weight)
            of_height, of_ratio = spread
            hh, hq, qq = hh * of_height**2, hq * of_height * of_ratio, qq * of_ratio**2
            step = solve_unrolled([[hh + 1, hq], [hq, qq + 1]], list(jnp.stack(moment) * spread - z))
            return z + jnp.stack(step), log(jnp.maximum((hh + 1) * (qq + 1) - hq**2, 1.0))

        # The start shares each spectrum's total between the samples, shrunk as far as the spreads demand.
        height, ratio = self.separate_effects(common)
        ratio = means[1] + jnp.clip(ratio - means[1], -3 * spread[1], 3 * spread[1])
        shape = _mean_and_slopes(patterns, jnp.stack([jnp.ones_like(height), ratio]))[0]
        height = divide(total(cluster.height, 1), total(cluster.measured * shape, 1))
        start = cluster.present * (jnp.stack([height, ratio]) - means[:, None]) / spread
        z, log_determinants = jax.lax.scan(improve, start, length=_INNER_STEPS)
        return z, log_determinants[-1]

    def effects(self, x: Point, z: Effects) -> Effects:
        _, means, variances = self.split(x)
        return means[:, None] + jnp.sqrt(variances)[:, None] * z

    def mean(self, x: Point) -> Heights:
        return self.mean_and_slopes(self.split(x)[0], self.effects(x, self.mode(x)[0]))[0]

    def objective(self, x: Point) -> Array:
        z, log_determinant = self.mode(x)
        mean = self.mean_and_slopes(self.split(x)[0], self.effects(x, z))[0]
        return likelihood.misfit(mean, x, self.cluster) + total(total(z**2) + log_determinant) / 2

    def start(self) -> tuple[Point, Bounds]:
        common, (lower, upper), fraction = likelihood.first_guess(*self)
        present, effects = self.cluster.present, self.separate_effects(common)
        common = likelihood.with_fitted_sigma(common, self.mean_and_slopes(common, effects)[0], self.cluster)
        count, weight = total(present), present * total(self.cluster.height, 1) ** 2
        means = jnp.stack([divide(total(present * effects[0]), count, 1.0), fraction / (1 - fraction)])
        squares = (effects - means[:, None]) ** 2
        variances = jnp.stack(
            [divide(total(present * squares[0]), count), divide(total(weight * squares[1]), total(weight))]
        )
        least, most, unused = 1e-12 * means**2, jnp.where(count > 1, 1e4, 1e-12) * means**2, 0 * present
        ratio_range = jnp.array([0, _MOST_RATIO])[:, None] + 0 * count
        variances = jnp.minimum(variances, means**2) + 1e-4 * means**2
        return jnp.vstack([common, means, variances, unused]), Bounds(
            jnp.vstack([lower, 1e-4 * means[0], ratio_range[0], least, unused]),
            jnp.vstack([upper, 1e4 * means[0], ratio_range[1], most, unused]),
        )

    def newton(self, x: Point, gradient: Point, damping: Array, free: Array) -> Point:
        (common, _, variances), effects = self.split(x), self.effects(x, self.mode(x)[0])
        slopes = self.mean_and_slopes(common, effects)[1]
        given = likelihood.row_information(
            lambda p: self.mean_and_slopes(p, effects)[0], common, slopes, self.cluster
        )
        # Integrating an effect out turns its place in the matrix into that of its mean.
        for effect in (-2, -1):
            column = given[effect]
            given -= column * column[:, None] * variances[effect] / (1 + variances[effect] * column[effect])
        size, used = len(given), len(given) + 2
        step = damped_solve(total(given, 2), gradient[:size], damping, free[:size])
        spreads = damped_solve(
            total(given[-2:, -2:] ** 2, 2) / 2, gradient[size:used], damping, free[size:used]
        )
        return jnp.vstack([step, spreads, 0 * gradient[used:]])

    def readout(self, x: Point, free: Array) -> Readout:
        (common, (height, ratio), variances), cluster = self.split(x), self.cluster
        count, ratios = total(cluster.present), likelihood.patterns(common, *self)[0]
        unbiased, amount = divide(count, count - 1, 1.0), cluster.unit * count * height * total(ratios)
        correction = jnp.where(count > 1, unbiased, cluster.dof_correction)
        variance = variance_of(self, x, free, len(common) + 1) * correction
        height_sd, ratio_sd = jnp.where(count > 1, jnp.sqrt(variances * unbiased), jnp.nan)
        heights, own_ratios = jnp.where(cluster.present > 0, self.effects(x, self.mode(x)[0]), jnp.nan)
        return Readout(
            Abundances(amount, amount * ratio, x[REACTED] * self.water.o18),
            likelihood.common_values(x, cluster, 1.0),
            fraction_sd=jnp.where(variance > 0, jnp.sqrt(variance) / (1 + ratio) ** 2, 1.0),
            dof=jnp.where(count > 1, count - 1, jnp.where(cluster.dof > 0, cluster.dof, NORMAL_DOF)),
            pattern=ratios / total(ratios),
            spreads=Spreads(ratio_sd, cluster.unit * height_sd),
            per_spectrum=SpectrumEffects(cluster.unit * heights, own_ratios),
        )
