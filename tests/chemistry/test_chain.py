import jax
import jax.numpy as jnp
import numpy as np
import pytest

import o18jax
from o18jax.chemistry.chain import chain_shares
from o18jax.chemistry.oxygen_envelope import peak_shifts
from o18jax.chemistry.sites import CARBOXYL, Water
from o18jax.engine.devices import full_precision


def test_the_published_case():
    found = o18jax.shift_probabilities(exchange=8.4, purity=0.97, o17=0.01)
    np.testing.assert_allclose(found, [0.001204, 0.000684, 0.066397, 0.018823, 0.912893], atol=1e-6)


@pytest.mark.parametrize("water", [Water(1.0, 0.0), Water(0.97, 0.01), Water(0.5, 0.2)])
def test_the_closed_form_equals_the_chain_in_value_and_gradient(water):
    def closed(exchange):
        return jnp.stack(CARBOXYL.shift_shares(-jnp.expm1(-exchange / 2), water))

    with full_precision():
        point = (jnp.array([0.01, 1.0, 8.4, 19.9]),), (jnp.ones(4),)
        expected = jax.jvp(lambda exchange: chain_shares(exchange, water), *point)
        np.testing.assert_allclose(jax.jvp(closed, *point), expected, atol=1e-12)


def test_any_shape_of_exchange_and_its_ends():
    found = o18jax.shift_probabilities([[0, np.inf]], purity=0.9)
    np.testing.assert_allclose(found, [[[1, 0, 0, 0, 0], [0.01, 0, 0.18, 0, 0.81]]], atol=1e-12)


@pytest.mark.parametrize("flags", [{"exchange": -1}, {"exchange": 1, "purity": 0.99, "o17": 0.02}])
def test_impossible_values_are_refused(flags):
    with pytest.raises(o18jax.InputError):
        o18jax.shift_probabilities(**flags)


def test_two_heavy_oxygens_are_lighter_than_four_neutrons():
    shifts = peak_shifts(5, CARBOXYL)
    assert shifts[2, 4] == pytest.approx(4.008491, abs=2e-6)
    assert shifts[0, 4] > shifts[2, 4] + 0.002
