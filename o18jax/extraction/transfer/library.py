"""The ions that a cohort's runs identified, and where each run should have those that it did not."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from o18jax.data.accessions import PROTEIN_COLUMNS
from o18jax.data.clusters import is_ambiguous
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, best_in_group, concatenate_tables, take_rows, text_column
from o18jax.extraction.transfer.alignment import POINTS, Alignment, AlignmentError
from o18jax.extraction.transfer.consensus import RunTimes, find_consensuses

DESCRIBING = (
    "sequence",
    "charge",
    *PROTEIN_COLUMNS,
    "contaminant",
    "one_step_sites",
    "tag_sites",
    "voltage",
    "candidate_peaks",
)
MEASURED = ("rt", "status", "light", "heavy", "ratio_low", "ratio_high")


class Donor(NamedTuple):
    name: str
    fraction: str
    ions: Table  # `DESCRIBING` and `MEASURED`


class Library(NamedTuple):
    """The ions of all runs and the runs' alignments, as the three tables of the library's file."""

    ions: Table  # `DESCRIBING`, and the mean log2 `intensity`
    sources: Table  # each `ion` with each `fraction` and `group` of runs that had it, and its `time` there
    runs: Table  # `run`, `fraction`, `group` (or -1), `problem`, and the fields of its `Alignment`

    def alignment(self, name: str) -> Alignment:
        """The curve of the run with this name. Raises `AlignmentError` if it could not be aligned."""
        [row] = np.flatnonzero(self.runs["run"] == name)
        if problem := self.runs["problem"][row]:
            raise AlignmentError(problem)
        return Alignment(*(self.runs[field][row] for field in Alignment._fields))

    def expected_in(self, name: str) -> Table:
        """The ions of a run's own and its neighbouring fractions, with their expected `rt` in that run."""
        [row], curve = np.flatnonzero(self.runs["run"] == name), self.alignment(name)
        fractions, same_group = self.runs["fraction"], self.sources["group"] == self.runs["group"][row]
        near = [fraction for fraction in set(fractions) if are_neighbours(fraction, fractions[row])]
        sources = take_rows(self.sources, same_group & np.isin(self.sources["fraction"], near))
        ion, first = np.unique(sources["ion"], return_index=True)
        return take_rows(self.ions, ion) | {"rt": curve.to_run(sources["time"][first])}


def are_neighbours(first: str, second: str) -> bool:
    """Whether two fractions have the same name but for a last number, which differs by one at most."""
    one, other = (re.fullmatch(r"(.*?)(\d{1,9})(?:\.0)?", text.casefold()) for text in (first, second))
    if not (one and other):
        return first.casefold() == second.casefold()
    return one[1] == other[1] and abs(int(one[2]) - int(other[2])) <= 1


def found_ions(ions: Table) -> Table:
    """The identified ions whose clusters confirm them, with their log2 `intensity`. A false match would pass
    on whatever lay at its mass, which the other runs have too."""
    unbounded = (ions["status"] == Status.IMPRECISE) & ~(ions["ratio_high"] > ions["ratio_low"])
    sound = ~unbounded & ~np.isin(ions["status"], [Status.NOT_FOUND, Status.POOR_FIT])
    sound &= ~is_ambiguous(ions)
    seen = take_rows(ions, sound & (ions["sequence"] != "") & (ions["light"] + ions["heavy"] > 0))
    return seen | {"intensity": np.log2(seen["light"] + seen["heavy"])}


def build_library(donors: Iterable[Donor]) -> Library:
    """Collects the runs' ions and aligns the runs. Only a few numbers per ion and run stay in memory."""
    numbers, peptides = dict[tuple[str, int], int](), dict[str, int]()
    names, fractions, described, held, times = [], [], [], [], []
    for name, fraction, table in donors:
        found, before = found_ions(table), len(numbers)
        keys = zip(found["sequence"].tolist(), found["charge"].tolist(), strict=True)
        ion = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int32)
        sequences = found["sequence"].tolist()
        peptide = np.array([peptides.setdefault(text, len(peptides)) for text in sequences], np.int32)
        rows, strongest = np.unique(ion, return_index=True)[1], best_in_group(peptide, found["intensity"])
        new = {column: found[column] for column in DESCRIBING if column in found} | {"peptide": peptide}
        described.append(take_rows(new, rows[ion[rows] >= before]))
        held.append((ion[rows], found["intensity"][rows].astype(np.float32)))
        times.append(RunTimes(peptide[strongest], found["rt"][strongest]))
        names.append(name)
        fractions.append(fraction)

    ions = concatenate_tables(described)
    peptide, ions["intensity"] = ions.pop("peptide"), _mean_intensity(held, len(numbers))
    groups, problems = find_consensuses(times, len(peptides))
    curves = [Alignment(np.full(POINTS, np.nan), np.full(POINTS, np.nan), np.nan, 0)] * len(names)
    group_of = np.full(len(names), -1)
    none = np.zeros(0, int)
    sources = [{"ion": none, "fraction": text_column(()), "group": none, "time": np.zeros(0)}]
    for number, group in enumerate(groups):
        for run, curve in group.alignments.items():
            curves[run], group_of[run] = curve, number
        for fraction in dict.fromkeys(fractions[run] for run in sorted(group.alignments)):
            members = [run for run in group.alignments if fractions[run] == fraction]
            ion = np.unique(np.concatenate([held[run][0] for run in members]))
            place = {"fraction": np.full(len(ion), fraction, object), "group": np.full(len(ion), number)}
            sources.append({"ion": ion, **place, "time": group.time[peptide[ion]]})
    runs = {"run": text_column(names), "fraction": text_column(fractions), "group": group_of}
    runs["problem"] = text_column(problems.get(run, "") for run in range(len(names)))
    runs |= dict(zip(Alignment._fields, map(np.array, zip(*curves, strict=True)), strict=True))
    return Library(ions, concatenate_tables(sources), runs)


def _mean_intensity(held: list[tuple[Column, Column]], count: int) -> Column:
    summed, runs = np.zeros((2, count))
    for ion, intensity in held:
        summed[ion] += intensity
        runs[ion] += 1
    return np.asarray(summed / np.maximum(runs, 1))
