"""pepXML. It writes the whole mass of a modified residue or terminus, not the change."""

import math
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide, unmodified_mass
from o18jax.chemistry.proforma import placed
from o18jax.data.identifications import DEFAULT_MAX_Q
from o18jax.data.protein_cells import first_word
from o18jax.formats.files import path_of_uri
from o18jax.formats.ids.matches import LOWER_RANK, Q_VALUE, UNNAMED, Match, attempt, main_score, number
from o18jax.formats.ids.xml import Element, children, elements

_PROPHETS = ("interprophet", "peptideprophet")  # the later step first
_SUMMARIES = ("search_summary", *(f"{name}_summary" for name in _PROPHETS))
_PARTS = ("aminoacid_modification", "spectrum_query", *_SUMMARIES)

Cuts = list[tuple[float, float]]  # error rates, each with the least probability that stays within that rate


def read(path: Path) -> Iterator[Match]:
    run, runs, fixed, prefix, cuts = "", 0, dict[str, float](), "", dict[str, Cuts]()
    for name, element in elements(path, *_PARTS, opening=("msms_run_summary",)):
        if name == "msms_run_summary":
            runs, fixed = runs + 1, {}
            run = path_of_uri(element.get("base_name", "")) or f"{UNNAMED}{runs}"
        elif name == "aminoacid_modification":
            if element.get("variable") == "N" and not element.get("peptide_terminus"):
                fixed[element.get("aminoacid")] = number(element.get("mass"))
        elif name == "search_summary":
            prefix = dict(_named_values(element, "parameter")).get("decoy_prefix", "")
        elif name == "spectrum_query":
            hits = sorted(element.iter("{*}search_hit"), key=lambda hit: number(hit.get("hit_rank")))
            for rank, hit in enumerate(hits):
                match = _match(element, hit, fixed, cuts)._replace(run=run, rejected=LOWER_RANK * (rank > 0))
                declared = prefix and all(protein.startswith(prefix) for protein in match.proteins)
                yield match._replace(decoy=True) if declared else match
        else:
            cuts[name.removesuffix("_summary")] = _cuts(element)


def _match(query: Element, hit: Element, fixed: dict[str, float], cuts: dict[str, Cuts]) -> Match:
    scan, native = query.get("start_scan", ""), query.get("spectrumNativeID", "")
    scores = _named_values(hit, "search_score")
    values = [*scores, *_named_values(hit, "parameter")]
    q, error = next((number(value) for name, value in values if Q_VALUE.search(name)), math.nan), math.nan
    for prophet in _PROPHETS:
        if (result := hit.find(f".//{{*}}{prophet}_result")) is not None:
            probability = number(result.get("probability"))
            error = 1 - probability
            if cuts.get(prophet) and math.isnan(q):
                q = min((rate for rate, least in cuts[prophet] if probability >= least), default=1.0)
            break
    else:
        if cuts and math.isnan(q):  # the prophets leave out what is below their least probability
            q, error = 1.0 if any(cuts.values()) else q, 1.0
    score, proteins = main_score(scores), (hit, *children(hit, "alternative_protein"))
    return Match(
        attempt(_peptide, hit, fixed),
        number(query.get("assumed_charge")),
        rt=number(query.get("retention_time_sec")) or math.nan,
        spectrum=native if "=" in native or not number(scan) > 0 else scan,
        proteins=tuple(first_word(entry.get("protein", "")) for entry in proteins),
        q=q,
        mass=number(hit.get("calc_neutral_pep_mass")),
        precursor=number(query.get("precursor_neutral_mass")) or math.nan,
        score=score.value,
        direction_known=score.direction_known,
        error=error,
        following=tuple(entry.get("peptide_next_aa", "") for entry in proteins),
    )


def _named_values(element: Element, kind: str) -> list[tuple[str, str]]:
    return [(entry.get("name", ""), entry.get("value", "")) for entry in element.iter(f"{{*}}{kind}")]


def _cuts(summary: Element) -> Cuts:
    """A prophet's table of error rates over all charges, or nothing if it does not reach 1%."""
    points = (
        point for point in summary.iter("{*}error_point") if point.getparent().get("charge", "all") == "all"
    )
    cuts = [(number(point.get("error")), number(point.get("min_prob"))) for point in points]
    return cuts if any(rate >= DEFAULT_MAX_Q for rate, _ in cuts) else []


def _peptide(hit: Element, fixed: dict[str, float]) -> Peptide:
    letters = hit.get("peptide", "")
    whole = {at: fixed[letter] for at, letter in enumerate(letters, 1) if letter in fixed}
    for info in children(hit, "modification_info"):
        for at, field in ((0, "mod_nterm_mass"), (len(letters) + 1, "mod_cterm_mass")):
            if number(info.get(field)) > 0:
                whole[at] = number(info.get(field))
        for change in children(info, "mod_aminoacid_mass"):
            if not 1 <= number(change.get("position")) <= len(letters):
                raise PeptideError("a modification lies outside its peptide")
            whole[int(number(change.get("position")))] = number(change.get("mass"))
    return placed(letters, [(at, mass - unmodified_mass(letters, at)) for at, mass in whole.items()])
