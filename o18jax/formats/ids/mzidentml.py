"""mzIdentML 1.1 to 1.3."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import Tag, placed
from o18jax.formats.files import path_of_uri
from o18jax.formats.ids.matches import (
    LOWER_RANK,
    Q_VALUE,
    UNNAMED,
    Match,
    attempt,
    flag,
    main_score,
    neutral,
    number,
)
from o18jax.formats.ids.xml import Element, children, elements

_TIMES = ("MS:1000016", "MS:1000894", "MS:1001114")
_SCAN_NUMBER, _TITLE = "MS:1001115", "MS:1000796"
_UNDEFINED = PeptideError("the file does not define its peptide")
_PARTS = (
    *("DBSequence", "Peptide", "PeptideEvidence", "SpectraData", "SpectrumIdentificationResult"),
    "ProteinAmbiguityGroup",  # not used, but named so that its memory is freed
)


class _Evidence(NamedTuple):
    """A peptide's place in one protein."""

    protein: str = ""
    decoy: bool | None = None
    start: float = math.nan
    following: str = ""


def read(path: Path) -> Iterator[Match]:
    accessions, files = dict[str, str](), dict[str, str]()
    peptides, evidence = dict[str, Peptide | PeptideError](), dict[str, _Evidence]()
    failed, any_passed = [], False
    for name, element in elements(path, *_PARTS):
        key = element.get("id")
        if name == "DBSequence":
            accessions[key] = element.get("accession", "")
        elif name == "Peptide":
            peptides[key] = attempt(_peptide, element)
        elif name == "PeptideEvidence":
            protein = {field.lower(): value for field, value in element.items()}.get("dbsequence_ref", "")
            place = number(element.get("start")), element.get("post", "")
            evidence[key] = _Evidence(accessions.get(protein, protein), flag(element.get("isDecoy")), *place)
        elif name == "SpectraData":
            files[key] = path_of_uri(element.get("location", "")) or f"{UNNAMED}{key}"
        elif name == "SpectrumIdentificationResult":
            only_run = next(iter(files.values())) if len(files) == 1 else ""
            run = files.get(element.get("spectraData_ref"), only_run)
            items = children(element, "SpectrumIdentificationItem")
            items.sort(key=lambda item: number(item.get("rank")))
            for rank, item in enumerate(items):
                sources = [
                    evidence.get(ref.get("peptideEvidence_ref"), _Evidence())
                    for ref in children(item, "PeptideEvidenceRef")
                ]
                named = [source for source in sources if not source.decoy] or sources
                charge, score = number(item.get("chargeState")), main_score(_parameters(item))
                match = Match(
                    peptides.get(item.get("peptide_ref"), _UNDEFINED),
                    charge,
                    rt=_time(element, item),
                    spectrum=_spectrum(element, run),
                    proteins=tuple(source.protein for source in named),
                    run=run,
                    decoy=_is_decoy([source.decoy for source in sources]),
                    q=_q_value(item),
                    mass=neutral(number(item.get("calculatedMassToCharge")), charge),
                    precursor=neutral(number(item.get("experimentalMassToCharge")), charge),
                    rejected=LOWER_RANK * (rank > 0),
                    score=score.value,
                    direction_known=score.direction_known,
                    starts=tuple(source.start for source in named),
                    following=tuple(source.following for source in named),
                )
                if item.get("passThreshold") in ("false", "0") and not rank:
                    failed.append(match)
                else:
                    any_passed = any_passed or not rank
                    yield match
    # Some writers set no threshold and mark every match as failing it.
    yield from (match._replace(rejected="below the file's own threshold" * any_passed) for match in failed)


def _is_decoy(flags: list[bool | None]) -> bool | None:
    return None if all(flagged is None for flagged in flags) else all(flags)


def _parameters(item: Element) -> list[tuple[str, str]]:
    params = (*children(item, "cvParam"), *children(item, "userParam"))
    return [(param.get("name") or param.get("accession", ""), param.get("value", "")) for param in params]


def _peptide(element: Element) -> Peptide:
    letters = list((element.findtext("{*}PeptideSequence") or "").strip())
    for change in children(element, "SubstitutionModification"):
        if 1 <= (at := number(change.get("location"))) <= len(letters):
            letters[int(at) - 1] = change.get("replacementResidue", "X")
    tags: list[Tag] = []
    for change in children(element, "Modification"):
        accessions = [param.get("accession", "") for param in children(change, "cvParam")]
        mass, at = number(change.get("monoisotopicMassDelta")), number(change.get("location"))
        named = next((accession for accession in accessions if accession.upper().startswith("UNIMOD:")), None)
        fallback = "".join(accessions[:1]) if math.isnan(mass) else mass
        at = len(letters) if math.isnan(at) else at
        known = named and not isinstance(attempt(placed, "K", [(1, named)]), PeptideError)
        tags.append((int(at), named if named and known else fallback))
    return placed("".join(letters), tags)


def _time(*holders: Element) -> float:
    for param in (param for holder in holders for param in children(holder, "cvParam")):
        if param.get("accession") in _TIMES:
            unit, unit_name = param.get("unitAccession"), param.get("unitName", "")
            minutes = unit == "UO:0000031" or unit_name.startswith("min")
            return number(param.get("value")) * (60 if minutes else 1)
    return math.nan


def _spectrum(result: Element, run: str) -> str:
    """The spectrum's native id, scan number or title. An index is used only if an mz(X)ML was searched."""
    values = {param.get("accession"): param.get("value", "") for param in children(result, "cvParam")}
    native = str(result.get("spectrumID", ""))
    scan = values.get(_SCAN_NUMBER, "")
    if native.startswith("index="):
        return str(scan or (native if re.search(r"(?i)\.mzx?ml", run) else values.get(_TITLE, "")))
    return native if "=" in native or not scan else str(scan)


def _q_value(item: Element) -> float:
    """The q-value of the match itself, or else that of its peptide or protein, or else NaN."""
    values = [(name, value) for name, value in _parameters(item) if Q_VALUE.search(name)]
    values.sort(key=lambda pair: bool(re.search("(?i)pep|protein", pair[0])))
    return number(values[0][1]) if values else math.nan
