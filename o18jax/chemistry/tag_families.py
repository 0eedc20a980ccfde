"""The families of tags. Each turns the channels that a user names, such as `28,32,36`, into a label."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from o18jax.chemistry.elements import ELEMENTS
from o18jax.chemistry.label import THREE_CHANNELS, TWO_CHANNELS, Conversion, LabelError
from o18jax.chemistry.modifications import N_TERMINUS
from o18jax.chemistry.tag_label import TagLabel, heavy_atoms
from o18jax.chemistry.tag_spelling import TagSite
from o18jax.chemistry.unimod import Group, formula_group

SILAC = {
    "K": {"0": "", "4": "H-4[2H4]", "6": "C-6[13C6]", "8": "C-6[13C6]N-2[15N2]"},
    "R": {"0": "", "6": "C-6[13C6]", "10": "C-6[13C6]N-4[15N4]"},
}
_PROLINE_FROM_ARGININE = {"0": "", "6": "C-5[13C5]", "10": "C-5[13C5]N-1[15N1]"}
DIMETHYL = {"28": "C2H4", "32": "C2[2H4]", "34": "[13C2][2H4]", "36": "[13C2]H-2[2H6]"}
# The secondary amine of an N-terminal proline takes only one methyl group.
_METHYL = {"28": "CH2", "32": "C[2H2]", "34": "[13C1][2H2]", "36": "[13C1]H-1[2H3]"}
_DEUTERIUM = re.compile(r"D(?![a-z])(\d*)")
MTRAQ = {"0": "C7H12N2O", "4": "C4[13C3]H12N[15N1]O", "8": "C[13C6]H12[15N2]O"}


class Family(NamedTuple):
    build: Callable[[Sequence[str]], TagLabel]  # from the names of two or three channels
    example: str
    choices: str  # completes "Each channel is ..."


def _silac(names: Sequence[str]) -> TagLabel:
    channels = [_silac_residues(name) for name in names]
    kinds = tuple(
        TagSite(letter, _groups(formulas, [own[letter] for own in channels]), is_metabolic=True)
        for letter, formulas in SILAC.items()
        if any(own[letter] != "0" for own in channels)
    )
    if not kinds:
        raise LabelError("no channel is labelled")
    prolines = _groups(_PROLINE_FROM_ARGININE, [own["R"] for own in channels])
    converts = any(form.mass for form in prolines)
    conversion = Conversion("P", prolines, "prolines were made from labelled arginine") if converts else None
    name = ",".join(f"K{own['K']}R{own['R']}" for own in channels)
    return TagLabel(
        f"silac:{name}", _channel_names(names), kinds=kinds, conversion=conversion, family="SILAC"
    )


def _silac_residues(name: str) -> dict[str, str]:
    """The number of each residue in a name such as K8R10 or Arg10Lys8. One that is not named is light."""
    compact = name.upper().replace("LYS", "K").replace("ARG", "R")
    named = re.findall(r"([KR])(\d+)", compact)
    if not named or "".join(map("".join, named)) != compact or len(dict(named)) < len(named):
        raise LabelError(f"{name!r} names no channel")
    return {"K": "0", "R": "0"} | dict(named)


def _dimethyl(names: Sequence[str]) -> TagLabel:
    label = _on_amines(f"dimethyl:{','.join(names)}", _groups(DIMETHYL, names))
    reagents = tuple(f"DIMETHYL{int(name) - 28}" for name in names)
    label = replace(label, family="dimethyl", reagent_names=reagents)
    methyls = _groups(_METHYL, names)
    if any(later.mass - earlier.mass < 1.5 for earlier, later in pairwise(methyls)):
        return label  # one methyl group would leave two channels a single dalton apart
    proline = TagSite(N_TERMINUS, methyls, only_if_written=True, first_residue="P")
    return replace(label, kinds=(*label.kinds, proline))


def _mtraq(names: Sequence[str]) -> TagLabel:
    label = _on_amines(f"mtraq:{','.join(names)}", _groups(MTRAQ, names))
    return replace(label, family="mTRAQ", reagent_names=tuple(f"MTRAQ{name}" for name in names))


def _amine(formulas: Sequence[str]) -> TagLabel:
    if "" in formulas or "(" in "".join(formulas):
        raise LabelError("each channel needs a ProForma formula")
    formulas = [_DEUTERIUM.sub(r"[2H\1]", formula) for formula in formulas]
    forms = tuple(map(_group, formulas))
    if len(set(map(_elements, forms))) > 1:
        raise LabelError("the channels must differ only in their isotopes")
    return _on_amines(f"amine:{','.join(formulas)}", forms)


def _elements(form: Group) -> tuple[float, ...]:
    """The counts of a form's elements, whichever their isotopes."""
    counts = dict(zip(ELEMENTS, form.formula, strict=True))
    for (element, _), atoms in heavy_atoms(form).items():
        counts[element] += atoms
    return tuple(counts.values())


def _on_amines(name: str, forms: tuple[Group, ...]) -> TagLabel:
    return TagLabel(name, _channel_names(forms), kinds=(TagSite(N_TERMINUS, forms), TagSite("K", forms)))


def _channel_names(channels: Sequence[object]) -> tuple[str, ...]:
    if len(channels) not in (2, 3):
        raise LabelError("name two or three channels, with commas between them")
    return TWO_CHANNELS if len(channels) == 2 else THREE_CHANNELS


def _groups(formulas: Mapping[str, str], names: Sequence[str]) -> tuple[Group, ...]:
    if unknown := [name for name in names if name not in formulas]:
        raise LabelError(f"{unknown[0]!r} names no channel")
    return tuple(_group(formulas[name]) for name in names)


def _group(formula: str) -> Group:
    group = formula_group(formula) if formula else Group("", 0.0)
    if group is None:
        raise LabelError(f"{formula!r} is not a formula")
    if group.odd_isotopes:
        raise LabelError(f"{formula} has an element whose natural isotopes are not modelled")
    return group


def _silac_kind(letter: str) -> TagSite:
    return TagSite(letter, _groups(SILAC[letter], list(SILAC[letter])), is_metabolic=True)


@cache
def every_form() -> Mapping[str, tuple[TagSite, ...]]:
    """The sites of each family with fixed formulas. Each has all its forms, from the lightest."""
    on_amines = {"dimethyl": _groups(DIMETHYL, list(DIMETHYL)), "mtraq": _groups(MTRAQ, list(MTRAQ))}
    chemical = {name: (TagSite(N_TERMINUS, forms), TagSite("K", forms)) for name, forms in on_amines.items()}
    return chemical | {"silac": tuple(map(_silac_kind, SILAC))}


def channel_names(family: str, heavier: Mapping[str, Sequence[int]]) -> list[str]:
    """The channels of a family of `every_form`, from the numbers of the heavier forms at each place."""
    if names := {"dimethyl": list(DIMETHYL), "mtraq": list(MTRAQ)}.get(family):
        return [names[form] for form in (0, *heavier[N_TERMINUS])]
    count = 1 + max(map(len, heavier.values()))
    residues = (
        [letter + list(SILAC[letter])[form] for form in [0] * (count - len(forms)) + list(forms)]
        for letter, forms in heavier.items()
    )
    return list(map("".join, zip(*residues, strict=True)))


FAMILIES = {
    "silac": Family(_silac, "silac:K0R0,K8R10", "K0, K4, K6 or K8, with R0, R6 or R10"),
    "dimethyl": Family(_dimethyl, "dimethyl:28,32,36", f"one of {', '.join(DIMETHYL)}"),
    "mtraq": Family(_mtraq, "mtraq:0,4,8", f"one of {', '.join(MTRAQ)}"),
    "amine": Family(_amine, "amine:C6H3NO,[13C6]H3NO", "the ProForma formula that its tag adds"),
}
