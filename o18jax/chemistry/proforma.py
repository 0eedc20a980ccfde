"""Reads peptide strings: ProForma, and the near relatives that search engines write."""

import re
from collections.abc import Iterable
from functools import lru_cache

from o18jax.chemistry.modifications import PeptideError, UnknownModificationError, modification
from o18jax.chemistry.peptide import MAX_LENGTH, Peptide, build_peptide, sites_at

Tag = tuple[int, str | float]  # a position, and a modification's text or mass

_CLOSERS = {"[": "]", "(": ")"}
_FLANKED = re.compile(r"[A-Z*-]\.(.+)\.[A-Z*-]")  # K.PEPTIDE.R
_FIXED = re.compile(r"<\[([^<>@]+(?:>[^<>@]+)?)\]@([A-Z](?:,[A-Z])*)>")  # <[Carbamidomethyl]@C>
_CHARGE = re.compile(r"/\d{1,2}$")
_TERMINUS_MARK = re.compile(r"[-._c](?=[\[(])")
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
    return placed(*split_peptide(text))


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
    groups, unknown, message = [], [], ""
    for at, tag in tags:
        text = tag if isinstance(tag, str) else f"{tag:+.6f}".rstrip("0").rstrip(".")
        # MaxQuant writes pyro-Glu before its residue.
        sites = letters[:1] if text == "gl" and not at else sites_at(letters, at)
        try:
            groups += [(at, group) for group in modification(text, sites)]
        except UnknownModificationError as error:
            unknown.append((at, text))
            message = str(error)
    if unknown:
        raise PartlyKnownError(message, build_peptide(letters, groups), unknown)
    return build_peptide(letters, groups)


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
