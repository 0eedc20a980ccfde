"""OpenMS idXML."""

import math
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.errors import InputError
from o18jax.formats.files import path_of_uri
from o18jax.formats.ids.matches import LOWER_RANK, Q_VALUE, UNNAMED, Match, attempt, flag, neutral, number
from o18jax.formats.ids.xml import Element, children, elements


def read(path: Path) -> Iterator[Match]:
    accessions: dict[str, str] = {}
    runs, searches = list[str](), 0
    for name, element in elements(path, "ProteinIdentification", "PeptideIdentification"):
        attributes = _user_values(element)
        if name == "ProteinIdentification":
            accessions |= {hit.get("id"): hit.get("accession", "") for hit in children(element, "ProteinHit")}
            files, searches = attributes.get("spectra_data", "").strip("[]").split(","), searches + 1
            runs = [path_of_uri(file.strip()) or f"{UNNAMED}{searches}" for file in files]
            continue
        sign = -1 if element.get("higher_score_better") in ("true", "1") else 1
        hits = sorted(children(element, "PeptideHit"), key=lambda hit: sign * number(hit.get("score")))
        merged = number(attributes.get("id_merge_index", attributes.get("map_index")))
        if len(runs) > 1 and not merged >= 0:
            raise InputError(
                f"{path}: it covers {len(runs)} runs, but does not say which match is from which. Give each "
                "run its own file."
            )
        run = _run(runs, merged, searches)
        by_error = "posterior error" in element.get("score_type", "").lower()
        for rank, hit in enumerate(hits):
            values, charge = _user_values(hit), number(hit.get("charge"))
            q = next((number(value) for key, value in values.items() if Q_VALUE.search(key)), math.nan)
            yield Match(
                attempt(parse_peptide, hit.get("sequence", "")),
                charge,
                rt=number(element.get("RT")),
                spectrum=element.get("spectrum_reference", attributes.get("spectrum_reference", "")),
                proteins=tuple(accessions.get(key, "") for key in hit.get("protein_refs", "").split()),
                run=run,
                decoy=flag(values.get("target_decoy")),
                q=number(hit.get("score")) if Q_VALUE.search(element.get("score_type", "")) else q,
                precursor=neutral(number(element.get("MZ")), charge),
                rejected=LOWER_RANK * (rank > 0),
                score=-sign * number(hit.get("score")),
                direction_known="higher_score_better" in element.attrib,
                error=number(hit.get("score")) if by_error else math.nan,
                starts=tuple(number(text) + 1 for text in hit.get("start", "").split()),  # counted from 0
                following=tuple(hit.get("aa_after", "").replace("]", "-").split()),
            )


def _run(runs: list[str], merged: float, search: int) -> str:
    """The run of a match. In a merged file, `merged` is the run's index among `runs`."""
    if 0 <= merged < len(runs) and not runs[0].startswith(UNNAMED):
        return runs[int(merged)]
    if merged >= 0 and (len(runs) != 1 or runs[0].startswith(UNNAMED)):
        return f"{UNNAMED}{search}.{merged:.0f}"
    return runs[0] if len(runs) == 1 else ""


def _user_values(element: Element) -> dict[str, str]:
    return {param.get("name", ""): param.get("value", "") for param in children(element, "UserParam")}
