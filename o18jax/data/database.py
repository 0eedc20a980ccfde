"""The proteins of a FASTA file, found under any name that a search engine may give them."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from o18jax.data.accessions import has_decoy_name
from o18jax.data.sequences import isobaric

_CONTAMINANT_PREFIX = re.compile(r"(?i)^#?(?:con__|cont(?:am(?:inant)?)?[_#:-])")
_VERSION = re.compile(r"\.\d+$")
_GENE = re.compile(r"\bGN=(\S+)|\bgene_symbol:(\S+)|\[gene=([^]]+)\]|\\GName=(\S+)")
_DESCRIPTION = re.compile(r"\bdescription:(.*?)(?: \[Source:|$)|\[protein=([^]]+)\]|\\PName=([^\\]+)")
_AFTER_DESCRIPTION = re.compile(r"(?:^|\s)(?:OS|OX|GN|PE|SV)=.*|\s\[[^]]*\]$|^pep[: ].*")
_GENCODE_FIELDS, _GENCODE_GENE = 8, 6  # protein|transcript|gene|...|transcript's name|gene's name|length


class Protein(NamedTuple):
    header: str  # without the `>`
    sequence: str  # in upper case

    @property
    def name(self) -> str:
        return self.header.split(None, 1)[0]

    @property
    def gene(self) -> str:
        """The gene's symbol in a header from UniProt, Ensembl, GENCODE or NCBI, or "" if it has none."""
        if found := _GENE.search(self.header):
            return found[found.lastindex or 0]
        fields = self.name.split("|")
        return fields[_GENCODE_GENE] if len(fields) == _GENCODE_FIELDS and fields[0].startswith("ENS") else ""

    @property
    def description(self) -> str:
        """The protein's name in words, without the organism and the database's other tags."""
        if found := _DESCRIPTION.search(self.header):
            return found[found.lastindex or 0].strip()
        return _AFTER_DESCRIPTION.sub("", self.header[len(self.name) :].strip())

    def starts_of(self, key: str) -> list[int]:
        """The positions, from 0, at which a peptide with this `plain_key` starts."""
        letters, starts = isobaric(self.sequence), [-1]
        while (start := letters.find(key, starts[-1] + 1)) >= 0:
            starts.append(start)
        return starts[1:]


class Database:
    def __init__(self, proteins: Iterable[Protein], source: str) -> None:
        self.source = source  # the names of its files
        self._by_name: dict[str, Protein] = {}
        self._by_alias: dict[str, Protein | None] = {}  # None where different proteins share the alias
        for protein in proteins:
            self._by_name.setdefault(protein.name, protein)
            if not has_decoy_name(protein.name):
                for alias in aliases_of(protein.name):
                    known = self._by_alias.setdefault(alias, protein)
                    if known and known.sequence != protein.sequence:
                        self._by_alias[alias] = None

    def find(self, name: str) -> Protein | None:
        """The protein that an engine names by its header, by the header's first word or by its accession."""
        word = name.split(None, 1)[0]
        return self._by_name.get(word) or next(filter(None, map(self._by_alias.get, aliases_of(word))), None)

    def find_all(self, names: Iterable[str]) -> list[Protein]:
        return list(filter(None, map(self.find, names)))


def aliases_of(name: str) -> Iterator[str]:
    """The accessions in a protein's name, such as P02769 and ALBU_BOVIN in `sp|P02769|ALBU_BOVIN`."""
    first, *others = _CONTAMINANT_PREFIX.sub("", name).split("|")
    is_database_tag = bool(others) and first.isalpha() and len(first) <= 3  # as sp, tr, gi or ref
    fields = [field for field in others if len(field) > 3 or not field.islower()]
    for field in filter(None, fields if is_database_tag else [first]):
        yield field
        if (unversioned := _VERSION.sub("", field)) != field:
            yield unversioned
