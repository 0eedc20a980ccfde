"""Turns any reader's matches into identifications, with notes on all that was dropped or inferred."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.unwritten_tags import other_channels
from o18jax.data.accessions import has_decoy_name, protein_columns
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications, forms_name
from o18jax.data.ions import MAX_CHARGE
from o18jax.data.notes import Note
from o18jax.data.run import scan_number
from o18jax.data.tables import Table, text_column
from o18jax.formats.files import run_name
from o18jax.formats.ids import masses
from o18jax.formats.ids.confidence import confident_targets
from o18jax.formats.ids.matches import UNNAMED, Listing, Match

PLAIN_LIST = "plain list"
_TITLE_SCAN = re.compile(r"\.(\d{1,12})\.\d+\.\d*(?:\.dta)?(?:$|\s)", re.ASCII)  # run.scan.scan.charge
_FOLLOWING = re.compile(r"[A-WYa-wy]{1,2}|-")  # an X stands for an unknown residue
_MOST_WEIGHED, _MEASURED_MASS = 300, 0.008  # so many matches' channels are weighed, to within so many daltons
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
    decoys = None
    for step in steps:
        screened = step(kept)
        kept = list(screened.matches)
        notes += screened.notes
        dropped.update(screened.dropped)
        decoys = decoys if screened.decoys is None else screened.decoys

    account = ", ".join(f"{count} {reason}" for reason, count in dropped.most_common(8))
    if not kept:
        advice = ", or raise --max-q" * ("q above" in account)
        cause = f"all were dropped: {account}" if account else "it holds none, as the search of a blank may"
        raise InputError(f"{path}: no usable match in this {source} file; {cause}. Check the search{advice}.")
    table = _tabulate(kept, runs, scored=decoys is not None)
    summary = f"{len(table['charge'])} matches read as {source}" + f"; dropped {account}" * bool(account)
    remarks = tuple(str(note.about(path.name)) for note in (Note(summary), *notes))
    decoy_table = None if decoys is None else _tabulate_decoys(decoys, runs)
    return Identifications(table, path.name, remarks, _spellings(kept), decoy_table, len(kept))


def _spellings(matches: list[Match]) -> dict[Peptide, int]:
    """How many matches there are of each modified peptide, with the tags that its channels' masses imply."""
    peptides = [match.peptide for match in matches if isinstance(match.peptide, Peptide)]
    counts = Counter(peptide for peptide in peptides if peptide.modifications or peptide.label_mass)
    weighed = [match for match in matches if match.channel_masses]
    step = len(weighed) // _MOST_WEIGHED + 1
    for turn, match in enumerate(weighed[::step]):
        assert isinstance(match.peptide, Peptide)
        if tagged := other_channels(match.peptide, match.channel_masses, _MEASURED_MASS):
            counts[tagged[turn % len(tagged)]] += step  # the channels take turns, so that a match counts once
    return dict(counts)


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
    if match.peptide and match.peptide.literal.label_atoms > 2:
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


def _tabulate(matches: list[Match], runs: dict[str, str], *, scored: bool) -> Table:
    """One row for each distinct match, with all the proteins that the file gives its peptide anywhere."""
    proteins: dict[object, set[str]] = defaultdict(set)
    rows: dict[tuple[object, ...], tuple[object, float, str, float]] = {}
    contaminants, forms = set(), defaultdict[tuple[object, ...], set[str]](set)
    starts, following = defaultdict[object, dict[str, float]](dict), defaultdict[object, set[str]](set)
    best = defaultdict[object, float](lambda: -math.inf)
    for match in matches:
        peptide = match.peptide if isinstance(match.peptide, Peptide) else None
        owner = peptide.residues if peptide else (match.mass, match.proteins)
        proteins[owner].update(filter(None, match.proteins))
        starts[owner].update(pair for pair in zip(match.proteins, match.starts, strict=False) if pair[1] >= 1)
        following[owner].update(text.upper() for text in match.following if _FOLLOWING.fullmatch(text))
        best[owner, match.run] = max(best[owner, match.run], match.score)
        if match.contaminant:
            contaminants.add(owner)
        key = (
            peptide.proforma if peptide else "",
            int(match.charge),
            None if math.isnan(match.rt) else match.rt,
            *_place(match.spectrum),
            runs[match.run],
            peptide.literal.proforma if peptide and peptide.splits else "",
            None if peptide else owner,
            None if math.isnan(match.voltage) else match.voltage,
        )
        rows[key] = (owner, peptide.mass if peptide else match.mass, match.run, match.voltage)
        forms[key].add("heavy" if peptide and peptide.label_mass else match.channel)
    names = {
        owner: sorted([name for name in group if not has_decoy_name(name)] or group)
        for owner, group in proteins.items()
    }
    sequence, charge, rt, scan, index, native, run, literal, *_ = zip(*rows, strict=True)
    owners, mass, written_runs, voltage = zip(*rows.values(), strict=True)
    table = {
        "sequence": text_column(sequence),
        "charge": np.array(charge, int),
        "mass": np.array(mass),
        "rt": np.array(rt, float),
        "scan": np.array(scan, int),
        "index": np.array(index, int),
        **protein_columns([names[owner] for owner in owners]),
        "run": text_column(run),
        "contaminant": np.array([owner in contaminants for owner in owners]),
        "native_id": text_column(native),
        "identified": text_column(map(forms_name, forms.values())),
    }
    if any(literal):
        table["literal"] = text_column(literal)
    if np.isfinite(voltage).any():
        table["voltage"] = np.array(voltage)
    if any(starts.values()):
        listed = ([f"{starts[owner].get(name, 0):.0f}" for name in names[owner]] for owner in owners)
        table["protein_starts"] = text_column(map(";".join, listed))
    if any(following.values()):
        table["next_residues"] = text_column(";".join(sorted(following[owner])) for owner in owners)
    if scored:
        score = np.array([best[key] for key in zip(owners, written_runs, strict=True)])
        table["search_score"] = np.where(np.isfinite(score), score, np.nan)
    return table


def _tabulate_decoys(decoys: Sequence[Match], runs: dict[str, str]) -> Table:
    """The decoy matches that have a protein and a score. One with several proteins counts for the first."""
    usable = [match for match in decoys if any(match.proteins) and math.isfinite(match.score)]
    return {
        "protein": text_column(min(filter(None, match.proteins)) for match in usable),
        "run": text_column(runs.get(match.run, run_name(match.run)) for match in usable),
        "search_score": np.array([match.score for match in usable], float),
    }


def _place(spectrum: str) -> tuple[int, int, str]:
    """The scan number, index and native id in a spectrum's name, with -1 or "" for what it lacks."""
    scan, index = scan_number(spectrum), _INDEX.search(spectrum)
    if scan < 0 and (title := _TITLE_SCAN.search(spectrum)):
        scan = int(title[1])
    return scan, int(index[1]) if index else -1, spectrum if "=" in spectrum else ""
