"""What all search results share: decoys, confidence, the check of masses, and the notes on those."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import O18_STEP
from o18jax.chemistry.label import LABELS
from o18jax.chemistry.modifications import Group, PeptideError, by_mass, modification
from o18jax.chemistry.peptide import Peptide, build_peptide, sites_at
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.tables import text_column
from o18jax.formats.files import run_name
from o18jax.formats.limits import MAX_CHARGE

_DECOY = re.compile(
    r"(?i)(?:^|\|)(?:decoy|rev|reversed?|xxx|random|shuffled?)[_:-]|^##|_(?:decoy|reversed?)$"
)
_SCAN = re.compile(
    r"(?i)\b(?:scan|scanid|spectrum)=(\d{1,12})\b|^(\d{1,12})$|\.(\d{1,12})\.\d+\.\d*(?:\.dta)?(?:$|\s)",
    re.ASCII,
)
_INDEX = re.compile(r"\bindex=(\d{1,12})\b", re.ASCII)
Q_VALUE = re.compile(r"(?i)q[-_ ]?val|MS:1001491|MS:1002354|MS:1002054")
DEFAULT_MAX_Q = 0.01
_MASS_TOLERANCE = 0.03  # Da; some files round their modifications to two decimals
_MOST_UNWRITTEN_ATOMS = 4  # of 18O, that a file's mass may hold and its sequence not
_PRECURSOR_TOLERANCE = 7.1  # a measured precursor may be another isotope peak, or the other channel's


class Match(NamedTuple):
    peptide: Peptide | PeptideError | None  # None where only `mass` is given
    charge: float
    rt: float = math.nan  # seconds
    spectrum: str = ""  # a scan number, or a native identifier
    proteins: tuple[str, ...] = ()
    run: str = ""
    decoy: bool = False
    q: float = math.nan
    mass: float = math.nan  # neutral, as the file computed it
    precursor: float = math.nan  # neutral, as measured
    rejected: str = ""  # the file's own reason not to use it
    contaminant: bool = False  # by the file's own flag


def attempt(read: Callable[..., Peptide], *arguments: object) -> Peptide | PeptideError:
    try:
        return read(*arguments)
    except PeptideError as error:
        return error


def placed(letters: str, tags: Iterable[tuple[int, str | float]]) -> Peptide:
    """A peptide from its residues and each modification's position and name or mass."""
    texts = ((at, tag if isinstance(tag, str) else f"{tag:+.6f}".rstrip("0")) for at, tag in tags)
    return build_peptide(
        letters, [(at, modification(text.rstrip("."), sites_at(letters, at))) for at, text in texts]
    )


def is_flagged(cell: str) -> bool:
    return cell.lower() in ("+", "true", "1", "yes")


def number(text: str | None) -> float:
    try:
        value = float(text or "nan")
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def collect(matches: Iterable[Match], path: Path, source: str, max_q: float | None) -> Identifications:
    kept, dropped, notes = [], Counter[str](), []
    for match in matches:
        if reason := _reason_to_drop(match):
            dropped[reason] += 1
        else:
            kept.append(match)
    q = np.array([match.q for match in kept])
    if np.isnan(q).all() and source != "plain list":
        notes.append("it has no q-values, so no match was filtered by confidence")
    elif max_q is None and not dropped["decoys"] and _too_coarse(q):
        notes.append(
            f"too few matches for q-values to resolve 1%, so the file's own cut at {q.max():.1%} stands; "
            "--max-q overrides it"
        )
    else:
        most = DEFAULT_MAX_Q if max_q is None else max_q
        dropped[f"with q above {most:g}"] = int((q > most).sum())
        kept = [match for match in kept if not match.q > most]
    dropped = +dropped
    kept = _checked_masses(kept, dropped, notes)
    account = ", ".join(f"{count} {reason}" for reason, count in dropped.most_common(8))
    if not kept:
        cause = (
            f"all were dropped: {account}. Check the search, or raise --max-q"
            if dropped
            else "it holds none. Check the search"
        )
        raise InputError(f"{path}: no usable match in this {source} file; {cause}.")
    identifications = _tabulate(kept)
    summary = f"{len(identifications['charge'])} matches read as {source}" + (
        f"; dropped {account}" if dropped else ""
    )
    peptides = [match.peptide for match in kept if isinstance(match.peptide, Peptide)]
    modified = [peptide for peptide in peptides if peptide.modifications or peptide.label_mass]
    return Identifications(
        identifications,
        path.name,
        tuple(f"{path.name}: {note}" for note in (summary, *notes)),
        {name: sum(map(label.is_carried_by, modified)) for name, label in LABELS.items()},
    )


def _too_coarse(q: np.ndarray) -> bool:
    """In a short list the first decoy already means more than 1%. A cut there would drop most of a list
    that its author has filtered, and keep only what happens to rank above that decoy."""
    already_filtered = 20 <= len(q) < 1 / DEFAULT_MAX_Q and q.max() <= 0.05
    return bool(already_filtered and ((q == 0) | (q > DEFAULT_MAX_Q)).all() and np.median(q) > 0)


def _reason_to_drop(match: Match) -> str:
    if match.rejected:
        return match.rejected
    if match.decoy or (match.proteins and all(_DECOY.search(protein) for protein in match.proteins)):
        return "decoys"
    if isinstance(match.peptide, PeptideError):
        return f"unreadable ({match.peptide})"
    return "" if 0 < abs(match.charge) <= MAX_CHARGE and match.charge % 1 == 0 else "without a charge"


def _excess(match: Match) -> float:
    """The file's mass less ours, or zero where the label or rounding explains it."""
    if not isinstance(match.peptide, Peptide) or (math.isnan(match.mass) and math.isnan(match.precursor)):
        return 0.0
    if math.isnan(match.mass):
        excess = match.precursor - match.peptide.mass - match.peptide.label_mass
        return excess if abs(excess) > _PRECURSOR_TOLERANCE else 0.0
    excess = match.mass - match.peptide.mass
    labels = (atoms * O18_STEP for atoms in range(_MOST_UNWRITTEN_ATOMS + 1))
    return (
        0.0
        if any(abs(excess - label) < _MASS_TOLERANCE for label in labels)
        else excess - match.peptide.label_mass
    )


def _bare_cysteines(peptide: Peptide) -> list[int]:
    # A cyclised or acetylated first residue still carries its reagent.
    taken = {at for at, group in peptide.modifications if group.mass > 0}
    return [at for at, letter in enumerate(peptide.residues, 1) if letter == "C" and at not in taken]


def _checked_masses(matches: list[Match], dropped: Counter[str], notes: list[str]) -> list[Match]:
    """Search engines leave out fixed modifications, which show as the same excess on every cysteine."""
    excesses = [_excess(match) for match in matches]
    shares = Counter(
        round(excess / len(sites), 2)
        for match, excess in zip(matches, excesses, strict=True)
        if excess and isinstance(match.peptide, Peptide) and (sites := _bare_cysteines(match.peptide))
    )
    reagents = [
        modification(name, "C")
        for name in ("Carbamidomethyl", "Methylthio", "Carboxymethyl", "Propionamide", "Nethylmaleimide")
    ]
    for share, count in shares.most_common(1):
        reagents.sort(key=lambda reagent: abs(reagent.mass - share))
        if abs(reagents[0].mass - share) > 0.05 and count >= max(3, shares.total() / 2):
            own = [
                e / len(s)
                for m, e in zip(matches, excesses, strict=True)
                if isinstance(m.peptide, Peptide) and (s := _bare_cysteines(m.peptide))
            ]
            reagents.insert(
                0, by_mass(float(np.median([value for value in own if abs(value - share) < 0.01])), "C")
            )
    kept, added = [], Counter[str]()
    for match, excess in zip(matches, excesses, strict=True):
        if excess and isinstance(peptide := match.peptide, Peptide):
            for completed, additions in _completions(peptide, reagents[0]):
                if not _excess(match := match._replace(peptide=completed)):
                    added.update(additions)
                    break
            else:
                dropped["whose sequence does not give the file's mass"] += 1
                continue
        kept.append(match)
    notes += [f"added the unwritten fixed {addition} to {count} matches" for addition, count in added.items()]
    return kept


def _completions(peptide: Peptide, reagent: Group) -> Iterator[tuple[Peptide, list[str]]]:
    """With the fixed modifications that an engine may have left out: of cysteine, of a label, or both."""
    extra = [(at, reagent) for at in _bare_cysteines(peptide)]
    alkylated = peptide._replace(modifications=tuple(sorted([*peptide.modifications, *extra])))
    on_cysteine = [f"{reagent.name} on cysteine"] * bool(extra)
    yield alkylated, on_cysteine
    for residue in (residue for label in LABELS.values() for residue in label.residues):
        heavy = [at for at, is_heavy in residue.written(peptide).items() if is_heavy]
        for start, additions in ((alkylated, on_cysteine), (peptide, [])):
            completed = residue.modified(start, [*residue.bare(start), *heavy])
            yield completed, [*additions, f"{residue.light} on {residue.letter}"]


def _tabulate(matches: list[Match]) -> dict[str, np.ndarray]:
    """One row for a match that the file repeats, with all the proteins that it gives the peptide anywhere."""
    proteins: dict[object, set[str]] = defaultdict(set)
    rows: dict[tuple[object, ...], tuple[object, float]] = {}
    contaminants = set()
    for match in matches:
        peptide = match.peptide if isinstance(match.peptide, Peptide) else None
        owner = peptide.residues if peptide else (match.mass, match.proteins)
        proteins[owner].update(match.proteins)
        if match.contaminant:
            contaminants.add(owner)
        scan, index = _SCAN.search(match.spectrum), _INDEX.search(match.spectrum)
        place = int(scan[scan.lastindex or 0]) if scan else -1, int(index[1]) if index else -1
        rt = None if math.isnan(match.rt) else match.rt
        key = (
            peptide.proforma if peptide else "",
            int(match.charge),
            rt,
            *place,
            match.run,
            None if peptide else owner,
        )
        rows[key] = (owner, peptide.mass if peptide else match.mass)
    names = {
        owner: ";".join(sorted(p for p in group if p and not _DECOY.search(p)))
        for owner, group in proteins.items()
    }
    sequence, charge, rt, scan, index, run, _ = zip(*rows, strict=True)  # type: ignore[assignment]
    runs = {name: run_name(name) for name in set(run)}
    return {
        "sequence": text_column(sequence),
        "charge": np.array(charge, int),
        "mass": np.array([mass for _, mass in rows.values()]),
        "rt": np.array(rt, float),
        "scan": np.array(scan, int),
        "index": np.array(index, int),
        "protein": text_column(names[owner] for owner, _ in rows.values()),
        "run": text_column(runs[name] for name in run),
        "contaminant": np.array([owner in contaminants for owner, _ in rows.values()]),
    }
