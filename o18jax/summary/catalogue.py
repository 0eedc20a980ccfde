"""What holds for a job's peptides and proteins in all its samples, gathered once from all its runs."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from o18jax.data.contexts import CONTEXT_COLUMNS, Context, contexts_of
from o18jax.data.database import Protein
from o18jax.data.errors import listed
from o18jax.data.labelling import better_enzyme
from o18jax.data.notes import Note
from o18jax.data.sequences import isobaric, plain_key, with_regulated_modification
from o18jax.data.settings import FitSettings
from o18jax.data.site_evidence import SiteCounts, site_positions
from o18jax.data.status import Status
from o18jax.data.summary_rules import DEFAULT_RULES, SummaryRules
from o18jax.data.tables import Column, Table, concatenate_tables, distinct_rows, take_rows, text_column
from o18jax.summary.groups import ProteinGroups, infer_groups
from o18jax.summary.members import LeftOut
from o18jax.summary.protein_fdr import protein_q_values
from o18jax.summary.sites import SiteMap, SitePeptide, map_sites

_OF_PEPTIDE = (*CONTEXT_COLUMNS, "contaminant", "one_step_sites")
CATALOGUE_COLUMNS = (*_OF_PEPTIDE, "run", "charge", "terminus", "search_score")
_LEAST_FOUND = 0.9  # a FASTA file fits if it holds this share of the peptides in their proteins


class Catalogue(NamedTuple):
    fitting: FitSettings
    rules: SummaryRules
    groups: ProteinGroups
    modified: set[str]  # the `isobaric` sequences that stay out of their proteins
    starts: dict[str, int]  # by `plain_key`: the position in the first of its proteins where that is known
    protein_q: dict[str, float]  # by group
    sites: SiteMap | None  # for a label that has sites on residues
    notes: list[Note]

    def peptide_columns(self, table: Table) -> Table:
        """The further columns of a table of ions or peptides, which say what each row counts for."""
        columns, sequences = self.groups.columns(table), table["sequence"].tolist()
        reasons = {
            LeftOut.EXCLUDED: table["status"] == Status.EXCLUDED,
            LeftOut.SAME_PEAK: np.broadcast_to(table.get("same_peak", "") != "", len(sequences)),
            LeftOut.SHARED: (columns["protein_group"] == "") & (table["protein"] != ""),
            LeftOut.MODIFIED: np.fromiter(map(self.modified.__contains__, map(isobaric, sequences)), bool),
        }
        names = text_column([*reasons, ""])
        columns["left_out"] = names[np.select(list(reasons.values()), range(len(reasons)), len(reasons))]
        if self.starts or self.rules.database:
            columns["start"] = np.array(
                [self.starts.get(plain_key(text), np.nan) for text in sequences], float
            )
        return columns

    def protein_columns(self, names: Column) -> Table:
        """What the FASTA file and the decoys say of these protein groups.

        Without either, it has no column.
        """
        distinct, which = distinct_rows({"protein": names})
        groups, table = distinct["protein"].tolist(), {}
        if self.rules.database:
            entries = list(map(self._entries, groups))
            table["gene"] = self.genes(distinct["protein"])
            table["description"] = text_column(own[0].description if own else "" for own in entries)
            table["coverage"] = np.array(list(map(self._coverage, groups, entries)), float)
        if self.protein_q:
            table["protein_q"] = np.array([self.protein_q.get(group, np.nan) for group in groups], float)
        return take_rows(table, which)

    def genes(self, names: Column) -> Column:
        """The genes of each protein group, joined by `;`."""
        genes = {name: [entry.gene for entry in self._entries(name)] for name in set(names.tolist())}
        return text_column(";".join(filter(None, dict.fromkeys(genes[name]))) for name in names.tolist())

    def with_genes(self, sites: Table) -> Table:
        """A table of sites with the column `gene` after `protein`."""
        before = list(sites)[: list(sites).index("protein") + 1]
        return {name: sites[name] for name in before} | {"gene": self.genes(sites["protein"])} | sites

    def _entries(self, group: str) -> list[Protein]:
        accessions = self.groups.members.get(group) or filter(str.strip, group.split(";"))
        return self.rules.database.find_all(accessions) if self.rules.database else []

    def _coverage(self, group: str, entries: list[Protein]) -> float:
        """The share of the first protein's residues that lie in an identified peptide."""
        if not entries:
            return np.nan
        covered = np.zeros(len(entries[0].sequence), bool)
        for key in self.groups.peptides.get(group, ()):
            for start in entries[0].starts_of(key):
                covered[start : start + len(key)] = True
        return float(covered.mean())


def build_catalogue(
    tables: Iterable[Table],
    fitting: FitSettings,
    rules: SummaryRules = DEFAULT_RULES,
    runs: Mapping[str, Mapping[str, Any]] | None = None,
    settled: SiteCounts | None = None,
    enzymes: Mapping[str, str] | None = None,
) -> Catalogue:
    """The catalogue for tables of ions that have the `CATALOGUE_COLUMNS`.

    `runs` is each run's provenance. In a cohort, `settled` corrects the stored counts of sites, and `enzymes`
    names each run's own enzyme.
    """
    label, survey = fitting.labelling, _survey(tables, rules)
    peptides = survey.peptides
    groups = infer_groups([peptides])
    group = groups.columns(peptides)["protein_group"]
    named = np.flatnonzero(peptides["sequence"] != "")
    peptides, group = take_rows(peptides, named), group[named]
    sequences, notes = peptides["sequence"].tolist(), [*rules.notes, *_on_exclusions(survey, rules)]

    starts = dict[str, int]()
    if rules.database or "protein_starts" in peptides:
        contexts, which = contexts_of(peptides, rules.database)
        for sequence, own, row in zip(sequences, group, which.tolist(), strict=True):
            known = contexts[row].starts
            if places := [known[name] for name in groups.members.get(own, sorted(known)) if name in known]:
                starts.setdefault(plain_key(sequence), places[0])
        notes += _on_database(contexts, rules)

    counts = {}
    for sequence, count in sorted(zip(sequences, peptides["one_step_sites"].tolist(), strict=True)):
        counts[sequence] = (settled or {}).get(sequence, count)
    sites = None
    if label.residues:
        owner = dict(zip(sequences, np.where(group != "", group, peptides["protein"]), strict=True))
        sites = map_sites(
            SitePeptide(text, owner[text], starts.get(plain_key(text), 0), site_positions(text, count, label))
            for text, count in counts.items()
            if count
        )

    modified = set[str]()
    if not (rules.settings.keep_modified or label.readout.is_share):
        modified = with_regulated_modification(counts.keys())
        if label.exchanging:  # the other peptides then measure the protein, and these their glycosites
            modified |= {text for text, count in counts.items() if count}
    if modified:
        line = f"{len(modified):,} peptides with a regulated modification do not count for their proteins."
        notes.append(Note(f"{line} --keep-modified includes them."))
    if label.exchanging:
        notes += _on_enzymes(survey.termini, enzymes or {}, fitting.enzyme)
    protein_q = protein_q_values(groups, survey.scores, runs) if runs else {}
    return Catalogue(fitting, rules, groups, set(map(isobaric, modified)), starts, protein_q, sites, notes)


class _Survey(NamedTuple):
    """The little that the catalogue needs of all ions, so that they can be read a table at a time."""

    peptides: Table  # the distinct rows of the ions that are not excluded
    scores: dict[str, float]  # by `plain_key`: the best search score
    termini: dict[str, Counter[str]]  # by run: how many ions end in each residue
    excluded: int
    used_rules: set[int]


def _survey(tables: Iterable[Table], rules: SummaryRules) -> _Survey:
    peptides, scores, termini = Table(), dict[str, float](), dict[str, Counter[str]]()
    excluded, used_rules = 0, set[int]()
    for ions in tables:
        if rules.exclusions:
            dropped, lines = rules.exclusions.match(ions)
            ions, excluded, used_rules = (
                take_rows(ions, ~dropped),
                excluded + int(dropped.sum()),
                used_rules | lines,
            )
        own = distinct_rows({name: ions[name] for name in _OF_PEPTIDE if name in ions})[0]
        peptides = distinct_rows(concatenate_tables([peptides, own]))[0] if peptides else own
        ends, which = distinct_rows({name: ions[name] for name in ("run", "terminus")})
        for run, terminus, count in zip(*ends.values(), np.bincount(which).tolist(), strict=True):
            termini.setdefault(run, Counter())[terminus] += count
        for sequence, score in zip(ions["sequence"], ions.get("search_score", ()), strict=False):
            if sequence and score > scores.get(key := plain_key(sequence), -np.inf):
                scores[key] = score
    return _Survey(peptides, scores, termini, excluded, used_rules)


def _on_exclusions(survey: _Survey, rules: SummaryRules) -> list[Note]:
    if not rules.exclusions:
        return []
    notes = [Note(f"{survey.excluded:,} ions are excluded")]
    if unused := sorted(set(rules.exclusions.table["line"].tolist()) - survey.used_rules):
        lines = listed(list(map(str, unused)))
        notes.append(Note.warning(f"no ion fits the lines {lines}. Check their spelling against ions.tsv"))
    return [note.about(rules.exclusions.source) for note in notes]


def _on_database(contexts: list[Context], rules: SummaryRules) -> list[Note]:
    if not rules.database:
        return []
    found = sum(context.in_database for context in contexts)
    line = (
        f"{found:,} of {len(contexts):,} peptides were found in the proteins that the search names for them"
    )
    if found >= max(_LEAST_FOUND * len(contexts), 1):
        return [Note(line).about(rules.database.source)]
    advice = "This FASTA file does not fit the identifications: give the one that was searched"
    return [Note.warning(f"only {line}. {advice}").about(rules.database.source)]


def _on_enzymes(termini: Mapping[str, Counter[str]], enzymes: Mapping[str, str], usual: str) -> list[Note]:
    """A warning for the runs whose peptides mostly end in residues that their enzyme does not label."""
    runs = dict[tuple[str, str], list[str]]()
    for run, counts in termini.items():
        if better := better_enzyme(counts, enzyme := enzymes.get(run, usual)):
            runs.setdefault((enzyme, better), []).append(run or "the clusters")
    return [
        Note.warning(
            f"most peptides of {listed(own)} end in residues that {enzyme} does not label, so they are "
            f"c_terminal and have no ratio. Their ends fit --enzyme {better}."
        )
        for (enzyme, better), own in runs.items()
    ]
