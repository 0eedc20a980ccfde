import tomllib

from packaging.requirements import Requirement

from tests.support import ROOT


def test_the_optax_that_cannot_be_imported_is_never_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [optax] = [need for need in map(Requirement, listed) if need.name == "optax"]
    assert list(optax.specifier.filter(["0.2.6", "0.2.7", "0.2.8"])) == ["0.2.6", "0.2.8"]
