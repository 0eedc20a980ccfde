"""pepXML. It writes the whole mass of a modified residue or terminus, not the change."""

import math
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.elements import HYDROGEN, WATER
from o18jax.chemistry.modifications import PeptideError, residues
from o18jax.chemistry.peptide import Peptide
from o18jax.formats.ids.matches import Q_VALUE, Match, attempt, number, placed
from o18jax.formats.ids.xml import Element, children, elements


def read(path: Path) -> Iterator[Match]:
    run, fixed = "", dict[str, float]()
    for name, element in elements(
        path, "aminoacid_modification", "spectrum_query", opening=("msms_run_summary",)
    ):
        if name == "msms_run_summary":
            run, fixed = element.get("base_name", ""), {}
        elif name == "aminoacid_modification":
            if element.get("variable") == "N" and not element.get("peptide_terminus"):
                fixed[element.get("aminoacid")] = number(element.get("mass"))
        else:
            hits = sorted(element.iter("{*}search_hit"), key=lambda hit: number(hit.get("hit_rank")))
            scan = element.get("start_scan", "") if number(element.get("start_scan")) > 0 else ""
            for rank, hit in enumerate(hits):
                scores = hit.iter("{*}search_score", "{*}parameter")
                yield Match(
                    attempt(_peptide, hit, fixed),
                    number(element.get("assumed_charge")),
                    rt=number(element.get("retention_time_sec")) or math.nan,
                    spectrum=scan or element.get("spectrumNativeID", ""),
                    proteins=tuple(
                        e.get("protein", "").partition(" ")[0]
                        for e in (hit, *children(hit, "alternative_protein"))
                    ),
                    run=run,
                    q=next(
                        (number(s.get("value")) for s in scores if Q_VALUE.search(s.get("name", ""))),
                        math.nan,
                    ),
                    mass=number(hit.get("calc_neutral_pep_mass")),
                    rejected="of lower rank" if rank else "",
                )


def _peptide(hit: Element, fixed: dict[str, float]) -> Peptide:
    letters = hit.get("peptide", "")
    bare = [
        HYDROGEN,
        *(residues()[letter].mass if letter in residues() else 0.0 for letter in letters),
        WATER - HYDROGEN,
    ]
    whole = {at: fixed[letter] for at, letter in enumerate(letters, 1) if letter in fixed}
    for info in children(hit, "modification_info"):
        for at, field in ((0, "mod_nterm_mass"), (len(letters) + 1, "mod_cterm_mass")):
            if number(info.get(field)) > 0:
                whole[at] = number(info.get(field))
        for change in children(info, "mod_aminoacid_mass"):
            if not 1 <= number(change.get("position")) <= len(letters):
                raise PeptideError("a modification lies outside its peptide")
            whole[int(number(change.get("position")))] = number(change.get("mass"))
    return placed(letters, [(at, mass - bare[at]) for at, mass in whole.items()])
