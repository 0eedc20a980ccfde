"""The clusters that one run gains from the others' identifications."""

from dataclasses import replace

import numpy as np

from o18jax.chemistry.elements import mz_of
from o18jax.chemistry.label import Label
from o18jax.data.accessions import PROTEIN_COLUMNS
from o18jax.data.clusters import Clusters, own_heights
from o18jax.data.ions import describe_ions
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Table, best_in_group, row_count, take_rows, text_column
from o18jax.extraction.discovery.species import pairs_within
from o18jax.extraction.lcms.run import extract_targets, indexed_streams, of_polarity
from o18jax.extraction.provenance import RunCalibration
from o18jax.extraction.shared_peaks import SAME_PEAK, with_shared_peaks
from o18jax.extraction.targets import Targets
from o18jax.extraction.transfer.library import found_ions
from o18jax.extraction.transfer.scoring import evidence, q_values, scores

MOST_Q = 0.01
_DECOYS = (400, 3000)  # the fewest and the most decoys; between these, there is one for each candidate
# These shifts in Da keep a peptide's mass defect, and are clear of the ion's own envelope.
_DECOY_SHIFTS = 1.0005 * np.array([-11, 19, -13, 23, -17, 29, -19, 31, -23, 37, -29, 41, -31, 43, -37, 47])
_MOST_PROBES = 3  # further times that are searched on either side of the expected time


def transfer(
    run: Run, own: Table, expected: Table, time_sd: float, width: float, settings: ExtractSettings
) -> tuple[Clusters, int]:
    """The clusters that a run gains at a q-value of at most `MOST_Q`, and the number of candidates tried.

    `own` are the run's ions with their results, and `expected` the library's with their times in this run.
    `time_sd` is the error of those times, and `width` that of an elution peak at half height, in seconds.
    """
    known = Targets(found_ions(own), settings.labelling)
    candidates, intensity = _candidates(run, own, known.ions, expected, settings.labelling)
    count = len(candidates)
    decoys = int(np.clip(count, *_DECOYS)) if count else 0
    # The candidates are tried first, and then decoys that are spread evenly over the candidates and shifts.
    source = np.r_[np.arange(count), np.arange(decoys) * count // max(decoys, 1)]
    shift = np.r_[np.zeros(count), np.resize(_DECOY_SHIFTS, decoys)]
    tried = candidates.take(source).with_columns(mass=candidates.mass[source] + shift)

    streams = of_polarity(indexed_streams(run)[0], np.sign(known.charge[0]))
    probes, trial = _probes(tried, time_sd, width)
    found, probe, calibration = extract_targets(streams, probes, known, settings)
    peaks = (found.spectra.reduce(np.add, own_heights(found.spectra.rows) > 0) > 0).sum(axis=1)
    usable = np.flatnonzero((peaks >= 2) & ~_is_taken(found, known, calibration))
    found, trial = found.take(usable), trial[probe[usable]]
    score, q = np.full(len(tried), -np.inf), np.zeros(0)
    if len(found):
        predicted = tried.rt[trial], intensity[source[trial]]
        terms = evidence(found, known.label, *predicted, time_sd, calibration.mass_scatter)
        own_score = scores(terms, decoy=trial >= count)
        best = best_in_group(trial, own_score)
        found, trial = found.take(best), trial[best]
        score[trial] = own_score[best]
        q = np.r_[q_values(score[:count], score[count:]), np.ones(decoys)][trial]
    accepted = np.flatnonzero(q <= MOST_Q)
    found = found.take(accepted)
    ions = found.ions | {"sequence": candidates.ions["sequence"][trial[accepted]], "transfer_q": q[accepted]}
    gained = replace(found, ions=ions | {"identified": text_column(["transferred"] * len(found))})
    return with_shared_peaks(gained, calibration), count


def _candidates(run: Run, own: Table, known: Table, expected: Table, label: Label) -> tuple[Targets, Column]:
    """The expected ions that the run scanned but did not identify, and their expected log2 intensities."""
    library = dict(zip(_keys(expected), expected["intensity"].tolist(), strict=True))
    in_run = zip(_keys(known), known["intensity"].tolist(), strict=True)
    loading = np.median([value - library[key] for key, value in in_run if key in library] or [0])
    listed = set(_keys(own))
    unlisted = np.array([key not in listed for key in _keys(expected)], bool)
    in_time = (expected["rt"] >= run.time[0]) & (expected["rt"] <= run.time[-1])
    expected = take_rows(expected, unlisted & in_time & (expected["charge"] * known["charge"][0] > 0))
    copied = ("sequence", "charge", "rt", *PROTEIN_COLUMNS, "contaminant", "tag_sites")
    given = {name: expected.get(name) for name in copied}
    ions = describe_ions(row_count(expected), label, **given) | {
        name: expected[name] for name in ("one_step_sites", "voltage") if name in expected
    }
    if "voltage" in ions:  # a run without the donor's voltage is searched at all of its own
        ions["voltage"] = np.where(np.isin(ions["voltage"], run.voltage), ions["voltage"], np.nan)
    scanned = np.any([stream.covers(mz_of(ions["mass"], ions["charge"])) for stream in run.streams()], axis=0)
    return Targets(take_rows(ions, scanned), label), expected["intensity"][scanned] + loading


def _keys(ions: Table) -> list[tuple[str, int]]:
    return list(zip(ions["sequence"].tolist(), ions["charge"].tolist(), strict=True))


def _probes(tried: Targets, time_sd: float, width: float) -> tuple[Targets, Column]:
    """Copies of the targets at enough times to cover `time_sd`, and the row that each was copied from.

    Extraction looks about one peak width around a time. The copies have no sequence, so it keeps every peak.
    """
    side = min(int(2.5 * time_sd / width), _MOST_PROBES)
    steps = np.arange(-side, side + 1) * max(width, 2.5 * time_sd / (side + 0.5))
    rows, times = np.arange(len(tried)).repeat(len(steps)), np.add.outer(tried.rt, steps).ravel()
    return tried.take(rows).with_columns(rt=times, sequence=np.full(len(rows), "", object)), rows


def _is_taken(found: Clusters, known: Targets, calibration: RunCalibration) -> Column:
    """Whether each cluster's elution peak belongs to an identified ion of the same mass and charge."""
    own, reach = found["mass"] + 1e5 * found["charge"], 1e-6 * calibration.tolerance * found["mass"]
    row, other = pairs_within(own, known.mass + 1e5 * known.charge, reach)
    same = np.abs(found["rt"][row] - known.rt[other]) < SAME_PEAK * calibration.peak_width
    return np.asarray(np.bincount(row, same, len(own)) > 0)
