import os
import subprocess
import sys
from collections import Counter
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import o18jax
from o18jax.chemistry.sites import Water
from o18jax.engine import cache_keys, compiling, kernel_cache
from o18jax.engine.kernel import Kernel, call_kernel
from tests.support import PEPTIDE, eluting

ONES = np.ones(3, np.float32)

pytestmark = pytest.mark.usefixtures("cache_folder")


@pytest.fixture
def as_new_process(monkeypatch):
    """Fits with nothing compiled in memory. Gives the ratio, and how often it traced and compiled."""
    done = Counter()

    def count(name):
        function = getattr(kernel_cache, name)
        monkeypatch.setattr(kernel_cache, name, lambda *given: done.update([name]) or function(*given))

    steps = "compile_and_store", "_compile"
    for name in steps:
        count(name)

    def fit():
        done.clear()
        monkeypatch.setattr(compiling, "_compiled", {})
        found = o18jax.fit(o18jax.Clusters.from_dense([eluting(2.0, 1.0, 6)], sequence=PEPTIDE), "yao")
        return round(found["ratio"][0], 3), *(done[name] for name in steps)

    return fit


FROM_FILE, TRACED, COMPILED = (2, 0, 0), (2, 1, 0), (2, 1, 1)


def test_a_damaged_file_is_made_again(as_new_process, tmp_path):
    assert [as_new_process(), as_new_process()] == [COMPILED, FROM_FILE]
    pointer, code = sorted(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    for path, mending in ((pointer, TRACED), (code, COMPILED)):
        path.write_bytes(path.read_bytes()[:-10])
        assert [as_new_process(), as_new_process()] == [mending, FROM_FILE]


def test_machine_code_outlasts_a_change_elsewhere_but_serves_no_other_processor(as_new_process, monkeypatch):
    as_new_process()
    monkeypatch.setattr(cache_keys, "source_versions", lambda: "another")
    assert as_new_process() == TRACED
    monkeypatch.setattr(cache_keys, "_processor", lambda: "another")
    assert as_new_process() == COMPILED


def test_a_script_that_has_jaxs_own_cache_on_stores_kernels_that_run(tmp_path):
    script = f"import o18jax; print(o18jax.fit(o18jax.Clusters.from_dense([{eluting(2.0, 1.0, 6).tolist()}], \
sequence='{PEPTIDE}'), 'yao')['ratio'].round(3))"
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    environment = os.environ | settings | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for forget in (True, False, False):  # the second compiles what JAX has, and the third loads that
        assert subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"[2.]"
        for path in tmp_path.glob("o18jax-*") if forget else ():
            path.unlink()


def call(function, static, *arguments):
    return compiling.call_compiled(function, static, arguments, tuple(jax.devices("cpu")[:1]))


def test_kernels_that_differ_only_in_unused_inputs_are_kept_apart(tmp_path):
    def doubled(name, arrays):
        return 2 * arrays[name]

    arrays = {"heavy": 10 * ONES, "light": ONES}
    assert call(doubled, "heavy", arrays)[0] == 20
    assert call(doubled, "light", arrays)[0] == 2
    assert call(doubled, "heavy", arrays | {"light": np.ones(5, np.float32)})[0] == 20
    assert call(doubled, "heavy", arrays | {"more": ONES})[0] == 20
    assert len(list(tmp_path.glob("*.code"))) == 4


def test_kernels_that_differ_only_in_the_names_of_their_outputs_are_kept_apart():
    for name in ("light", "heavy"):
        assert list(call(lambda name, x: {name: x + 1}, name, ONES)) == [name]


def test_a_kernel_keeps_the_constants_that_it_closes_over():
    def adding(constant):
        return lambda _, x: x + constant

    for middle in (1.0, 2.0):
        constant = np.arange(5000, dtype=np.float32)
        constant[2500] = middle
        assert call(adding(constant), None, np.float32(0))[2500] == middle


def test_equal_values_of_different_types_get_their_own_kernels():
    def constant(static, _):
        return jnp.asarray(static[0])

    def product(_, x):
        return x * jnp.ones(1, jnp.float16)

    assert [call(constant, (value,), ONES).dtype.kind for value in (1, 1.0, True)] == ["i", "f", "b"]
    assert [call(product, None, x).dtype for x in (1.0, np.float32(1))] == [np.float16, np.float32]


def test_a_kernel_follows_jaxs_settings():
    def widest(_, x):
        return x * jnp.ones(3)

    for x64, dtype in ((False, np.float32), (True, np.float64)):
        with jax.enable_x64(x64):
            assert call(widest, None, ONES).dtype == dtype


def pointer(*call):
    return kernel_cache.pointer_of(call, tuple(jax.devices("cpu")[:1]))


def test_a_pointer_changes_with_all_that_tracing_depends_on(monkeypatch):
    statics = [1, 1.0, True, "1", np.float32(1), (1,), ((1,), 1), ((1, 1),), (1, 0), Water(1, 0)]
    pointers = [pointer(call_kernel, static) for static in statics] + [pointer(Kernel, 1)]
    for setting in (
        jax.enable_x64(True),
        jax.default_matmul_precision("bfloat16"),
        jax.default_prng_impl("rbg"),
        jax.numpy_dtype_promotion("strict"),
    ):
        with setting:
            pointers.append(pointer(call_kernel, 1))
    installed = cache_keys._installed
    monkeypatch.setattr(cache_keys, "source_versions", cache_keys.source_versions.__wrapped__)
    for upgraded in ("numpy", "scipy", "jax", "jaxlib", "optax", "blackjax"):
        monkeypatch.setattr(
            cache_keys, "_installed", lambda name, new=upgraded: (installed(name), name == new)
        )
        pointers.append(pointer(call_kernel, 1))
    assert len(set(pointers)) == len(pointers)
    with jax.log_compiles():
        assert pointer(call_kernel, 1) == pointers[-1]


class Foreign(NamedTuple):
    value: int


@pytest.mark.parametrize(
    "part",
    [call, partial(call_kernel, 1), Kernel(call_kernel)._replace, Foreign(1), np.zeros(2000), object()],
)
def test_what_could_change_unnoticed_is_traced_every_time(part):
    assert pointer(call_kernel, Kernel(call_kernel, 1))
    assert pointer(call_kernel, Kernel(call_kernel, part)) is None


def test_one_variable_moves_the_cache_or_turns_it_off(as_new_process, monkeypatch, tmp_path):
    jax.config.update("jax_compilation_cache_dir", None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = dict(jax.config.values)
    assert [as_new_process(), as_new_process()] == [COMPILED, FROM_FILE]
    assert dict(jax.config.values) == before
    (tmp_path / "o18jax").rename(tmp_path / "moved")
    monkeypatch.setenv("O18JAX_CACHE", str(tmp_path / "moved"))
    assert as_new_process() == FROM_FILE
    monkeypatch.setenv("O18JAX_CACHE", "off")
    assert pointer(call_kernel, 1) is None


def test_a_default_folder_that_others_can_write_to_is_not_used(monkeypatch, tmp_path):
    jax.config.update("jax_compilation_cache_dir", None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert pointer(call_kernel, 1).parent == tmp_path / "o18jax"
    (tmp_path / "o18jax").chmod(0o777)
    assert pointer(call_kernel, 1) is None
