"""Reads peptide strings: ProForma, and the near relatives that search engines write."""

import re
from collections.abc import Iterable
from functools import lru_cache

from o18jax.chemistry.modifications import (
    SAME_MASS,
    PeptideError,
    UnknownModificationError,
    mass_group,
    modification,
    rounding_of,
    tag_of_mass,
    written_mass,
)
from o18jax.chemistry.peptide import MAX_LENGTH, Peptide, Split, build_peptide, sites_at, unmodified_mass

Tag = tuple[int, str | float]  # a position, and a modification's text or mass

_CLOSERS = {"[": "]", "(": ")"}
_FLANKED = re.compile(r"[A-Z*-]\.(.+)\.[A-Z*-]")  # K.PEPTIDE.R
_FIXED = re.compile(r"<\[([^<>@]+(?:>[^<>@]+)?)\]@([A-Z](?:,[A-Z])*)>")  # <[Carbamidomethyl]@C>
_CHARGE = re.compile(r"/\d{1,2}$")
_TERMINUS_MARK = re.compile(r"[-._c](?=[\[(])")
_UNSIGNED = re.compile(r"\d{1,5}(?:\.\d*)?", re.ASCII)
_LETTERS = re.compile(r"[A-Z]+")


class PartlyKnownError(PeptideError):
    """A peptide whose own mass could still tell what its unknown modifications weigh."""

    def __init__(self, message: str, known: Peptide, unknown: list[tuple[int, str]]) -> None:
        super().__init__(message)
        self.known, self.unknown = known, unknown


@lru_cache(maxsize=1 << 16)
def parse_peptide(text: str) -> Peptide:
    """Reads `[Acetyl]-PEM[+15.995]K-[Label:18O(2)]`, `.(Acetyl)PEM(Oxidation)K`, `_(ac)PEM(ox)K_`..."""
    if _LETTERS.fullmatch(text):
        return build_peptide(text)
    letters, tags = split_peptide(text)
    return placed(letters, _without_residues(letters, tags))


def _without_residues(letters: str, tags: list[Tag]) -> list[Tag]:
    """The tags with each whole mass as a change, as in `n[29]PEM[147]K[156]`.

    A number without a sign may be either, so it is taken as whole only where a common tag shows that.
    """
    whole = {(at, tag): float(tag) for at, tag in tags if isinstance(tag, str) and _UNSIGNED.fullmatch(tag)}
    changes, has_tag = dict[Tag, str | float](), False
    for (at, text), mass in whole.items():
        change, error = mass - unmodified_mass(letters, at), rounding_of(mass)
        if tag := tag_of_mass(change, sites_at(letters, at), error):
            changes[at, text], has_tag = tag.mass, True
        else:
            changes[at, text] = f"{change:+.{len(text.partition('.')[2])}f}"
    return [(tag[0], changes.get(tag, tag[1])) for tag in tags] if has_tag else tags


def split_peptide(text: str) -> tuple[str, list[Tag]]:
    """The residues, and each modification's position and text."""
    if len(text) > 20 * MAX_LENGTH:
        raise PeptideError(f"a peptide string of {len(text)} characters is too long")
    body, fixed = _CHARGE.sub("", text.strip().strip("_")), []
    while rule := _FIXED.match(body):
        fixed.append(rule.groups())
        body = body[rule.end() :]
    if flanked := _FLANKED.fullmatch(body):
        body = flanked[1]
    letters, tags = _split(body.upper() if body.isalpha() and body.islower() else body)
    tags += [(at + 1, tag) for tag, where in fixed for at, letter in enumerate(letters) if letter in where]
    return letters, tags


def placed(letters: str, tags: Iterable[Tag]) -> Peptide:
    """The peptide with these residues and tags. Raises `PartlyKnownError` if a tag's name is unknown."""
    groups, splits, unknown, message = [], [], [], ""
    for at, tag in tags:
        text = tag if isinstance(tag, str) else f"{tag:+.6f}".rstrip("0").rstrip(".")
        # MaxQuant writes pyro-Glu before its residue.
        sites = letters[:1] if text == "gl" and not at else sites_at(letters, at)
        try:
            parts = modification(text, sites)
        except UnknownModificationError as error:
            unknown.append((at, text))
            message = str(error)
            continue
        groups += [(at, group) for group in parts]
        if parts[-1].is_label and at <= len(letters) and (mass := written_mass(text)):
            is_exact = abs(mass - sum(part.mass for part in parts)) < SAME_MASS and not rounding_of(mass)
            splits += [] if is_exact else [Split(at, mass_group(mass), parts)]
    if unknown:
        raise PartlyKnownError(message, build_peptide(letters, groups, splits), unknown)
    return build_peptide(letters, groups, splits)


def _split(text: str) -> tuple[str, list[Tag]]:
    letters, tags, ended = "", list[Tag](), False
    at = 1 if text[:2] in ("n[", ".(", ".[") else 0
    while at < len(text):
        if (run := _LETTERS.match(text, at)) and not ended:
            letters, at = letters + run[0], run.end()
        elif text[at] in _CLOSERS:
            end = _closing_bracket(text, at)
            tags.append((len(letters) + ended, text[at + 1 : end]))
            at = end + 1
        elif letters and not ended and _TERMINUS_MARK.match(text, at):
            ended, at = True, at + 1
        elif text[at] == "-" and tags and not letters:
            at += 1
        else:
            raise PeptideError(f"'{text[at]}' is out of place; write peptides as PEM[Oxidation]TIDEK")
    return letters, tags


def _closing_bracket(text: str, start: int) -> int:
    opener, depth = text[start], 0
    for at in range(start, len(text)):
        depth += (text[at] == opener) - (text[at] == _CLOSERS[opener])
        if depth == 0:
            return at
    raise PeptideError(f"a '{opener}' is never closed")
