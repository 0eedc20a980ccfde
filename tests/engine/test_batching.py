import jax.numpy as jnp
import numpy as np

from o18jax.data.tables import offsets_from
from o18jax.engine.batching import Kernel, run_again, run_batched
from o18jax.engine.padding import Problems

traced = []


def scale_and_sum(arrays, factor, _):
    traced.append(arrays["value"].shape)
    return {"sum": jnp.nansum(arrays["value"], axis=0) + arrays["base"], "scaled": factor * arrays["value"]}


KERNEL = Kernel(scale_and_sum, cost=512, row_outputs=("scaled",))


def ragged(count, seed=0):
    random = np.random.default_rng(seed)
    offsets = offsets_from(random.integers(0, 30, count))
    return Problems({"base": random.random(count)}, {"value": random.random(offsets[-1])}, offsets)


def test_results_come_back_in_order_across_buckets_and_chunks():
    problems = ragged(5000)
    found, value = run_batched(KERNEL, problems, 2.0), problems.rows["value"]
    sums = [part.sum() for part in np.split(value, problems.offsets[1:-1])]
    np.testing.assert_allclose(found["sum"], sums + problems.columns["base"])
    np.testing.assert_array_equal(found["scaled"], 2 * value)


def test_jobs_of_any_size_share_their_compilations():
    run_batched(KERNEL, ragged(300), 2.0)
    before = len(traced)
    for count in (0, 1, 77, 4000):
        assert len(run_batched(KERNEL, ragged(count, count), 3.0)["sum"]) == count
    assert len(traced) == before


def test_stragglers_alone_are_replaced():
    problems, again = ragged(50), np.arange(50) % 7 == 0
    found = run_batched(KERNEL, problems, 1.0)
    run_again(KERNEL, problems, 5.0, found, again, "auto")
    factor = np.repeat(np.where(again, 5, 1), np.diff(problems.offsets))
    np.testing.assert_array_equal(found["scaled"], factor * problems.rows["value"])


def test_unwanted_outputs_are_left_out():
    problems = ragged(50)
    found = run_batched(KERNEL, problems, 2.0, without=("scaled",))
    np.testing.assert_equal(found, {"sum": run_batched(KERNEL, problems, 2.0)["sum"]})


def test_a_kernel_in_single_precision_takes_any_floats():
    problems = ragged(50)
    single, double = (run_batched(KERNEL._replace(bits=bits), problems, 2.0)["sum"] for bits in (32, 64))
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single, double, rtol=1e-5)
