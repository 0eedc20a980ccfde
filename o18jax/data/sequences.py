"""What follows from the written sequences of a job's peptides."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice

from o18jax.chemistry.proforma import parse_peptide
from o18jax.chemistry.regulated import regulated_name

_MODIFICATION = re.compile(r"-?\[(?:[^][]|\[[^]]*\])*\]-?")
# A modification is a reagent's if so large a share of the residues that could carry it do, among so many.
_FIXED_SHARE, _FEWEST_RESIDUES = 0.9, 20
_UNPLACED_ON = frozenset("CNSTWY")


def unmodified(sequence: str) -> str:
    return _MODIFICATION.sub("", sequence)


def isobaric(sequence: str) -> str:
    """A sequence with L for every I. The two have one mass, so a search cannot tell which a peptide has."""
    return sequence.replace("I", "L")


def plain_key(sequence: str) -> str:
    """The letters by which a peptide is found in a protein: without modifications, and with L for I."""
    return isobaric(unmodified(sequence))


def with_regulated_modification(sequences: Collection[str]) -> set[str]:
    """Those of a job's distinct sequences that carry a modification which the cell regulates.

    A modification of nearly every such residue, as after a chemical acetylation of lysines, is not one.
    """
    found = {text: own for text in sequences if "[" in text and (own := list(_regulated(text)))}
    counts = Counter(kind for own in found.values() for kind in own)
    letters = "".join(map(unmodified, sequences)) if counts else ""
    fixed = {
        (name, letter)
        for (name, letter), count in counts.items()
        if count >= max(_FIXED_SHARE * letters.count(letter), _FEWEST_RESIDUES) and letter in "KR"
    }
    return {text for text, own in found.items() if set(own) - fixed}


def _regulated(sequence: str) -> Iterator[tuple[str, str]]:
    """The name and the residue of each regulated modification of a peptide."""
    peptide = parse_peptide(sequence)
    for position, group in peptide.modifications:
        # An open search's shift has no place, and is written on the N-terminus. Lysine's groups are not
        # looked for there, since the N-terminus itself often carries them.
        letters = (
            peptide.residues[position - 1 : position] if position else _UNPLACED_ON & set(peptide.residues)
        )
        named = (
            (regulated_name(letter, group.mass, is_placed=position > 0), letter) for letter in sorted(letters)
        )
        yield from islice(((name, letter) for name, letter in named if name), 1)
