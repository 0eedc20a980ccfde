from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from o18jax.data.tables import offsets_from
from o18jax.engine.compiling import memory_bytes
from o18jax.engine.devices import find_devices
from o18jax.engine.kernel import AnyArray, Kernel, compile_side_by_side

traced = []


class Terms(NamedTuple):
    base: Float[AnyArray, " batch"]
    value: Float[AnyArray, "row batch"]


class Sums(NamedTuple):
    sum: Float[AnyArray, " batch"]
    scaled: Float[AnyArray, "row batch"]


class Nested(NamedTuple):
    inner: Terms | Sums
    absent: None = None


def scale_and_sum(terms, factor, _):
    traced.append(terms.value.shape)
    return Sums(jnp.nansum(terms.value, axis=0) + terms.base, factor * terms.value)


KERNEL = Kernel(scale_and_sum, cost=512, row_inputs=("value",), row_outputs=("scaled",))


def ragged(count, seed=0):
    random = np.random.default_rng(seed)
    offsets = offsets_from(random.integers(0, 30, count))
    return Terms(random.random(count), random.random(offsets[-1])), offsets


def test_results_come_back_in_order_across_buckets_and_chunks():
    terms, offsets = ragged(5000)
    found = KERNEL.run(terms, 2.0, offsets=offsets)
    sums = [part.sum() for part in np.split(terms.value, offsets[1:-1])]
    np.testing.assert_allclose(found.sum, sums + terms.base)
    np.testing.assert_array_equal(found.scaled, 2 * terms.value)


def test_jobs_of_any_size_share_their_compilations():
    terms, offsets = ragged(300)
    KERNEL.run(terms, 2.0, offsets=offsets)
    before = len(traced)
    for count in (0, 1, 77, 4000):
        terms, offsets = ragged(count, count)
        assert len(KERNEL.run(terms, 3.0, offsets=offsets).sum) == count
    assert len(traced) == before


def test_stragglers_alone_are_replaced():
    (terms, offsets), again = ragged(50), np.arange(50) % 7 == 0
    first = KERNEL.run(terms, 1.0, offsets=offsets)
    second = KERNEL.run_again(terms._replace(base=terms.base + 1), 5.0, first, again, offsets=offsets)
    factor = np.repeat(np.where(again, 5, 1), np.diff(offsets))
    np.testing.assert_array_equal(second.scaled, factor * terms.value)
    np.testing.assert_allclose(second.sum, first.sum + again)
    np.testing.assert_array_equal(first.scaled, terms.value)


def test_unwanted_outputs_are_left_out():
    terms, offsets = ragged(50)
    found = KERNEL.run(terms, 2.0, offsets=offsets, without=("scaled",))
    assert found.scaled is None
    np.testing.assert_array_equal(found.sum, KERNEL.run(terms, 2.0, offsets=offsets).sum)


def test_fields_may_be_nested_or_none():
    terms, offsets = ragged(5)
    nested = KERNEL._replace(function=lambda given, *rest: Nested(scale_and_sum(given.inner, *rest)))
    found = nested.run(Nested(terms), 2.0, offsets=offsets)
    assert found.absent is None
    np.testing.assert_array_equal(found.inner.scaled, 2 * terms.value)


def test_a_kernel_in_single_precision_takes_any_floats():
    terms, offsets = ragged(50)
    single, double = (KERNEL._replace(bits=bits).run(terms, 2.0, offsets=offsets).sum for bits in (32, 64))
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single, double, rtol=1e-5)


class Halved(NamedTuple):
    value: Float[AnyArray, " batch"]
    last_round: Float[AnyArray, " batch"]
    active: Bool[AnyArray, " batch"]


class Halving(NamedTuple):
    floor: Float[AnyArray, " batch"]
    state: Halved


def halve(given, shared, _):
    value = given.state.value * shared[0]
    return Halved(value, jnp.full_like(value, shared[1]), value > given.floor)


def test_each_problem_gets_rounds_until_it_is_done_or_they_run_out():
    random = np.random.default_rng(0)
    needed, floor = random.integers(1, 9, 3000), random.uniform(1, 2, 3000)
    start = Halved(floor * 2.0 ** (needed - 0.5), np.zeros(3000), np.ones(3000, bool))
    found = Kernel(halve, cost=2048, rounds=6).run(Halving(floor, start), 0.5)
    np.testing.assert_array_equal(found.value, start.value / 2.0 ** np.minimum(needed, 6))
    np.testing.assert_array_equal(found.last_round + 1, np.minimum(needed, 6))
    np.testing.assert_array_equal(found.active, needed > 6)


def test_kernels_that_were_compiled_side_by_side_are_not_compiled_again():
    given, before = Terms(np.ones(3), np.ones((3, 2))), len(traced)
    kernels = [Kernel(scale_and_sum, bits=bits) for bits in (32, 64)]
    compile_side_by_side(kernels, given, 2.0, "cpu")
    assert len(traced) == before + 2
    assert [kernel.run(given, 2.0, device="cpu").sum[0] for kernel in kernels] == [3, 3]
    assert len(traced) == before + 2


def test_a_chunks_memory_is_that_of_the_code_which_runs_it():
    (terms, offsets), devices = ragged(50), find_devices("cpu")
    KERNEL.run(terms, 2.0, offsets=offsets)
    before, chunk = len(traced), KERNEL.plan(terms, 2.0, np.diff(offsets), devices)[-1]
    taken = memory_bytes(KERNEL.compiled_for(terms, 2.0, chunk, devices))
    assert len(traced) == before and 2 <= taken / (8 * chunk.tiles * chunk.tile * chunk.rows) < 4
