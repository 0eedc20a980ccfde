"""Turns any reader's matches into identifications, with notes on all that was dropped or inferred."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from o18jax.chemistry.elements import O18_STEP
from o18jax.chemistry.label import LABELS
from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.data.accessions import protein_columns
from o18jax.data.clusters import MAX_CHARGE
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.notes import Note
from o18jax.data.run import scan_number
from o18jax.data.tables import Table, text_column
from o18jax.formats.files import run_name
from o18jax.formats.ids import masses
from o18jax.formats.ids.confidence import confident_targets, has_decoy_name
from o18jax.formats.ids.matches import UNNAMED, Listing, Match

PLAIN_LIST = "plain list"
_TITLE_SCAN = re.compile(r"\.(\d{1,12})\.\d+\.\d*(?:\.dta)?(?:$|\s)", re.ASCII)  # run.scan.scan.charge
_INDEX = re.compile(r"\bindex=(\d{1,12})\b", re.ASCII)


def collect(listing: Listing, path: Path, source: str, max_q: float | None) -> Identifications:
    """Screens the matches of a file in the format named `source`, and tabulates those that are left."""
    accepted = _dropping(listing.matches, lambda match: match.rejected)
    kept, dropped = list(accepted.matches), Counter(accepted.dropped)
    runs = _run_names({match.run for match in kept})
    notes = [*listing.notes, *_warn_of_namesakes(runs)]
    steps: list[Callable[[list[Match]], Listing]] = [
        partial(confident_targets, max_q=max_q, expects_q=source != PLAIN_LIST),
        masses.weigh_unknown_modifications,
        masses.separate_label,
        partial(_dropping, reason_for=_reason_to_drop),
        masses.check_masses,
        masses.add_open_search_shifts,
    ]
    for step in steps:
        screened = step(kept)
        kept = list(screened.matches)
        notes += screened.notes
        dropped.update(screened.dropped)

    account = ", ".join(f"{count} {reason}" for reason, count in dropped.most_common(8))
    if not kept:
        advice = ", or raise --max-q" * ("q above" in account)
        cause = f"all were dropped: {account}" if account else "it holds none"
        raise InputError(f"{path}: no usable match in this {source} file; {cause}. Check the search{advice}.")
    table = _tabulate(kept, runs)
    summary = f"{len(table['charge'])} matches read as {source}" + f"; dropped {account}" * bool(account)
    peptides = [match.peptide for match in kept if isinstance(match.peptide, Peptide)]
    modified = [peptide for peptide in peptides if peptide.modifications or peptide.label_mass]
    heavy = {name: sum(map(label.is_carried_by, modified)) for name, label in LABELS.items()}
    remarks = tuple(note.about(path.name) for note in (Note(summary), *notes))
    return Identifications(table, path.name, remarks, heavy)


def _dropping(matches: Iterable[Match], reason_for: Callable[[Match], str]) -> Listing:
    """Leaves out each match for which `reason_for` gives a reason."""
    kept, dropped = [], []
    for match in matches:
        if reason := reason_for(match):
            dropped.append(reason)
        else:
            kept.append(match)
    return Listing(kept, dropped=dropped)


def _reason_to_drop(match: Match) -> str:
    if isinstance(match.peptide, PeptideError):
        return f"unreadable ({match.peptide})"
    if match.peptide and match.peptide.label_mass > 2.5 * O18_STEP:
        return "with more 18O than a C-terminus holds"
    return "" if 0 < abs(match.charge) <= MAX_CHARGE and match.charge % 1 == 0 else "without a charge"


def _run_names(written: set[str]) -> dict[str, str]:
    """The name of each run as the file writes it. A file's only run has none if it is merely numbered."""
    return {
        text: "" if text.startswith(UNNAMED) and len(written) == 1 else run_name(text) for text in written
    }


def _warn_of_namesakes(runs: Mapping[str, str]) -> list[Note]:
    folders = defaultdict[str, set[str]](set)
    for text, name in runs.items():
        folders[name].add(text.rpartition(name)[0] if name else "")
    if not (shared := sorted(name for name, own in folders.items() if len(own - {""}) > 1)):
        return []
    problem = f"files named {shared[0]} lie in several folders, and are taken to be one run"
    return [Note.warning(f"{problem}. If they are not, give each its own list.")]


def _tabulate(matches: list[Match], runs: dict[str, str]) -> Table:
    """One row for each distinct match, with all the proteins that the file gives its peptide anywhere."""
    proteins: dict[object, set[str]] = defaultdict(set)
    rows: dict[tuple[object, ...], tuple[object, float]] = {}
    contaminants, forms = set(), dict[tuple[object, ...], str]()
    for match in matches:
        peptide = match.peptide if isinstance(match.peptide, Peptide) else None
        owner = peptide.residues if peptide else (match.mass, match.proteins)
        proteins[owner].update(filter(None, match.proteins))
        if match.contaminant:
            contaminants.add(owner)
        key = (
            peptide.proforma if peptide else "",
            int(match.charge),
            None if math.isnan(match.rt) else match.rt,
            *_place(match.spectrum),
            runs[match.run],
            None if peptide else owner,
        )
        rows[key] = (owner, peptide.mass if peptide else match.mass)
        form = "heavy" if match.heavy or (peptide and peptide.label_mass) else "light"
        forms[key] = form if forms.get(key, form) == form else "both"
    names = {
        owner: sorted([name for name in group if not has_decoy_name(name)] or group)
        for owner, group in proteins.items()
    }
    sequence, charge, rt, scan, index, native, run, _ = zip(*rows, strict=True)
    return {
        "sequence": text_column(sequence),
        "charge": np.array(charge, int),
        "mass": np.array([mass for _, mass in rows.values()]),
        "rt": np.array(rt, float),
        "scan": np.array(scan, int),
        "index": np.array(index, int),
        **protein_columns([names[owner] for owner, _ in rows.values()]),
        "run": text_column(run),
        "contaminant": np.array([owner in contaminants for owner, _ in rows.values()]),
        "native_id": text_column(native),
        "identified": text_column(forms.values()),
    }


def _place(spectrum: str) -> tuple[int, int, str]:
    """The scan number, index and native id in a spectrum's name, with -1 or "" for what it lacks."""
    scan, index = scan_number(spectrum), _INDEX.search(spectrum)
    if scan < 0 and (title := _TITLE_SCAN.search(spectrum)):
        scan = int(title[1])
    return scan, int(index[1]) if index else -1, spectrum if "=" in spectrum else ""
