"""The flags for scripts and pipelines, which the analyses share: --config, --quiet and --log."""

import inspect
from collections.abc import Iterator
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

import typer
from typer import Option

from o18jax.cli.flags import Command, set_parameters
from o18jax.cli.terminal import errors_explained, reporting
from o18jax.workflow import InputError

Quiet = Annotated[
    bool, Option("--quiet/--no-quiet", "-q", help="Print only warnings and errors.", show_default=False)
]
Log = Annotated[Path | None, Option(metavar="FILE", help="Append all stages and messages to this file.")]


def scripted(command: Command) -> Command:
    """Makes a command's parameter `config` the flag --config, and adds --quiet and --log."""
    own = [one for one in inspect.signature(command).parameters.values() if one.name != "config"]
    added = [_keyword("quiet", Quiet, False), _keyword("log", Log, None)]
    hints = {one.name: one.annotation for one in (*own, *added)}

    def use_as_defaults(context: typer.Context, path: Path | None) -> Path | None:
        """Hands the file's values to the parser, which checks them as flags and lets real flags win."""
        if path:
            with errors_explained():
                from o18jax.workflow.config import read_config

                values = read_config(path, hints)
                context.default_map = {
                    key: _as_flag(key, value, hints[key], path) for key, value in values.items()
                }
        return path

    @wraps(command)
    def run(*, quiet: bool, log: Path | None, **given: Any) -> None:
        with reporting(quiet, log, list(_paths_among(given.values()))):
            command(**given)

    explanation = "A TOML file with any of these arguments and flags. Those on the command line win."
    config = Annotated[
        Path | None, Option(metavar="FILE", help=explanation, callback=use_as_defaults, is_eager=True)
    ]
    set_parameters(run, [*own, _keyword("config", config, None), *added])
    return run


def _keyword(name: str, hint: Any, default: object) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint)


def _as_flag(key: str, value: object, hint: Any, config: Path) -> str | list[str]:
    """A value as it would be typed. A path is taken from the folder of the file that gives it."""
    types = set(_types_in(get_args(hint)[0]))
    texts = [str(item) for item in (value if isinstance(value, list) else [value])]
    if Path in types:
        folder = (config.resolve() if config.is_symlink() else config).parent
        texts = [str(folder / text) for text in texts]
    if list in types:
        return texts
    if len(texts) != 1 and key != "write":
        raise InputError(f"{config}: {key} takes one value, not a list of {len(texts)}.")
    return ",".join(texts)


def _types_in(hint: Any) -> Iterator[Any]:
    yield get_origin(hint) or hint
    for argument in get_args(hint):
        yield from _types_in(argument)


def _paths_among(values: Any) -> Iterator[Path]:
    for value in values:
        if isinstance(value, list):
            yield from _paths_among(value)
        elif isinstance(value, Path):
            yield value
