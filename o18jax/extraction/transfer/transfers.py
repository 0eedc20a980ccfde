"""The clusters that one run gains from the others' identifications."""

from dataclasses import replace
from typing import Any

import numpy as np

from o18jax.chemistry.elements import mz_of
from o18jax.data.accessions import PROTEIN_COLUMNS
from o18jax.data.clusters import Clusters, describe_ions, own_heights
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Table, best_in_group, expand_ranges, row_count, take_rows, text_column
from o18jax.extraction.chromatography import extract_targets
from o18jax.extraction.index import PeakIndex
from o18jax.extraction.targets import Extractor
from o18jax.extraction.transfer.library import found_ions
from o18jax.extraction.transfer.scoring import evidence, q_values, scores

MOST_Q = 0.01
_DECOYS = (400, 3000)  # one for each candidate, within these limits
# Whole steps along the masses that peptides have, clear of the ion's own envelope.
_DECOY_SHIFTS = 1.0005 * np.array([-11, 19, -13, 23, -17, 29, -19, 31, -23, 37, -29, 41, -31, 43, -37, 47])
_MOST_PROBES = 3  # on either side of the expected time
_SAME_PEAK = 0.5  # widths
_WORKING = ("trial", "expected_rt", "expected_intensity")


def transfer(
    run: Run, own: Table, expected: Table, time_sd: float, width: float, settings: ExtractSettings
) -> tuple[Clusters, int]:
    """Also counts the candidates.

    `own` are the run's ions with their results, and `expected` those of the library with their times here.
    `width` is that of an elution peak, in seconds.
    """
    known, learnt = found_ions(own), dict[str, Any]()
    candidates = _candidates(run, own, known, expected, settings)
    count = row_count(candidates)
    decoys = int(np.clip(count, *_DECOYS)) if count else 0
    # Evenly through the candidates, and through the shifts for each.
    source = np.r_[np.arange(count), np.arange(decoys) * count // max(decoys, 1)]
    turn = np.arange(decoys) % len(_DECOY_SHIFTS)
    shift = np.r_[np.zeros(count), _DECOY_SHIFTS[turn]]
    tried = take_rows(candidates, source) | {"trial": np.arange(len(source))}
    tried["mass"] = tried["mass"] + shift

    streams = [Extractor(PeakIndex(stream), settings) for stream in run.streams()]
    streams = [stream for stream in streams if stream.index.run.polarity[0] * known["charge"][0] > 0]
    found = extract_targets(streams, _probes(tried, time_sd, width), learnt, calibrants=known)
    peaks = (found.spectra.reduce(np.add, own_heights(found.spectra.rows) > 0) > 0).sum(axis=1)
    found = found.take(np.flatnonzero((peaks >= 2) & ~_is_taken(found.ions, known, learnt)))
    score, q = np.full(len(source), -np.inf), np.zeros(0)
    if len(found):
        terms = evidence(found, settings.labelling, time_sd, learnt["mass_scatter"])
        own_score = scores(terms, found["trial"] >= count)
        best = best_in_group(found["trial"], own_score)
        found = found.take(best)
        score[found["trial"]] = own_score[best]
        q = np.r_[q_values(score[:count], score[count:]), np.ones(decoys)][found["trial"]]
    found = found.take(np.flatnonzero(q <= MOST_Q))
    ions = {name: column for name, column in found.ions.items() if name not in _WORKING}
    ions |= {"sequence": candidates["sequence"][found["trial"]], "transfer_q": q[q <= MOST_Q]}
    return replace(found, ions=ions | {"identified": text_column(["transferred"] * len(found))}), count


def _candidates(run: Run, own: Table, known: Table, expected: Table, settings: ExtractSettings) -> Table:
    """The expected ions that the run did not identify, and that its scans could hold."""
    listed = set(zip(own["sequence"].tolist(), own["charge"].tolist(), strict=True))
    keys = list(zip(expected["sequence"].tolist(), expected["charge"].tolist(), strict=True))
    intensity = dict(zip(keys, expected["intensity"].tolist(), strict=True))
    shared = zip(
        known["sequence"].tolist(), known["charge"].tolist(), known["intensity"].tolist(), strict=True
    )
    loading = np.median(
        [value - intensity[text, z] for text, z, value in shared if (text, z) in intensity] or [0]
    )
    wanted = np.array([key not in listed for key in keys], bool) & (
        expected["charge"] * known["charge"][0] > 0
    )
    expected = take_rows(
        expected, wanted & (expected["rt"] >= run.time[0]) & (expected["rt"] <= run.time[-1])
    )
    given = {
        name: expected.get(name) for name in ("sequence", "charge", "rt", *PROTEIN_COLUMNS, "contaminant")
    }
    ions = describe_ions(row_count(expected), settings.labelling, **given)
    ions |= {"one_step_sites": expected["one_step_sites"], "expected_rt": expected["rt"]}
    ions["expected_intensity"] = expected["intensity"] + loading
    mz = mz_of(ions["mass"], ions["charge"])
    return take_rows(ions, np.any([stream.covers(mz) for stream in run.streams()], axis=0))


def _probes(tried: Table, time_sd: float, width: float) -> Table:
    """Extraction looks about one peak's width around a time, so a less sure time takes several looks.

    Without a sequence, each elution peak that they find is kept.
    """
    side = min(int(2.5 * time_sd / width), _MOST_PROBES)
    steps = np.arange(-side, side + 1) * max(width, 2.5 * time_sd / (side + 0.5))
    probes = take_rows(tried, np.arange(row_count(tried)).repeat(len(steps)))
    return probes | {
        "rt": probes["rt"] + np.tile(steps, row_count(tried)),
        "sequence": np.full(row_count(probes), "", object),
    }


def _is_taken(found: Table, known: Table, learnt: dict[str, Any]) -> Column:
    """An elution peak that an identified ion of the same mass and charge has is that ion's."""
    key, own = (ions["mass"] + 1e5 * ions["charge"] for ions in (known, found))
    order, reach = np.argsort(key), 1e-6 * learnt["tolerance"] * found["mass"]
    start = np.searchsorted(key[order], own - reach)
    counts = np.searchsorted(key[order], own + reach) - start
    row, other = np.arange(len(own)).repeat(counts), order[expand_ranges(start, counts)]
    same = np.abs(found["rt"][row] - known["rt"][other]) < _SAME_PEAK * learnt["peak_width"]
    return np.asarray(np.bincount(row, same, len(own)) > 0)
