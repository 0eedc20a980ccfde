import jax
import pytest


@pytest.fixture
def cache_folder(tmp_path):
    """An empty folder in place of the suite's kernel cache, and with it the default cap."""
    before = {
        name: jax.config.values[name]
        for name in ("jax_compilation_cache_dir", "jax_compilation_cache_max_size")
    }
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    jax.config.update("jax_compilation_cache_max_size", -1)
    yield tmp_path
    for name, value in before.items():
        jax.config.update(name, value)
