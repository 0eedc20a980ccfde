"""Checks the shape annotations of kernels and their functions, whenever a test traces them.

Importing this module installs jaxtyping's import hook for every module of the package that computes with
JAX. Within one call, an axis name must have one length in all arguments and results, and in their fields.
"""

import re
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Annotated, Union, get_args, get_origin, get_type_hints

import numpy as np
from beartype import beartype
from beartype.door import is_bearable
from beartype.vale import Is
from jaxtyping import AbstractArray, install_import_hook

import o18jax


def check_shapes(function):
    """A type checker for jaxtyping: beartype, on the annotations that hold shapes. mypy checks the others."""
    hints = function.__annotations__
    function.__annotations__ = {name: _with_fields(hint) for name, hint in hints.items() if _has_shape(hint)}
    return beartype(function)


def _is_named_tuple(hint):
    return isinstance(hint, type) and hasattr(hint, "_fields")


def _has_shape(hint):
    if _is_named_tuple(hint):
        return bool(_shaped_fields(hint))
    if get_origin(hint) in (tuple, list, Union, UnionType):
        return any(map(_has_shape, get_args(hint)))
    return isinstance(hint, type) and issubclass(hint, AbstractArray)


@cache
def _shaped_fields(named_tuple):
    return {name: hint for name, hint in get_type_hints(named_tuple).items() if _has_shape(hint)}


def _with_fields(hint):
    """The hint, extended to the fields of a NamedTuple, which beartype alone does not look into."""
    return Annotated[hint, Is[_fields_match]] if _is_named_tuple(hint) else hint


def _fields_match(value):
    return all(_matches(getattr(value, name), hint) for name, hint in _shaped_fields(type(value)).items())


def _matches(field, hint):
    """Whether a field has its shape. NumPy's arrays pass, since the host keeps the batch axis first."""
    if field is None or isinstance(field, np.ndarray | np.generic | int | float):
        return True
    return _fields_match(field) if _is_named_tuple(type(field)) else is_bearable(field, hint)


_PACKAGE = Path(o18jax.__file__).parent
KERNEL_MODULES = [
    ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)
    for path in _PACKAGE.rglob("*.py")
    if re.search(r"(?m)^(from jaxtyping|import jax\.numpy)", path.read_text("utf-8"))
]
install_import_hook(KERNEL_MODULES, "tests.shapes.check_shapes")
