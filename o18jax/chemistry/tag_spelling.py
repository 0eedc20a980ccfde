"""Finds a tag's sites in a peptide, however a search engine wrote them."""

from functools import lru_cache
from typing import NamedTuple

from o18jax.chemistry.modifications import N_TERMINUS, mass_group
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.unimod import Group

_ROUNDING = 0.012  # Da


class TagSite(NamedTuple):
    """One kind of site of a tag."""

    place: str  # a residue's letter, or `N_TERMINUS`
    forms: tuple[Group, ...]  # what each channel adds there, each named by its ProForma formula
    is_metabolic: bool = False  # the residue itself is labelled, so another modification does not block it
    only_if_written: bool = False  # a rare kind, which is never assumed


class Tags(NamedTuple):
    """What a peptide shows of a tag."""

    untagged: Peptide  # without any of the tag's forms
    counts: tuple[int, ...]  # of the sites of each kind
    channel: int  # the heaviest channel that is written


@lru_cache(maxsize=1 << 16)
def read_tags(peptide: Peptide, kinds: tuple[TagSite, ...]) -> Tags:
    """The peptide's sites. They are those that carry a tag, or all free ones if no tag is written at all."""
    left, counts, channel = list(peptide.modifications), [0] * len(kinds), 0
    for number, kind in enumerate(kinds):
        for position in _positions(peptide, kind):
            groups = [group for at, group in left if at == position]
            for parts in (groups, *([group] for group in groups)):
                if parts and (found := _channel(kind, sum(group.mass for group in parts))) is not None:
                    left = [(at, group) for at, group in left if at != position or group not in parts]
                    counts[number], channel = counts[number] + 1, max(channel, found)
                    break
    blocked = {at for at, _ in left} | {0 for _, group in left if group.name.endswith("pyro-Glu")}
    is_unwritten = not any(counts)
    for number, kind in enumerate(kinds):
        if kind.is_metabolic:
            counts[number] = len(_positions(peptide, kind))
        elif is_unwritten and not kind.only_if_written:
            counts[number] = len(set(_positions(peptide, kind)) - blocked)
    return Tags(peptide._replace(modifications=tuple(left)), tuple(counts), channel)


def with_tags(peptide: Peptide, kinds: tuple[TagSite, ...], channel: int) -> Peptide:
    """An untagged peptide with one channel's mass written on each free site."""
    blocked = {at for at, _ in peptide.modifications}
    tags = [
        (at, mass_group(kind.forms[channel].mass))
        for kind in kinds
        for at in _positions(peptide, kind)
        if kind.forms[channel].mass and not kind.only_if_written and (kind.is_metabolic or at not in blocked)
    ]
    return peptide._replace(modifications=tuple(sorted([*peptide.modifications, *tags])))


def _positions(peptide: Peptide, kind: TagSite) -> list[int]:
    if kind.place == N_TERMINUS:
        return [0]
    return [at for at, letter in enumerate(peptide.residues, 1) if letter == kind.place]


def _channel(kind: TagSite, mass: float) -> int | None:
    """The channel that has this mass, whole or beyond a fixed light tag. None if no channel has it."""
    for channel, form in enumerate(kind.forms):
        if min(abs(mass - form.mass), abs(mass - form.mass + kind.forms[0].mass)) < _ROUNDING:
            return channel
    return None
