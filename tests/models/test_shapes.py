"""The import hook of `tests.shapes` catches wrong shapes."""

import jax
import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

from o18jax.chemistry.sites import CARBOXYL, Water
from o18jax.engine.devices import full_precision
from o18jax.models import yao
from o18jax.models.batch import Peaks
from o18jax.models.quality import judge_fit


@pytest.fixture(autouse=True)
def as_in_the_engine():
    with full_precision():
        yield


def test_arguments_must_agree_on_an_axis_even_where_they_would_broadcast():
    jax.eval_shape(judge_fit, jnp.ones((6, 10, 3)), jnp.ones((6, 10, 3)))
    with pytest.raises(TypeCheckError, match="fitted"):
        jax.eval_shape(judge_fit, jnp.ones((6, 10, 3)), jnp.ones((1, 10, 3)))


def test_the_fields_of_a_kernels_input_must_agree_on_an_axis():
    def solve(height, pattern):
        return yao.solve(Peaks(height, pattern), Water(), CARBOXYL)

    jax.eval_shape(solve, jnp.ones((6, 10, 3)), jnp.ones((10, 3)))
    with pytest.raises(TypeCheckError, match="peaks"):
        jax.eval_shape(solve, jnp.ones((6, 10, 3)), jnp.ones((10, 1)))
