"""One match as a reader gives it, and the small conversions that readers share."""

import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from o18jax.chemistry.elements import PROTON
from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide

Q_VALUE = re.compile(r"(?i)q[-_ ]?val|MS:1001491|MS:1002354|MS:1002054")
UNNAMED = "unnamed run "  # and then whatever the file tells it apart by
LOWER_RANK = "of lower rank"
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
    rejected: str = ""  # the file's own reason not to use it
    contaminant: bool = False  # by the file's own flag
    score: float = math.nan  # higher is better
    error: float = math.nan  # the posterior probability that it is wrong
    heavy: bool = False  # by a column of its own
    direction_known: bool = True  # if False, a lower `score` may be the better one
    chimeric: bool = False  # the engine may rightly report several peptides for its spectrum


class Score(NamedTuple):
    value: float  # higher is better, if the direction is known
    direction_known: bool


def attempt(read: Callable[..., Peptide], *arguments: object) -> Peptide | PeptideError:
    try:
        return read(*arguments)
    except PeptideError as error:
        return error.with_traceback(None)


def is_flagged(cell: str) -> bool:
    return cell.lower() in ("+", "true", "1", "1.0", "yes", "y", "decoy", "wahr")


def flag(cell: str | None) -> bool | None:
    """None where the file does not say."""
    return is_flagged(cell) if cell else None


def number(text: str | None) -> float:
    try:
        value = float(text or "nan")
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def neutral(mz: float, charge: float) -> float:
    """Writers put zero where they know no m/z."""
    return (mz or math.nan) * abs(charge) - charge * PROTON


def main_score(scores: Iterable[tuple[str, str | None]]) -> Score:
    """Picks from an engine's named scores: an E-value or p-value, or else the first that is a score."""
    known = [(name, value) for name, text in scores if not math.isnan(value := number(text))]
    chances = (
        Score(-value, "log" not in name.lower()) for name, value in known if _CHANCE_SCORE.search(name)
    )
    others = (Score(value, False) for name, value in known if _OTHER_SCORE.search(name))
    return next(chances, next(others, Score(math.nan, True)))
