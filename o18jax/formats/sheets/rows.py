"""A sample sheet's runs as either format gives them, and the columns that both formats read alike."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from math import isnan
from typing import NamedTuple

from o18jax.chemistry.label import ENZYMES
from o18jax.data.notes import Note
from o18jax.data.sheet import BATCH, Channels, Covariate, common_reference, is_named_as_pool
from o18jax.formats.numerals import decimal_marks, parse_number
from o18jax.formats.table import Sheet, plain_name

Fault = tuple[int, str]  # the index of a row, and what is wrong with it

_ENZYME_NAMES = {plain_name(name): name for name in ENZYMES} | {
    **dict.fromkeys(("trypsinp", "trypsinlysc", "lysctrypsin"), "trypsin"),
    **dict.fromkeys(("lyscp", "endoproteinaselysc", "lysylendopeptidase"), "lys-c"),
    **dict.fromkeys(("argcp", "clostripain"), "arg-c"),
    **dict.fromkeys(("glutamylendopeptidase", "v8", "v8de", "v8e", "endoproteinasegluc"), "glu-c"),
    **dict.fromkeys(("unspecificcleavage", "nocleavage"), "any"),
}
_AS_LEVELS = "if they are levels, write them all as names, such as p1 and p2"
_YEARS = re.compile(r"(?i)(\d+)Y")  # an age, as SDRF writes it


class Row(NamedTuple):
    place: int  # the index of its row in the sheet
    run: str
    ids: str
    sample: str | None  # None if the sheet does not say
    channels: Channels  # until `with_typed_covariates`, these are text
    fraction: str
    enzyme: str


class Reading(NamedTuple):
    sheet: Sheet
    rows: list[Row]
    faults: list[Fault]
    notes: list[Note]
    ignored: list[str]  # the names of the columns that were not used


def enzyme_named(texts: Iterable[str]) -> str | None:
    """The enzyme that labels all the ends which the named enzymes leave.

    The result is "" if none is named, and None if a name is unknown.
    """
    names = [_ENZYME_NAMES.get(plain_name(text), text) for text in texts if text]
    if set(names) - ENZYMES.keys():
        return None
    residues = set("".join(ENZYMES[name] for name in names))
    fitting = (name for name, own in ENZYMES.items() if residues <= set(own))
    return min(fitting, key=lambda name: len(ENZYMES[name])) if names else ""


def in_one_spelling(rows: Sequence[Row], compared: Collection[str]) -> tuple[list[Row], list[Note]]:
    """Gives names that differ only in letter case or spaces their commonest spelling, with warnings.

    Conditions such as the genotypes `Aa` and `aa` stay apart if a mixture holds both, or both are `compared`.
    """
    mixtures, notes = [row.channels for row in rows], []

    def unified(kind: str, names: Iterable[object], apart: Iterable[Collection[str]] = ()) -> dict[str, str]:
        alike, counts = defaultdict[str, list[str]](list), Counter(map(str, names))
        for name in sorted(counts, key=lambda name: (-counts[name], name.swapcase())):
            plain = "".join(unicodedata.normalize("NFKC", name).casefold().split())
            alike[re.sub(r"\.0*$", "", plain)].append(name)
        chosen, groups = {name: name for name in counts}, list(map(set, apart))
        for usual, *others in alike.values():
            if others and not any(len(group & {usual, *others}) > 1 for group in groups):
                chosen |= dict.fromkeys(others, usual)
                advice = "If they differ, give them clearly different names"
                notes.append(
                    Note.warning(f"the {kind} {' or '.join(others)} is taken to be {usual}. {advice}")
                )
        return chosen

    pairs = {own.conditions for own in mixtures}
    condition = unified(
        "condition", (name for own in mixtures for name in own.conditions), [*pairs, compared]
    )
    source = unified("source", (name for own in mixtures for name in own.sources))
    subject = unified("subject", (name for own in mixtures for name in own.subjects))
    sample = unified("sample", (row.sample for row in rows))
    levels = [
        unified(values[0].name, (level for own in values for level in own.values))
        for values in zip(*(own.covariates for own in mixtures), strict=True)
    ]

    def respelt(row: Row) -> Row:
        own = row.channels
        channels = Channels.of(
            [condition[name] for name in own.conditions],
            [source[name] for name in own.sources],
            [subject[name] for name in own.subjects],
            (
                Covariate.of(covariate.name, [level[str(text)] for text in covariate.values])
                for level, covariate in zip(levels, own.covariates, strict=True)
            ),
        )
        return row._replace(sample=row.sample and sample[row.sample], channels=channels)

    return list(map(respelt, rows)), notes


def without_subjects_of_pools(rows: Sequence[Row]) -> list[Row]:
    """Takes a row's one subject off its channels that are named as pools, of which a study may have several.

    On both channels of a mixture the subject would cancel, and the pairing would be lost.
    """
    if all(len(set(row.channels.conditions)) == 1 for row in rows):
        return list(rows)  # each run holds one specimen

    def cleared(held: Channels) -> Channels:
        if len(set(held.subjects)) > 1:
            return held
        subjects = ["" if is_named_as_pool(name) else held.light_subject for name in held.conditions]
        return Channels.of(held.conditions, held.sources, subjects, held.covariates)

    return [row._replace(channels=cleared(row.channels)) for row in rows]


def beside_reference(rows: Sequence[Row]) -> list[Row]:
    """Clears the subject and the covariates of a common reference, unless they are its own and vary.

    A covariate that is cleared takes the value of the channels that the reference faces. If two such
    channels differ, it takes one value in all samples, which the reference's own effect then absorbs.
    """
    if (reference := common_reference(row.channels for row in rows)) is None:
        return list(rows)
    sides = [row.channels.conditions.index(reference) for row in rows]

    def cleared(held: Sequence[Sequence[object]]) -> bool:
        own = {values[side] for values, side in zip(held, sides, strict=True)}
        return len(own - {""}) <= 1 or all(len(set(values)) == 1 for values in held)

    def described(column: Sequence[Covariate]) -> Sequence[Covariate]:
        if not cleared([own.values for own in column]):
            return column
        faced = [own.values[:side] + own.values[side + 1 :] for own, side in zip(column, sides, strict=True)]
        agree = all(len(set(values)) == 1 for values in faced)
        return [
            Covariate.of(column[0].name, (*values[:side], (values if agree else faced[0])[0], *values[side:]))
            for values, side in zip(faced, sides, strict=True)
        ]

    no_subject = cleared([row.channels.subjects for row in rows])
    columns = list(map(described, zip(*(row.channels.covariates for row in rows), strict=True)))
    found = []
    for number, (row, side) in enumerate(zip(rows, sides, strict=True)):
        held, covariates = row.channels, (column[number] for column in columns)
        subjects = ["" if no_subject and at == side else own for at, own in enumerate(held.subjects)]
        found.append(row._replace(channels=Channels.of(held.conditions, held.sources, subjects, covariates)))
    return found


def with_typed_covariates(rows: Sequence[Row]) -> tuple[list[Row], list[Fault]]:
    """Turns a covariate whose values are all numbers into numbers. A batch is always a set of levels."""
    faults, columns = [], []
    for values in zip(*(row.channels.covariates for row in rows), strict=True):
        name, texts = values[0].name, {str(text) for own in values for text in own.values}
        numbers, missing = _as_numbers(texts)
        is_numeric = name != BATCH and 2 * len(numbers) >= len(texts - missing)
        for row, own in zip(rows, values, strict=True):
            for text in set(map(str, own.values)):
                if not text or (text in missing and is_numeric):
                    faults.append((row.place, f"{name} is empty; a covariate needs a value in every row"))
                elif is_numeric and text not in numbers:
                    faults.append(
                        (row.place, f"{name} is {text!r} here, but a number in other rows; {_AS_LEVELS}")
                    )
        typed = numbers if is_numeric else {}
        columns.append(
            [Covariate.of(name, [typed.get(str(text), text) for text in own.values]) for own in values]
        )
    by_row = list(zip(*columns, strict=True)) or [()] * len(rows)
    pairs = zip(rows, by_row, strict=True)
    return [row._replace(channels=row.channels._replace(covariates=own)) for row, own in pairs], faults


def _as_numbers(texts: set[str]) -> tuple[dict[str, float], set[str]]:
    """The texts that are numbers, with their values, and those that stand for a missing value."""
    marks, numbers = decimal_marks(texts), {}
    for text in texts:
        with suppress(ValueError):
            numbers[text] = parse_number(age[1] if (age := _YEARS.fullmatch(text)) else text, marks)
    missing = {text for text, value in numbers.items() if isnan(value)}
    return {text: value for text, value in numbers.items() if text not in missing}, missing
