"""Compiles the kernels of extraction and of every model for an A100 of 40 GB, which need not be there.

Usage: scripts/benchmark gpu_compile [extraction] [MODEL...]

It shows what the compiler makes of a job of a million problems. Nothing runs on a card, so it times nothing.
JAX's CUDA plugin goes into a folder of its own, `.venv-cuda`, where no other job finds it.
"""

import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[1]


def plugin_folder() -> Path:
    """A folder with the plugin for the installed JAX, and with NVIDIA's assembler. It takes 600 MB."""
    release = version("jaxlib")
    folder = Path(os.environ.get("O18JAX_CUDA_PLUGIN", ROOT / ".venv-cuda" / release))
    if not (folder / "jax_plugins").is_dir():
        packages = f"jax-cuda12-plugin=={release}", f"jax-cuda12-pjrt=={release}", "nvidia-cuda-nvcc-cu12"
        install = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(folder)
        subprocess.run([*install, *packages], check=True)
    return folder


if __name__ == "__main__":
    folder = plugin_folder()
    environment = {
        "PYTHONPATH": os.pathsep.join([str(folder), *sys.path]),
        "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={folder / 'nvidia' / 'cuda_nvcc'}",
        "JAX_PLATFORMS": "cpu",
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",  # the kernels call none of CUDA's libraries
        "O18JAX_CACHE": "off",
        "TF_CPP_MIN_LOG_LEVEL": "3",
    }
    command = [sys.executable, "-m", "benchmarks.gpu_kernels", *sys.argv[1:]]
    sys.exit(subprocess.run(command, env=os.environ | environment).returncode)
