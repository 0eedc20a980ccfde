"""How a table of ions holds each ion's list of protein accessions.

The column `protein` shows the accessions joined by `;`. An accession may itself hold a `;`, and only then
does the table have the further column `accessions`, which joins them by tabs in the rows concerned.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

from o18jax.data.tables import Table, text_column

PROTEIN_COLUMNS = ("protein", "accessions")
_DECOY = re.compile(
    r"(?i)(?:^|\|)(?:decoy|rev|reversed?|xxx|random|shuffled?)[_:-]|^##"
    r"|[_-](?:decoy|reversed?|shuffled)(?:$|[|\s])"
)
_VIRAL_REV = re.compile(r"(?<=^(?:sp|tr)\|)(\w+\|)REV(?=_[A-Z0-9]{1,5}\b)")  # as in sp|P04618|REV_HV1H2


def has_decoy_name(protein: str) -> bool:
    return bool(_DECOY.search(protein) and _DECOY.search(_VIRAL_REV.sub(r"\1", protein)))


def without_decoy_tag(protein: str) -> str:
    """The name of the protein from which a decoy was made."""
    return _DECOY.sub(lambda tag: "|" * tag[0].startswith("|"), protein, count=1)


def protein_columns(lists: Sequence[Sequence[str]]) -> Table:
    """The columns that hold one list of accessions in each row."""
    columns = {"protein": text_column(";".join(names).replace("\t", " ") for names in lists)}
    if any(";" in name for names in lists for name in names):
        columns["accessions"] = text_column(map(_joined_by_tabs, lists))
    return columns


def _joined_by_tabs(names: Sequence[str]) -> str:
    return "\t".join(name.replace("\t", " ") for name in names) if ";" in "".join(names) else ""


def accession_lists(table: Table) -> Iterator[list[str]]:
    """Each row's accessions.

    `protein` is split at `;` wherever `accessions` is absent, empty or disagrees with it, as it does
    after a user has edited `protein`.
    """
    shown = table["protein"].tolist()
    exact = table["accessions"].tolist() if "accessions" in table else [""] * len(shown)
    for protein, listed in zip(shown, exact, strict=True):
        names = listed.split("\t") if listed.replace("\t", ";") == protein else protein.split(";")
        yield [name.strip() for name in names if name.strip()]


class WholeAccessions:
    """Splits joined accessions again, without cutting those that are known to hold the separator."""

    def __init__(self, known: Iterable[str], separator: str) -> None:
        self._separator = separator
        self._whole = {name for name in known if separator in name}
        self._sizes = sorted({name.count(separator) + 1 for name in self._whole}, reverse=True)

    def split(self, text: str) -> list[str]:
        pieces, names, start = text.split(self._separator), [], 0
        while start < len(pieces):
            longest_first = (self._separator.join(pieces[start : start + size]) for size in self._sizes)
            names.append(next((name for name in longest_first if name.strip() in self._whole), pieces[start]))
            start += names[-1].count(self._separator) + 1
        return names
