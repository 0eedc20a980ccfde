import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from o18jax.engine.devices import full_precision
from o18jax.engine.elementary import scramble, standard_normal
from o18jax.engine.sampler import CHAINS, DRAWS, Effort, by_chain, convergence, for_each_chain, sample
from o18jax.engine.whitening import Whitening


@pytest.fixture(autouse=True)
def float64():
    with full_precision():
        yield


def test_neighbouring_counters_give_independent_normals():
    z = np.asarray(standard_normal(jnp.arange(200_000, dtype=jnp.uint64)))
    assert stats.kstest(z, "norm").pvalue > 0.001
    assert abs(np.corrcoef(z[1:], z[:-1])[0, 1]) < 0.01


def test_whitening_finds_the_mode_and_the_covariance_of_each_normal():
    random = np.random.default_rng(0)
    root = random.normal(size=(5, 3, 3)) * [[0.01], [0.3], [1]]
    covariance, mean = root @ root.transpose(0, 2, 1), random.normal(size=(3, 5))
    precision = np.linalg.inv(covariance)

    def log_density(x):
        return -jnp.einsum("ib,bij,jb->b", x - mean, precision, x - mean) / 2

    found = jax.lax.fori_loop(
        0, 20, lambda _, last: last.improved(log_density), Whitening.at(jnp.zeros((3, 5)))
    )
    np.testing.assert_allclose(found.mode, mean, atol=1e-5)
    np.testing.assert_allclose(np.einsum("iab,jab->bij", found.root, found.root), covariance, rtol=0.02)


def test_draws_follow_each_skewed_density():
    shapes = np.array([2.0, 5.0, 20.0])
    own = for_each_chain(jnp.asarray(shapes))

    def log_density(z):  # of the logarithm of a gamma variable over its mean
        return (own * (z - jnp.exp(z))).sum(axis=0)

    draws, divergences = sample(log_density, 2, scramble(jnp.arange(3, dtype=jnp.uint64)), Effort(10, 2))
    levels = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    drawn = shapes * np.exp(by_chain(draws)).reshape(-1, 3)
    below = stats.gamma.cdf(np.quantile(drawn, levels, axis=0), shapes)
    np.testing.assert_allclose(below, np.tile(levels[:, None], 3), atol=0.03)
    rhat, ess = convergence(draws)
    assert (rhat < 1.02).all() and (ess > 400).all() and (divergences < 20).all()


def test_a_chain_that_stays_apart_is_noticed():
    draws = np.random.default_rng(0).normal(size=(DRAWS, 1, CHAINS, 2))
    draws[:, :, 0, 1] += 1
    rhat, _ = convergence(jnp.asarray(draws.reshape(DRAWS, 1, -1)))
    assert rhat[0] < 1.01 and rhat[1] > 1.05
