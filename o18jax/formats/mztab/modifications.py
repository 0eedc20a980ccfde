"""The modifications in the metadata: those that the peptides carry, and the label's own."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from o18jax.chemistry.label import Label
from o18jax.chemistry.modifications import N_TERMINUS, named
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.unimod import Group, unimod, unimod_accession

_FEWEST_FIXED = 5  # residues; fewer may all carry a variable modification by chance
_HEAVY_FORMS = {"Deamidated": "Deamidated:18O(1)"}  # those that Unimod has
_NONE_SEARCHED = {
    "fixed_mod": "[MS, MS:1002453, No fixed modifications searched, ]",
    "variable_mod": "[MS, MS:1002454, No variable modifications searched, ]",
}


class Modification(NamedTuple):
    parameter: str
    site: str  # a residue, N-term or C-term


def accession(group: Group) -> str:
    """A modification's Unimod accession, or else its mass as `CHEMMOD:`."""
    return unimod_accession(group) or f"CHEMMOD:{group.mass:+.4f}"


def label_modifications(label: Label, channel: str) -> list[Modification]:
    """What a fully labelled peptide of one channel carries."""
    if not label.uses_18o or channel == "light":
        return [
            Modification(
                _parameter(_in_unimod(tag, label.method)), "N-term" if place == N_TERMINUS else place
            )
            for place, tag in label.tags(channel)
        ]
    found = [Modification(_parameter(named("Label:18O(2)")), "C-term")] if label.exchanging else []
    for residue in label.residues:
        name = _HEAVY_FORMS.get(residue.light)
        heavy = named(name) if name else Group("", residue.heavy_mass)
        found.append(Modification(_parameter(heavy), residue.letter))
    return found


def searched_modifications(peptides: Sequence[Peptide], label: Label) -> Iterator[tuple[str, str]]:
    """The lines `fixed_mod` and `variable_mod`.

    A search result does not say which modifications were fixed. One that every such residue carries is taken
    to be, unless the label is made on that residue.
    """
    carried = Counter((group, _site(own, at)) for own in peptides for at, group in own.modifications)
    sites = Counter("".join(own.residues for own in peptides)) + Counter(
        dict.fromkeys(("N-term", "C-term"), len(peptides))
    )
    labelled = {residue.letter for residue in label.residues}
    kinds: dict[str, list[Modification]] = {"fixed_mod": [], "variable_mod": []}
    for (group, site), count in sorted(carried.items()):
        is_fixed = count >= max(sites[site], _FEWEST_FIXED) and site not in labelled
        kinds["fixed_mod" if is_fixed else "variable_mod"].append(Modification(_parameter(group), site))
    kinds["variable_mod"] += [
        own for channel in label.channels for own in label_modifications(label, channel)
    ]
    for kind, own in kinds.items():
        if not own:
            yield f"{kind}[1]", _NONE_SEARCHED[kind]
        for number, modification in enumerate(dict.fromkeys(own), 1):
            yield f"{kind}[{number}]", modification.parameter
            yield f"{kind}[{number}]-site", modification.site


def _in_unimod(tag: Group, method: str) -> Group:
    """Unimod's entry with a tag's formula, or else the tag itself.

    Some reagents have the same formula, as those of mTRAQ and iTRAQ do, so the method's own name goes first.
    """
    alike = [
        own for own in unimod().values() if own.formula == tag.formula and abs(own.mass - tag.mass) < 1e-5
    ]
    return min(alike, key=lambda own: not own.name.casefold().startswith(method.casefold()), default=tag)


def _site(peptide: Peptide, position: int) -> str:
    if position == 0:
        return "N-term"
    return peptide.residues[position - 1] if position <= len(peptide.residues) else "C-term"


def _parameter(group: Group) -> str:
    """A modification as an mzTab parameter. Validators need a name, so one outside Unimod has its mass."""
    name = group.name if unimod_accession(group) else f"{group.mass:+.4f}"
    name = f'"{name}"' if "," in name else name
    return f"[{accession(group).partition(':')[0]}, {accession(group)}, {name}, ]"
