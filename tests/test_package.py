import inspect
import re
import zipfile

import o18jax
from tests.support import ROOT, python

PROMISED = {
    "cohort": "sheet output flags",
    "quantify": "runs ids output write mztab flags",
    "extract": "runs ids flags",
    "find_clusters": "mz intensity purity tolerance vary_sulphur device label",
    "fit": "clusters model flags",
    "plot": "estimates kind comparison",
    "plot_ion": "estimates row",
    "read_clusters": "path",
    "read_estimates": "path",
    "read_identifications": "path max_q",
    "shift_probabilities": "exchange purity o17",
    "write_clusters": "clusters path",
}
UNTOUCHED = """
import o18jax, jax, jax._src.xla_bridge as bridge
before = dict(jax.config.values)
[getattr(o18jax, name) for name in o18jax.__all__]
assert not bridge.backends_are_initialized()
o18jax.fit(o18jax.Clusters.from_dense([[[9, 5, 3, 1, 8, 4]]], mass=1000), "yao")
print(jax.config.values == before, jax.numpy.ones(1).dtype)
"""


def test_the_public_names_and_arguments_are_those_promised():
    assert set(o18jax.__all__) == {*PROMISED, "Clusters", "Estimates", "Identifications", "InputError"}
    assert {
        name: " ".join(inspect.signature(getattr(o18jax, name)).parameters) for name in PROMISED
    } == PROMISED


def test_the_library_leaves_the_callers_jax_alone():
    assert python("-c", UNTOUCHED).split() == ["True", "float32"]


def test_the_wheel_runs_the_demo_from_another_folder(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    where = {"environment": {"PYTHONPATH": str(tmp_path / "site")}, "cwd": tmp_path}
    assert python("-c", "import o18jax; print(o18jax.__file__)", **where).startswith(str(tmp_path))
    # With the flags that users get. The other tests choose flags under which XLA compiles faster.
    where["environment"]["XLA_FLAGS"] = ""
    said = python("-m", "o18jax", "demo", **where)
    quantified, error, gross, covered = map(
        float, re.findall(r"([\d.]+)%", said.partition("the truth:")[2])[:4]
    )
    assert quantified >= 90 and error < 3 and gross < 2 and covered >= 90
    assert (tmp_path / "o18jax-demo/report.html").exists()
