"""Tells from a list's peptides which label its search found, if that is not the label that was chosen."""

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from o18jax.chemistry.label import Label
from o18jax.chemistry.label_table import LABELS
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.tag_families import channel_names, every_form
from o18jax.chemistry.tag_spelling import TagSite, WrittenTag, read_tags

Spellings = Mapping[Peptide, int]  # how many matches there are of each modified peptide, as it is written

_LEAST_SHARE = 0.05  # of the matches; a rarer tag may be a spiked standard or a cell's own modification
_MOST_FITTING = 0.8  # a label with a motif is preferred if so large a share of the heavy residues are in it
_ISOTOPE_STEPS, _WIDEST_STEP = (0.996, 1.007), 12  # Da: for each neutron, and between an amine tag's forms


class OtherLabel(NamedTuple):
    found: dict[str, int]  # the number of matches that carry each label which the chosen one does not explain
    fitting: str  # the value of `--label` that would fit


class _Tag(NamedTuple):
    name: str  # with its channels
    matches: int
    has_channels: bool  # False for a single light form, which may be fixed in a search for any label


def other_label(spellings: Spellings, matches: int, chosen: Label) -> OtherLabel | None:
    """The label that a list of so many matches carries beyond the chosen one, or None if it carries none."""
    left = Counter[Peptide]()
    for peptide, count in spellings.items():
        left[chosen.light_form(peptide)[0] if chosen.kinds else peptide] += count
    unexplained = _tags(left, matches)
    carried = _tags(spellings, matches) if chosen.kinds and unexplained else unexplained
    tags = [tag for family, tag in carried.items() if tag.has_channels and family in unexplained]
    if tags:
        # The first wins a tie: a step of dimethyl or mTRAQ on K alone weighs what a SILAC lysine does.
        tag = max(tags, key=lambda own: own.matches)
        return OtherLabel({tag.name.partition(":")[0]: tag.matches}, tag.name)
    return _other_oxygen(left, chosen)


def _other_oxygen(spellings: Spellings, chosen: Label) -> OtherLabel | None:
    carried = _oxygen_labels(spellings)
    found = {label.name: count for label, count in carried.items() if not _explains(chosen, label)}
    if not found:
        return None
    if any(label.readout.is_share for label in carried):  # a share cannot be joined with another label
        whole = [own.name for own in carried if all(_explains(own, other) for other in carried)]
        return OtherLabel(found, whole[0] if whole else max(found, key=found.__getitem__))
    return OtherLabel(found, "+".join(name for name, label in LABELS.items() if label in carried))


def _explains(label: Label, other: Label) -> bool:
    """Whether an experiment with `label` has the 18O that marks `other`.

    Any deamidation in 18O water takes up its oxygen, so a label explains its modification on every residue.
    """
    if other.residues:
        return {own.light for own in other.residues} <= {own.light for own in label.residues}
    return label.exchanging + label.usual.background > 0


def _oxygen_labels(spellings: Spellings) -> dict[Label, int]:
    """The 18O labels that the matches carry. Of several labels for one modification, only one is listed."""
    rivals = dict[frozenset[str], dict[Label, int]]()
    for label in LABELS.values():
        if not label.kinds and (count := sum(n for own, n in spellings.items() if _shows(label, own))):
            rivals.setdefault(frozenset(own.light for own in label.residues), {})[label] = count
    return dict(
        next(item for item in counts.items() if item[1] >= _MOST_FITTING * max(counts.values()))
        for counts in rivals.values()
    )


def _shows(label: Label, peptide: Peptide) -> bool:
    if not label.residues:
        return label.is_carried_by(peptide)
    return any(
        is_heavy and residue.fits(peptide.residues, at) is not False
        for residue in label.residues
        for at, is_heavy in residue.written(peptide).items()
    )


def _tags(spellings: Spellings, matches: int) -> dict[str, _Tag]:
    """The tags that a fair share of the matches carry, by family."""
    # A rounded mass such as K +4 is left to be 18O, and a common modification is no tag.
    bare = [(own._replace(splits=()), n) for own, n in spellings.items() if _has_unusual_mass(own)]
    found = {family: _of_family(family, kinds, bare) for family, kinds in every_form().items()}
    for label in LABELS.values():
        if label.kinds:
            found[label.name] = _Tag(label.name, sum(n for own, n in bare if label.is_carried_by(own)), True)
    fair = {family: tag for family, tag in found.items() if tag.matches > _LEAST_SHARE * matches}
    amine = _unknown_amine(bare, matches)
    is_known = any(tag.has_channels for tag in fair.values())
    return fair if is_known or not amine.matches else fair | {"amine": amine}


def _has_unusual_mass(peptide: Peptide) -> bool:
    return any(group.name not in ("Carbamidomethyl", "Oxidation") for _, group in peptide.modifications)


def _of_family(family: str, kinds: tuple[TagSite, ...], spellings: list[tuple[Peptide, int]]) -> _Tag:
    seen, matches = {kind.place: Counter[int]() for kind in kinds}, 0
    for peptide, count in spellings:
        tags = _telling_tags(peptide, kinds)
        for place, form in {(kinds[tag.kind].place, tag.channel) for tag in tags}:
            seen[place][form] += count
        matches += count * bool(tags)
    heavier = {
        place: sorted(form for form in own if form and own[form] > _LEAST_SHARE * own.total())[-2:]
        for place, own in seen.items()
    }
    channels = channel_names(family, heavier)
    return _Tag(f"{family}:{','.join(channels)}", matches, len(channels) > 1)


def _telling_tags(peptide: Peptide, kinds: tuple[TagSite, ...]) -> list[WrittenTag]:
    """The written tags that nothing else is likely to explain.

    Only the N-terminus tells a reagent from a cell's own methylation, or from a labelled lysine. And a few
    daltons on the first residue, without a whole tag, may as well be that residue's 18O.
    """
    tags = read_tags(peptide, kinds).written
    if kinds[0].is_metabolic:
        return list(tags)
    on_terminus = any(at == 0 for at, _ in peptide.modifications)
    return [tag for tag in tags if tag.position == 0 and (tag.is_whole or on_terminus)]


def _unknown_amine(spellings: list[tuple[Peptide, int]], matches: int) -> _Tag:
    """A tag outside the families: N-terminal masses that are common, and that differ by a few isotopes."""
    counts, masses = Counter[float](), dict[float, float]()
    for peptide, count in spellings:
        if mass := sum(group.mass for at, group in peptide.modifications if at == 0):
            counts[masses.setdefault(round(mass, 1), mass)] += count
    common = sorted(mass for mass, count in counts.items() if count > _LEAST_SHARE * matches)
    forms = sorted({mass for pair in pairwise(common) if _is_isotopic(pair[1] - pair[0]) for mass in pair})
    name = "amine:" + ",".join(f"<the formula of {mass:+.4f}>" for mass in forms)
    return _Tag(name, sum(counts[mass] for mass in forms), True)


def _is_isotopic(step: float) -> bool:
    return 2 <= round(step) <= _WIDEST_STEP and _ISOTOPE_STEPS[0] < step / round(step) < _ISOTOPE_STEPS[1]
