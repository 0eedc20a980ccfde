"""Splits the cells of a column of proteins into lists of accessions.

No format escapes its separator, so the same character may also stand inside an accession (`contig7;size=5`)
or a description (`Kinase; mitochondrial`). A cell is therefore cut at every separator, the pieces that start
no protein are joined back, and what is left is cut at any other separator that clearly parts proteins.
The evidence comes from the whole column, since an accession surely starts where a cell starts.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from o18jax.data.accessions import WholeAccessions
from o18jax.data.notes import Note

Cell = str | tuple[str, ...]  # a tuple where the file itself keeps the items apart

_UNIPROT = re.compile(
    r"(?:[OPQ]\d[A-Z\d]{3}\d|[A-NR-Z]\d(?:[A-Z][A-Z\d]{2}\d){1,2})(?:-\d+)?|\w*(?:sp|tr)\|[\w.-]+\|[\w.-]*"
)
# Matches `ENSG1|GENE`, `Q1-2`, `PROT_A` and `ALB`, but not `mitochondrial`, `3-kinase` or `OS=Homo`.
_IDENTIFIER = re.compile(r"\S*\|\S*|(?=\S*[\d_])(?=\S*[A-Z_])[A-Za-z][\w.:#-]+|[A-Z]{2}[A-Z.-]*")
_FRAGMENT = re.compile(r"\d{1,3}(?:\||$)|\w+=")  # a later piece of `GENE|1;2;3` or `contig7;size=5`
_STEM = re.compile(r"(?is)(?:(?:rev|decoy|con|contam)_+)?([a-z]*).*")
_BETWEEN_BARS = re.compile(r"\w*(?:sp|tr)\|[^|]+\|[^|]+|\w*gi\|\d+(?:\|[a-z]{2,3}\|[^|]+)?|[^|]+")
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_WRITTEN_LIST = re.compile(rf"(?:[\[({{]|c\()\s*(?:(?:{_QUOTED})[\s,]*)*[\])}}]")  # by Python, JSON or R
_BARE_LIST = re.compile(r"\[([^][]+)\]")
_ONE_WORD = re.compile(r"[\w.-]*")
_OTHER_SEPARATORS = {",": "commas", ";": "semicolons", " ": "spaces", "/": "slashes", "|": "bars"}
_FEWEST_SHARING = 8  # proteins that a name must follow to get a warning


class ProteinLists(NamedTuple):
    accessions: list[tuple[str, ...]]  # one list for each cell
    notes: list[Note]  # what was inferred, and what may have been misread


def split_proteins(
    cells: Sequence[Cell], separator: str | None, *, typed: bool = False, known: Iterable[str] = ()
) -> ProteinLists:
    """Each cell's accessions, without their descriptions.

    `separator` is the format's own, or None if an item is always one protein. A column that a person `typed`
    may hold names of several words. `known` are accessions that the file names one by one elsewhere.
    """
    written = {cell: _list_items(cell) for cell in dict.fromkeys(cells)}
    joined = [cell for cell, items in written.items() if isinstance(cell, str) and items is None]
    splitter = _Splitter(joined, separator, typed, set(known))
    names = {cell: splitter.split(str(cell)) if items is None else items for cell, items in written.items()}
    accession = _without_descriptions({name for own in names.values() for name in own}, typed)
    lists = {cell: tuple(dict.fromkeys(accession[n] for n in own if n)) for cell, own in names.items()}
    notes = [*splitter.notes.values(), *_warn_of_common_name(lists[cell] for cell in joined)]
    return ProteinLists([lists[cell] for cell in cells], notes)


def first_word(header: str) -> str:
    """The accession in a FASTA header."""
    return next(iter(header.split(maxsplit=1)), "")


def _list_items(cell: Cell) -> list[str] | None:
    """The items of a cell that is a list or is written as one, or None for any other cell."""
    if not isinstance(cell, str):
        return [item.strip() for item in cell]
    if _WRITTEN_LIST.fullmatch(cell):
        return [re.sub(r"\\(.)", r"\1", item[1:-1]).strip() for item in re.findall(_QUOTED, cell)]
    return [item.strip() for item in bare[1].split(",")] if (bare := _BARE_LIST.fullmatch(cell)) else None


class _Splitter:
    """Splits the cells of one column into names, which may still have their descriptions."""

    def __init__(self, cells: list[str], separator: str | None, typed: bool, known: set[str]) -> None:
        self.separator, self.typed, self.known = separator, typed, known
        self.cut = (
            _BETWEEN_BARS.findall if separator == "|" else WholeAccessions(known, separator or ";").split
        )
        starts = [piece for cell in cells for piece in self.cut(cell)[:1]]
        self.leading = set(map(first_word, starts))  # the words that start a cell
        self.stems = {_stem(start) for start in (*cells, *known) if start}  # such as ENSP
        self.numbered = any(map(_FRAGMENT.match, starts))  # whether an accession may be a bare number
        self.alone = known | {piece.strip() for cell in cells for piece in self.cut(cell)}  # whole pieces
        self.notes: dict[str, Note] = {}  # the first of each kind

    def split(self, cell: str) -> list[str]:
        if self.separator is None or _ONE_WORD.fullmatch(cell):
            return [cell.strip()]
        pieces = self._rejoin_accessions(self.cut(cell), self.separator)
        names = self._rejoin_descriptions(pieces, self.separator)
        return [part for name in names for part in self._cut_at_other_separator(name)]

    def _rejoin_accessions(self, pieces: list[str], separator: str) -> list[str]:
        """Undoes cuts inside accessions, which a piece such as `size=5` or `2` gives away."""
        if self.numbered or not any(map(_FRAGMENT.match, pieces)):
            return pieces
        names = pieces[:1]
        for piece in pieces[1:]:
            word = first_word(piece)
            if _UNIPROT.fullmatch(word) or (_stem(word) in self.stems and not _FRAGMENT.match(word)):
                names.append(piece)
            else:
                names[-1] += separator + piece
        example = next((name for name in names if name not in pieces), "").strip()
        if separator in first_word(example):
            problem = f"'{separator}' separates proteins, but seems to stand inside accessions too"
            outcome = f"{example[:120]} was read as one protein. If that is wrong, rename such proteins"
            self.notes.setdefault("rejoined", Note.warning(f"{problem}. {outcome}"))
        return names

    def _rejoin_descriptions(self, pieces: list[str], separator: str) -> list[str]:
        """Undoes cuts inside descriptions."""
        names = list[str]()
        for piece in filter(str.strip, pieces):
            if names and self._continues_description(names[-1].strip(), piece, separator):
                names[-1] += separator + piece
            else:
                names.append(piece)
        return [name.strip() for name in names]

    def _continues_description(self, before: str, piece: str, separator: str) -> bool:
        accession, word = first_word(before), first_word(piece)
        is_protein = "|" in word or word in self.known or word in self.leading or _UNIPROT.fullmatch(word)
        if accession == before or is_protein:
            return False
        if separator == ";" and _IDENTIFIER.match(piece):  # prose would have a space after its semicolon
            return False
        if "|" in accession:  # after a FASTA header, only a clear accession starts the next protein
            return not (_IDENTIFIER.fullmatch(word) and ("_" in word or _stem(word) in self.stems))
        if self.typed and not _UNIPROT.fullmatch(accession):  # `IL6 receptor; Albumin` names two proteins
            return bool(
                _IDENTIFIER.fullmatch(accession) and word[0].islower() and not _IDENTIFIER.match(word)
            )
        unspaced = separator != "," and piece[0].isalpha()  # prose has a space, except as in `N,N-dimethyl`
        return not (unspaced or _IDENTIFIER.fullmatch(word))

    def _cut_at_other_separator(self, name: str) -> list[str]:
        """The proteins in a name such as `P1,P2`, which the format's own separator left in one piece."""
        if name in self.known:
            return [name]
        for separator, called in _OTHER_SEPARATORS.items():
            pieces = name.split(separator)
            if separator == "," and "|" in first_word(name):
                pieces = self._rejoin_descriptions(pieces, separator)
            parts = [piece.strip() for piece in pieces if piece.strip()]
            if len(parts) < 2 or separator == self.separator:
                continue
            if self._are_proteins(parts, separator):
                note = Note(f"{called} were taken to separate proteins, as in {name[:120]}")
                self.notes.setdefault(called, note)
                return parts
            if separator == "," and any(part in self.alone for part in parts):
                advice = f"If it names several, put '{self.separator}' between them"
                self.notes.setdefault(
                    "uncut", Note.warning(f"{name[:120]} was read as one protein. {advice}")
                )
        return [name]

    def _are_proteins(self, parts: list[str], separator: str) -> bool:
        words = [first_word(part) if "|" in first_word(part) else part for part in parts]
        if all(word in self.alone or _UNIPROT.fullmatch(word) for word in words):
            return True
        if not all(map(_IDENTIFIER.fullmatch, words)):
            return False
        have_usual_stems = all(_stem(word) in self.stems for word in words)
        if self.typed and separator == ",":
            return have_usual_stems or not any("|" in word for word in words)
        return have_usual_stems and any(word in self.alone for word in words)


def _stem(accession: str) -> str:
    """The letters that the accessions of one database start with, after any decoy or contaminant prefix."""
    return _STEM.sub(r"\1", accession, count=1)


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


def _warn_of_common_name(lists: Iterable[tuple[str, ...]]) -> list[Note]:
    """A warning if one name follows most proteins. Parsimony would merge them all into that one."""
    leaders, follows = set[str](), defaultdict[str, set[str]](set)
    for first, *others in filter(None, lists):
        leaders.add(first)
        for name in others:
            follows[name].add(first)
    for name, own in follows.items():
        if name not in leaders and len(own) >= max(_FEWEST_SHARING, len(leaders) / 2):
            problem = f"is listed with {len(own)} of {len(leaders)} proteins, which may merge them into one"
            advice = "If it is only a part of their names, take the separator out of those"
            return [Note.warning(f"{name[:120]} {problem}. {advice}")]
    return []
