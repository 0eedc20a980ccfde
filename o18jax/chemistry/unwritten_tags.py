"""The tags that could account for a mass which a peptide's sequence does not show."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product

from o18jax.chemistry.modifications import N_TERMINUS, mass_group, rounding_of, tag_of_mass
from o18jax.chemistry.peptide import Peptide, sites_at, unmodified_mass
from o18jax.chemistry.tag_families import every_form
from o18jax.chemistry.tag_spelling import TagSite, read_tags, with_tags
from o18jax.chemistry.unimod import Group


def with_unwritten_tag(
    peptide: Peptide, mass: float, tolerance: float, amine: Group | None = None
) -> Peptide | None:
    """The peptide with the tag on its free sites that gives it this mass, or None if no tag does.

    The tag is one channel of a common family, or else `amine` on the N-terminus and each K.
    """
    kinds = [*_common_channels(), *([_on_amines(amine)] if amine else [])]
    tagged = [with_tags(peptide, own, 0) for own in kinds if _may_lack(peptide, own)]
    best = min(tagged, key=lambda own: abs(own.mass - mass), default=peptide)
    return best if best != peptide and abs(best.mass - mass) < tolerance else None


def other_channels(peptide: Peptide, masses: Sequence[float], tolerance: float) -> list[Peptide]:
    """Returns the peptide with another tag in place of its own, once for each mass that a tag explains."""
    bare = peptide
    for kinds in every_form().values():
        bare = read_tags(bare, kinds).untagged
    return [own for mass in masses if (own := with_unwritten_tag(bare, mass, tolerance))]


def free_amines(peptide: Peptide) -> int:
    """How many of a peptide's N-terminus and lysines could take a tag."""
    return len(with_tags(peptide, _on_amines(Group("", 1.0)), 0).modifications) - len(peptide.modifications)


def with_exact_tags(peptide: Peptide) -> Peptide:
    """The peptide with each rounded mass that a common tag has, such as K +36, as that tag's exact mass."""

    def exact(at: int, group: Group) -> Group:
        sites = sites_at(peptide.residues, at) + N_TERMINUS * (at == 1)
        tag = group.is_bare_mass and tag_of_mass(group.mass, sites, _rounding(peptide, at, group))
        return mass_group(tag.mass) if tag else group

    return peptide._replace(
        modifications=tuple((at, exact(at, group)) for at, group in peptide.modifications)
    )


def tag_rounding(peptide: Peptide) -> float:
    """The daltons by which a peptide's mass may be off, since the masses on its amines are rounded."""
    on_amines = [
        (at, own) for at, own in peptide.modifications if at <= 1 or "K" in sites_at(peptide.residues, at)
    ]
    return sum(_rounding(peptide, at, group) for at, group in on_amines if group.is_bare_mass)


def _rounding(peptide: Peptide, at: int, group: Group) -> float:
    return rounding_of(group.mass, unmodified_mass(peptide.residues, at))


def _may_lack(peptide: Peptide, kinds: tuple[TagSite, ...]) -> bool:
    """Whether a tag could be added. A labelled residue takes no second label."""
    return not (kinds[0].is_metabolic and read_tags(peptide, every_form()["silac"]).written)


def _on_amines(tag: Group) -> tuple[TagSite, ...]:
    return TagSite(N_TERMINUS, (tag,)), TagSite("K", (tag,))


@cache
def _common_channels() -> list[tuple[TagSite, ...]]:
    return [channel for kinds in every_form().values() for channel in _channels(kinds)]


def _channels(kinds: tuple[TagSite, ...]) -> Iterator[tuple[TagSite, ...]]:
    """A family's sites with one form each. A culture's residues are chosen freely, but a reagent is one."""
    forms = [kind.forms for kind in kinds]
    for chosen in product(*forms) if kinds[0].is_metabolic else zip(*forms, strict=True):
        yield tuple(kind._replace(forms=(form,)) for kind, form in zip(kinds, chosen, strict=True))
