"""Tells XLA which terms are worth writing to memory. This changes the speed alone.

On the CPU, XLA fuses a shared term into each of its readers, computes it once for each, and then often
fails to vectorise. `benchmarks/shortcuts.py` measures what these marks buy.
"""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

Tree = TypeVar("Tree")
Parameters = ParamSpec("Parameters")


def computed_once(value: Tree) -> Tree:
    """Returns its arrays unchanged, and makes XLA write them to memory instead of recomputing them."""
    same: Tree = jax.lax.optimization_barrier(value)
    return same


def unfused(function: Callable[Parameters, Tree]) -> Callable[Parameters, Tree]:
    """A decorator that passes a function's result through `computed_once`."""

    @wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Tree:
        return computed_once(function(*arguments, **keywords))

    return call
