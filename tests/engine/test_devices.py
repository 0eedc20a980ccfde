from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import o18jax
from o18jax.engine import compiling, kernel_cache
from o18jax.engine.chunks import Footprint, plan_chunks
from o18jax.extraction.neighbours import joint
from o18jax.model_table import MODELS
from o18jax.workflow.doctor import Check, compare
from tests.support import PEPTIDE, cli, eluting, python

SHARDED = """
import sys, jax, numpy as np, o18jax
from benchmarks.samples import eluting_heights
assert len(jax.devices()) == int(sys.argv[1])
height, mass, _ = eluting_heights(3000, 12, 10)
found = o18jax.fit(o18jax.Clusters.from_dense(height, mass=mass), "yao", bootstrap=40)
np.save(sys.argv[2], [found["ratio"], found["ratio_low"]])
print(*(len(key[-1]) for key in o18jax.engine.compiling._compiled))
"""


@pytest.mark.parametrize("model", MODELS)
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

    monkeypatch.setattr("o18jax.engine.kernel.call_compiled", lower_only)
    clusters = o18jax.Clusters.from_dense([eluting(1.0, spectra=6)], sequence=PEPTIDE)
    with np.errstate(all="ignore"):
        o18jax.fit(clusters, model, bootstrap=40 if model in ("bilinear", "markov", "robust") else 0)
    assert {exported.platforms for exported in lowered.values()} == {("cuda",)}


def test_the_kernels_of_extraction_lower_for_cuda(small_run, monkeypatch):
    call, lowered = compiling.call_compiled, {}

    def lower_too(function, kernel, arguments, device):
        if (name := kernel.function.__name__) not in lowered:
            lowered[name] = jax.export.export(jax.jit(partial(function, kernel)), platforms=["cuda"])(
                *arguments
            )
        return call(function, kernel, arguments, device)

    monkeypatch.setattr("o18jax.engine.kernel.call_compiled", lower_too)
    o18jax.extract(small_run / "run.mzML")
    assert set(lowered) == {"assign", "_one_round", "_shares"}


def test_several_devices_share_each_compilation_and_give_the_results_of_one(tmp_path, pytestconfig):
    for devices in (1, 2):
        flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}"}
        used = python(
            "-c", SHARDED, devices, tmp_path / f"{devices}.npy", environment=flags, cwd=pytestconfig.rootpath
        )
        assert used.split() == [str(devices)] * 2  # the fit and the bootstrap, each compiled once for all
    np.testing.assert_array_equal(np.load(tmp_path / "1.npy"), np.load(tmp_path / "2.npy"))


class Card:
    """Stands in for a GPU of 80 GB, as far as planning goes."""

    platform, client = "gpu", SimpleNamespace(platform_version="PJRT C API\ncuda 12090")

    def memory_stats(self):
        return {"bytes_limit": 60 << 30}


def planned(count, cards, bytes_each):
    def measure(chunk):
        return bytes_each * chunk.tiles * chunk.tile // cards

    return list(
        plan_chunks(np.zeros(count, int), Footprint(width=10, cost=800), (Card(),) * cards, 3, measure)
    )


@pytest.mark.parametrize("cards", [1, 4])
@pytest.mark.parametrize("count", [4, 13_418, 3_000_000])
def test_a_gpus_tiles_follow_the_job_as_well_as_the_memory(count, cards):
    chunks = planned(count, cards, 100_000)
    np.testing.assert_array_equal(np.concatenate([chunk.members for chunk in chunks]), np.arange(count))
    assert sum(chunk.tiles * chunk.tile for chunk in chunks) <= max(4 * count, 64 * cards)
    assert len({chunk.tile for chunk in chunks}) <= 2 and all(chunk.tile % cards == 0 for chunk in chunks)


@pytest.mark.parametrize("bytes_each", [30_000, 100_000, 10_000_000])
def test_a_large_job_fills_the_card_by_the_compiled_kernels_own_memory(bytes_each):
    taken = max(chunk.tiles * chunk.tile for chunk in planned(3_000_000, 1, bytes_each)) * bytes_each
    assert 20 << 30 < taken < 60 << 30


def test_the_joint_fit_goes_to_the_device_once_for_all_its_rounds(small_run, monkeypatch):
    trips, neighbours, blocks = [], [], []

    def counted(function, kernel, arguments, devices):
        found = compiling.call_compiled(function, kernel, arguments, devices)
        trips.append(kernel.function.__name__)
        if kernel.rounds:
            neighbours.append(found.species.amount.any(axis=-1).sum(axis=-1).max() - 1)
        return found

    monkeypatch.setattr("o18jax.engine.kernel.call_compiled", counted)
    monkeypatch.setattr(joint, "_fit", lambda *given, fit=joint._fit: blocks.append(1) or fit(*given))
    o18jax.extract(small_run / "run.mzML", small_run / "ids.tsv", threads=1)
    assert max(neighbours) >= 2  # so there were at least three rounds
    assert trips == ["_one_round", "_shares"] * len(blocks)


def test_a_card_never_shares_a_cached_kernel_with_the_cpu_or_another_kind_of_card():
    def card(kind, version):
        return SimpleNamespace(device_kind=kind, id=0, client=SimpleNamespace(platform_version=version))

    devices = jax.devices("cpu")[0], card("A100", "cuda 12"), card("H100", "cuda 12")
    assert len({kernel_cache.pointer_of("kernel", (device,)) for device in devices}) == 3


def test_the_doctor_passes_here_and_would_notice_a_device_that_differs():
    said = cli("doctor", "--model", "yao").stdout
    assert "jax " in said and "yao, 20,000 clusters: CPU" in said and "All is well" in said
    truth = np.arange(100.0)
    for fault, finding in (
        (lambda: truth + 0.01, "WRONG"),
        (lambda: truth * np.nan, "WRONG"),
        (lambda: 1 / 0, "FAILED"),
    ):
        check = Check("job", lambda device, fault=fault: truth if device == "cpu" else fault(), truth)
        line, sound = compare(check, ["cpu", "gpu"])
        assert finding in line and not sound


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_a_missing_gpu_is_a_clear_error():
    with pytest.raises(o18jax.InputError, match="no GPU"):
        o18jax.fit(o18jax.Clusters.from_dense([eluting(1.0)], mass=1000), device="gpu")
