"""A peptide-spectrum match (PSM) as a reader gives it, and the small conversions that readers share."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from o18jax.chemistry.elements import PROTON
from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.data.notes import Note

Q_VALUE = re.compile(r"(?i)q[-_ ]?val|MS:1001491|MS:1002354|MS:1002054")
VOLTAGE_NAMES = (
    "compensationvoltage",
    "faimscompensationvoltage",
    "faimscv",
    "compvoltagev",
    "compvoltageinv",
)
UNNAMED = "unnamed run "  # followed by the number or key that the file has for the run
LOWER_RANK = "of lower rank"
_FLANK = re.compile(r"\[?[A-Z*-]+\]?\..+\.\[?([A-Z*-]+)\]?")
_CHANCE_SCORE = re.compile(r"(?i)\b[ep][-_ ]?val|evalue|expect|posterior error|\bpep\b")
_OTHER_SCORE = re.compile(r"(?i)(?<!sp)(?<!delta)(?<!next)score|xcorr|probability|mvh")


class Match(NamedTuple):
    peptide: Peptide | PeptideError | None  # None where only `mass` is given
    charge: float
    rt: float = math.nan  # seconds
    spectrum: str = ""  # a scan number, or a native identifier
    proteins: tuple[str, ...] = ()
    run: str = ""
    decoy: bool | None = None  # by the file's own flag, if it has one
    q: float = math.nan
    mass: float = math.nan  # neutral, as the file computed it
    precursor: float = math.nan  # neutral, as measured
    rejected: str = ""  # why the file itself rules this match out, or empty
    contaminant: bool = False  # by the file's own flag
    score: float = math.nan  # higher is better
    error: float = math.nan  # the posterior error probability (PEP)
    channel: str = (
        "light"  # `medium` or `heavy` if it is known to be, even where the sequence does not show it
    )
    channel_masses: tuple[float, ...] = ()  # neutral, of the ion's channels, as the engine measured them
    direction_known: bool = True  # if False, a lower `score` may be the better one
    chimeric: bool = False  # the engine may rightly report several peptides for its spectrum
    voltage: float = math.nan  # the FAIMS compensation voltage
    starts: tuple[float, ...] = ()  # the peptide's position, from 1, in each of the first `proteins`
    following: tuple[str, ...] = ()  # the residue after the peptide in any of its proteins, or - at their end


class Listing(NamedTuple):
    """The matches that a reader or a screening step gives, with what the user should be told about them."""

    matches: Iterable[Match]
    notes: Sequence[Note] = ()
    dropped: Sequence[str] = ()  # the reason for each match that was left out
    decoys: Sequence[Match] | None = None  # those that are as good as the kept matches, if the file has any


class Score(NamedTuple):
    value: float  # higher is better, if the direction is known
    direction_known: bool


def attempt(read: Callable[..., Peptide], *arguments: object) -> Peptide | PeptideError:
    """The peptide that `read` makes of the arguments, or its error, which drops only that one match."""
    try:
        return read(*arguments)
    except PeptideError as error:
        return error.with_traceback(None)


def flank_after(sequence: str) -> tuple[str, ...]:
    """The residues after a peptide written between its flanks, as `K.PEPTIDEK.A` or `[K].PEK.[AT]`."""
    found = _FLANK.fullmatch(sequence)
    return tuple(found[1].replace("*", "-")) if found else ()


def is_flagged(cell: str) -> bool:
    return cell.lower() in ("+", "true", "1", "1.0", "yes", "y", "decoy", "wahr")


def flag(cell: str | None) -> bool | None:
    """Whether a cell says yes, or None if it is empty or absent."""
    return is_flagged(cell) if cell else None


def number(text: str | None) -> float:
    """The finite number in a text, or else NaN."""
    try:
        value = float(text or "nan")
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def neutral(mz: float, charge: float) -> float:
    """The neutral mass of an ion, or NaN for an m/z of zero, which programs write where they know none."""
    return (mz or math.nan) * abs(charge) - charge * PROTON


def main_score(scores: Iterable[tuple[str, str | None]]) -> Score:
    """The best of an engine's named scores to rank by: an E-value or p-value, or else the first score."""
    known = [(name, value) for name, text in scores if not math.isnan(value := number(text))]
    chances = (
        Score(-value, "log" not in name.lower()) for name, value in known if _CHANCE_SCORE.search(name)
    )
    others = (Score(value, False) for name, value in known if _OTHER_SCORE.search(name))
    return next(chances, next(others, Score(math.nan, True)))
