"""One ratio for all spectra, each with its own height, by maximum likelihood.

The parameters are the common ones, the heavy fraction, and the logarithm of each spectrum's height.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from o18jax.chemistry.sites import OxygenSites, Water
from o18jax.data.clusters import Clusters
from o18jax.data.likelihood import NORMAL_DOF
from o18jax.data.settings import FitSettings
from o18jax.engine.linalg import divide, total
from o18jax.engine.optimise import Bounds, Point
from o18jax.models.batch import Fit
from o18jax.models.chain import likelihood
from o18jax.models.chain.likelihood import REACTED, Cluster, Variant
from o18jax.models.chain.maximise import Options, Readout, damped_solve, fit_by_likelihood, variance_of
from o18jax.models.states import Abundances, Heights, Pattern, shifted


def fit(clusters: Clusters, sites: OxygenSites, settings: FitSettings) -> Fit:
    options = Options(Markov, Variant.of(settings, sites))
    return fit_by_likelihood(clusters, settings, options, enough_spectra=10)


class Markov(NamedTuple):
    cluster: Cluster
    water: Water
    variant: Variant

    def split(self, x: Array) -> tuple[Array, Array]:
        """The entries for the parameters that all spectra share, and those for the spectra's log heights."""
        return x[: -len(self.cluster.height)], x[-len(self.cluster.height) :]

    def shape(self, shared: Point) -> Pattern:
        light, heavy = likelihood.patterns(shared[:-1], *self)
        fraction, sites = shared[-1], self.variant.sites
        if sites.independent:
            return shifted(light, sites.shift_amounts(1 - fraction, fraction, shared[REACTED], self.water))
        return (1 - fraction) * light + fraction * heavy

    def mean(self, x: Point) -> Heights:
        shared, log_heights = self.split(x)
        return jnp.exp(log_heights)[:, None] * self.shape(shared)

    def objective(self, x: Point) -> Array:
        return likelihood.misfit(self.mean(x), x, self.cluster)

    def start(self) -> tuple[Point, Bounds]:
        common, (lower, upper), fraction = likelihood.first_guess(*self)
        shape, present = self.shape(jnp.vstack([common, fraction])), self.cluster.present
        heights = divide(total(self.cluster.height, 1), total(self.cluster.measured * shape, 1), 1.0)
        common = likelihood.with_fitted_sigma(common, heights[:, None] * shape, self.cluster)
        log_heights = jnp.log(heights)
        return jnp.vstack([common, fraction, log_heights]), Bounds(
            jnp.vstack([lower, 0 * fraction, log_heights - 10 * present]),
            jnp.vstack([upper, 0 * fraction + 1, log_heights + 10 * present]),
        )

    def newton(self, x: Point, gradient: Point, damping: Array, free: Array) -> Point:
        """A damped step of Fisher scoring. Eliminating the heights first keeps it linear in the spectra."""
        shared, log_heights = self.split(x)
        information = likelihood.row_information(
            lambda p: self.mean(jnp.vstack([p, log_heights])), shared, [self.mean(x)], self.cluster
        )
        (slope, own_slope), (shared_free, own_free) = self.split(gradient), self.split(free)
        cross, inverse = information[-1, :-1], divide(own_free * 1.0, information[-1, -1] * (1 + damping))
        whole = total(information[:-1, :-1], 2)
        whole *= 1 + damping * jnp.eye(len(shared))[..., None]
        reduced = whole - total(cross * cross[:, None] * inverse, 2)
        step = damped_solve(reduced, slope - total(cross * inverse * own_slope, 1), 0.0, shared_free)
        return jnp.vstack([step, inverse * (own_slope - total(cross * step[:, None]))])

    def readout(self, x: Point, free: Array) -> Readout:
        (shared, log_heights), cluster = self.split(x), self.cluster
        ratios = likelihood.patterns(shared[:-1], *self)[0]
        amount = cluster.unit * total(cluster.present * jnp.exp(log_heights)) * total(ratios)
        fraction, variance = shared[-1], variance_of(self, x, free, len(shared) - 1)
        return Readout(
            Abundances(amount * (1 - fraction), amount * fraction, x[REACTED] * self.water.o18),
            likelihood.common_values(x, cluster, cluster.dof_correction),
            fraction_sd=jnp.where(variance > 0, jnp.sqrt(variance * cluster.dof_correction), 1.0),
            dof=jnp.where(cluster.dof > 0, cluster.dof, NORMAL_DOF),
            pattern=ratios / total(ratios),
        )
