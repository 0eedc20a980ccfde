"""The peptides that a search found, and where."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from o18jax.chemistry.label_table import LABELS
from o18jax.chemistry.peptide import Peptide
from o18jax.data.notes import Note
from o18jax.data.tables import Column, Table, concatenate_tables, row_count, take_rows, text_column

# `protein_starts`: the peptide's position in each of its proteins, from 1 and with 0 if unknown, joined by
# `;`.
# `next_residues`: the residues that follow it, with `-` for a protein's end, joined by `;`.
# `search_score`: the score of its best match in the run, if the list has decoys. Higher is better.
SEARCH_COLUMNS = ("protein_starts", "next_residues", "search_score")
DEFAULT_MAX_Q = 0.01
CHANNELS = ("light", "medium", "heavy")


def forms_name(channels: Collection[str], of: int = 2) -> str:
    """The value of the column `identified` for these channels, in a label `of` so many."""
    named = [name for name in CHANNELS if name in channels]
    return "both" if of == 2 and named == ["light", "heavy"] else "+".join(named)


def named_channels(forms: str) -> list[str]:
    """The channels that a value of the column `identified` stands for."""
    return ["light", "heavy"] if forms == "both" else forms.split("+")


@dataclass(frozen=True)
class Identifications:
    """One row per accepted match, without the C-terminal label.

    Columns: `sequence` (ProForma, or empty), `charge`, `mass` (neutral, light), `rt` (seconds, or NaN),
    `scan` (or -1), `index` (the spectrum's position in its file, or -1), `protein`, `run`,
    `contaminant` (the file's own flag), `native_id` (the spectrum's, or empty) and `identified` (the
    `forms_name` of the channels that the file or a C-terminal label shows). Where a mass was taken for 18O
    but may be a tag, as K +4 may, `literal` has the sequence as it was written.

    If an accession holds a `;`, there is also `accessions`:
    see `o18jax.data.accessions`. The `SEARCH_COLUMNS` and the FAIMS `voltage` are there if the file gives
    what they hold.
    """

    table: Table
    source: str = ""  # the name of the file
    notes: tuple[str, ...] = ()  # what was dropped or inferred, and why, as the lines of a summary
    # How many matches there are of each modified peptide, with the labels that are written or implied.
    spellings: dict[Peptide, int] = field(default_factory=dict)
    # The `protein`, `run` and `search_score` of the decoys that pass the filter. None if the file has no
    # decoy.
    decoys: Table | None = None
    matches: int = 0  # the number of matches that the `spellings` were counted among

    @staticmethod
    def concatenate(lists: Sequence["Identifications"]) -> "Identifications":
        """The matches of several lists as one. A further column `source` names the list of each."""
        if len(lists) == 1:
            return lists[0]
        tables = [ids.table | {"source": text_column([ids.source] * len(ids))} for ids in lists]
        decoys = [ids.decoys for ids in lists if ids.decoys is not None]
        return Identifications(
            concatenate_tables(tables),
            " and ".join(ids.source for ids in lists),
            tuple(note for ids in lists for note in ids.notes),
            dict(sum((Counter(ids.spellings) for ids in lists), Counter())),
            concatenate_tables(decoys) if len(decoys) == len(lists) else None,
            sum(ids.matches for ids in lists),
        )

    @property
    def heavy_matches(self) -> dict[str, int]:
        """How many matches carry each label that has no parameters."""
        return {
            name: sum(count for peptide, count in self.spellings.items() if label.is_carried_by(peptide))
            for name, label in LABELS.items()
        }

    @property
    def remarks(self) -> list[Note]:
        """The notes, with their severities."""
        return list(map(Note.from_line, self.notes))

    def with_remark(self, note: Note) -> "Identifications":
        return replace(self, notes=(*self.notes, str(note)))

    def best_decoys(self) -> dict[str, float]:
        """The best score of each decoy protein."""
        pairs = (
            zip(self.decoys["search_score"].tolist(), self.decoys["protein"], strict=True)
            if self.decoys
            else ()
        )
        return {protein: score for score, protein in sorted(pairs)}

    def __len__(self) -> int:
        return row_count(self.table)

    def __getitem__(self, column: str) -> Column:
        return self.table[column]

    def __repr__(self) -> str:
        return f"<Identifications: {len(self)} matches from {self.source}>"

    def to_pandas(self) -> Any:
        import pandas as pd  # slow to import, and reading a list does not need it

        return pd.DataFrame(self.table)

    def of_runs(self, names: Sequence[str]) -> "Identifications":
        """The matches and the decoys of these runs."""
        decoys = self.decoys and take_rows(self.decoys, np.isin(self.decoys["run"], names))
        return replace(self.take(np.isin(self["run"], names)), decoys=decoys)

    def take(self, rows: Column) -> "Identifications":
        return replace(self, table=take_rows(self.table, rows))
