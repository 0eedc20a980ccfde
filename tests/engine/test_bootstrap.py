import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from o18jax.engine.batching import Kernel, run_batched
from o18jax.engine.bootstrap import Scheme, add_noise, bootstrap, resample_rows
from o18jax.engine.padding import Problems

LEVELS = np.array([0.025, 0.3, 0.5, 0.975])


def mean(arrays, *_):
    return jnp.nanmean(arrays["height"], axis=(0, 1))


def quantiles(draw, rows, replicates=40_000):
    columns = {"stream": np.array([7], np.uint32), "levels": LEVELS[None]}
    columns |= {"centre": rows["height"].mean(axis=0), "scale": np.array([0.1])}
    problems = Problems(columns, rows, np.array([0, len(rows["height"])]))
    return run_batched(Kernel(bootstrap, Scheme(draw, mean), 4000), problems, (0, replicates, None))[
        "quantiles"
    ][0]


@pytest.mark.parametrize("count", [11, 40])
def test_resampling_agrees_with_numpy(count):
    random = np.random.default_rng(0)
    values = random.exponential(size=count)
    expected = np.quantile(random.choice(values, (200_000, count)).mean(axis=1), LEVELS)
    error = 0.06 * values.std() / np.sqrt(count)  # four Monte Carlo errors of the outer quantiles
    np.testing.assert_allclose(quantiles(resample_rows, {"height": values[:, None]}), expected, atol=error)


def test_noise_is_normal_and_independent():
    rows = {"height": np.full((4, 1), 10.0), "fitted": np.full((4, 1), 10.0), "noise": np.ones((4, 1))}
    np.testing.assert_allclose(quantiles(add_noise, rows), 10 + special.ndtri(LEVELS) / 2, atol=0.03)
