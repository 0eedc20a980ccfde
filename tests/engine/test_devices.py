from functools import partial

import jax
import numpy as np
import pytest

import o18jax
from o18jax.data.settings import MODEL_NAMES
from o18jax.engine import batching
from tests.support import PEPTIDE, eluting, python

SHARDED = """
import sys, jax, numpy as np, o18jax
from benchmarks.samples import eluting_heights
assert len(jax.devices()) == int(sys.argv[1])
height, mass, _ = eluting_heights(3000, 12, 10)
found = o18jax.fit(o18jax.Clusters.from_dense(height, mass=mass), "yao", bootstrap=40)
np.save(sys.argv[2], [found["ratio"], found["ratio_low"]])
print(len({key[-1] for key in o18jax.engine.compiling._compiled}))
"""


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_every_kernel_lowers_for_cuda(model, monkeypatch):
    lowered = {}

    def lower_only(function, kernel, arguments, _):
        key = (kernel, str(jax.tree.map(np.shape, arguments)))
        if key not in lowered:
            call = jax.jit(partial(function, kernel))
            lowered[key] = jax.export.export(call, platforms=["cuda"])(*arguments)
        exported = lowered[key]
        # Unconverged results send the model through its later stages too.
        outputs = [np.full(a.shape, 0 if a.dtype == bool else 3, a.dtype) for a in exported.out_avals]
        return jax.tree.unflatten(exported.out_tree, outputs)

    monkeypatch.setattr(batching, "call_compiled", lower_only)
    clusters = o18jax.Clusters.from_dense([eluting(1.0, spectra=6)], sequence=PEPTIDE)
    with np.errstate(all="ignore"):
        o18jax.fit(clusters, model, bootstrap=40 if model in ("bilinear", "markov", "robust") else 0)
    assert {exported.platforms for exported in lowered.values()} == {("cuda",)}


def test_several_devices_give_the_results_of_one(tmp_path, pytestconfig):
    for devices in (1, 2):
        flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}"}
        used = python(
            "-c", SHARDED, devices, tmp_path / f"{devices}.npy", environment=flags, cwd=pytestconfig.rootpath
        )
        assert (int(used) > 1) == (devices > 1)
    np.testing.assert_array_equal(np.load(tmp_path / "1.npy"), np.load(tmp_path / "2.npy"))


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_a_missing_gpu_is_a_clear_error():
    with pytest.raises(o18jax.InputError, match="no GPU"):
        o18jax.fit(o18jax.Clusters.from_dense([eluting(1.0)], mass=1000), device="gpu")
