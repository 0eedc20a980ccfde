"""Settles the sites that a peptide's own residues leave open, such as a sequon that crosses a cleavage site.

The residues after the peptide decide where they are known: from a FASTA file, from the search engine, or from
a longer peptide. Otherwise a residue is a site if any run identified it with 18O, in any peptide.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from o18jax.chemistry.label import Label
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.clusters import Clusters
from o18jax.data.contexts import CONTEXT_COLUMNS, contexts_of
from o18jax.data.database import Database
from o18jax.data.sequences import isobaric, plain_key
from o18jax.data.tables import Column, Table, take_rows

EVIDENCE_COLUMNS = (*CONTEXT_COLUMNS, "one_step_sites")
SiteCounts = Mapping[str, int]  # by the light form's sequence


def settle_sites(tables: Iterable[Table], label: Label, database: Database | None) -> SiteCounts:
    """The number of one-step sites of each peptide that has an open one, from all of a job's ions."""
    if not any(residue.followed_by for residue in label.residues):
        return {}
    keys, open_peptides = set[str](), dict[str, Peptide]()
    following, shown = defaultdict[str, set[str]](set), set[tuple[str, int]]()
    for table in tables:
        sequences = set(table["sequence"].tolist()) - {""}
        keys.update(map(plain_key, sequences))
        undecided = [text for text in sequences if _open_positions(parse_peptide(text), label)]
        own = take_rows(table, np.isin(table["sequence"], undecided))
        contexts, which = contexts_of(own, database)
        for row, text in enumerate(own["sequence"]):
            (peptide, count), key = label.light_form(parse_peptide(text)), plain_key(text)
            count = int(own["one_step_sites"][row]) if "one_step_sites" in own else count
            open_peptides[peptide.proforma] = peptide
            following[key] |= contexts[which[row]].following
            shown.update((key, position) for position in label.site_positions(peptide, count))

    everything, counts = "\n".join(keys) + "\n", {}
    for sequence, peptide in open_peptides.items():
        key = isobaric(peptide.residues)
        after = _longest(following[key] or _following_in(everything, key))
        verdicts = [label.candidate_sites(peptide, letters) for letters in after or [""]]
        counts[sequence] = sum(
            any(fits[at] or (fits[at] is None and _is_shown(key, at, shown)) for fits in verdicts)
            for at in verdicts[0]
        )
    return counts


def with_settled_sites(clusters: Clusters, counts: SiteCounts) -> Clusters:
    if not counts:
        return clusters
    own = zip(clusters["sequence"].tolist(), clusters["one_step_sites"].tolist(), strict=True)
    settled = np.array([counts.get(sequence, count) for sequence, count in own], int)
    return replace(clusters, ions=clusters.ions | {"one_step_sites": settled})


def possible_sites(sequences: Column, label: Label) -> Column:
    """Each sequence's number of one-step sites, if every open one should turn out to be a site."""
    fits = {text: label.candidate_sites(parse_peptide(text)) for text in set(sequences.tolist()) if text}
    counts = {text: sum(answer is not False for answer in own.values()) for text, own in fits.items()}
    return np.array([counts.get(text, label.usual.one_step) for text in sequences.tolist()], int)


def site_positions(sequence: str, count: int, label: Label) -> list[int]:
    """The positions, from 1, of the one-step sites of a peptide that has so many."""
    return label.site_positions(parse_peptide(sequence), count)


def _open_positions(peptide: Peptide, label: Label) -> list[int]:
    return [at for at, fits in label.candidate_sites(peptide).items() if fits is None]


def _following_in(peptides: str, key: str) -> set[str]:
    """The next two residues after a peptide, in the longer ones among `peptides`, which are one to a line."""
    return {rest[:2].partition("\n")[0] for rest in peptides.split(key)[1:]} - {""}


def _longest(following: set[str]) -> list[str]:
    """The texts that do not merely begin another one."""
    return [
        text for text in following if not any(text != other and other.startswith(text) for other in following)
    ]


def _is_shown(key: str, position: int, shown: set[tuple[str, int]]) -> bool:
    """Whether this residue is a known site, in this peptide or in one that holds it or is held by it."""
    return any(
        (key in other and other.index(key) + position == at)
        or (other in key and key.index(other) + at == position)
        for other, at in shown
    )
