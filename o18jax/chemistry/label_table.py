"""The labels by name. A label without parameters is one entry of `LABELS`; tags come in `FAMILIES`."""

from functools import lru_cache

from o18jax.chemistry.label import DEFAULT_LABEL, Label, LabelError
from o18jax.chemistry.oxygen_label import OxygenLabel
from o18jax.chemistry.readout import ARTEFACT, OXIDISED
from o18jax.chemistry.residue import DEAMIDATING, Residue
from o18jax.chemistry.tag_families import FAMILIES

_SEQUON = Residue("N", "Deamidated", ("[^P]", "[ST]"), "GT", rarely_followed_by=("[^P]", "C"))

LABELS: dict[str, Label] = {
    label.name: label
    for label in (
        OxygenLabel(DEFAULT_LABEL, exchanging=2),
        # Bettinger 2020, doi:10.1021/acs.jproteome.9b00505
        OxygenLabel("methionine", readout=OXIDISED, residues=(Residue("M", "Oxidation"),), counts=(1, 2)),
        OxygenLabel("glycosite", residues=(_SEQUON,), counts=(1,)),
        OxygenLabel("deamidation", readout=ARTEFACT, residues=DEAMIDATING, counts=(1,), background=2),
    )
}


def label_named(text: object) -> Label:
    """The label that a text names: one of `LABELS`, several joined with `+`, or a tag with its channels."""
    family, _, channels = str(text).partition(":")
    if (family := family.strip().lower()) in FAMILIES:
        return _tag_named(family, "".join(channels.split()))
    names = {name.strip() for name in str(text).lower().split("+")}
    if names - LABELS.keys():
        tags = ", ".join(known.example for known in FAMILIES.values())
        raise LabelError(
            f"label cannot be {text!r}: choose from {', '.join(LABELS)}, or join two with +. "
            f"A tag is named with its channels, as in {tags}."
        )
    parts = [label for name, label in LABELS.items() if name in names]
    return parts[0] if len(parts) == 1 else _joined(parts)


@lru_cache(maxsize=64)
def _tag_named(family: str, channels: str) -> Label:
    known = FAMILIES[family]
    try:
        if not channels:
            raise LabelError("its channels must follow a colon")
        return known.build(channels.split(","))
    except LabelError as error:
        raise LabelError(
            f"label cannot be {f'{family}:{channels}'.rstrip(':')!r}: {error}. "
            f"Each channel is {known.choices}, as in {known.example}."
        ) from None


def _joined(labels: list[Label]) -> Label:
    """One label for several that were made in the same 18O water."""
    name = "+".join(label.name for label in labels)
    parts = [label for label in labels if isinstance(label, OxygenLabel) and not label.readout.is_share]
    if alone := [label.name for label in labels if label not in parts]:
        raise LabelError(
            f"label cannot be {name!r}: {alone[0]} measures a share within one sample, or is no 18O label. "
            "Only 18O labels that compare two samples can be joined."
        )
    return OxygenLabel(
        name,
        exchanging=max(label.exchanging for label in parts),
        residues=tuple(residue for label in parts for residue in label.residues),
        counts=tuple(dict.fromkeys(count for label in parts for count in label.counts)),
    )
