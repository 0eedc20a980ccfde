"""Files of settings in TOML: one key for each flag, and no tables."""

import difflib
import json
import tomllib
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from pathlib import Path

from o18jax.data.errors import InputError

Scalar = str | int | float | bool


def read_config(path: Path, known: Collection[str]) -> dict[str, Scalar | list[Scalar]]:
    """A file's values by their `known` keys. A key may be written with hyphens, as its flag is."""
    try:
        document = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path}: it is not TOML ({error}). Write lines such as model = "bilinear".'
        ) from None
    values = {}
    for written, value in document.items():
        key = written.replace("-", "_")
        if not all(isinstance(item, Scalar) for item in (value if isinstance(value, list) else [value])):
            raise InputError(
                f"{path}: {written} must be a text, a number, true, false, or a list of those. Use no tables."
            )
        if key not in known:
            [nearest] = difflib.get_close_matches(key, known, n=1, cutoff=0)
            raise InputError(
                f"{path}: this command has no setting {written}. The nearest is {nearest}. "
                "If the file was saved by another command, remove the settings that only that one has."
            )
        if key in values:
            raise InputError(f"{path}: {key} is given twice. Keep one.")
        values[key] = value
    return values


def config_text(heading: str, values: Mapping[str, object]) -> str:
    """A comment, and a line for each value. TOML has no None, so such a value is left out."""
    lines = [f"{key} = {_literal(value)}\n" for key, value in values.items() if value is not None]
    return "".join([f"# {heading}\n", *lines])


def _literal(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")  # TOML has JSON's escapes
    if isinstance(value, Real) and not isinstance(value, bool):
        return str(int(value) if isinstance(value, Integral) else float(value))
    return "true" if value else "false"
