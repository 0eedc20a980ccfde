"""From any reader's matches to identifications, with notes on all that was dropped or inferred."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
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
from o18jax.data.run import scan_number
from o18jax.data.tables import Table, text_column
from o18jax.formats.files import run_name
from o18jax.formats.ids import masses
from o18jax.formats.ids.confidence import confident_targets, has_decoy_name
from o18jax.formats.ids.matches import UNNAMED, Match

PLAIN_LIST = "plain list"
_TITLE_SCAN = re.compile(r"\.(\d{1,12})\.\d+\.\d*(?:\.dta)?(?:$|\s)", re.ASCII)  # run.scan.scan.charge
_INDEX = re.compile(r"\bindex=(\d{1,12})\b", re.ASCII)


def collect(found: Iterable[Match | str], path: Path, source: str, max_q: float | None) -> Identifications:
    """A reader may yield notes among its matches."""
    kept, dropped, notes = list[Match](), Counter[str](), list[str]()
    for item in found:
        if isinstance(item, str):
            notes.append(item)
        elif item.rejected:
            dropped[item.rejected] += 1
        else:
            kept.append(item)
    runs = _run_names({match.run for match in kept}, notes)
    kept = confident_targets(kept, max_q, dropped, notes, typed=source == PLAIN_LIST)
    kept = masses.with_label_apart(masses.with_weighed_names(kept, notes), notes)
    reasons = list(map(_reason_to_drop, kept))
    dropped.update(filter(None, reasons))
    kept = [match for match, reason in zip(kept, reasons, strict=True) if not reason]
    kept = masses.with_open_shifts(masses.with_checked_masses(kept, dropped, notes), dropped, notes)

    account = ", ".join(f"{count} {reason}" for reason, count in (+dropped).most_common(8))
    if not kept:
        advice = ", or raise --max-q" * ("q above" in account)
        cause = f"all were dropped: {account}" if account else "it holds none"
        raise InputError(f"{path}: no usable match in this {source} file; {cause}. Check the search{advice}.")
    table = _tabulate(kept, runs)
    summary = f"{len(table['charge'])} matches read as {source}" + f"; dropped {account}" * bool(account)
    peptides = [match.peptide for match in kept if isinstance(match.peptide, Peptide)]
    modified = [peptide for peptide in peptides if peptide.modifications or peptide.label_mass]
    heavy = {name: sum(map(label.is_carried_by, modified)) for name, label in LABELS.items()}
    return Identifications(
        table, path.name, tuple(note_about(path, note) for note in (summary, *notes)), heavy
    )


def note_about(path: Path, note: str) -> str:
    """A note or a warning, with the name of the file that it concerns."""
    plain = note.removeprefix("Warning: ")
    return f"{path.name}: {note}" if plain == note else f"Warning: in {path.name}, {plain}"


def _reason_to_drop(match: Match) -> str:
    if isinstance(match.peptide, PeptideError):
        return f"unreadable ({match.peptide})"
    if match.peptide and match.peptide.label_mass > 2.5 * O18_STEP:
        return "with more 18O than a C-terminus holds"
    return "" if 0 < abs(match.charge) <= MAX_CHARGE and match.charge % 1 == 0 else "without a charge"


def _run_names(written: set[str], notes: list[str]) -> dict[str, str]:
    names = {
        text: "" if text.startswith(UNNAMED) and len(written) == 1 else run_name(text) for text in written
    }
    folders = defaultdict[str, set[str]](set)
    for text, name in names.items():
        folders[name].add(text.rpartition(name)[0] if name else "")
    if twins := sorted(name for name, own in folders.items() if len(own - {""}) > 1):
        notes.append(
            f"Warning: files named {twins[0]} lie in several folders, and are taken to be one run. If they "
            "are not, give each its own list."
        )
    return names


def _tabulate(matches: list[Match], runs: dict[str, str]) -> Table:
    """One row for a match that the file repeats, with all the proteins that it gives the peptide anywhere."""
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
    """The scan number, the index and the native identifier, as far as the text holds them."""
    scan, index = scan_number(spectrum), _INDEX.search(spectrum)
    if scan < 0 and (title := _TITLE_SCAN.search(spectrum)):
        scan = int(title[1])
    return scan, int(index[1]) if index else -1, spectrum if "=" in spectrum else ""
