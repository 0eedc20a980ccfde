"""The peptides that a search found, and where."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from o18jax.data.notes import Note
from o18jax.data.tables import Column, Table, concatenate_tables, row_count, take_rows, text_column


@dataclass(frozen=True)
class Identifications:
    """One row per accepted match, without the C-terminal label.

    Columns: `sequence` (ProForma, or empty), `charge`, `mass` (neutral, light), `rt` (seconds, or NaN),
    `scan` (or -1), `index` (the spectrum's position in its file, or -1), `protein`, `run`,
    `contaminant` (the file's own flag), `native_id` (the spectrum's, or empty) and `identified` (`light`,
    `heavy` or `both`, for the C-terminal label). If an accession holds a `;`, there is also `accessions`:
    see `o18jax.data.accessions`.
    """

    table: Table
    source: str = ""  # the name of the file
    remarks: tuple[Note, ...] = ()  # what was dropped or inferred, and why
    heavy_matches: dict[str, int] = field(default_factory=dict)  # how many matches carry each label

    @staticmethod
    def concatenate(lists: Sequence["Identifications"]) -> "Identifications":
        """The matches of several lists as one. A further column `source` names the list of each."""
        if len(lists) == 1:
            return lists[0]
        tables = [ids.table | {"source": text_column([ids.source] * len(ids))} for ids in lists]
        return Identifications(
            concatenate_tables(tables),
            " and ".join(ids.source for ids in lists),
            tuple(note for ids in lists for note in ids.remarks),
            dict(sum((Counter(ids.heavy_matches) for ids in lists), Counter())),
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks, as the lines that a summary shows."""
        return tuple(map(str, self.remarks))

    def __len__(self) -> int:
        return row_count(self.table)

    def __getitem__(self, column: str) -> Column:
        return self.table[column]

    def __repr__(self) -> str:
        return f"<Identifications: {len(self)} matches from {self.source}>"

    def to_pandas(self) -> Any:
        import pandas as pd  # slow to import, and reading a list does not need it

        return pd.DataFrame(self.table)

    def take(self, rows: Column) -> "Identifications":
        return replace(self, table=take_rows(self.table, rows))
