"""Checks each peptide against the masses that its file gives, and adds the modifications that they reveal."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from o18jax.chemistry.label_table import LABELS
from o18jax.chemistry.modifications import (
    MAX_MODIFICATION_MASS,
    by_mass,
    label_group,
    mass_group,
    named,
    nearest_usual,
    oxygen_atoms,
)
from o18jax.chemistry.peptide import Peptide, Split, build_peptide, sites_at
from o18jax.chemistry.proforma import PartlyKnownError
from o18jax.chemistry.unimod import Group
from o18jax.chemistry.unwritten_tags import free_amines, tag_rounding, with_exact_tags, with_unwritten_tag
from o18jax.data.notes import Note
from o18jax.formats.ids.matches import Listing, Match, attempt

_MASS_TOLERANCE = 0.03  # Da; some files round their modifications to two decimals
_MOST_UNWRITTEN_ATOMS = 4  # atoms of 18O that a file's mass may include without its sequence showing them
_PRECURSOR_TOLERANCE = 7.1  # a measured precursor may be another isotope peak, or the other channel's
_ISOTOPE_STEP, _PRECURSOR_ERROR = 1.0028, 0.012  # Da
_LIGHTEST_TAG = 14.0  # Da, a methyl
_REAGENTS = ("Carbamidomethyl", "Methylthio", "Carboxymethyl", "Propionamide", "Nethylmaleimide")


def weigh_unknown_modifications(matches: list[Match]) -> Listing:
    """Gives each modification of unknown name the mass by which its peptides fall short of the file's."""
    partial = [
        (row, match.peptide, match.mass - match.peptide.known.mass - match.peptide.known.label_mass)
        for row, match in enumerate(matches)
        if isinstance(match.peptide, PartlyKnownError) and match.mass > 0
    ]
    weights: dict[str, float] = {}
    for _ in range(2):  # the second pass weighs names that occur only together with other unknown ones
        lacking = defaultdict[str, list[float]](list)
        for _, peptide, lack in partial:
            names = [name for _, name in peptide.unknown if name not in weights]
            if len(set(names)) == 1:
                rest = lack - sum(weights.get(name, 0.0) for _, name in peptide.unknown)
                lacking[names[0]].append(rest / len(names))
        # A mass that is lighter by the label wins, since the other matches may hold an unwritten label.
        for name, values in lacking.items():
            middle = float(np.quantile(values, 0.5, method="lower"))
            lighter = [value for value in values if oxygen_atoms(middle - value, _MASS_TOLERANCE) == 2]
            weights[name] = float(np.median(lighter)) if lighter else middle
    weighed = list(matches)
    for row, peptide, _ in partial:
        if all(name in weights for _, name in peptide.unknown):
            masses = [(at, weights[name]) for at, name in peptide.unknown]
            weighed[row] = matches[row]._replace(peptide=attempt(_with_masses, peptide.known, masses))
    listed = ", ".join(f"{name[:40]} {mass:+.4f}" for name, mass in list(weights.items())[:8])
    note = Note(f"these modifications are not in Unimod, and were given the file's mass: {listed}")
    return Listing(weighed, [note] if weights else [])


def _with_masses(peptide: Peptide, masses: Iterable[tuple[int, float]]) -> Peptide:
    letters = peptide.residues
    groups = [(at, group) for at, mass in masses for group in by_mass(mass, sites_at(letters, at))]
    whole = build_peptide(letters, [*peptide.modifications, *groups], peptide.splits)
    return whole._replace(label_mass=whole.label_mass + peptide.label_mass)


def separate_label(matches: list[Match]) -> Listing:
    """Takes the label out of a mass that is its sum with a modification seen elsewhere on such a site.

    A mass that is also seen at an N-terminus is a tag's heavier form, and stays whole.
    """

    def bare_masses(match: Match) -> list[tuple[int, Group, str]]:
        if not isinstance(peptide := match.peptide, Peptide):
            return []
        bare = [(at, group) for at, group in peptide.modifications if group.is_bare_mass]
        return [(at, group, sites_at(peptide.residues, at)[0]) for at, group in bare]

    seen, label = {part[1:] for match in matches for part in bare_masses(match)}, label_group(2)
    parts = (part for match in matches for part in bare_masses(match))
    tags = {round(group.mass, 2) for at, group, site in parts if at == 0 or (at == 1 and site not in "KR")}
    by_site = defaultdict[str, list[Group]](list)
    for group, site in sorted(seen):
        by_site[site].append(group)
    lighter = {
        (heavy, site): light
        for site in "KR$"
        for heavy in by_site[site]
        for light in by_site[site]
        if abs(heavy.mass - light.mass - label.mass) < 0.002 and round(heavy.mass, 2) not in tags
    }

    def separated(match: Match) -> Match:
        sums = {
            (at, group): lighter[group, site]
            for at, group, site in bare_masses(match)
            if (group, site) in lighter
        }
        if not (sums and isinstance(peptide := match.peptide, Peptide)):
            return match
        groups = tuple(sorted((part[0], sums.get(part, part[1])) for part in peptide.modifications))
        splits = (*peptide.splits, *(Split(*part, (light, label)) for part, light in sums.items()))
        label_mass = peptide.label_mass + len(sums) * label.mass
        return match._replace(peptide=Peptide(peptide.residues, groups, label_mass, splits))

    notes = [
        Note(f"{heavy.name} was read as {light.name} and the label") for (heavy, _), light in lighter.items()
    ]
    return Listing(map(separated, matches) if lighter else matches, notes)


def check_masses(matches: list[Match]) -> Listing:
    """Adds the fixed modifications that an engine left out, and drops matches whose mass stays wrong."""
    excesses = [_excess(match) for match in matches]
    amine = _likeliest_amine_tag(matches, excesses)
    reagent = _likeliest_reagent(matches, excesses, amine)
    kept, dropped, added = [], [], Counter[str]()
    for match, excess in zip(matches, excesses, strict=True):
        if excess and isinstance(peptide := match.peptide, Peptide):
            candidates = chain(_completions(peptide, reagent), _tagged(match, peptide, reagent, amine))
            for completed, additions in candidates:
                if not _excess(match := match._replace(peptide=completed)):
                    added.update(additions)
                    break
            else:
                if abs(excess) > tag_rounding(peptide):
                    dropped.append("whose sequence does not give the file's mass")
                    continue
                match = match._replace(peptide=peptide)
        unwritten = match.mass - match.peptide.mass if isinstance(match.peptide, Peptide) else 0.0
        is_heavy = unwritten > 1 and match.channel == "light"  # a dalton is more than any rounding
        kept.append(match._replace(channel="heavy") if is_heavy else match)
    notes = [Note(f"added the unwritten fixed {name} to {count} matches") for name, count in added.items()]
    return Listing(kept, notes, dropped)


def _excess(match: Match) -> float:
    """The file's mass less that of the sequence, or zero where the label or rounding explains it."""
    if not isinstance(match.peptide, Peptide) or (math.isnan(match.mass) and math.isnan(match.precursor)):
        return 0.0
    if math.isnan(match.mass):
        excess = match.precursor - match.peptide.mass - match.peptide.label_mass
        return excess if abs(excess) > _PRECURSOR_TOLERANCE else 0.0
    excess = match.mass - match.peptide.mass
    atoms, literal = oxygen_atoms(excess, _MASS_TOLERANCE), match.peptide.literal
    if atoms is not None and atoms <= max(_MOST_UNWRITTEN_ATOMS, match.peptide.label_atoms):
        return 0.0
    if literal is not match.peptide and abs(match.mass - with_exact_tags(literal).mass) < _MASS_TOLERANCE:
        return 0.0
    return excess - match.peptide.label_mass


def _bare_cysteines(peptide: Peptide) -> list[int]:
    # A cyclised or acetylated first residue still carries its reagent.
    taken = {at for at, group in peptide.modifications if group.mass > 0}
    return [at for at, letter in enumerate(peptide.residues, 1) if letter == "C" and at not in taken]


def _likeliest_amine_tag(matches: list[Match], excesses: list[float]) -> Group | None:
    """The mass on each free amine that explains the excess of most peptides without a bare cysteine."""
    pairs = [(match.peptide, excess) for match, excess in zip(matches, excesses, strict=True)]
    plain = [(own, excess) for own, excess in pairs if isinstance(own, Peptide) and not _bare_cysteines(own)]
    shares = [excess / sites for own, excess in plain if excess and (sites := free_amines(own))]
    if not shares:
        return None
    middle = float(np.quantile(shares, 0.5, method="lower"))
    close = [share for share in shares if abs(share - middle) < 0.01]
    is_fixed = len(close) >= max(3, len(plain) / 2) and _LIGHTEST_TAG < middle < MAX_MODIFICATION_MASS
    return mass_group(float(np.median(close))) if is_fixed else None


def _likeliest_reagent(matches: list[Match], excesses: list[float], amine: Group | None) -> Group:
    """The alkylation that best explains the excess mass on unmodified cysteines, beyond any amine's tag."""
    shares = [
        (excess - (amine.mass * free_amines(match.peptide) if amine else 0)) / len(sites)
        for match, excess in zip(matches, excesses, strict=True)
        if excess and isinstance(match.peptide, Peptide) and (sites := _bare_cysteines(match.peptide))
    ]
    if not shares:
        return named(_REAGENTS[0])
    [(share, count)] = Counter(round(share, 2) for share in shares).most_common(1)
    reagent = min(map(named, _REAGENTS), key=lambda reagent: abs(reagent.mass - share))
    if abs(reagent.mass - share) <= 0.05:
        return reagent
    if count >= max(3, len(shares) / 2) and 0.05 < abs(share) < MAX_MODIFICATION_MASS:
        return by_mass(float(np.median([value for value in shares if abs(value - share) < 0.01])), "C")[0]
    return named(_REAGENTS[0])


def _alkylated(peptide: Peptide, reagent: Group) -> tuple[Peptide, list[str]]:
    extra = [(at, reagent) for at in _bare_cysteines(peptide)]
    alkylated = peptide._replace(modifications=tuple(sorted([*peptide.modifications, *extra])))
    return alkylated, [f"{reagent.name} on cysteine"] * bool(extra)


def _tagged(
    match: Match, peptide: Peptide, reagent: Group, amine: Group | None
) -> Iterator[tuple[Peptide, list[str]]]:
    """The peptide with exact tags for rounded ones, or with a tag that the file's mass holds unwritten."""
    mass = match.precursor if math.isnan(match.mass) else match.mass
    for start, additions in (_alkylated(peptide, reagent), (peptide, [])):
        yield (start := with_exact_tags(start)), additions
        # The file's mass may hold the C-terminal label as it is written, or be that of the light form.
        for light_mass in dict.fromkeys((mass - start.label_mass, mass)):
            if tagged := with_unwritten_tag(start, light_mass, _MASS_TOLERANCE, amine):
                added = sorted(
                    {own.name for at, own in tagged.modifications if (at, own) not in start.modifications}
                )
                yield tagged, [*additions, *(f"tag {name}" for name in added)]


def _completions(peptide: Peptide, reagent: Group) -> Iterator[tuple[Peptide, list[str]]]:
    """The peptide with each set of fixed modifications that may be unwritten, and their descriptions."""
    alkylated, on_cysteine = _alkylated(peptide, reagent)
    yield alkylated, on_cysteine
    for residue in (residue for label in LABELS.values() for residue in label.residues):
        heavy = [at for at, is_heavy in residue.written(peptide).items() if is_heavy]
        for start, additions in ((alkylated, on_cysteine), (peptide, [])):
            completed = residue.modified(start, [*residue.bare(start), *heavy])
            yield completed, [*additions, f"{residue.light} on {residue.letter}"]


def add_open_search_shifts(matches: list[Match]) -> Listing:
    """Adds the precursor's mass shift to the peptide, for the matches of an open or offset search.

    A match is dropped unless its shift is a usual modification. Any other shift could hold the label or an
    isotope error, so that the light mass is not known.
    """
    shifts = np.array([match.precursor - match.mass for match in matches])
    whole = np.round(shifts / _ISOTOPE_STEP)
    reach = _PRECURSOR_ERROR + 1e-5 * np.array([match.mass for match in matches])
    isotope = (np.abs(shifts - whole * _ISOTOPE_STEP) < reach) & (np.abs(shifts) < _PRECURSOR_TOLERANCE)
    isotope &= np.abs(shifts - named("Deamidated").mass) > _PRECURSOR_ERROR / 2
    far, known = np.abs(shifts) > _PRECURSOR_TOLERANCE, np.isfinite(shifts).sum()
    if known >= 50 and isotope.sum() < known / 10:  # a wide window's centre, or an ion trap's rough mass
        isotope[:] = True
    elif far.sum() < known / 50:  # a closed search, whose precursors need not be exact
        isotope |= ~far
    kept, dropped, moved = [], [], 0
    for match, shift, is_isotope in zip(matches, shifts.tolist(), isotope.tolist(), strict=True):
        if math.isnan(shift) or not isinstance(peptide := match.peptide, Peptide):
            kept.append(match)
        elif is_isotope:
            kept.append(match._replace(channel="heavy") if oxygen_atoms(shift, 0.1) == 2 else match)
        else:
            usual, atoms = nearest_usual(shift, (0, 1, 2))
            if oxygen_atoms(shift - usual.mass, _PRECURSOR_ERROR / 2) == atoms:
                shifted = _with_masses(peptide, [(0, usual.mass)])
                kept.append(match._replace(peptide=shifted, channel="heavy" if atoms else match.channel))
                moved += 1
            else:
                dropped.append("whose precursor is shifted by an unknown modification, as in an open search")
    note = Note(f"{moved} precursors are shifted by a usual modification, written here at the N-terminus")
    return Listing(kept, [note] if moved else [], dropped)
