"""From the cells of a column of proteins to lists of accessions.

No format escapes its separator, so the same character may also stand in an accession or in a description.
The column as a whole tells them apart: an accession surely starts where a cell starts.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from o18jax.data.accessions import WholeAccessions

Cell = str | tuple[str, ...]  # a tuple where the file itself keeps the items apart

_UNIPROT = re.compile(
    r"(?:[OPQ]\d[A-Z\d]{3}\d|[A-NR-Z]\d(?:[A-Z][A-Z\d]{2}\d){1,2})(?:-\d+)?|\w*(?:sp|tr)\|[\w.-]+\|[\w.-]*"
)
# As `ENSG1|GENE`, `Q1-2`, `PROT_A` or `ALB`. Unlike `mitochondrial`, `3-kinase`, `N-methyl` or `OS=Homo`.
_IDENTIFIER = re.compile(r"\S*\|\S*|(?=\S*[\d_])(?=\S*[A-Z_])[A-Za-z][\w.:#-]+|[A-Z]{2}[A-Z.-]*")
_FRAGMENT = re.compile(r"\d{1,3}(?:\||$)|\w+=")  # of an accession such as `GENE|1;2;3` or `contig7;size=5`
_STEM = re.compile(r"(?i)(?:(?:rev|decoy|con|contam)_+)?([a-z]*)")
_BETWEEN_BARS = re.compile(r"\w*(?:sp|tr)\|[^|]+\|[^|]+|\w*gi\|\d+(?:\|[a-z]{2,3}\|[^|]+)?|[^|]+")
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_WRITTEN_LIST = re.compile(
    rf"(?:[\[({{]|c\()\s*(?:(?:{_QUOTED})[\s,]*)*[\])}}]"
)  # by Python, NumPy, JSON or R
_BARE_LIST = re.compile(r"\[([^][]+)\]")
_ONE_WORD = re.compile(r"[\w.-]*")
_OTHER_SEPARATORS = {",": "commas", ";": "semicolons", " ": "spaces", "/": "slashes", "|": "bars"}
_FEWEST_SHARING = 8  # proteins, for a name that stands beside most of them to be suspect


class ProteinLists(NamedTuple):
    accessions: list[tuple[str, ...]]  # one list for each cell
    notes: list[str]  # what was inferred, and what stays in doubt


def split_proteins(
    cells: Sequence[Cell], separator: str | None, *, typed: bool = False, known: Iterable[str] = ()
) -> ProteinLists:
    """Each cell's accessions, without their descriptions.

    `separator` is the format's own, or None if an item is always one protein. A column that a person `typed`
    may hold names of several words. `known` are accessions that the file names one by one elsewhere.
    """
    items = {cell: _items(cell) for cell in dict.fromkeys(cells)}
    joined = [cell for cell, own in items.items() if isinstance(cell, str) and own == (cell,)]
    splitter = _Splitter(joined, separator, typed, set(known))
    items |= {cell: splitter.split(cell) for cell in joined}
    accession = _without_descriptions({name for own in items.values() for name in own}, typed)
    lists = {
        cell: tuple(dict.fromkeys(accession[name] for name in own if name)) for cell, own in items.items()
    }
    notes = [*splitter.notes.values(), *_on_common_parts(lists[cell] for cell in joined)]
    return ProteinLists([lists[cell] for cell in cells], notes)


def first_word(header: str) -> str:
    """The accession in a FASTA header."""
    return next(iter(header.split(maxsplit=1)), "")


def _items(cell: Cell) -> tuple[str, ...]:
    """The items of a cell that is a list, or is written as one. Any other cell is one item."""
    if not isinstance(cell, str):
        return tuple(item.strip() for item in cell)
    if _WRITTEN_LIST.fullmatch(cell):
        return tuple(re.sub(r"\\(.)", r"\1", item[1:-1]).strip() for item in re.findall(_QUOTED, cell))
    if bare := _BARE_LIST.fullmatch(cell):
        return tuple(item.strip() for item in bare[1].split(","))
    return (cell,)


class _Splitter:
    """Splits the cells of one column, by what all of them show."""

    def __init__(self, cells: list[str], separator: str | None, typed: bool, known: set[str]) -> None:
        self.separator, self.typed, self.known = separator, typed, known
        self.whole = WholeAccessions(known, separator or ";")
        self.first_words = {first_word(piece) for cell in cells for piece in self._pieces(cell)[:1]}
        # The letters that sure accessions start with, as ENSP; and whether any accession is a bare number.
        self.stems = {_stem(start) for start in (*cells, *known) if start}
        self.numbered = any(_FRAGMENT.match(piece) for cell in cells for piece in self._pieces(cell)[:1])
        # All names that stand by themselves somewhere in the column, between the format's separators.
        self.alone = known | {piece.strip() for cell in cells for piece in self._pieces(cell)}
        self.notes: dict[str, str] = {}  # the first of each kind

    def split(self, cell: str) -> tuple[str, ...]:
        if self.separator is None or _ONE_WORD.fullmatch(cell):
            return (cell.strip(),)
        names = self._joined_to_descriptions(self._without_fragments(self._pieces(cell)), self.separator)
        return tuple(part for name in names for part in self._at_other_separator(name))

    def _pieces(self, cell: str) -> list[str]:
        return _BETWEEN_BARS.findall(cell) if self.separator == "|" else self.whole.split(cell)

    def _without_fragments(self, pieces: list[str]) -> list[str]:
        """If a piece cannot be an accession, only those that start as the cells do are taken to start one."""
        if self.numbered or not any(_FRAGMENT.match(piece) for piece in pieces):
            return pieces
        names = pieces[:1]
        for piece in pieces[1:]:
            word = first_word(piece)
            if _UNIPROT.fullmatch(word) or (_stem(word) in self.stems and not _FRAGMENT.match(word)):
                names.append(piece)
            else:
                names[-1] += f"{self.separator}{piece}"
        example = next((name for name in names if name not in pieces), "").strip()
        if str(self.separator) in first_word(example):
            self.notes.setdefault(
                "fragments",
                f"Warning: '{self.separator}' separates proteins, but seems to stand inside accessions too. "
                f"{example[:120]} was read as one protein. If that is wrong, rename such proteins",
            )
        return names

    def _joined_to_descriptions(self, pieces: list[str], separator: str) -> list[str]:
        names = list[str]()
        for piece in filter(str.strip, pieces):
            if names and self._continues_description(names[-1].strip(), piece, separator):
                names[-1] += separator + piece
            else:
                names.append(piece)
        return [name.strip() for name in names]

    def _continues_description(self, before: str, piece: str, separator: str) -> bool:
        accession, word = first_word(before), first_word(piece)
        if accession == before or "|" in word or word in self.known or _UNIPROT.fullmatch(word):
            return False
        if word in self.first_words or (separator == ";" and _IDENTIFIER.match(piece)):
            return False  # prose would have a space after its semicolon
        if "|" in accession:  # the next FASTA header would be as plain to see
            return not (_IDENTIFIER.fullmatch(word) and ("_" in word or _stem(word) in self.stems))
        if self.typed and not _UNIPROT.fullmatch(accession):  # as in `IL6 receptor; Albumin`
            return bool(
                _IDENTIFIER.fullmatch(accession) and word[0].islower() and not _IDENTIFIER.match(word)
            )
        unspaced = separator != "," and piece[0].isalpha()  # prose has a space there; `N,N-dimethyl` has none
        return not (unspaced or _IDENTIFIER.fullmatch(word))

    def _at_other_separator(self, name: str) -> list[str]:
        """The proteins in what the format's own separator left as one name."""
        if name in self.known:
            return [name]
        for separator, called in _OTHER_SEPARATORS.items():
            pieces = name.split(separator)
            if separator == "," and "|" in first_word(name):
                pieces = self._joined_to_descriptions(pieces, separator)
            parts = [piece.strip() for piece in pieces if piece.strip()]
            if len(parts) < 2 or separator == self.separator:
                continue
            if self._are_proteins(parts, separator):
                self.notes.setdefault(called, f"{called} were taken to separate proteins, as in {name[:120]}")
                return parts
            if separator == "," and any(part in self.alone for part in parts):
                self.notes.setdefault(
                    "doubt",
                    f"Warning: {name[:120]} was read as one protein. If it names several, put "
                    f"'{self.separator}' between them",
                )
        return [name]

    def _are_proteins(self, parts: list[str], separator: str) -> bool:
        words = [first_word(part) if "|" in first_word(part) else part for part in parts]
        if all(word in self.alone or _UNIPROT.fullmatch(word) for word in words):
            return True
        if not all(_IDENTIFIER.fullmatch(word) for word in words):
            return False
        alike = all(_stem(word) in self.stems for word in words)
        if self.typed and separator == ",":
            return alike or not any("|" in word for word in words)
        return alike and any(word in self.alone for word in words)


def _stem(accession: str) -> str:
    """The letters that the accessions of one database start with, after any decoy or contaminant prefix."""
    found = _STEM.match(accession)
    return found[1] if found else ""


def _without_descriptions(names: set[str], typed: bool) -> dict[str, str]:
    """Each name's accession. Names such as `Protein 1` and `Protein 2` stay whole, and so stay apart."""
    described = defaultdict[str, list[str]](list)
    for name in names:
        if (word := first_word(name)) != name:
            described[word].append(name)
    accession = {name: name for name in names}
    for word, own in described.items():
        is_sure = ("|" in word and word != "|") or _UNIPROT.fullmatch(word)
        if (is_sure and len(own) == 1) if typed else (is_sure or len(own) == 1):
            accession |= dict.fromkeys(own, word)
    return accession


def _on_common_parts(lists: Iterable[tuple[str, ...]]) -> list[str]:
    """A warning if one name follows most proteins. Parsimony would merge them all into that one."""
    leaders, follows = set[str](), defaultdict[str, set[str]](set)
    for first, *others in filter(None, lists):
        leaders.add(first)
        for name in others:
            follows[name].add(first)
    for name, own in follows.items():
        if name not in leaders and len(own) >= max(_FEWEST_SHARING, len(leaders) / 2):
            return [
                f"Warning: {name[:120]} is listed with {len(own)} of {len(leaders)} proteins, which may "
                "merge them into one. If it is only a part of their names, take the separator out of those"
            ]
    return []
