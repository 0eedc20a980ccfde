import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

from o18jax.engine import elementary, linalg
from o18jax.engine.devices import full_precision
from o18jax.engine.optimise import Bounds, lbfgs
from o18jax.engine.ranking import least_few


def test_the_elementary_functions():
    x, z = np.geomspace(1e-300, 1e300, 5001), np.linspace(-40, 40, 801)
    with full_precision():
        np.testing.assert_allclose(elementary.log(x), np.log(x), rtol=1e-14, atol=1e-15)
        np.testing.assert_allclose(elementary.normal_cdf(z), special.ndtr(z), atol=1.5e-4)
        np.testing.assert_allclose(elementary.normal_pdf(z), stats.norm.pdf(z), rtol=1e-12, atol=1e-130)
        assert int(elementary.scramble(jnp.uint64(0))) == 0xE220A8397B1DCDAF  # SplitMix64's first output


def test_solvers_agree_with_lapack():
    random = np.random.default_rng(0)
    factor, right = random.normal(size=(5, 4, 9)), random.normal(size=(5, 4, 1))
    matrix = factor @ factor.swapaxes(1, 2)
    expected, (a, b) = (
        np.linalg.solve(matrix, right)[..., 0].T,
        (np.moveaxis(m, 0, -1) for m in (matrix, right)),
    )
    with full_precision():
        np.testing.assert_allclose(linalg.solve_unrolled(a, b[:, 0]), expected)
        np.testing.assert_allclose(
            linalg.solve(jnp.array(a), jnp.array(b), jnp.ones((4, 5), bool))[:, 0], expected
        )
        correlation = np.corrcoef(factor[0])
        root = np.array(linalg.inverse_root(jnp.array(correlation)))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(correlation))


def test_lbfgs_finds_each_minimum_within_its_bounds():
    def rosenbrock(x, least):
        return (least - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    least, upper = np.array([1.0, 2.0]), np.array([[5, 1.5], [5, 5]])
    with full_precision():
        bounds, start = Bounds(-5 * jnp.ones((2, 2)), jnp.array(upper)), jnp.zeros((2, 2))
        found = jax.jit(lambda: lbfgs(rosenbrock, start, bounds, start + 1, jnp.array(least)))()
    for n in range(2):
        expected = optimize.minimize(rosenbrock, [0, 0], least[n], bounds=optimize.Bounds(-5, upper[:, n])).x
        np.testing.assert_allclose(np.array(found)[:, n], expected, atol=0.01)


def test_the_least_few_are_those_of_a_stable_sort():
    values = np.random.default_rng(0).integers(0, 40, (89, 50)) / 8
    values[3], values[4] = np.inf, np.nan
    with full_precision():
        places, others = map(np.asarray, least_few(jnp.asarray(values), 16))
    order = np.argsort(values, axis=0, kind="stable")
    np.testing.assert_array_equal(places, order[:16])
    np.testing.assert_array_equal(others, np.argsort(order, axis=0) >= 16)
