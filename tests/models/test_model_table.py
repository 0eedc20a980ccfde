from importlib import import_module

import pytest

from o18jax.model_table import MODELS
from tests.support import python


@pytest.mark.parametrize("traits", MODELS.values(), ids=MODELS)
def test_each_entry_describes_its_module(traits):
    module = import_module(f"o18jax.models.{traits.module}")
    assert callable(module.fit) and hasattr(module, "calibrate_runs") == traits.calibrated


def test_the_table_loads_no_numerics():
    python("-c", "import sys, o18jax.model_table; assert not {'numpy', 'jax'} & set(sys.modules)")
