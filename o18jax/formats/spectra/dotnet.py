"""Finds the .NET runtime, which Thermo's reader needs."""

import os
import shutil
import sys
from pathlib import Path


def dotnet_root() -> Path | None:
    """The runtime's folder: `DOTNET_ROOT`, or else in Python's or conda's environment, or beside `dotnet`."""
    if given := os.environ.get("DOTNET_ROOT"):
        places = [Path(given)]
    else:
        places = [
            Path(prefix, "lib/dotnet") for prefix in (sys.prefix, os.environ.get("CONDA_PREFIX")) if prefix
        ]
        if program := shutil.which("dotnet"):
            places.append(Path(program).resolve().parent)
    return next((place for place in places if (place / "host").is_dir()), None)
