"""The flags that several commands share, written once. An absent flag leaves the setting's own default."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from o18jax.model_table import DEFAULT_MODEL, MODELS, in_words, models_with

_ALL_MODELS = in_words([f"{DEFAULT_MODEL} (default)", *(name for name in MODELS if name != DEFAULT_MODEL)])
_CALIBRATED = models_with(lambda model: model.calibrated, "and")
_CHAIN = models_with(lambda model: model.chain, "and")
_SAMPLED = models_with(lambda model: model.sampled, "and")

Flags = dict[str, Any]
Command = Callable[..., None]


def _flag(kind: Any, explanation: str, *names: str, metavar: str | None = None) -> Any:
    return Annotated[kind | None, typer.Option(*names, help=explanation, metavar=metavar, show_default=False)]


LABEL_HELP = (
    "With 18O: c-terminus (default), methionine, glycosite, c-terminus+glycosite or deamidation. Or a tag "
    "with two or three channels, the lightest first: silac:K0R0,K8R10, dimethyl:28,32,36, mtraq:0,4,8 or "
    "amine:C6H3NO,[13C6]H3NO."
)
FITTING = {
    "model": _flag(str, f"{_ALL_MODELS}.", metavar="NAME"),
    "label": _flag(str, LABEL_HELP, metavar="NAME"),
    "purity": _flag(
        float,
        "The reagent's share of 18O, as 0.95. For c-terminus, by default learnt or no cap. For silac, the "
        "labelled share of the culture, by default 1.",
        metavar="P",
    ),
    "o17": _flag(float, f"The water's share of 17O. Default: learnt by {_CALIBRATED}, else 0.", metavar="P"),
    "isotopes": _flag(
        str, f"sequence (default), averagine, poisson or free (default of {_CHAIN}).", metavar="SOURCE"
    ),
    "enzyme": _flag(str, "trypsin (default), lys-c, arg-c, glu-c, chymotrypsin or any.", metavar="NAME"),
    "fitness_check": _flag(
        bool,
        "Mark clusters of the wrong pattern as poor_fit. Default: on. A peptide with an element whose "
        "isotopes are not modelled, such as selenium, is poor_fit either way.",
        "--fitness-check/--no-fitness-check",
    ),
    "chain": _flag(str, "closed (default) or expm: how the exchange chain is computed.", metavar="FORM"),
    "noise": _flag(str, f"heteroscedastic (default) or homoscedastic, for {_CHAIN}.", metavar="LAW"),
    "effects": _flag(str, f"random (default) or fixed, for {_SAMPLED}.", metavar="KIND"),
    "prior": _flag(str, f"informative (default) or vague, for {_SAMPLED}.", metavar="KIND"),
    "keep_draws": _flag(
        bool,
        f"Keep the bootstrap's replicates, or the draws of {_SAMPLED}, in results.h5.",
        "--keep-draws/--no-keep-draws",
    ),
    "bootstrap": _flag(int, "Take the intervals from N bootstrap replicates.", metavar="N"),
    "seed": _flag(int, f"The seed of the bootstrap and of {_SAMPLED}. Default: 0.", metavar="N"),
    "device": _flag(str, "auto (default: a GPU if there is one), cpu or gpu.", metavar="KIND"),
}
EXTRACTION = {
    "replicates": _flag(
        bool, "Take each spectrum as one MALDI spot of the same mixture.", "--replicates/--no-replicates"
    ),
    "discover": _flag(bool, "With --ids, add the unidentified ions too.", "--discover/--no-discover"),
    "max_q": _flag(float, "Drop identifications above this q-value. Default: 0.01.", metavar="Q"),
    "tolerance": _flag(float, "The tolerance of m/z, in ppm. Default: learnt.", metavar="PPM"),
    "peak_detection": _flag(
        bool,
        "Find each elution peak, or take a fixed window. Default: on.",
        "--peak-detection/--no-peak-detection",
    ),
    "boundaries": _flag(
        bool, "End an elution peak where its pattern changes. Default: on.", "--boundaries/--no-boundaries"
    ),
    "neighbours": _flag(bool, "Fit overlapping ions together. Default: on.", "--neighbours/--no-neighbours"),
    "vary_sulphur": _flag(
        bool, "In discovery, try several counts of sulphur.", "--vary-sulphur/--no-vary-sulphur"
    ),
}
SUMMARY = {
    "fasta": _flag(
        list[Path],
        "The proteins that were searched, for genes and positions. May be repeated.",
        metavar="FILE",
    ),
    "exclude": _flag(
        Path, "Leave out the ions that fit a row of protein, sequence, charge and run.", metavar="FILE"
    ),
    "keep_modified": _flag(
        bool,
        "Let peptides with a regulated modification count for their proteins.",
        "--keep-modified/--no-keep-modified",
    ),
    "min_peptides": _flag(
        int, "The fewest peptides that give a protein a ratio in a sample. Default: 1.", metavar="N"
    ),
}
OF_CONTROL = {
    name: (FITTING | EXTRACTION)[name] for name in ("label", "replicates", "max_q", "tolerance", "device")
}
OF_FITTING = {name: FITTING[name] for name in ("label", "purity", "device")}


def with_flags(**groups: Flags) -> Callable[[Command], Command]:
    """Replaces each named parameter by a group's flags, and hands it those that were given."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def gather(**given: Any) -> None:
            chosen = {
                group: {name: value for name in flags if (value := given.pop(name)) is not None}
                for group, flags in groups.items()
            }
            command(**given, **chosen)

        own = [
            parameter
            for parameter in inspect.signature(command).parameters.values()
            if parameter.name not in groups
        ]
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for flags in groups.values()
            for name, kind in flags.items()
        ]
        set_parameters(gather, [*own, *added])
        return gather

    return decorate


def set_parameters(command: Command, parameters: list[inspect.Parameter]) -> None:
    """Sets the parameters from which Typer makes a command's arguments and flags."""
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
