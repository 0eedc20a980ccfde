"""OpenMS idXML."""

import math
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.elements import PROTON
from o18jax.chemistry.proforma import parse_peptide
from o18jax.formats.ids.matches import Q_VALUE, Match, attempt, number
from o18jax.formats.ids.xml import Element, children, elements


def read(path: Path) -> Iterator[Match]:
    accessions: dict[str, str] = {}
    runs: list[str] = []
    for name, element in elements(path, "ProteinIdentification", "PeptideIdentification"):
        notes = _user_values(element)
        if name == "ProteinIdentification":
            accessions |= {hit.get("id"): hit.get("accession", "") for hit in children(element, "ProteinHit")}
            runs = [run.strip() for run in notes.get("spectra_data", "").strip("[]").split(",")]
            continue
        sign = -1 if element.get("higher_score_better") in ("true", "1") else 1
        hits = sorted(children(element, "PeptideHit"), key=lambda hit: sign * number(hit.get("score")))
        merged = number(notes.get("id_merge_index", notes.get("map_index")))
        run = runs[int(merged)] if 0 <= merged < len(runs) else runs[0] if len(runs) == 1 else ""
        for rank, hit in enumerate(hits):
            values, charge = _user_values(hit), number(hit.get("charge"))
            q = next((number(value) for key, value in values.items() if Q_VALUE.search(key)), math.nan)
            yield Match(
                attempt(parse_peptide, hit.get("sequence", "")),
                charge,
                rt=number(element.get("RT")),
                spectrum=element.get("spectrum_reference", notes.get("spectrum_reference", "")),
                proteins=tuple(accessions.get(key, "") for key in hit.get("protein_refs", "").split()),
                run=run,
                decoy=values.get("target_decoy") == "decoy",
                q=number(hit.get("score")) if Q_VALUE.search(element.get("score_type", "")) else q,
                precursor=(number(element.get("MZ")) or math.nan) * abs(charge) - charge * PROTON,
                rejected="of lower rank" if rank else "",
            )


def _user_values(element: Element) -> dict[str, str]:
    return {param.get("name", ""): param.get("value", "") for param in children(element, "UserParam")}
