import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from o18jax.engine.bootstrap import (
    BootstrapTask,
    NoiseLaw,
    Rows,
    Scheme,
    add_noise,
    bootstrap,
    resample_rows,
    resample_sums,
)
from o18jax.engine.kernel import Kernel

LEVELS = np.array([0.025, 0.3, 0.5, 0.975])


def mean(rows, *_):
    return jnp.nanmean(rows.height, axis=(0, 1))


def quantiles(draw, height, noise_law=None, replicates=40_000):
    stream, scale = np.array([7], np.uint32), np.array([0.1])
    task = BootstrapTask(Rows(height), stream, height.mean(axis=0), scale, LEVELS[None], noise_law)
    kernel = Kernel(bootstrap, Scheme(draw, mean), cost=4000, row_inputs=("height", "noise_law"))
    return kernel.run(task, (0, replicates, None), offsets=np.array([0, len(height)])).quantiles[0]


@pytest.mark.parametrize("count", [11, 40])
def test_resampling_agrees_with_numpy(count):
    random = np.random.default_rng(0)
    values = random.exponential(size=count)
    expected = np.quantile(random.choice(values, (200_000, count)).mean(axis=1), LEVELS)
    error = 0.06 * values.std() / np.sqrt(count)  # four Monte Carlo errors of the outer quantiles
    np.testing.assert_allclose(quantiles(resample_rows, values[:, None]), expected, atol=error)


def test_noise_is_normal_and_independent():
    height = np.full((4, 1), 10.0)
    found = quantiles(add_noise, height, NoiseLaw(height, np.ones((4, 1))))
    np.testing.assert_allclose(found, 10 + special.ndtri(LEVELS) / 2, atol=0.03)


def summed(rows, *_):
    return jnp.nansum(rows.height, axis=(0, 1))


@pytest.mark.parametrize("count", [11, 40])
def test_sums_are_those_of_the_resampled_rows_and_the_quantiles_those_of_the_replicates(count):
    height = np.random.default_rng(0).exponential(size=(count, 1))
    task = BootstrapTask(Rows(height), np.array([7], np.uint32), height.sum(axis=0), np.ones(1), LEVELS[None])
    by_rows, by_sums = (
        Kernel(bootstrap, Scheme(draw, summed, kept=2010), cost=4000, row_inputs=("height",)).run(
            task, (0, 2010, None), offsets=np.array([0, count])
        )
        for draw in (resample_rows, resample_sums)
    )
    np.testing.assert_allclose(by_sums.replicates, by_rows.replicates)
    below = (by_sums.replicates[0, :, None] < by_sums.quantiles[0]).mean(axis=0)
    np.testing.assert_allclose(below, LEVELS, atol=0.003)
